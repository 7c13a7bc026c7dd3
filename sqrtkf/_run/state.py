"""The arrays that the kernels carry from step to step, one entry for each series."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from sqrtkf_kernels.double_double import LOW, DoubleDouble, refined_inverse, rounded, with_low_part

from .._base.errors import AccuracyWarning, place, warn
from .._base.numbers import Array, adjoint, real_type
from .._loop.diffuse.layout import Tally, record_length
from .._model.covariances import is_regular
from ..arrays import Builder
from .algorithms import traits_of
from .failures import unmet_assumption
from .system import Prior

_GOES_ON, _DOUBTS = int(Tally.GOES_ON), int(Tally.DOUBTS)

StateArrays: TypeAlias = dict[str, Array]
"""By the names of `variant.STATE`, and "loglik". In extended precision each has a low part."""


@lru_cache(16)
def _unit_weights(n: int, dtype: np.dtype) -> Array:
    return np.ones((1, 1, n), real_type(dtype))


@lru_cache(16)
def _blank_flat(n: int, d: int, dtype: np.dtype) -> Array:
    return np.eye(n + d + 1, d, -n, dtype)[None, None]


def initial_state(prior: Prior, count: int, has_data: bool, extended: bool = False) -> StateArrays:
    if extended:
        state = initial_state(Prior(*map(rounded, prior)), count, has_data)
        state |= {name + LOW: np.zeros_like(values) for name, values in state.items()}
        with_low_part(state, "mean")[...], with_low_part(state, "root")[...] = (
            prior.mean,
            prior.root,
        )
        if prior.flat is not None:
            with_low_part(state, "flat")[:, :, : prior.mean.shape[-1]] = prior.flat
        return state
    mean, root, weights = (
        prior.mean,
        prior.root,
        _unit_weights(prior.mean.shape[-1], prior.mean.dtype),
    )
    if count == 1:
        mean, root, weights = mean.copy(), root.copy(), weights.copy()
    else:
        mean, root, weights = (
            a.repeat(count if len(a) == 1 else 1, 0) for a in (mean, root, weights)
        )
    state = {"mean": mean, "root": root, "weights": weights, "loglik": np.zeros((count, 1))}
    if has_data:
        state["inverse_root"], state["data"] = np.zeros_like(root), np.zeros_like(mean)
    if prior.flat is not None:
        n, d = prior.flat.shape[-2:]
        state["flat"] = flat = _blank_flat(n, d, mean.dtype).repeat(count, 0)
        flat[:, :, :n] = prior.flat
        if len(prior.flat) > 1:  # some series may have fewer directions
            flat *= prior.flat.any(-2, keepdims=True)
        state["unfolded"] = np.zeros((count, 1, record_length(n, d)), mean.dtype)
    return state


def is_diffuse(state: StateArrays, members: Array | int) -> Any:
    """After a step: for each member, whether some direction is still flat or not yet folded in."""
    return state["unfolded"][members, 0, _GOES_ON] != 0


def warn_of_doubts(state: StateArrays, batched: bool) -> None:
    doubts = state["unfolded"][:, 0, _DOUBTS]
    if np.count_nonzero(doubts):
        where = place(None, int(np.flatnonzero(doubts)[0]) if batched else None)
        warn(
            f"y sees some combination of the diffuse states little above rounding level{where}, "
            "so its estimate and the likelihood may have few correct digits; use more data, "
            "fewer collinear states, or a P0 for them",
            AccuracyWarning,
        )


def add_information_form(
    state: StateArrays,
    members: Array,
    builder: Builder,
    step: int,
    batched: bool,
    flat: Array | None = None,
) -> None:
    """Fill in Pi and Ph⁻¹ x. The states in the mask `flat` start without information."""
    root, mean = with_low_part(state, "root")[members, 0], with_low_part(state, "mean")[members, 0]
    unit = np.eye(root.shape[-1], dtype=root.dtype)
    if flat is not None:
        root = root + unit * flat
    # Without its weights a factor's columns have the states' units, and cannot be compared.
    singular = ~is_regular(root * np.sqrt(state["weights"][members])).all(-1)
    refused = singular & (traits_of(builder).has_inverse | rounded(mean).any(-1))
    if refused.any():
        needs = "positive definite" + ("" if traits_of(builder).has_inverse else " unless x0 = 0")
        series = int(members[refused][0]) if batched else None
        raise unmet_assumption(builder, "P" if step else "P0", needs, step, series)
    root[singular] = unit
    # Given an upper triangle, LU factorisation is plain back-substitution.
    inverse = refined_inverse(adjoint(root), np.linalg.inv(adjoint(rounded(root))))
    if isinstance(root, DoubleDouble):
        data = (adjoint(inverse) @ mean[..., None])[..., 0]
    else:
        data = np.linalg.solve(root[:, ::-1, ::-1], mean[:, ::-1, None])[:, ::-1, 0]
    known = True if flat is None else ~flat
    with_low_part(state, "inverse_root")[members, 0] = inverse * known
    with_low_part(state, "data")[members, 0] = data * known
