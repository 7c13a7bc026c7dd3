"""A live filter's state, in one buffer that the kernels are bound to and a reader can copy."""

from __future__ import annotations

import math

import numpy as np

from sqrtkf_kernels.double_double import LOW, with_low_part

from .._base.errors import ModelError
from .._base.numbers import Array
from .._base.triangularize import lower_factor
from .._estimates.factored import FactoredCovariance
from .._loop.diffuse.layout import blur_length
from .._run.information import add_information_form
from .._run.segment import ONE_SERIES
from .._run.state import StateArrays, initial_state
from .._run.system import Prior
from .steps import DIFFUSE, Steps


class Carried:
    def __init__(self, first: StateArrays) -> None:
        self._forms = {
            k: (a.shape, a.dtype) for k, a in first.items() if k not in ("loglik", *DIFFUSE)
        }
        self.buffer = np.zeros(sum(first[name].size for name in self._forms), first["mean"].dtype)
        self.state = self._views(self.buffer) | {"loglik": np.zeros((1, 1))}
        self.clock = np.zeros((1, 1, 1), np.int64)
        self.take(first)

    def _views(self, buffer: Array) -> StateArrays:
        views, start = {}, 0
        for name, (shape, dtype) in self._forms.items():
            size = math.prod(shape)
            views[name] = buffer[start : start + size].view(dtype)[:size].reshape(shape)
            start += size
        return views

    def take(self, state: StateArrays) -> None:
        for name in DIFFUSE:
            self.state.pop(name, None)
        for name, values in self.state.items():
            values[...] = state[name]
        self.state.update({name: state[name] for name in DIFFUSE if name in state})

    def copy(self) -> StateArrays:
        return {name: values.copy() for name, values in self.state.items()}

    def spread_in(self, content: bytes) -> FactoredCovariance:
        """From a copy of the buffer."""
        views = self._views(np.frombuffer(content, self.buffer.dtype))
        return FactoredCovariance(views["root"][0, 0], views["weights"][0, 0])


def _migrated(saved: StateArrays, blank: Array, blur: int) -> StateArrays:
    """Format 1 left nothing unfolded, and format 2 lacks the blur. Zeros stand for either."""
    saved = {"unfolded": blank, **saved}
    for name in saved.keys() & {"unfolded", f"unfolded{LOW}"}:
        if saved[name].size == blank.size - blur:
            saved[name] = np.pad(saved[name].ravel(), (0, blur))
    return saved


def restored(saved: StateArrays, steps: Steps, time: int, converts: bool) -> StateArrays:
    """The kernels trust their arrays' shapes, so saved values go into fresh ones.

    A state that `converts` was saved with another algorithm, rotator or precision.
    """
    n, dtype = steps.form.n, steps.dtype
    flat = np.zeros((1, 1, n, saved["flat"].shape[-1]), dtype) if "flat" in saved else None
    blank = Prior(np.zeros((1, 1, n), dtype), np.zeros((1, 1, n, n), dtype), flat)
    state = initial_state(blank, 1, steps.traits.has_information, steps.extended)
    if flat is not None:
        saved = _migrated(saved, state["unfolded"], blur_length(*flat.shape[-2:]))
    converts |= not steps.rotator.weighted and bool((saved["weights"] != 1).any())
    if not converts and saved.keys() != state.keys():
        raise ModelError("the saved state does not suit the algorithm")
    for name, values in state.items():
        is_needed = name in saved if name.endswith(LOW) else True
        if is_needed and not (converts and name.startswith(("inverse_root", "data"))):
            np.copyto(values, saved[name].reshape(values.shape), "same_kind" if converts else "no")
    if converts:
        root, weights = with_low_part(state, "root"), with_low_part(state, "weights")
        root[...], weights[...] = lower_factor(root, weights), 1.0
        if "data" in state and flat is None:
            add_information_form(state, ONE_SERIES[0], steps.builder, time)
    return state
