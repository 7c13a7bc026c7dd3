"""Jacobians in Python of a function with rotations or noisy inputs: of its error, by errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array
from .differences import Differences
from .manifold import slices_of
from .rotations import compose
from .staged.description import Space
from .user_function import UserFunction

_ORIGIN = 2.0
"""Errors of rotations are counted from here, so that `Differences` knows how they are rounded."""


class JointFunction:
    """g at one step, as a function of the n states and then any noisy inputs."""

    def __init__(self, g: UserFunction, u: Any, n: int) -> None:
        self._g = g
        self._u = u
        self._n = n

    def value(self, point: Array) -> Array:
        x, inputs = point[: self._n], point[self._n :]
        u = inputs.reshape(np.shape(self._u))[()] if len(inputs) else self._u
        return self._g.value(x, u)

    def linearise(
        self, point: Array, std: Array, spaces: tuple[Space, Space], out: Array, has_exact: bool
    ) -> None:
        """As `UserFunction.linearise`, between the `spaces` of the states and of the value."""
        g, n = self._g, self._n
        if g.has_given_jacobian:
            std = np.where(np.arange(len(std)) < n, 0.0, std)  # only the inputs need differences
        differences = self._differences(point, std, *spaces)
        out[1:] = differences.jacobian(exact=out[1:] if has_exact else None)
        if g.has_given_jacobian:
            g.linearise(point[:n], std[:n], self._u, (), out[: 1 + n])
        if not has_exact:
            out[0] = self.value(point)  # it may keep what it computed, so its last call is here

    def _differences(self, point: Array, std: Array, states: Space, values: Space) -> Differences:
        """Of g(point ⊞ δ) ⊟ g(point)."""
        centre = self.value(point)

        def local(moved: Array) -> Array:
            for rows in slices_of(states.rotations):
                moved[rows] = compose(point[rows], moved[rows] - _ORIGIN)
            value = self.value(moved).astype(float)
            for rows in slices_of(values.rotations):
                value[rows] = compose(-centre[rows], value[rows]) + _ORIGIN
            return value

        start = _at_origin(point, states)
        return Differences(local, start, std, _at_origin(centre, values), values.angles)


def _at_origin(vector: Array, space: Space) -> Array:
    moved = vector.copy()
    moved[list(space.rotation_rows)] = _ORIGIN
    return moved
