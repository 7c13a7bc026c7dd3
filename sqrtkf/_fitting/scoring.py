"""Fisher's scoring, which brings a search on differences near its end in a few steps.

The runs that give the slopes also show how each innovation moves, and so give the curvature.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array

_STEPS, _TRIES, _SECANTS, _MOST_HOLDS = 25, 6, 3, 5
_FIRST_DAMPING = 0.01
_GAIN_THAT_COUNTS, _GAIN_NEAR_THE_END = 3e-7, 2.0
_DIFFERENCE = 1e-5
"""In standard deviations."""


class Terms(NamedTuple):
    cost: float
    standardized: Array
    logliks: Array


def _moving(terms: list[Terms]) -> Array:
    """A row of numbers for each run, whose slopes J make J J' the expected curvature.

    With several outputs, a step's log det Re is taken as shared evenly between them.
    """
    z, logliks = (np.array([each[k] for each in terms]) for k in (1, 2))
    z[np.isnan(z)] = 0
    z = z.astype(complex, copy=False).view(float) * 2**0.5 if z.dtype.kind == "c" else z
    halved_logs = (logliks[..., None] + (z * z).sum(-1, keepdims=True) / 2) / z.shape[-1] ** 0.5
    return np.concatenate([z, halved_logs], -1).reshape(len(terms), -1)


class Scoring:
    """`terms` gives None where the model is invalid."""

    def __init__(self, terms: Callable[[Array], Terms | None], box: Array, x: Array) -> None:
        self._terms, self._box, self.x = terms, box, x
        self.deviations = np.where(x != 0, abs(x), 1.0) / 2
        """Of each parameter, with the others held."""
        self._secants: list[tuple[Array, Array]] = []
        self._damping, self._holds = _FIRST_DAMPING, 0
        """Steps that met an edge. A maximum that lies on one is not for this method."""

    def run(self) -> None:
        """It ends at the first difficulty, which the careful search is left to deal with."""
        here, before = self._terms(self.x), None
        for _ in range(_STEPS):
            if here is None or self._holds > _MOST_HOLDS or (found := self._measure(here)) is None:
                return
            slopes, curvature = found
            if before is not None and before[2] - here.cost < _GAIN_NEAR_THE_END:
                self._secants.append((self.x - before[0], slopes - before[1]))
            before = self.x, slopes, here.cost
            here = self._step(here.cost, slopes, self._corrected(curvature))

    def _step(self, cost: float, slopes: Array, curvature: Array) -> Terms | None:
        """Levenberg and Marquardt's, since parameters often cancel at the start."""
        holds = self._holds
        for _ in range(_TRIES):
            move, is_held = self._move(slopes, curvature)
            if not (promise := -(slopes + curvature @ move / 2) @ move) > _GAIN_THAT_COUNTS:
                return None
            there = self._terms(x := self.x + move)
            if is_held or there is None:
                self._holds = holds + 1
            if there is not None and (gain := cost - there.cost) > 0.1 * promise:
                self.x, self._damping = x, self._damping / (10 if gain > promise / 2 else 1)
                return there
            self._damping = max(10 * self._damping, _FIRST_DAMPING)
        return None

    def _measure(self, here: Terms) -> tuple[Array, Array] | None:
        steps = _DIFFERENCE * self.deviations + 1e-9 * abs(self.x)
        points = self.x + np.diag(np.where(self.x + steps > self._box[1], -steps, steps))
        is_inside = (points >= self._box[0]).all(1)
        moved = [self._terms(point) for point in points[is_inside]]
        if len(valid := [each for each in moved if each is not None]) < len(steps):
            return None
        steps = points.diagonal() - self.x
        moving = _moving([here, *valid])
        J = (moving[1:] - moving[0]) / steps[:, None]
        slopes, curvature = (np.array([each.cost for each in valid]) - here.cost) / steps, J @ J.T
        if not (np.isfinite(curvature).all() and curvature.diagonal().all()):
            return None
        self.deviations = curvature.diagonal() ** -0.5
        return slopes, curvature

    def _corrected(self, curvature: Array) -> Array:
        """By BFGS, since real data curves otherwise than the model expects."""
        for move, change in self._secants[-_SECANTS:]:
            expected = curvature @ move
            if (bend := change @ move) > 0.1 * (promised := expected @ move) > 0:
                curvature = curvature + np.outer(change, change / bend)
                curvature -= np.outer(expected, expected / promised)
        return curvature

    def _move(self, slopes: Array, curvature: Array) -> tuple[Array, bool]:
        """And whether a parameter was held short of its bound."""
        units, (low, high) = self.deviations, 0.9 * (self._box - self.x)
        scaled = curvature * units * units[:, None] + (self._damping + 1e-10) * np.eye(len(units))
        move, free = np.linalg.solve(scaled, -slopes * units) * units, np.ones(len(units), bool)
        while (is_beyond := (move < low) | (move > high)).any():
            move, free = move.clip(low, high), free & ~is_beyond
            pull = -(slopes * units + scaled @ (move / units * ~free))
            move[free] = np.linalg.solve(scaled[free][:, free], pull[free]) * units[free]
        return move, not free.all()
