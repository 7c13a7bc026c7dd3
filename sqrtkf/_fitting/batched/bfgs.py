"""Many smooth minimisations at once, on exact gradients and without bounds.

All runs go in step, so that each evaluation is one batch. BFGS leads the way, and the end is judged
on a Hessian from differences of the gradient, which also finds the way off a saddle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array

Evaluate = Callable[[Array, Array], tuple[Array, Array]]
"""From the numbers of some runs and a point for each, to their costs and gradients."""

_LEFT_TO_NEWTON = 1e-5
"""The gain that BFGS may leave for the last step."""
_ROUNDS = 6
"""How often BFGS may go on from a Hessian that does not confirm its end."""
_ARMIJO = 1e-4
"""A move is taken if it gains this share of what the gradient promised."""
_SHORTEST_STEP = 1e-7
"""A run whose line search has backed off to this share of the full move has stalled."""
_LEAST_CURVATURE = 1e-10
"""As a share of the promise. The update divides by the curvature along a move."""
_LEAST_GROWTH = 2.0
"""The inverse Hessian is scaled up only if a move shows it too small by this factor."""
_MOST_GROWTH = 5.0
"""Of the inverse Hessian in one update, since a move shows only one direction."""
_DIFFERENCE_STEP = 1e-5
"""For the Hessian. It suits all free numbers, as they are of order 1."""
_LEAST_DIAGONAL = 1e-4
"""A smaller diagonal entry of the Hessian may be all error, and is not scaled up to 1."""
_FLAT = 1e-7
"""An eigenvalue of the scaled Hessian that counts as zero."""
_ESCAPE_LENGTHS = (1.0, -1.0, 0.2, -0.2, 0.02, -0.02)
"""Of the moves off a saddle that are tried in turn. The gradient there does not tell the way."""
_ESCAPE_GAIN = 1e-6
"""A run that gains less by them was on no saddle that matters."""


class Minima(NamedTuple):
    """Each has an axis for the runs."""

    x: Array
    costs: Array
    gradients: Array
    converged: Array
    cov_root: Array
    """A factor of the inverse Hessian, with zero columns for the flat directions."""
    flat: Array
    """Those directions, with zero columns for the others."""


class BatchedBFGS:
    """A run starts from each row of x. `curvature` is a guess at the diagonal of its Hessian."""

    def __init__(self, evaluate: Evaluate, x: Array, curvature: Array, most_steps: int) -> None:
        self._evaluate = evaluate
        self.x = x.copy()
        self.steps_left = most_steps
        self.costs, self._gradients = evaluate(np.arange(len(x)), x)
        self._inverse_hessians = np.eye(x.shape[1]) / curvature[:, None]

    def descend(self, runs: Array, tolerance: float) -> None:
        """Go on with each of these runs until it expects to gain less than the tolerance.

        The line search backtracks, with one trial in each step so that no run waits for another.
        """
        runs = self._with_finite_cost(runs)
        step_sizes = np.ones(len(self.x))
        while len(runs) and self.steps_left > 0:
            self.steps_left -= 1
            gradients = self._gradients[runs]
            moves = -(self._inverse_hessians[runs] @ gradients[..., None])[..., 0]
            # The gain to first order, which is twice that on a quadratic.
            promises = -(moves * gradients).sum(1)
            goes_on = (promises > 2 * tolerance) & (step_sizes[runs] > _SHORTEST_STEP)
            if not goes_on.all():
                runs, moves, promises = runs[goes_on], moves[goes_on], promises[goes_on]
                if not len(runs):
                    return
            shares = step_sizes[runs] / np.maximum(abs(moves).max(1), 1)  # no entry moves over 1
            promises = promises * shares
            gains, is_taken = self._try(runs, moves * shares[:, None], promises)
            # Back off to the minimum of the parabola that has this promise and this gain.
            shrinkage = (promises / (promises - gains) / 2).clip(0.1, 0.5)
            step_sizes[runs] = np.where(is_taken, 1.0, step_sizes[runs] * shrinkage)

    def _with_finite_cost(self, runs: Array) -> Array:
        return runs[np.isfinite(self.costs[runs])]

    def _try(self, runs: Array, moves: Array, promises: Array | float) -> tuple[Array, Array]:
        """Take the moves that gain enough. Gives the gains, and which moves were taken."""
        costs, gradients = self._evaluate(runs, self.x[runs] + moves)
        gains = self.costs[runs] - costs
        is_taken = gains >= _ARMIJO * promises

        changes = gradients - self._gradients[runs]
        is_convex = (moves * changes).sum(1) > _LEAST_CURVATURE * promises
        is_updated = is_taken & is_convex
        updated = runs[is_updated]
        self._inverse_hessians[updated] = _bfgs_update(
            self._inverse_hessians[updated], moves[is_updated], changes[is_updated]
        )
        self._inverse_hessians[runs[is_taken & ~is_convex]] *= 3  # it bends down, so go further

        taken = runs[is_taken]
        self.x[taken] += moves[is_taken]
        self.costs[taken] = costs[is_taken]
        self._gradients[taken] = gradients[is_taken]
        return gains, is_taken

    def finish(self, chosen: Array) -> Minima:
        """Take these runs to a minimum that the Hessian confirms."""
        converged = np.zeros(len(self.x), bool)
        cov_root = np.zeros(self._inverse_hessians.shape)
        flat = np.zeros(self._inverse_hessians.shape)
        runs = chosen
        for _ in range(_ROUNDS):
            self.descend(runs, _LEFT_TO_NEWTON)
            runs = self._with_finite_cost(runs)
            if not len(runs):
                break
            converged[runs], cov_root[runs], flat[runs] = self._examine(runs)
            runs = runs[~converged[runs]]
            if not len(runs) or self.steps_left <= 0:
                break

        # The last Newton step is too short to need checking.
        newton_steps = cov_root @ cov_root.swapaxes(1, 2) @ self._gradients[..., None]
        self.x[converged] -= newton_steps[converged, :, 0]
        return Minima(
            x=self.x[chosen],
            costs=self.costs[chosen],
            gradients=self._gradients[chosen],
            converged=converged[chosen],
            cov_root=cov_root[chosen],
            flat=flat[chosen],
        )

    def _examine(self, runs: Array) -> tuple[Array, Array, Array]:
        """Measure the Hessians, and give `converged`, `cov_root` and `flat` as in `Minima`.

        BFGS goes on from these Hessians, made positive, and from below any saddle.
        """
        eigenvalues, directions = _scaled_eigh(self._hessians(runs))
        root = directions / np.sqrt(abs(eigenvalues).clip(_FLAT))[:, None]
        self._inverse_hessians[runs] = root @ root.swapaxes(1, 2)
        newton_gains = ((self._gradients[runs, None] @ root) ** 2).sum((1, 2)) / 2
        converged = newton_gains < 3 * _LEFT_TO_NEWTON

        is_saddle = eigenvalues[:, 0] < -_FLAT
        if is_saddle.any():
            has_escaped = self._escape(runs[is_saddle], directions[is_saddle, :, 0])
            converged[is_saddle] &= ~has_escaped
        is_flat = (abs(eigenvalues) < _FLAT)[:, None]
        return converged, root * ~is_flat, directions * is_flat

    def _hessians(self, runs: Array) -> Array:
        """By forward differences of the gradient, and so not quite symmetric."""
        k = self.x.shape[1]
        points = self.x[runs, None] + _DIFFERENCE_STEP * np.eye(k)
        _, gradients = self._evaluate(runs.repeat(k), points.reshape(-1, k))
        changes = gradients.reshape(-1, k, k) - self._gradients[runs, None]
        return np.nan_to_num(changes) / _DIFFERENCE_STEP

    def _escape(self, runs: Array, directions: Array) -> Array:
        """Step down from saddles. Gives, for each run, whether that gained anything."""
        goals = self.costs[runs] - _ESCAPE_GAIN
        directions = directions / abs(directions).max(1, keepdims=True)
        for length in _ESCAPE_LENGTHS:
            is_stuck = self.costs[runs] > goals
            if is_stuck.any():
                self._try(runs[is_stuck], length * directions[is_stuck], promises=_ESCAPE_GAIN)
        return self.costs[runs] < goals


def _scaled_eigh(hessians: Array) -> tuple[Array, Array]:
    """The rising eigenvalues once the diagonal is scaled to 1, and their directions in x."""
    units = np.sqrt(abs(hessians.diagonal(0, 1, 2)).clip(_LEAST_DIAGONAL))[..., None]
    symmetric = (hessians + hessians.swapaxes(1, 2)) / 2
    eigenvalues, vectors = np.linalg.eigh(symmetric / units / units.swapaxes(1, 2))
    return eigenvalues, vectors / units


def _bfgs_update(inverse: Array, moves: Array, changes: Array) -> Array:
    """The inverse Hessians W after moves s that changed the gradients by y:

        W+ = γ W + (1 + γ y'W y / y's) s s' / y's - γ (W y s' + s y'W) / y's

    BFGS is slow to learn that a cost is flat, so W is first scaled up by Oren and Luenberger's
    γ = y's / y'W y, where that is large.
    """
    s, y = moves[..., None], changes[..., None]
    ys = y.swapaxes(1, 2) @ s
    Wy = inverse @ y
    ratio = y.swapaxes(1, 2) @ Wy / ys
    gamma = np.where(ratio * _LEAST_GROWTH < 1, np.minimum(1 / ratio, _MOST_GROWTH), 1)
    half = ((1 + gamma * ratio) / 2 * s - gamma * Wy) / ys * s.swapaxes(1, 2)
    return gamma * inverse + half + half.swapaxes(1, 2)
