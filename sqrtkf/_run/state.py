"""The arrays that the kernels carry from call to call, one entry for each series."""

from __future__ import annotations

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from sqrtkf_kernels.double_double import LOW, rounded, with_low_part

from .._base.numbers import Array, real_type
from .diffuse import augmentation
from .system import Prior

StateArrays: TypeAlias = dict[str, Array]
"""By the names of `arguments.STATE`. In extended precision each has a low part."""


def initial_state(
    prior: Prior, count: int, has_information: bool = False, extended: bool = False
) -> StateArrays:
    """For `count` series. Any information form is left for `add_information_form` to fill."""
    if extended:
        return _extended_state(prior, count, has_information)
    mean, root, flat = prior
    weights = _unit_weights(mean.shape[-1], mean.dtype)
    if count == 1:
        state = {"mean": mean.copy(), "root": root.copy(), "weights": weights.copy()}
    else:
        given = {"mean": mean, "root": root, "weights": weights}
        state = {name: a.repeat(count if len(a) == 1 else 1, 0) for name, a in given.items()}
    state["loglik"] = np.zeros((count, 1))
    if has_information:
        state["inverse_root"] = np.zeros_like(state["root"])
        state["data"] = np.zeros_like(state["mean"])
    if flat is not None:
        state |= augmentation(flat, count, mean.dtype)
    return state


def _extended_state(prior: Prior, count: int, has_information: bool) -> StateArrays:
    state = initial_state(Prior(*map(rounded, prior)), count, has_information)
    state |= {name + LOW: np.zeros_like(values) for name, values in state.items()}
    with_low_part(state, "mean")[...] = prior.mean
    with_low_part(state, "root")[...] = prior.root
    if prior.flat is not None:
        n = prior.mean.shape[-1]
        with_low_part(state, "flat")[:, :, :n] = prior.flat
    return state


@lru_cache(16)
def _unit_weights(n: int, dtype: np.dtype) -> Array:
    return np.ones((1, 1, n), real_type(dtype))


def copy_of(state: StateArrays) -> StateArrays:
    return {name: values.copy() for name, values in state.items()}
