"""A model's arguments, checked and factored, as the layers above read them."""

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
    lower_factors,
)
from .faint import without_faint_entries
from .prior import Directions, diffuse_mask, factor_known_states, flat_stack
from .shapes import COVARIANCES, Extent, Layout, layout_of, padded, shaped

_FEWEST_TO_COLLAPSE = 12
"""With fewer outputs, collapsing them into n does not repay its cost."""
_COPIES_OF_DENSE_R = 8
"""The room to ask for, as a run holds R in several forms at once."""


class Arguments(NamedTuple):
    """What `Model` was given. The numbers have been read, but not yet checked as a model."""

    numbers: dict[str, Numbers]
    factors: frozenset[str]
    """The names of the covariances that came as a `Factor`."""
    diagonals: tuple[str, ...]
    """And of those that came as a `Diagonal`."""
    with_gaps: list[str]
    """The names of those of H and d that have NaN."""
    diffuse: Any
    stationary: bool
    """P0 is "stationary"."""


class Form(NamedTuple):
    """What decides how a model is run. The many models of one fit have the same form."""

    n: int
    p: int
    m: int
    extent: Extent
    number_type: NumberType
    correlated: bool
    """S is not zero."""
    is_least_squares: bool
    """The state is constant, partly diffuse, and seen through noise."""
    has_directions: bool
    """The flat directions came from an estimate, and need not be states."""
    is_wide: bool
    """It has many more noisy outputs than states, and their noises are independent."""
    forgets: bool


class Parts(NamedTuple):
    form: Form
    stacks: dict[str, Array]
    """The arguments as (series, steps, ...) arrays, with lower factors for the covariances.

    With correlated noise, "joint" is the factor of [[R, S'], [S, Q]]. With a diffuse start, "flat"
    has a column for each direction of infinite variance. A wide model has its outputs'
    deviations in "std", and no "R" until `with_dense_noise` adds it.
    """
    has_definite_noise: bool
    """R is known to be far from singular."""
    undefined_outputs: dict[str, Array]
    """For H and d, if they have NaN: the (series, steps, p) outputs that y must lack."""
    cache: dict[Any, Any]
    """The same numbers as kernels have wanted them, kept for the next call."""
    given: Arguments
    """What `checked_parts` made these from."""


def checked_parts(given: Arguments, extended: bool = False) -> tuple[Parts, Array]:
    """The parts, and the mask of diffuse states."""
    numbers = given.numbers
    layout = layout_for(given)
    stacks = _as_stacks(given, layout, extended)
    gaps = {}
    for name in given.with_gaps:
        gaps[name] = _fill_gaps(name, stacks, numbers, layout.extent)

    mask = diffuse_mask(given.diffuse, layout.sizes["n"])
    is_diffuse = given.diffuse is not False and bool(np.count_nonzero(mask))
    has_definite_noise = _factor_noises(stacks, given, layout.extent)
    if is_diffuse:
        _start_diffuse(stacks, given, mask, layout.extent)
    else:
        _factor_prior(stacks, given, mask, layout.extent, all_states=True)

    has_directions = is_diffuse and isinstance(given.diffuse, Directions)
    types = frozenset([(single, values.dtype) for values, single in numbers.values()])
    form = Form(
        n=layout.sizes["n"],
        p=layout.sizes["p"],
        m=layout.sizes["m"],
        extent=layout.extent,
        number_type=_number_type(types),
        correlated="joint" in stacks,
        is_least_squares=is_diffuse and not has_directions and _is_least_squares(stacks, mask),
        has_directions=has_directions,
        is_wide="std" in stacks,
        forgets="forgetting" in stacks,
    )
    return Parts(form, stacks, has_definite_noise, gaps, cache={}, given=given), mask


def layout_for(given: Arguments) -> Layout:
    shapes = tuple([(name, value.values.shape) for name, value in given.numbers.items()])
    return layout_of(shapes, given.factors, given.diagonals)


def _as_stacks(given: Arguments, layout: Layout, extended: bool) -> dict[str, Array]:
    """Each argument as a (series, steps, ...) array, with "std" for the R of a wide model."""
    std = None
    if layout.sizes["p"] >= _FEWEST_TO_COLLAPSE and not extended:
        std = _deviations_if_wide(given, layout)
    stacks: dict[str, Any] = {}
    for name, (values, _) in given.numbers.items():
        if name == "R" and std is not None:
            continue  # as a matrix, it may not even fit in memory
        shape = layout.shapes[name]
        if layout.needs_filling:
            stacks[name] = shaped(name, values, shape)
        else:  # the same, and a fit is spared a call for each argument
            stacks[name] = values.reshape(shape)
    if std is not None:
        stacks["std"] = std
    if extended:
        for name in stacks.keys() & COVARIANCES:
            stacks[name] = DoubleDouble(stacks[name])
    return stacks


def _deviations_if_wide(given: Arguments, layout: Layout) -> Array | None:
    """The outputs' deviations, if their noises are independent and collapsing at least halves p."""
    numbers = given.numbers
    n, p = layout.sizes["n"], layout.sizes["p"]
    if 2 * n > p or ("S" in numbers and numbers["S"].values.any()):
        return None
    std = deviations_of(numbers["R"].values, layout.shapes["R"], is_factor="R" in given.factors)
    if std is None:
        return None
    # The noisy outputs collapse into n, and the exact ones stay as they are.
    exact_outputs = p - np.count_nonzero(std.all((0, 1)))
    return std if 2 * (n + exact_outputs) <= p else None


def _fill_gaps(
    name: str, stacks: dict[str, Array], numbers: dict[str, Numbers], extent: Extent
) -> Array:
    """Put zeros for the NaN of H or d, and give the (series, steps, p) outputs that had any."""
    if name not in extent.steps and name not in extent.series:
        read_finite(name, numbers[name])  # raises, as a constant H or d may have no NaN
    gaps: Any = np.isnan(stacks[name])
    stacks[name] = np.where(gaps, 0, stacks[name])
    return gaps.any(-1) if name == "H" else gaps


def _factor_noises(stacks: dict[str, Array], given: Arguments, extent: Extent) -> bool:
    """Replace Q and R by their factors, add "joint", and give `Parts.has_definite_noise`."""
    numbers, factors = given.numbers, given.factors
    Q = stacks["Q"]
    stacks["Q"], _ = lower_factors("Q", Q, "Q" in factors, numbers["Q"].single)
    if "std" in stacks:
        return bool(stacks["std"].all())
    R = stacks["R"]
    stacks["R"], is_definite = lower_factors("R", R, "R" in factors, numbers["R"].single)
    if "S" not in stacks or not stacks["S"].any():
        return is_definite

    tolerance = tolerance_for(numbers["R"].single, numbers["S"].single, numbers["Q"].single)
    if "Q" in factors or "R" in factors:
        blocks = _over_same_steps(stacks["R"], stacks["S"], stacks["Q"], extent)
        stacks["joint"] = joint_of_factors(*blocks, tolerance=tolerance)
    else:
        blocks = _over_same_steps(R, stacks["S"], Q, extent)
        stacks["joint"] = joint_of_covariances(*blocks, tolerance=tolerance)
    return False


def _over_same_steps(R: Array, S: Array, Q: Array, extent: Extent) -> tuple[Array, Array, Array]:
    """R, S and Q, padded if some of them stop a step short of the others."""
    blocks = {"R": R, "S": S, "Q": Q}
    lengths = {name: extent.steps[name] for name in blocks if name in extent.steps}
    if len(set(lengths.values())) <= 1:
        return R, S, Q
    steps = max(lengths.values())
    for name in lengths:
        blocks[name] = padded(name, blocks[name], steps)
    # The last step has no transition, so its noises are unrelated.
    has_transition = np.arange(steps) < steps - 1
    return blocks["R"], blocks["S"] * has_transition[:, None, None], blocks["Q"]


def _factor_prior(
    stacks: dict[str, Array], given: Arguments, mask: Array, extent: Extent, *, all_states: bool
) -> None:
    """Set P0 to its factor. Unless it is for `all_states`, the diffuse ones get zeros."""
    P0 = given.numbers.get("P0")
    is_factor = "P0" in given.factors
    if P0 is not None and all_states:
        stacks["P0"], _ = lower_factors("P0", stacks["P0"], is_factor, P0.single)
    else:
        factor_known_states(
            stacks,
            P0,
            is_factor=is_factor,
            diffuse=mask,
            stationary=given.stationary,
            extent=extent,
        )


def _start_diffuse(stacks: dict[str, Array], given: Arguments, mask: Array, extent: Extent) -> None:
    """Set the finite and the flat part of the prior, and remove the faint entries of F."""
    # A state that an estimate's flat directions touch has a finite part too.
    _factor_prior(stacks, given, mask, extent, all_states=isinstance(given.diffuse, Directions))
    stacks["flat"] = flat_stack(given.diffuse, mask, extent)
    if len(mask) > 1:
        stacks["F"] = without_faint_entries(stacks, mask, given.numbers["F"].single)


@lru_cache(64)
def _number_type(types: frozenset[tuple[bool | None, np.dtype]]) -> NumberType:
    """The arguments' joint number type, from the `single` and the dtype of each."""
    return joined(NumberType(single, dtype.kind == "c") for single, dtype in types)


def has_constant_state(stacks: dict[str, Array]) -> bool:
    """Whether Q = 0 and F = I."""
    if np.count_nonzero(rounded(stacks["Q"])):
        return False
    is_as_identity = stacks["F"] == identity(stacks["F"].shape[-1])
    return bool(is_as_identity.all())


def _is_least_squares(stacks: dict[str, Array], diffuse: Array) -> bool:
    """Whether the state is constant, and neither an output nor a known state is exact."""
    if not has_constant_state(stacks):
        return False
    noisy_outputs = stacks["std"] if "std" in stacks else is_regular(stacks["R"])
    return bool(noisy_outputs.all() and is_regular(stacks["P0"])[..., ~diffuse].all())


def extended_parts(parts: Parts) -> Parts:
    """The parts with all that is derived from the arguments in double-double, and R as a matrix."""
    if "extended" not in parts.cache:
        _require_room_for_noise(parts)
        extended, _ = checked_parts(parts.given, extended=True)
        parts.cache["extended"] = parts._replace(
            stacks=extended.stacks, has_definite_noise=False, cache={}
        )
    return parts.cache["extended"]  # type: ignore[no-any-return]


def with_dense_noise(parts: Parts) -> Parts:
    """The parts with the factor "R", which a wide model lacks."""
    if "R" in parts.stacks:
        return parts
    _require_room_for_noise(parts)
    R = parts.stacks["std"][..., None] * np.eye(parts.form.p)
    return parts._replace(stacks={**parts.stacks, "R": R})


def _require_room_for_noise(parts: Parts) -> None:
    if "std" in parts.stacks:
        matrix_bytes = parts.form.p * parts.stacks["std"].nbytes
        advice = "use filter or smooth, with `shortcuts` on and without extended precision"
        require_memory(_COPIES_OF_DENSE_R * matrix_bytes, "R as a matrix", advice)


def check_gaps(parts: Parts, y: Array, batched: bool, first_step: int = 0) -> None:
    """Refuse NaN in H or d, except where y is missing. y is (series, steps, p)."""
    for name, gaps in parts.undefined_outputs.items():
        if name in parts.form.extent.steps:
            gaps = gaps[:, first_step : first_step + y.shape[1]]
        needed = np.argwhere(gaps & ~np.isnan(y))
        if len(needed):
            series, step, output = needed[0].tolist()
            if not batched:
                series = None
            where = place(first_step + step, series)
            error = ModelError(f"{name} is NaN for output {output}{where}, where y is not missing")
            error.series = series
            raise error
