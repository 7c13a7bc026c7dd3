"""The cost along each axis around a point: its scale, its slope, and the edges close by."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from .slopes import Surface

_GAIN_THAT_COUNTS = 1e-6


class Resolution(NamedTuple):
    """What differences of the cost can tell, given the error of one value."""

    noise: float
    bend: float
    """The second difference that a step should give."""
    tolerance: float
    """A smaller gain is not worth having, or cannot be told from noise."""

    @classmethod
    def at(cls, value: float, measured_noise: float) -> Resolution:
        rounding = 8 * float(np.finfo(float).eps) * (abs(value) + 1)
        bend = max(4e-6, 1e6 * rounding, min(1e4 * measured_noise, 0.1))
        tolerance = max(_GAIN_THAT_COUNTS, 1e3 * rounding, 10 * measured_noise)
        return cls(max(rounding, measured_noise), bend, tolerance)


class Neighbourhood:
    def __init__(self, cost: Surface, x: Array, steps: Array, measured_noise: float) -> None:
        self._cost, self.x, self.value = cost, x, cost(x)
        self.noise, self.bend, self.tolerance = Resolution.at(self.value, measured_noise)
        self.box = cost.box.copy()
        """The bounds, drawn in to where the cost turns infinite close by."""
        self.steps, self.slopes = steps.copy(), np.zeros(len(x))
        self.scales = abs(steps) / math.sqrt(self.bend)
        self.free = np.ones(len(x), bool)
        """False for a parameter that presses against an edge."""
        self.inward = np.zeros(len(x))
        """The way to a point at which each free parameter has room on both sides."""
        for k in range(len(x)):
            self._measure(k)

    @property
    def best_steps(self) -> Array:
        return self.scales * math.sqrt(self.bend)

    def _at(self, k: int, distance: float) -> float:
        x = self.x.copy()
        x[k] += distance
        return self._cost(x)

    def _differences(self, k: int, h: float) -> tuple[float, float, float]:
        """A step to a finite side, and the first and second differences over it."""
        up, down = self._at(k, h), self._at(k, -h)
        if max(up, down) < math.inf:
            return h, (up - down) / 2, up + down - 2 * self.value
        h, near = (h, up) if up < down else (-h, down)
        second = self._at(k, 2 * h) - 2 * near + self.value
        return h, near - self.value - second / 2, second

    def _measure(self, k: int) -> None:
        h, too_long, found = abs(self.steps[k]), math.inf, None
        for _ in range(12):
            step, first, second = self._differences(k, h)
            if not math.isfinite(second):
                h, too_long = h / 100, h
                continue
            found, size = (step, first, second), max(abs(second), 1e-4 * abs(first))
            self.scales[k] = h / math.sqrt(size or self.bend)
            change = min(math.sqrt(self.bend / size), 1e3) if size else 1e3
            slack = 3 if abs(first) < 10 * abs(second) else 10  # the end needs precision
            if 1 / slack < change < slack or h * change >= too_long:
                break
            h, too_long = h * max(change, 1e-3), h if change < 1 else too_long
        if found is None:
            self.free[k] = False
            return
        step, first, _ = found
        self.steps[k], self.slopes[k] = step, first / step
        downhill = -math.copysign(step, self.slopes[k])
        if self._at(k, downhill) == math.inf:
            reach, blocked = self._reach(k, downhill)
            self.box[int(downhill > 0), k] = self.x[k] + reach
            self.free[k] = not abs(self.slopes[k] * blocked) <= self.tolerance
        if self.free[k] and self._at(k, -step) == math.inf:
            self.inward[k] = step

    def _reach(self, k: int, blocked: float) -> tuple[float, float]:
        """The farthest finite point found on the way to an infinite one, and the edge beyond it."""
        reach = float(self.box[int(blocked > 0), k] - self.x[k])
        if abs(reach) <= abs(blocked) and self._at(k, reach) < math.inf:
            return reach, reach
        reach = 0.0
        for _ in range(30):
            middle = (reach + blocked) / 2
            is_finite = self._at(k, middle) < math.inf
            reach, blocked = (middle, blocked) if is_finite else (reach, middle)
        return reach, blocked
