"""A model's arguments, checked and factored: all that the layers above may know of it."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.cholesky import tolerance_for

from .._base.errors import ModelError
from .._base.numbers import Array, Kind, Numbers, identity, joined
from .covariances import is_regular, joint_of_covariances, joint_of_factors, lower_form
from .shapes import TRANSITION, Extent, layout_of, padded, shaped
from .stationary import stationary_factor


class Form(NamedTuple):
    """What decides how a model is run. The many models of one fit have the same form."""

    n: int
    p: int
    m: int
    extent: Extent
    kind: Kind
    correlated: bool
    is_least_squares: bool
    """The state is constant, partly diffuse, and seen through noise."""


class Parts(NamedTuple):
    form: Form
    stacks: dict[str, Array]
    """The arguments as (series, steps, ...) arrays, with lower factors for the covariances.

    With correlated noise, "joint" is the factor of [[R, S'], [S, Q]]. With a diffuse start, "flat"
    has a column for each direction of infinite variance.
    """
    has_definite_noise: bool
    """R is known to be far from singular."""
    packed: dict[Any, Any]
    """The same numbers as kernels have wanted them, kept for the next call."""


def checked_parts(
    numbers: dict[str, Numbers], factors: frozenset[str], diffuse: Any, stationary: bool
) -> tuple[Parts, Array]:
    """The parts, and the mask of diffuse states. `factors` names what was given as a `Factor`."""
    shapes = tuple([(name, value.values.shape) for name, value in numbers.items()])
    sizes, extent, stack_shapes = layout_of(shapes, factors)
    stacks = {name: shaped(name, a, stack_shapes[name]) for name, (a, _) in numbers.items()}
    mask, Q, R = _diffuse_mask(diffuse, sizes["n"]), stacks["Q"], stacks["R"]
    stacks["Q"], _ = lower_form("Q", Q, "Q" in factors, numbers["Q"].single)
    stacks["R"], is_definite = lower_form("R", R, "R" in factors, numbers["R"].single)
    correlated = "S" in stacks and bool(stacks["S"].any())
    if correlated:
        from_factors = bool(factors - {"P0"})
        given = stacks if from_factors else {**stacks, "Q": Q, "R": R}
        tolerance = tolerance_for(*(numbers[name].single for name in "RSQ"))
        stacks["joint"] = _joint(given, extent, from_factors, tolerance)
    is_diffuse = diffuse is not False and bool(np.count_nonzero(mask))
    if "P0" in stacks and not is_diffuse:
        stacks["P0"], _ = lower_form("P0", stacks["P0"], "P0" in factors, numbers["P0"].single)
    else:
        _factor_known_states(stacks, numbers.get("P0"), "P0" in factors, mask, stationary, extent)
    if is_diffuse:
        stacks["flat"] = identity(len(mask)).compress(mask, -1)[None, None]
    kind = _kind(frozenset([(single, values.dtype) for values, single in numbers.values()]))
    is_least_squares = is_diffuse and _is_least_squares(stacks, mask)
    form = Form(sizes["n"], sizes["p"], sizes["m"], extent, kind, correlated, is_least_squares)
    return Parts(form, stacks, is_definite and not correlated, {}), mask


@lru_cache(64)
def _kind(types: frozenset[tuple[bool | None, np.dtype]]) -> Kind:
    return joined(Kind(single, dtype.kind == "c") for single, dtype in types)


def _diffuse_mask(diffuse: Any, n: int) -> Array:
    if diffuse is None or type(diffuse) is bool:
        return _uniform_mask(bool(diffuse), n)
    mask = np.array(diffuse)
    if mask.dtype != bool or mask.shape not in ((), (n,)):
        raise ModelError(
            f"diffuse must be True, False or a boolean mask of shape ({n},); "
            f"got {mask.dtype} of shape {mask.shape}"
        )
    return np.broadcast_to(mask, n)


@lru_cache(64)
def _uniform_mask(value: bool, n: int) -> Array:
    return np.broadcast_to(np.full(n, value), n)  # a read-only view


def _joint(stacks: dict[str, Array], extent: Extent, from_factors: bool, tolerance: float) -> Array:
    parts = {name: stacks[name] for name in "RSQ"}
    lengths = {name: extent.steps[name] for name in parts if name in extent.steps}
    steps = max(lengths.values(), default=0)
    if min(lengths.values(), default=0) < steps:
        # The last step has no transition, so its noises are unrelated.
        parts.update({name: padded(name, parts[name], steps) for name in lengths})
        parts["S"] = parts["S"] * (np.arange(steps) < steps - 1)[:, None, None]
    join = joint_of_factors if from_factors else joint_of_covariances
    return join(parts["R"], parts["S"], parts["Q"], tolerance)


def _factor_known_states(
    stacks: dict[str, Array],
    P0: Numbers | None,
    is_factor: bool,
    diffuse: Array,
    stationary: bool,
    extent: Extent,
) -> None:
    """Set P0 to a factor that is zero for the diffuse states."""
    n, known = len(diffuse), np.flatnonzero(~diffuse)
    if not len(known):
        stacks["P0"] = np.zeros((1, 1, n, n))
        return
    if P0 is not None:
        rows = stacks["P0"][..., known, :]
        root, _ = lower_form("P0", rows if is_factor else rows[..., known], is_factor, P0.single)
    elif stationary:
        root = _start_stationary(stacks, known, diffuse, extent)
    else:
        raise ModelError('P0 is required unless every state is diffuse; it may be "stationary"')
    stacks["P0"] = np.zeros((len(root), 1, n, n), root.dtype)
    stacks["P0"][..., known[:, None], known] = root


def _start_stationary(
    stacks: dict[str, Array], known: Array, diffuse: Array, extent: Extent
) -> Array:
    """The long-run factor of the states that are not diffuse. This sets their mean too."""
    if any(name in extent.steps for name in TRANSITION if name != "S"):
        raise ModelError('P0="stationary" needs F, G, Q and c to be the same in every step')
    if stacks["F"][..., known, :][..., diffuse].any():
        raise ModelError('P0="stationary" needs an F in which no diffuse state drives the others')
    F, noise = stacks["F"][..., known[:, None], known], stacks["Q"]
    root = stationary_factor(F, (stacks["G"] @ noise if "G" in stacks else noise)[..., known, :])
    if "c" in stacks and "x0" not in stacks:
        mean = np.linalg.solve(np.eye(len(known)) - F, stacks["c"][..., known, None])[..., 0]
        stacks["x0"] = np.zeros((len(mean), 1, len(diffuse)), mean.dtype)
        stacks["x0"][..., known] = mean
    return root


def _is_least_squares(stacks: dict[str, Array], diffuse: Array) -> bool:
    return bool(
        not np.count_nonzero(stacks["Q"])
        and (stacks["F"] == identity(len(diffuse))).all()
        and is_regular(stacks["R"]).all()
        and is_regular(stacks["P0"])[..., ~diffuse].all()
    )
