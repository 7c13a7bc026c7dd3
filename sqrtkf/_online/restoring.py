"""From saved arrays to a state. The kernels trust shapes, so saved values go into fresh arrays."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import LOW, with_low_part

from .._base.errors import ModelError
from .._base.numbers import Array
from .._base.triangularize import lower_factor
from .._loop.diffuse.layout import rounding_bound_length
from .._run.state import StateArrays
from .._run.system import Prior
from .stepper import Stepper

_INFORMATION_FORM = ("inverse_root", "data")
"""The arrays that only some algorithms carry. They follow from the mean and the factor."""


def restored_state(
    saved: StateArrays, stepper: Stepper, time: int, *, converts: bool
) -> StateArrays:
    """A state that `converts` was saved with another algorithm, rotator or precision."""
    state = _blank_state(saved, stepper)
    if "flat" in saved:
        saved = _with_whole_augmented_state(saved, state["unfolded"], stepper.form.n)
    if not stepper.rotator.weighted and (saved["weights"] != 1).any():
        converts = True

    if converts:
        _convert_into(state, saved)
        stepper.fill_information_form(state, time)
        return state
    if saved.keys() != state.keys():
        raise ModelError("the saved state does not suit the algorithm")
    for name, values in state.items():
        np.copyto(values, saved[name].reshape(values.shape), casting="no")
    return state


def _blank_state(saved: StateArrays, stepper: Stepper) -> StateArrays:
    n, dtype = stepper.form.n, stepper.dtype
    flat = np.zeros((1, 1, n, saved["flat"].shape[-1]), dtype) if "flat" in saved else None
    prior = Prior(mean=np.zeros((1, 1, n), dtype), root=np.zeros((1, 1, n, n), dtype), flat=flat)
    return stepper.allocate_state(prior)


def _with_whole_augmented_state(saved: StateArrays, blank: Array, n: int) -> StateArrays:
    """Format 1 has no augmented state, and format 2 lacks its last part, the rounding-error bound.

    Zeros stand for either.
    """
    bound_length = rounding_bound_length(n, saved["flat"].shape[-1])
    saved = {"unfolded": blank, **saved}
    for name in saved.keys() & {"unfolded", f"unfolded{LOW}"}:
        if saved[name].size == blank.size - bound_length:
            saved[name] = np.pad(saved[name].ravel(), (0, bound_length))
    return saved


def _convert_into(state: StateArrays, saved: StateArrays) -> None:
    """Leave the same estimate with unit weights, which suit every rotator."""
    for name, values in state.items():
        is_new_low_part = name.endswith(LOW) and name not in saved
        if is_new_low_part or name.removesuffix(LOW) in _INFORMATION_FORM:
            continue
        np.copyto(values, saved[name].reshape(values.shape), casting="same_kind")
    fold_in_weights(state)


def fold_in_weights(state: StateArrays) -> None:
    """Leave the same covariance with unit weights."""
    root = with_low_part(state, "root")
    weights = with_low_part(state, "weights")
    root[...] = lower_factor(root, weights)
    weights[...] = 1.0
