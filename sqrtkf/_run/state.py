"""The arrays that the kernels carry from step to step, one entry for each series."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from .._base.errors import AccuracyWarning, place, warn
from .._base.numbers import Array, adjoint, identity
from .._loop.variant import Tally, sizes_of
from .._model.covariances import is_regular
from ..arrays import Builder
from .algorithms import traits_of
from .failures import unmet_assumption
from .system import Prior

State: TypeAlias = dict[str, Array]
"""By the names of `variant.STATE`, and "loglik"."""


def initial_state(prior: Prior, count: int, has_data: bool) -> State:
    mean = prior.mean.copy() if len(prior.mean) == count else prior.mean.repeat(count, 0)
    root = prior.root.copy() if len(prior.root) == count else prior.root.repeat(count, 0)
    weights = np.empty(mean.shape, mean.real.dtype)
    weights.fill(1.0)
    state = {"mean": mean, "root": root, "weights": weights, "loglik": np.zeros((count, 1))}
    if has_data:
        state["inverse_root"], state["data"] = np.zeros_like(root), np.zeros_like(mean)
    if prior.flat is not None:
        n, d = prior.flat.shape[-2:]
        state["flat"] = flat = np.zeros((count, 1, n + d + 1, d), mean.dtype)
        flat[..., :n, :], flat[..., n:-1, :] = prior.flat, identity(d)
        if len(prior.flat) > 1:  # some series may have fewer directions
            flat *= prior.flat.any(-2, keepdims=True)
        state["unfolded"] = np.zeros((count, 1, sizes_of(n, 0, d)["u"]), mean.dtype)
    return state


def is_diffuse(state: State, members: Array) -> Any:
    """For each member, whether some direction is still flat, or not yet folded in."""
    is_flat = state["flat"][members, 0, : state["mean"].shape[-1]].any((-1, -2))
    return is_flat | (state["unfolded"][members, 0, Tally.ROWS] != 0)


def warn_of_doubts(state: State, batched: bool) -> None:
    doubts = state["unfolded"][:, 0, Tally.DOUBTS]
    if np.count_nonzero(doubts):
        where = place(None, int(np.flatnonzero(doubts)[0]) if batched else None)
        warn(
            f"y sees some combination of the diffuse states little above rounding level{where}, "
            "so its estimate and the likelihood may have few correct digits; use more data, "
            "fewer collinear states, or a P0 for them",
            AccuracyWarning,
        )


def add_information_form(
    state: State,
    members: Array,
    builder: Builder,
    step: int,
    batched: bool,
    flat: Array | None = None,
) -> None:
    """Fill in Pi and Ph⁻¹ x. The states in the mask `flat` start without information."""
    root, mean = state["root"][members, 0], state["mean"][members, 0]
    unit = np.eye(root.shape[-1], dtype=root.dtype)
    if flat is not None:
        root = root + unit * flat
    singular = ~is_regular(root).all(-1)
    refused = singular & (traits_of(builder).has_inverse | mean.any(-1))
    if refused.any():
        needs = "positive definite" + ("" if traits_of(builder).has_inverse else " unless x0 = 0")
        series = int(members[refused][0]) if batched else None
        raise unmet_assumption(builder, "P" if step else "P0", needs, step, series)
    root[singular] = unit
    # Given an upper triangle, LU factorisation is plain back-substitution.
    inverse = np.linalg.inv(adjoint(root))
    data = np.linalg.solve(root[:, ::-1, ::-1], mean[:, ::-1, None])[:, ::-1, 0]
    known = True if flat is None else ~flat
    state["inverse_root"][members, 0], state["data"][members, 0] = inverse * known, data * known
