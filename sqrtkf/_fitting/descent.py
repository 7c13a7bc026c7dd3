"""Many smooth minimisations at once, on exact gradients and without bounds.

All go in step, so that each evaluation is one batch. BFGS leads the way, and the end is judged on a
Hessian from differences of the gradient, which also finds the way off a saddle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array

Evaluate = Callable[[Array, Array], tuple[Array, Array]]
"""The costs and gradients of some problems, given by their numbers, each at its point."""

_TOLERANCE = 1e-6
_LEFT_TO_NEWTON = 1e-5
"""The gain that BFGS may leave for the last step."""
_FLAT = 1e-7
_STEP = 1e-5
_ROUNDS = 6
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 5.0


class Minima(NamedTuple):
    x: Array
    costs: Array
    converged: Array
    deviations: Array
    """Columns that are one standard deviation long, or zero where `flat` has a direction."""
    flat: Array
    slopes: Array


class Descent:
    def __init__(self, evaluate: Evaluate, x: Array, curvature: Array, most_steps: int) -> None:
        """`curvature` is a guess at the Hessian's diagonal, for each problem."""
        self._evaluate, self.x, self.steps_left = evaluate, x.copy(), most_steps
        self.costs, self._slopes = evaluate(np.arange(len(x)), x)
        self._inverse = np.eye(x.shape[1]) / curvature[:, None]

    def run(self, active: Array, tolerance: float = _LEFT_TO_NEWTON) -> None:
        """BFGS, until it promises less than this."""
        active = active[np.isfinite(self.costs[active])]
        shares = np.ones(len(self.x))
        while len(active) and self.steps_left > 0:
            slopes, self.steps_left = self._slopes[active], self.steps_left - 1
            moves = -(self._inverse[active] @ slopes[..., None])[..., 0]
            promise = -(moves * slopes).sum(1)
            goes_on = (promise > 2 * tolerance) & (shares[active] > 1e-7)
            if not goes_on.all():
                active, moves, promise = active[goes_on], moves[goes_on], promise[goes_on]
                if not len(active):
                    return
            reach = shares[active] / np.maximum(abs(moves).max(1), 1)
            shares[active] = self._try(
                active, moves * reach[:, None], promise * reach, shares[active]
            )

    def _try(self, active: Array, moves: Array, promise: Array, shares: Array) -> Array:
        """Take the moves that gain enough. Gives the share of the next move to try."""
        costs, slopes = self._evaluate(active, self.x[active] + moves)
        gains, changes = self.costs[active] - costs, slopes - self._slopes[active]
        is_taken, bends = gains >= 1e-4 * promise, (moves * changes).sum(1)
        learns = is_taken & (bends > 1e-10 * promise)
        learners = active[learns]
        self._inverse[learners] = _updated(self._inverse[learners], moves[learns], changes[learns])
        self._inverse[active[is_taken & ~learns]] *= 3  # it bends the wrong way, so go further
        taken = active[is_taken]
        self.x[taken] += moves[is_taken]
        self.costs[taken], self._slopes[taken] = costs[is_taken], slopes[is_taken]
        return np.where(is_taken, 1.0, shares * (promise / (promise - gains) / 2).clip(0.1, 0.5))

    def finish(self, chosen: Array) -> Minima:
        """Run these problems to a minimum that the Hessian confirms."""
        k = self.x.shape[1]
        converged, active = np.zeros(len(self.x), bool), chosen
        deviations, flat = np.zeros((2, len(self.x), k, k))
        for _ in range(_ROUNDS):
            self.run(active)
            if not len(active := active[np.isfinite(self.costs[active])]):
                break
            sizes, vectors = self._curvatures(active)
            is_flat, roots = abs(sizes) < _FLAT, vectors / np.sqrt(abs(sizes).clip(_FLAT))[:, None]
            deviations[active], flat[active] = roots * ~is_flat[:, None], vectors * is_flat[:, None]
            self._inverse[active] = roots @ roots.swapaxes(1, 2)
            gains = ((self._slopes[active, None] @ roots) ** 2).sum((1, 2)) / 2
            converged[active] = gains < 3 * _LEFT_TO_NEWTON
            if (is_saddle := sizes[:, 0] < -_FLAT).any():
                left = self._leave(active[is_saddle], vectors[is_saddle, :, 0])
                converged[active[is_saddle]] &= ~left
            if not len(active := active[~converged[active]]) or self.steps_left <= 0:
                break
        # The last Newton step is too short to need checking.
        self.x[converged] -= (deviations @ deviations.swapaxes(1, 2) @ self._slopes[..., None])[
            converged, :, 0
        ]
        fields = self.x, self.costs, converged, deviations, flat, self._slopes
        return Minima(*(a[chosen] for a in fields))

    def _curvatures(self, active: Array) -> tuple[Array, Array]:
        """The Hessian's eigenvalues, rising, and its vectors, once its diagonal is scaled to 1."""
        k = self.x.shape[1]
        points = self.x[active, None] + _STEP * np.eye(k)
        slopes = self._evaluate(active.repeat(k), points.reshape(-1, k))[1].reshape(-1, k, k)
        hessian = np.nan_to_num(slopes - self._slopes[active, None]) / _STEP
        units = np.sqrt(abs(hessian.diagonal(0, 1, 2)).clip(1e-4))[..., None]
        sizes, vectors = np.linalg.eigh(
            (hessian + hessian.swapaxes(1, 2)) / 2 / units / units.swapaxes(1, 2)
        )
        return sizes, vectors / units

    def _leave(self, active: Array, directions: Array) -> Array:
        """Step down from a saddle. Gives whether that gained anything."""
        before, directions = self.costs[active], directions / abs(directions).max(1, keepdims=True)
        for length in (1.0, -1.0, 0.2, -0.2, 0.02, -0.02):
            waits = self.costs[active] > before - _TOLERANCE
            if waits.any():
                some = np.full(np.count_nonzero(waits), _TOLERANCE)
                self._try(active[waits], length * directions[waits], some, some)
        return self.costs[active] < before - _TOLERANCE


def _updated(inverse: Array, moves: Array, changes: Array) -> Array:
    """By BFGS. It is slow to learn that a cost is flat, so the inverse is first scaled up."""
    s, y = moves[..., None], changes[..., None]
    bends, pulled = y.swapaxes(1, 2) @ s, inverse @ y
    shares = y.swapaxes(1, 2) @ pulled / bends
    growth = np.where(shares * _LEAST_GROWTH < 1, np.minimum(1 / shares, _MOST_GROWTH), 1)
    half = ((1 + growth * shares) / 2 * s - growth * pulled) / bends * s.swapaxes(1, 2)
    return growth * inverse + half + half.swapaxes(1, 2)
