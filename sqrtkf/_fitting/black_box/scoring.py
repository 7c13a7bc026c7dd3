"""Fisher's scoring, which brings a search on differences near its end in a few steps.

The runs of the filter that give the gradient also show how each innovation moves. That gives the
expected information, which stands for the Hessian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array

_MOST_STEPS = 25
"""Where scoring suits the problem, it needs far fewer."""
_TRIES_PER_STEP = 6
"""Each has ten times the damping of the one before."""
_MOST_STEPS_AT_EDGES = 5
"""More suggest a maximum on an edge, which is not for this method."""
_FIRST_DAMPING = 0.01
"""Beside the information, once its diagonal is scaled to 1."""
_LEAST_DAMPING = 1e-10
"""It keeps the equations regular when parameters cancel."""
_SHARE_OF_ROOM = 0.9
"""A move goes at most this far towards a bound, where the model may be invalid."""
_GAIN_THAT_COUNTS = 3e-7
"""A little less than the careful search asks, so that it has only to confirm the end."""
_GAIN_NEAR_THE_END = 2.0
"""Over a step that gains less, the cost is nearly quadratic, and its secant is worth keeping."""
_SECANTS = 3
"""How many of the latest correct the information."""
_DIFFERENCE_STEP = 1e-5
"""In standard deviations."""
_LEAST_RELATIVE_STEP = 1e-9
"""So that a step is not lost in the rounding of its parameter."""


class Innovations(NamedTuple):
    """Of one run of the filter."""

    cost: float
    standardized: Array
    logliks: Array


class _Point(NamedTuple):
    x: Array
    cost: float
    gradient: Array


class _Secant(NamedTuple):
    move: Array
    gradient_change: Array


class FisherScoring:
    """`innovations` gives None where the model is invalid."""

    def __init__(
        self, innovations: Callable[[Array], Innovations | None], box: Array, x: Array
    ) -> None:
        self._innovations = innovations
        self._box = box
        self.x = x
        self.deviations = np.where(x != 0, abs(x), 1.0) / 2
        """The standard deviation of each parameter, with the others held."""
        self._secants: list[_Secant] = []
        self._damping = _FIRST_DAMPING
        self._steps_at_edges = 0

    def run(self) -> None:
        """Move x. It ends at the first difficulty, which is left to the careful search."""
        here = self._innovations(self.x)
        last: _Point | None = None
        for _ in range(_MOST_STEPS):
            if here is None or self._steps_at_edges > _MOST_STEPS_AT_EDGES:
                return
            measured = self._gradient_and_information(here)
            if measured is None:
                return
            gradient, information = measured
            self.deviations = information.diagonal() ** -0.5
            if last is not None and last.cost - here.cost < _GAIN_NEAR_THE_END:
                self._secants.append(_Secant(self.x - last.x, gradient - last.gradient))
            last = _Point(self.x, here.cost, gradient)
            here = self._step(here.cost, gradient, self._corrected(information))

    def _gradient_and_information(self, here: Innovations) -> tuple[Array, Array] | None:
        """By one-sided differences. None if a point is invalid, or a parameter has no effect."""
        low, high = self._box
        steps = _DIFFERENCE_STEP * self.deviations + _LEAST_RELATIVE_STEP * abs(self.x)
        points = self.x + np.diag(np.where(self.x + steps > high, -steps, steps))
        is_inside = (points >= low).all(1)
        tried = [self._innovations(point) for point in points[is_inside]]
        moved = [run for run in tried if run is not None]
        if len(moved) < len(steps):
            return None

        steps = points.diagonal() - self.x  # as they were rounded
        gradient = (np.array([run.cost for run in moved]) - here.cost) / steps
        residuals = _residuals([here, *moved])
        J = (residuals[1:] - residuals[0]) / steps[:, None]
        information = J @ J.T
        if not (np.isfinite(information).all() and information.diagonal().all()):
            return None
        return gradient, information

    def _corrected(self, hessian: Array) -> Array:
        """By BFGS updates, since real data curves otherwise than the model expects."""
        for move, change in self._secants[-_SECANTS:]:
            expected_change = hessian @ move
            curvature = change @ move
            expected_curvature = expected_change @ move
            if curvature > 0.1 * expected_curvature > 0:
                hessian = hessian + np.outer(change, change / curvature)
                hessian -= np.outer(expected_change, expected_change / expected_curvature)
        return hessian

    def _step(self, cost: float, gradient: Array, hessian: Array) -> Innovations | None:
        """Levenberg and Marquardt's, since parameters often cancel at the start.

        Gives the innovations at the new x, or None if no move gains enough.
        """
        earlier_steps_at_edges = self._steps_at_edges
        for _ in range(_TRIES_PER_STEP):
            move, is_held = self._damped_move(gradient, hessian)
            promise = -(gradient + hessian @ move / 2) @ move
            if not promise > _GAIN_THAT_COUNTS:  # or it is NaN
                return None
            x = self.x + move
            there = self._innovations(x)
            if is_held or there is None:
                self._steps_at_edges = earlier_steps_at_edges + 1
            gain = -np.inf if there is None else cost - there.cost
            if gain > 0.1 * promise:
                self.x = x
                if gain > promise / 2:
                    self._damping /= 10
                return there
            self._damping = max(10 * self._damping, _FIRST_DAMPING)
        return None

    def _damped_move(self, gradient: Array, hessian: Array) -> tuple[Array, bool]:
        """Solve (hessian + damping) move = -gradient, in units of the standard deviations.

        A parameter that would pass its bound is held short of it, and the rest are solved for
        again. Gives the move, and whether any was held.
        """
        units = self.deviations
        low, high = _SHARE_OF_ROOM * (self._box - self.x)
        damping = (self._damping + _LEAST_DAMPING) * np.eye(len(units))
        damped = hessian * units * units[:, None] + damping
        move = np.linalg.solve(damped, -gradient * units) * units
        free = np.ones(len(units), bool)
        while (is_beyond := (move < low) | (move > high)).any():
            move = move.clip(low, high)
            free &= ~is_beyond
            held_move = move / units * ~free
            right_side = -(gradient * units + damped @ held_move)
            move[free] = np.linalg.solve(damped[free][:, free], right_side[free]) * units[free]
        return move, not free.all()


def _residuals(runs: list[Innovations]) -> Array:
    """A row of numbers for each run, whose derivatives J make J J' the expected information.

    They are the standardized innovations z, and each step's -½ log det Re. With several outputs,
    that is taken as shared evenly between them.
    """
    z = np.array([run.standardized for run in runs])
    logliks = np.array([run.logliks for run in runs])
    z[np.isnan(z)] = 0
    if z.dtype.kind == "c":
        z = z.astype(complex, copy=False).view(float) * 2**0.5  # two real parts of unit variance
    # loglik = -½ log det Re - ½ z'z, but for a constant.
    log_dets = logliks[..., None] + (z * z).sum(-1, keepdims=True) / 2
    return np.concatenate([z, log_dets / z.shape[-1] ** 0.5], -1).reshape(len(runs), -1)
