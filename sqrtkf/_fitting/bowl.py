"""The cost around a point in whitened coordinates, where it curves alike in every direction.

Along the axes a narrow ridge looks like a peak, and correlated parameters look undetermined.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.numbers import Array
from .neighbourhood import Neighbourhood
from .slopes import Surface

_LEAST_CURVATURE = 0.02
"""Of that of a well-sized step. Less may be the error of the differences, until it is stretched."""
_STRETCHES = 7
_COARSE = 1e-3
_PLACES = np.array([-1, -0.57, -0.21, 0, 0.33, 0.71, 1])
_CUBIC = np.vander(_PLACES, 4) @ np.linalg.pinv(np.vander(_PLACES, 4))


class Bowl:
    """The columns of `steps` move the free parameters, and make the Hessian diagonal."""

    def __init__(self, cost: Surface, near: Neighbourhood) -> None:
        self._cost, self._near, self.x = cost, near, near.x + near.inward
        if cost(self.x) == math.inf:
            self.x = near.x
        self.value = cost(self.x)
        # The lengths that have been tried already, so that their values serve again.
        steps = np.diag(abs(near.steps))[:, near.free]
        for _ in range(_STRETCHES):
            steps, has_room = self._feasible(steps)
            first, second = cost.quadratic(self.x, steps)
            sizes, vectors = np.linalg.eigh(second / near.bend)
            self.steps, self.first = steps @ vectors, vectors.T @ first
            is_faint = abs(sizes) < _LEAST_CURVATURE * max(abs(sizes).max(initial=0) / 10, 1)
            if not is_faint.any() or not has_room:
                break
            steps = self.steps / np.sqrt(np.maximum(abs(sizes), 1e-3))
        self.curved = sizes > _LEAST_CURVATURE
        self._second = near.bend * np.maximum(abs(sizes), _LEAST_CURVATURE)

    def _feasible(self, steps: Array) -> tuple[Array, bool]:
        """Shorten what leads to an infinite cost, and say whether nothing did."""
        steps, has_room = steps.copy(), True
        for step in steps.T:
            for attempt in range(40):
                if max(self._cost(self.x + step), self._cost(self.x - step)) < math.inf:
                    break
                step *= 0.25 if attempt < 39 else 0.0
                has_room = False
        return steps, has_room

    @property
    def deviations(self) -> Array:
        """The moves that are one standard deviation long."""
        return self.steps / np.sqrt(self._second)

    @property
    def gain(self) -> float:
        """What a Newton step promises."""
        return float(self.first @ (self.first / self._second)) / 2

    def newton(self, share: float = 1.0) -> Array:
        moves = np.where(self.curved | (self.gain > self._near.tolerance), self.first, 0.0)
        return (self.x - self.steps @ (share * moves / self._second)).clip(*self._near.box)

    def _rises(self, step: Array) -> tuple[Array, float]:
        """Of the cost at uneven places within a step, and their scatter about a cubic."""
        rises = np.array([self._cost(self.x + place * step) for place in _PLACES]) - self.value
        return rises, float(np.nan_to_num(np.linalg.norm(rises - _CUBIC @ rises), posinf=0))

    def noise(self) -> float:
        """The scatter of the cost close by, or further out if this is only a dip in the noise.

        Such a dip is very narrow for the size of a parameter, and not deep beside its neighbours.
        """
        near = self._near
        for k in np.flatnonzero(near.free & (30 * near.scales < _COARSE * abs(self.x))):
            rises, scatter = self._rises(np.eye(len(self.x))[k] * (_COARSE * self.x[k]))
            least, most = rises[_PLACES != 0].min(), 0.3 * rises.max()
            if least < -near.tolerance or least < most < 3 * scatter:
                return scatter
        return self._rises(self.steps.sum(1) / (2 * max(self.steps.shape[1], 1)))[1]

    def survey(self) -> tuple[list[Array], bool]:
        """Look much further out than the differences did.

        Gives the points looked at, and whether the curvature was there at all. A direction that
        rises much faster than it promised lies along a bent valley, and no longer counts as curved.
        """
        points: list[Array] = []
        is_real = True
        reach = min(30 * math.sqrt(self._near.bend), 1.0)
        moves = self._feasible(reach * self.deviations)[0]
        for k, (move, deviation) in enumerate(zip(moves.T, self.deviations.T, strict=True)):
            pair, share = [self.x + move, self.x - move], abs(move).sum() / abs(deviation).sum()
            rise = (sum(map(self._cost, pair)) - 2 * self.value) / share**2
            is_real &= not (self.curved[k] and rise < 0.1)
            self.curved[k] &= rise < 30
            points += pair if self.curved[k] else [self._valley_floor(x, k) for x in pair]
        return points, is_real

    def _valley_floor(self, x: Array, along: int) -> Array:
        across = self.curved & (np.arange(len(self.curved)) != along)
        steps = self.steps[:, across]
        for _ in range(4):
            if self._cost(x) == math.inf or not across.any():
                break
            slopes = (self._cost.slopes(x, steps) - self._cost.slopes(x, -steps)) / 2
            x = min(x, x - steps @ (slopes / self._second[across]), key=self._cost)
        return x

    def covariance(self) -> Array:
        """NaN for a parameter at an edge, and infinite for one that a flat direction moves."""
        near, curved = self._near, self.deviations[:, self.curved]
        cov = curved @ curved.T
        flat = abs(self.steps[:, ~self.curved]) / near.scales[:, None]
        is_loose = (flat > 0.01 * flat.max(0, initial=0.0)).any(1) | ~self.steps.any(1)
        cov[is_loose], cov[:, is_loose] = np.nan, np.nan
        cov[is_loose, is_loose] = math.inf
        cov[~near.free], cov[:, ~near.free] = np.nan, np.nan
        return cov
