"""Where the search gets its slopes and curvatures from."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from operator import le

import numpy as np

from .._base.numbers import Array


class Surface:
    """A cost that is infinite outside its box and wherever the model is invalid.

    Its slopes come from differences. They are always asked for along `steps`, whose columns are
    moves of a length that suits the cost, and are given as the change over each whole move.
    """

    def __init__(self, cost: Callable[[Array], float], box: Array) -> None:
        self._cost, self.box = cost, box
        self._low, self._high = box.tolist()

    def contains(self, x: Array) -> bool:
        entries = x.tolist()
        return all(map(le, self._low, entries)) and all(map(le, entries, self._high))

    def __call__(self, x: Array) -> float:
        return self._cost(x) if self.contains(x) else math.inf

    def slopes(self, x: Array, steps: Array) -> Array:
        """Cheap ones, over short steps. A slope is zero where neither side is finite."""
        value, slopes = self(x), np.zeros(steps.shape[1])
        for k, step in enumerate(steps.T):
            for side in (1, -1):
                if (moved := self(x + side * step)) < math.inf:
                    slopes[k] = side * (moved - value)
                    break
        return slopes

    def quadratic(self, x: Array, steps: Array) -> tuple[Array, Array]:
        """Accurate first and second differences. The cost is finite a step either way."""
        value = self(x)
        up, down = (np.array([self(x + side * step) for step in steps.T]) for side in (1, -1))
        second = np.diag(up + down - 2 * value)
        for i, j in combinations(range(len(up)), 2):
            both = steps[:, i] + steps[:, j]
            corners = [
                self(x + side * both) - edge[i] - edge[j] + value
                for side, edge in ((1, up), (-1, down))
            ]
            usable = [corner for corner in corners if math.isfinite(corner)]
            second[i, j] = second[j, i] = sum(usable) / len(usable) if usable else 0.0
        return (up - down) / 2, second
