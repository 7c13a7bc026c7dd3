"""The arrays that the kernels carry from step to step, one entry for each series."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from .._base.numbers import Array, adjoint, identity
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
    return state


def is_diffuse(state: State, members: Array) -> Any:
    """For each member, whether some direction still has infinite variance."""
    return state["flat"][members, 0, : state["mean"].shape[-1]].any((-1, -2))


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
