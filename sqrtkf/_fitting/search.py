"""Minimises a negative log-likelihood that may be badly scaled, and infinite in places.

Each round measures every parameter's own scale and runs L-BFGS-B in those units. The end is judged
by what a Newton step could still gain, which depends on no units at all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array

Cost = Callable[[Array], float]

_ROUNDS = 30
_GAIN_THAT_COUNTS = 1e-6
_FLAT = 1e-5
"""In scaled units, a smaller curvature than this is the error of the differences."""


class Neighbourhood:
    """The cost around a point, from differences over steps that suit each parameter."""

    def __init__(self, cost: Cost, x: Array, box: Array, steps: Array) -> None:
        self._cost, self.x, self.value = cost, x, cost(x)
        self.noise = 8 * np.finfo(float).eps * (abs(self.value) + 1)
        self._bend = max(4e-6, 1e6 * self.noise)
        self.tolerance = max(_GAIN_THAT_COUNTS, 1e3 * self.noise)
        self.box = box.copy()
        """The bounds, drawn in to where the cost turns infinite close by."""
        self.steps, self.slopes, self.curvatures = steps.copy(), np.zeros(len(x)), np.zeros(len(x))
        self.free, self.scales = np.ones(len(x), bool), abs(steps) / math.sqrt(self._bend)
        for k in range(len(x)):
            self._measure(k)

    @property
    def best_steps(self) -> Array:
        return self.scales * math.sqrt(self._bend)

    def _at(self, *moves: tuple[int, float]) -> float:
        x = self.x.copy()
        for k, distance in moves:
            x[k] += distance
            if not self.box[0, k] <= x[k] <= self.box[1, k]:
                return math.inf
        return self._cost(x)

    def _differences(self, k: int, h: float) -> tuple[float, float, float]:
        """A step to a finite side, and the first and second differences over it."""
        up, down = self._at((k, h)), self._at((k, -h))
        if max(up, down) < math.inf:
            return h, (up - down) / 2, up + down - 2 * self.value
        h, near = (h, up) if up < down else (-h, down)
        second = self._at((k, 2 * h)) - 2 * near + self.value
        return h, near - self.value - second / 2, second

    def _measure(self, k: int) -> None:
        h, too_long, found = abs(self.steps[k]), math.inf, None
        for _ in range(12):
            step, first, second = self._differences(k, h)
            if not math.isfinite(second):
                h, too_long = h / 100, h
                continue
            found, size = (step, first, second), max(abs(second), 1e-4 * abs(first))
            self.scales[k] = h / math.sqrt(size or self._bend)
            change = min(math.sqrt(self._bend / size), 1e3) if size else 1e3
            slack = 3 if abs(first) < 10 * abs(second) else 10  # the end needs precision
            if 1 / slack < change < slack or h * change >= too_long:
                break
            h, too_long = h * max(change, 1e-3), h if change < 1 else too_long
        if found is None:
            self.free[k] = False
            return
        step, first, second = found
        self.steps[k], self.slopes[k], self.curvatures[k] = step, first / step, second / step / step
        downhill = -math.copysign(step, self.slopes[k])
        if self._at((k, downhill)) == math.inf:
            reach = self._reach(k, downhill)
            self.box[int(downhill > 0), k] = self.x[k] + reach
            self.free[k] = abs(self.slopes[k] * reach) > self.tolerance

    def _reach(self, k: int, blocked: float) -> float:
        """How far the cost stays finite on the way to a point where it is not."""
        reach = self.box[int(blocked > 0), k] - self.x[k]
        if abs(reach) <= abs(blocked) and self._at((k, reach)) < math.inf:
            return float(reach)
        reach = 0.0
        for _ in range(30):
            middle = (reach + blocked) / 2
            reach, blocked = (
                (middle, blocked) if self._at((k, middle)) < math.inf else (reach, middle)
            )
        return reach

    def _mixed(self, i: int, j: int) -> float:
        corners = []
        for side in (1, -1):
            a, b = (i, side * self.steps[i]), (j, side * self.steps[j])
            corners.append(self._at(a, b) - self._at(a) - self._at(b) + self.value)
        usable = [corner for corner in corners if math.isfinite(corner)]
        return sum(usable) / len(usable) / self.steps[i] / self.steps[j] if usable else 0.0

    def minimum(self) -> tuple[Array, Array] | None:
        """The minimum and its standard errors, if a Newton step finds nothing left to gain."""
        free = np.flatnonzero(self.free)
        scales, x, errors = self.scales[free], self.x.copy(), np.full(len(self.x), np.nan)
        slopes = self.slopes[free] * scales
        if not (abs(slopes) <= 30 * math.sqrt(self.tolerance)).all():
            return None
        hessian = np.diag(self.curvatures[free])
        for i, j in combinations(range(len(free)), 2):
            hessian[i, j] = hessian[j, i] = self._mixed(free[i], free[j])
        values, vectors = np.linalg.eigh(hessian * scales * scales[:, None])
        along, curved = vectors.T @ slopes, values > _FLAT
        newton = along / np.maximum(values, _FLAT)
        if along @ newton / 2 > self.tolerance or (values < -1e3 * _FLAT).any():
            return None
        x[free] -= scales * (vectors[:, curved] @ newton[curved])
        errors[free] = scales * np.sqrt(vectors[:, curved] ** 2 @ (1 / values[curved]))
        errors[free[(abs(vectors[:, ~curved]) > 0.01).any(1)]] = math.inf
        x = x.clip(*self.box)
        return x if self._cost(x) <= self.value + self.noise else self.x, errors


def minimise(cost: Cost, x: Array, box: Array) -> tuple[Array, Array] | None:
    """The minimum and its standard errors, or None if the search finds none."""
    steps = np.where(x != 0, abs(x), 1.0) * 1e-3
    for _ in range(_ROUNDS):
        near = Neighbourhood(cost, x, box, steps)
        found, steps = near.minimum(), near.best_steps
        if found and (near.box == box).all():
            return found
        x = near.x if found else _descend(cost, near)
        if cost(x) > near.value - near.tolerance:
            # A saddle, or an edge that runs across the axes, stops a search by gradients.
            x = _tumble(cost, near, box)
            if cost(x) > near.value - near.tolerance:
                return found
    return None


def _descend(cost: Cost, near: Neighbourhood) -> Array:
    (low, high), best = near.box, [near.x]
    limits, steps = (near.box - near.x) / near.scales, math.sqrt(near.noise) * near.scales

    def value_and_slopes(z: Array) -> tuple[float, Array]:
        if not z.any():
            return 0.0, near.slopes * near.scales
        x = np.where(z <= limits[0], low, np.where(z >= limits[1], high, near.x + near.scales * z))
        x = np.minimum(np.maximum(x, low), high)
        value, slopes = cost(x), np.zeros(len(z))
        if value == math.inf:
            return 1.0, slopes  # above the start, so the line search turns back
        best[0] = min(best[0], x, key=cost)
        for k, step in enumerate(steps):
            for side in (step, -step):
                moved = x.copy()
                moved[k] += side
                if low[k] <= moved[k] <= high[k] and cost(moved) < math.inf:
                    slopes[k] = (cost(moved) - value) / side
                    break
        return value - near.value, slopes * near.scales

    options = {"maxiter": 20 + 10 * len(near.x), "ftol": 0.0, "gtol": 0.3 * near.tolerance**0.5}
    optional_module("scipy.optimize", "fit").minimize(
        value_and_slopes,
        np.zeros(len(near.x)),
        jac=True,
        method="L-BFGS-B",
        bounds=limits.T,
        options=options,
    )
    return best[0]


def _tumble(cost: Cost, near: Neighbourhood, box: Array) -> Array:
    def point(z: Array) -> Array:
        return (near.x + near.scales * z).clip(*box)

    simplex = np.vstack([np.zeros(len(near.x)), np.diag(np.sign(near.steps)) / 2])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": near.tolerance, "adaptive": True}
    found = optional_module("scipy.optimize", "fit").minimize(
        lambda z: cost(point(z)), simplex[0], method="Nelder-Mead", options=options
    )
    return point(found.x)
