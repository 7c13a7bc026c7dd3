"""The cost along each axis around a point: its scale, its derivative, and the edges close by.

An edge is a bound, or a place where the model turns invalid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array
from .objective import Objective

_GAIN_THAT_COUNTS = 1e-6
"""In log-likelihood. It is about that of a move by a thousandth of a standard deviation."""
_LEAST_SECOND_DIFFERENCE = 4e-6
"""That of a step of 0.002 standard deviations, over which the cost is surely quadratic."""
_SIZING_TRIES = 12
"""To find the length of step that suits a parameter."""
_BISECTIONS = 30
"""They place an edge to within 1e-9 of a step."""


class _Differences(NamedTuple):
    """Of the cost along one axis."""

    step: float
    """It leads to a side on which the cost is finite."""
    first: float
    second: float


class Neighbourhood:
    """`steps` are first guesses at the lengths to difference over."""

    def __init__(self, cost: Objective, x: Array, steps: Array, measured_noise: float) -> None:
        self._cost = cost
        self.x = x
        self.value = cost(x)

        rounding = 8 * float(np.finfo(float).eps) * (abs(self.value) + 1)
        self.noise = max(rounding, measured_noise)
        """The error of one value of the cost."""
        above_noise = min(1e4 * measured_noise, 0.1)
        self.target_difference = max(_LEAST_SECOND_DIFFERENCE, 1e6 * rounding, above_noise)
        """The second difference that a step should give, so as to stand clear of that error."""
        self.tolerance = max(_GAIN_THAT_COUNTS, 1e3 * rounding, 10 * measured_noise)
        """A smaller gain is not worth having, or cannot be told from noise."""

        self.box = cost.box.copy()
        """The bounds, drawn in to where the cost turns infinite close by."""
        self.steps = steps.copy()
        """Those that were differenced over in the end, with their signs."""
        self.gradient = np.zeros(len(x))
        self.scales = abs(steps) / math.sqrt(self.target_difference)
        """The standard deviation of each parameter, with the others held."""
        self.free = np.ones(len(x), bool)
        """False for a parameter that presses against an edge."""
        self.inward = np.zeros(len(x))
        """The way to a point at which each free parameter has room on both sides."""
        for k in range(len(x)):
            self._measure(k)

    @property
    def best_steps(self) -> Array:
        """Those that should give the target difference."""
        return self.scales * math.sqrt(self.target_difference)

    def _measure(self, k: int) -> None:
        found = self._find_scale(k)
        if found is None:
            self.free[k] = False
            return
        self.steps[k] = found.step
        self.gradient[k] = found.first / found.step

        downhill = -math.copysign(found.step, self.gradient[k])
        if self._cost_along(k, downhill) == math.inf:
            inside, outside = self._find_edge(k, downhill)
            side = 1 if downhill > 0 else 0
            self.box[side, k] = self.x[k] + inside
            is_at_edge = abs(self.gradient[k] * outside) <= self.tolerance
            self.free[k] = not is_at_edge
        if self.free[k] and self._cost_along(k, -found.step) == math.inf:
            self.inward[k] = found.step

    def _find_scale(self, k: int) -> _Differences | None:
        """Set `scales[k]`, by resizing the step until it gives about the target difference.

        Gives the last finite differences, if there were any.
        """
        length = abs(self.steps[k])
        too_long = math.inf
        found = None
        for _ in range(_SIZING_TRIES):
            tried = self._differences(k, length)
            if not math.isfinite(tried.second):
                too_long = length
                length /= 100
                continue
            found = tried
            # On a straight slope, the first difference has to limit the step.
            size = max(abs(tried.second), 1e-4 * abs(tried.first))
            self.scales[k] = length / math.sqrt(size or self.target_difference)
            factor = min(math.sqrt(self.target_difference / size), 1e3) if size else 1e3
            is_near_minimum = abs(tried.first) < 10 * abs(tried.second)
            slack = 3 if is_near_minimum else 10  # the end needs precision
            if 1 / slack < factor < slack or length * factor >= too_long:
                break
            if factor < 1:
                too_long = length
            length *= max(factor, 1e-3)
        return found

    def _differences(self, k: int, length: float) -> _Differences:
        """Central ones, or one-sided ones of the second order beside an edge."""
        up = self._cost_along(k, length)
        down = self._cost_along(k, -length)
        if max(up, down) < math.inf:
            return _Differences(length, first=(up - down) / 2, second=up + down - 2 * self.value)
        step, one_away = (length, up) if up < down else (-length, down)
        second = self._cost_along(k, 2 * step) - 2 * one_away + self.value
        return _Differences(step, first=one_away - self.value - second / 2, second=second)

    def _find_edge(self, k: int, outside: float) -> tuple[float, float]:
        """Distances just inside and outside an edge, from one at which the cost is infinite."""
        low, high = self.box[:, k]
        bound = high if outside > 0 else low
        to_bound = float(bound - self.x[k])
        if abs(to_bound) <= abs(outside) and self._cost_along(k, to_bound) < math.inf:
            return to_bound, to_bound
        inside = 0.0
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            if self._cost_along(k, middle) < math.inf:
                inside = middle
            else:
                outside = middle
        return inside, outside

    def _cost_along(self, k: int, distance: float) -> float:
        x = self.x.copy()
        x[k] += distance
        return self._cost(x)
