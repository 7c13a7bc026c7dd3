"""A live filter's state, in one buffer that the kernels are bound to and a reader can copy."""

from __future__ import annotations

import math

import numpy as np

from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance
from .._run.state import StateArrays
from .stepper import DIFFUSE_ARRAYS


class FilterState:
    """Compiled calls hold the addresses of these arrays, so they are only ever written in place.

    The exception is the `DIFFUSE_ARRAYS`, which come and go, and which no compiled call sees.
    """

    def __init__(self, first: StateArrays) -> None:
        self._layout = {
            name: (values.shape, values.dtype)
            for name, values in first.items()
            if name != "loglik" and name not in DIFFUSE_ARRAYS
        }
        size = sum(first[name].size for name in self._layout)
        self.buffer = np.zeros(size, first["mean"].dtype)
        """The estimate. The likelihood lies apart, since it is a double in any working type."""
        self.arrays = self._views(self.buffer) | {"loglik": np.zeros((1, 1))}
        self.clock = np.zeros((1, 1, 1), np.int64)
        """The number of predictions made."""
        self.assign(first)

    def _views(self, buffer: Array) -> StateArrays:
        views = {}
        start = 0
        for name, (shape, dtype) in self._layout.items():
            size = math.prod(shape)
            room = buffer[start : start + size]
            # Real weights in a complex buffer fill half of their room.
            views[name] = room.view(dtype)[:size].reshape(shape)
            start += size
        return views

    @property
    def time(self) -> int:
        return self.clock.item()

    def assign(self, state: StateArrays) -> None:
        for name in DIFFUSE_ARRAYS:
            self.arrays.pop(name, None)
        for name, values in self.arrays.items():
            values[...] = state[name]
        self.arrays.update({name: state[name] for name in DIFFUSE_ARRAYS if name in state})
        self.is_diffuse = "flat" in state

    def covariance_in(self, content: bytes) -> FactoredCovariance:
        """The covariance that a copy of the buffer holds."""
        views = self._views(np.frombuffer(content, self.buffer.dtype))
        return FactoredCovariance(views["root"][0, 0], views["weights"][0, 0])
