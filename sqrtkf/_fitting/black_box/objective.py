"""The function that the search minimises, and its derivatives by differences."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from operator import le

import numpy as np

from ..._base.numbers import Array


class Objective:
    """A cost that is infinite outside its box and wherever the model is invalid.

    Derivatives are asked for along the columns of `steps`, which are moves of a length that suits
    the cost. With the gradient g and the Hessian A, they are steps' g and steps' A steps.
    """

    has_cheap_gradient = False
    """Whether many gradients take less time than measuring the cost along every axis."""

    def __init__(self, cost: Callable[[Array], float], box: Array) -> None:
        self._cost = cost
        self.box = box
        self._low, self._high = box.tolist()

    def contains(self, x: Array) -> bool:
        entries = x.tolist()  # for so few numbers, lists are quicker than arrays
        return all(map(le, self._low, entries)) and all(map(le, entries, self._high))

    def __call__(self, x: Array) -> float:
        return self._cost(x) if self.contains(x) else math.inf

    def gradient(self, x: Array, steps: Array) -> Array:
        """By one-sided differences, for short steps. It is zero where neither side is finite."""
        value = self(x)
        gradient = np.zeros(steps.shape[1])
        for k, step in enumerate(steps.T):
            for side in (1, -1):
                moved = self(x + side * step)
                if moved < math.inf:
                    gradient[k] = side * (moved - value)
                    break
        return gradient

    def gradient_and_hessian(self, x: Array, steps: Array) -> tuple[Array, Array]:
        """By central differences. The cost must be finite a step either way."""
        value = self(x)
        up = np.array([self(x + step) for step in steps.T])
        down = np.array([self(x - step) for step in steps.T])
        hessian = np.diag(up + down - 2 * value)
        for i, j in combinations(range(len(up)), 2):
            both = steps[:, i] + steps[:, j]
            from_above = self(x + both) - up[i] - up[j] + value
            from_below = self(x - both) - down[i] - down[j] + value
            usable = [mixed for mixed in (from_above, from_below) if math.isfinite(mixed)]
            hessian[i, j] = hessian[j, i] = sum(usable) / len(usable) if usable else 0.0
        return (up - down) / 2, hessian

    def remeasured(
        self, x: Array, steps: Array, hessian: Array, is_doubted: Array
    ) -> tuple[Array, Array]:
        """`gradient_and_hessian`, given a `hessian` that is right but for the doubted steps."""
        return self.gradient_and_hessian(x, steps)
