"""A model's arguments, checked and factored: all that the layers above may know of it."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.cholesky import tolerance_for
from sqrtkf_kernels.double_double import DoubleDouble, rounded

from .._base.errors import ModelError, place
from .._base.memory import require_memory
from .._base.numbers import Array, Numbers, NumberType, identity, joined, read_finite
from .covariances import (
    deviations_of,
    is_regular,
    joint_of_covariances,
    joint_of_factors,
    lower_form,
)
from .faint import without_faint_entries
from .prior import Directions, diffuse_mask, factor_known_states, flat_stack
from .shapes import COVARIANCES, Extent, layout_of, padded, shaped

_FEWEST_TO_COLLAPSE = 12


class Form(NamedTuple):
    """What decides how a model is run. The many models of one fit have the same form."""

    n: int
    p: int
    m: int
    extent: Extent
    kind: NumberType
    correlated: bool
    is_least_squares: bool
    """The state is constant, partly diffuse, and seen through noise."""
    has_directions: bool
    """The flat directions came from an estimate, and need not be states."""
    is_wide: bool
    """It has many more noisy outputs than states, and their noises are independent."""


class Parts(NamedTuple):
    form: Form
    stacks: dict[str, Array]
    """The arguments as (series, steps, ...) arrays, with lower factors for the covariances.

    With correlated noise, "joint" is the factor of [[R, S'], [S, Q]]. With a diffuse start, "flat"
    has a column for each direction of infinite variance. A wide model has its outputs'
    deviations in "std", and no "R" but `with_dense_noise`.
    """
    has_definite_noise: bool
    """R is known to be far from singular."""
    unknown: dict[str, Array]
    """For H and d, if they have NaN: the (series, steps, p) outputs that y must lack."""
    packed: dict[Any, Any]
    """The same numbers as kernels have wanted them, kept for the next call."""
    given: tuple[Any, ...]
    """What `checked_parts` made these from."""


def checked_parts(
    numbers: dict[str, Numbers],
    factors: frozenset[str],
    diffuse: Any,
    stationary: bool,
    gappy: list[str],
    extended: bool = False,
) -> tuple[Parts, Array]:
    """The parts, and the mask of diffuse states.

    `factors` names what was given as a `Factor`, and `gappy` what has NaN.
    """
    shapes = tuple([(name, value.values.shape) for name, value in numbers.items()])
    sizes, extent, wanted, is_whole = layout_of(shapes, factors)
    std: Any = None
    if sizes["p"] >= _FEWEST_TO_COLLAPSE and not extended:
        std = _collapsible(numbers, wanted["R"], "R" in factors, sizes["n"])
    stacks = {
        name: values.reshape(wanted[name]) if is_whole else shaped(name, values, wanted[name])
        for name, (values, _) in numbers.items()
        if std is None or name != "R"
    }
    unknown = {name: _fill_gaps(name, stacks, numbers, extent) for name in gappy} if gappy else {}
    if extended:
        stacks.update({name: DoubleDouble(stacks[name]) for name in stacks.keys() & COVARIANCES})  # type: ignore[misc]
    mask, Q, R = diffuse_mask(diffuse, sizes["n"]), stacks["Q"], stacks.get("R", std)
    stacks["Q"], _ = lower_form("Q", Q, "Q" in factors, numbers["Q"].single)
    is_diffuse = diffuse is not False and bool(np.count_nonzero(mask))
    if std is not None:
        stacks["std"], is_definite = std, bool(std.all())
    else:
        stacks["R"], is_definite = lower_form("R", R, "R" in factors, numbers["R"].single)
    correlated = "S" in stacks and bool(stacks["S"].any())
    if correlated:
        from_factors = bool(factors - {"P0"})
        given = stacks if from_factors else {**stacks, "Q": Q, "R": R}
        tolerance = tolerance_for(*(numbers[name].single for name in "RSQ"))
        stacks["joint"] = _joint(given, extent, from_factors, tolerance)
    has_directions = is_diffuse and isinstance(diffuse, Directions)
    if "P0" in stacks and (has_directions or not is_diffuse):
        stacks["P0"], _ = lower_form("P0", stacks["P0"], "P0" in factors, numbers["P0"].single)
    else:
        factor_known_states(stacks, numbers.get("P0"), "P0" in factors, mask, stationary, extent)
    if is_diffuse:
        stacks["flat"] = flat_stack(diffuse, mask, extent)
        if len(mask) > 1:
            stacks["F"] = without_faint_entries(stacks, mask, numbers["F"].single)
    kind = _kind(frozenset([(single, values.dtype) for values, single in numbers.values()]))
    is_least_squares = is_diffuse and not has_directions and _is_least_squares(stacks, mask)
    form = Form(
        sizes["n"],
        sizes["p"],
        sizes["m"],
        extent,
        kind,
        correlated,
        is_least_squares,
        has_directions,
        std is not None,
    )
    source = numbers, factors, diffuse, stationary, gappy
    return Parts(form, stacks, is_definite and not correlated, unknown, {}, source), mask


def extended_parts(parts: Parts) -> Parts:
    """The same in double-double, for all that is derived from the arguments. R is a matrix."""
    if "extended" not in parts.packed:
        _require_room_for_noise(parts)
        stacks = checked_parts(*parts.given, extended=True)[0].stacks  # type: ignore[misc]
        parts.packed["extended"] = parts._replace(
            stacks=stacks, has_definite_noise=False, packed={}
        )
    return parts.packed["extended"]  # type: ignore[no-any-return]


def _collapsible(
    numbers: dict[str, Numbers], shape: tuple[int, ...], is_factor: bool, n: int
) -> Array | None:
    """The outputs' deviations, if collapsing them pays."""
    if 2 * n > shape[2] or ("S" in numbers and numbers["S"].values.any()):
        return None
    if (std := deviations_of(numbers["R"].values, shape, is_factor)) is None:
        return None
    few = n + shape[2] - np.count_nonzero(std.all((0, 1)))
    return std if 2 * few <= shape[2] else None


def with_dense_noise(parts: Parts) -> Parts:
    if "R" in parts.stacks:
        return parts
    _require_room_for_noise(parts)
    R = parts.stacks["std"][..., None] * np.eye(parts.form.p)
    return parts._replace(stacks={**parts.stacks, "R": R})


def _require_room_for_noise(parts: Parts) -> None:
    if "std" in parts.stacks:
        advice = "use filter or smooth, with `shortcuts` on and without extended precision"
        require_memory(8 * parts.form.p * parts.stacks["std"].nbytes, "R as a matrix", advice)


def _fill_gaps(
    name: str, stacks: dict[str, Array], numbers: dict[str, Numbers], extent: Extent
) -> Array:
    if name not in extent.steps | extent.series:
        read_finite(name, numbers[name])  # which refuses it
    gaps: Any = np.isnan(stacks[name])
    stacks[name] = np.where(gaps, 0, stacks[name])
    return gaps.any(-1) if name == "H" else gaps


def check_gaps(parts: Parts, y: Array, batched: bool, first_step: int = 0) -> None:
    """NaN in H or d is harmless where y is missing. y is (series, steps, p)."""
    for name, unknown in parts.unknown.items():
        if name in parts.form.extent.steps:
            unknown = unknown[:, first_step : first_step + y.shape[1]]
        for series, step, k in np.argwhere(unknown & ~np.isnan(y))[:1].tolist():
            where = place(first_step + step, series if batched else None)
            error = ModelError(f"{name} is NaN for output {k}{where}, where y is not missing")
            error.series = series if batched else None
            raise error


@lru_cache(64)
def _kind(types: frozenset[tuple[bool | None, np.dtype]]) -> NumberType:
    return joined(NumberType(single, dtype.kind == "c") for single, dtype in types)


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


def _is_least_squares(stacks: dict[str, Array], diffuse: Array) -> bool:
    return bool(
        not np.count_nonzero(rounded(stacks["Q"]))
        and (stacks["F"] == identity(len(diffuse))).all()
        and (stacks["std"] if "std" in stacks else is_regular(stacks["R"])).all()
        and is_regular(stacks["P0"])[..., ~diffuse].all()
    )
