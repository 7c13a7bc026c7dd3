"""A live filter's state, in one buffer that the kernels are bound to and a reader can copy."""

from __future__ import annotations

import math
from types import MethodType
from typing import Any

import numpy as np

from .._base.numbers import Array
from .._base.triangularize import lower_factor
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, covariance_of, source_of
from .._run.state import StateArrays
from .stepper import DIFFUSE_ARRAYS


class FilterState:
    """Compiled calls hold the addresses of these arrays, so they are only ever written in place.

    The exception is the `DIFFUSE_ARRAYS`, which come and go, and which no compiled call sees.
    """

    def __init__(self, first: StateArrays, maker: object = None) -> None:
        """States with the same `maker`, unless that is None, can exchange their buffers."""
        self._maker = maker
        self._layout = {
            name: (values.shape, values.dtype)
            for name, values in first.items()
            if name != "loglik" and name not in DIFFUSE_ARRAYS
        }
        size = sum([first[name].size for name in self._layout])
        self.buffer = np.zeros(size, first["mean"].dtype)
        """The estimate. The likelihood lies apart, since it is a double in any working type."""
        self.arrays = self._views(self.buffer) | {"loglik": np.zeros((1, 1))}
        self.clock = np.zeros((1, 1, 1), np.int64)
        """The number of predictions made."""
        self.last_loglik = np.zeros((1, 1))
        """That of the latest update that was accepted."""
        self.mean = self.arrays["mean"][0, 0]
        self.is_diffuse = False
        self.assign(first)

    def _views(self, buffer: Array) -> StateArrays:
        views = {}
        start = 0
        for name, (shape, dtype) in self._layout.items():
            # Real weights in a complex buffer fill half of their room.
            views[name] = np.ndarray(shape, dtype, buffer, start * buffer.itemsize)
            start += math.prod(shape)
        return views

    @property
    def time(self) -> int:
        return self.clock.item()

    def assign(self, state: StateArrays) -> None:
        if self.is_diffuse:
            for name in DIFFUSE_ARRAYS:
                self.arrays.pop(name, None)
        for name, values in self.arrays.items():
            values[...] = state[name]
        self.is_diffuse = "flat" in state
        if self.is_diffuse:
            self.arrays.update({name: state[name] for name in DIFFUSE_ARRAYS if name in state})

    def take_estimate(self, estimate: Gaussian) -> bool:
        """A quick `assign`, for a state that is proper and has no information form.

        The estimate must have its shape and type. A diffuse one gives False, and changes nothing.
        """
        source, is_triangular = source_of(estimate)
        if type(source) is MethodType and self._can_read(source.__func__):
            self.buffer.data.cast("B")[:] = source.__self__  # type: ignore[call-overload]
        else:
            root, weights, flat = covariance_of(estimate).with_dense_root()
            if flat is not None and flat.any():
                return False
            self.arrays["root"][...] = root if is_triangular else lower_factor(root, weights)
            self.arrays["weights"].fill(1.0)
        self.mean[...] = estimate.mean  # which its owner may have changed
        return True

    def _can_read(self, unpack: Any) -> bool:
        """Whether this is the `covariance_in` of a state whose buffer means the same."""
        other = getattr(unpack, "__self__", None)
        return type(other) is FilterState and other._maker is self._maker is not None  # noqa: SLF001

    def covariance_in(self, content: bytes) -> FactoredCovariance:
        """The covariance that a copy of the buffer holds."""
        views = self._views(np.frombuffer(content, self.buffer.dtype))
        return FactoredCovariance(views["root"][0, 0], views["weights"][0, 0])
