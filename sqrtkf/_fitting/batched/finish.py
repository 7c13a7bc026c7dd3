"""From where BFGS ends, which may be a saddle, to a minimum that the Hessian confirms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array
from .bfgs import Cost, Runs
from .staged.bfgs import LEFT_TO_NEWTON

_ROUNDS = 5
"""How often BFGS may go on from a Hessian that does not confirm its end."""
_LEAST_DIAGONAL = 0.1
"""A smaller diagonal entry of the Hessian may be largely error, and is not scaled up to 1."""
_FLAT = 1e-6
"""An eigenvalue of the scaled Hessian that counts as zero."""
_FIRM = 0.01
"""One that is well clear of zero, wherever BFGS has ended."""
_BENDING = 10.0
"""Beside a curved ridge, the Hessian along it may be off by this many times the scaled gradient."""
_STEPS_TO_CREST = 2
"""Of Newton's method, across a ridge."""
_ESCAPE_LENGTHS = np.array([1.0, -1.0, 0.2, -0.2, 0.02, -0.02])
"""Of the moves off a saddle that are tried. The gradient there does not tell the way."""
_ESCAPE_GAIN = 1e-6
"""A run that gains less by them was on no saddle that matters."""
_MOST_LOSS = 1e-7
"""Of the last step. Less may be rounding."""
_NUDGES = np.array([[0.0], [1e-12], [-1e-12]])
"""Moves so short that they change nothing but the rounding."""


class Minima(NamedTuple):
    """Each has an axis for the runs."""

    x: Array
    costs: Array
    noise: Array
    """How far rounding moves the cost there."""
    gradients: Array
    converged: Array
    cov_root: Array
    """A factor of the inverse Hessian, with zero columns for the flat directions."""
    flat: Array
    """Those directions, with zero columns for the others."""


def finish(cost: Cost, runs: Runs) -> Minima:
    """For runs that have descended until little is left."""
    minima = _examined(cost, runs)
    for _ in range(_ROUNDS):
        if minima.converged.all():
            break
        unsure = np.flatnonzero(~minima.converged & (runs.steps_left > 0) & (runs.costs < np.inf))
        if not len(unsure):
            break
        some = runs.taken(unsure)
        cost.descend(some)
        for whole, part in zip((*minima, *runs), (*_examined(cost, some), *some), strict=True):
            whole[unsure] = part
    return minima


def _examined(cost: Cost, runs: Runs) -> Minima:
    """Measure the Hessians, and take the last step of the runs that they confirm.

    The others are left to go on from these Hessians, made positive, and from below any saddle.
    """
    curvature = _measured(cost, runs)
    gradients, eigenvalues, directions, is_measured = curvature
    root = curvature.inverse_root
    runs.inverse_hessians[:] = root @ root.swapaxes(1, 2)
    whitened = gradients[:, None] @ root
    newton_gains: Array = (whitened**2).sum((1, 2)) / 2
    converged = is_measured & (newton_gains < 3 * LEFT_TO_NEWTON)

    (saddles,) = (eigenvalues[:, 0] < -_FLAT).nonzero()
    for run in saddles.tolist():
        converged[run] &= not _escapes(cost, runs, run, directions[run, :, 0])

    cov_root = root * ~curvature.is_flat
    newton_steps = np.where(converged[:, None], (cov_root * whitened).sum(2), 0)
    x, costs, noise = _last_step(cost, runs, runs.x - newton_steps)
    if eigenvalues[:, 0].min() < _FIRM:
        _look_for_ridges(cost, runs, curvature, converged)
        cov_root = curvature.inverse_root * ~curvature.is_flat
    return Minima(
        x=x,
        costs=costs,
        noise=noise,
        gradients=gradients,
        converged=converged,
        cov_root=cov_root,
        flat=curvature.directions * curvature.is_flat,
    )


class _Curvature(NamedTuple):
    """The eigenvalues and directions are those of `scaled_eigh`."""

    gradients: Array
    eigenvalues: Array
    directions: Array
    is_measured: Array

    @property
    def is_flat(self) -> Array:
        """For the columns of `directions`."""
        return np.asarray(abs(self.eigenvalues) < _FLAT)[:, None]

    @property
    def inverse_root(self) -> Array:
        """Of the Hessian, once that is made positive."""
        return self.directions / np.sqrt(np.maximum(abs(self.eigenvalues), _FLAT))[:, None]

    @property
    def firm_slopes(self) -> Array:
        """Along each direction, with zeros for those that may be flat."""
        return (self.gradients[:, None] @ self.directions)[:, 0] * (self.eigenvalues > _FIRM)


def _measured(cost: Cost, runs: Runs) -> _Curvature:
    gradients, hessians = cost.derivatives(runs)
    is_measured = np.asarray(np.isfinite(hessians).all((1, 2)))
    eigenvalues, directions = scaled_eigh(np.where(is_measured[:, None, None], hessians, 0))
    return _Curvature(gradients, eigenvalues, directions, is_measured)


def _look_for_ridges(cost: Cost, runs: Runs, curvature: _Curvature, converged: Array) -> None:
    """A curved ridge looks flat only from its very crest. If it does, that `curvature` stands."""
    doubt = np.minimum(_BENDING * abs(curvature.firm_slopes).max(1, keepdims=True), _FIRM)
    is_doubted = (abs(curvature.eigenvalues) < doubt) & ~curvature.is_flat[:, 0]
    (beside,) = (is_doubted.any(1) & converged).nonzero()
    if not len(beside):
        return
    some = runs.taken(beside)
    on_crest = _Curvature(*(field[beside] for field in curvature))
    for _ in range(_STEPS_TO_CREST):
        steps = on_crest.firm_slopes / np.maximum(on_crest.eigenvalues, _FIRM)
        some.x[:] -= (on_crest.directions @ steps[..., None])[..., 0]
        on_crest = _measured(cost, some)
    is_ridge = on_crest.is_measured & on_crest.is_flat.any((1, 2))
    curvature.eigenvalues[beside[is_ridge]] = on_crest.eigenvalues[is_ridge]
    curvature.directions[beside[is_ridge]] = on_crest.directions[is_ridge]


def _last_step(cost: Cost, runs: Runs, ends: Array) -> tuple[Array, Array, Array]:
    """The `x`, `costs` and `noise` of `Minima`.

    Newton's step gains too little to be seen, but must not lose as one that is too long may.
    """
    count, k = ends.shape
    points = np.concatenate([runs.x[:, None], ends[:, None] + _NUDGES], 1)
    costs = cost.values(runs.problems.repeat(points.shape[1]), points.reshape(-1, k))
    before, after, *nudged = costs.reshape(count, -1).T
    is_taken = after < before + _MOST_LOSS
    noise = np.maximum.reduce(abs(nudged - after))
    return np.where(is_taken[:, None], ends, runs.x), np.where(is_taken, after, before), noise


def _escapes(cost: Cost, runs: Runs, run: int, direction: Array) -> bool:
    """Step down from a saddle, if that gains anything."""
    points = runs.x[run] + np.outer(_ESCAPE_LENGTHS, direction / abs(direction).max())
    costs = cost.values(runs.problems[run].repeat(len(points)), points)
    best = costs.argmin()
    if costs[best] >= runs.costs[run] - _ESCAPE_GAIN:
        return False
    runs.x[run] = points[best]
    runs.costs[run] = costs[best]
    return True


def scaled_eigh(hessians: Array) -> tuple[Array, Array]:
    """The rising eigenvalues once the diagonal is scaled to 1, and their directions in x."""
    units = np.sqrt(np.maximum(abs(hessians.diagonal(0, 1, 2)), _LEAST_DIAGONAL))[..., None]
    symmetric = (hessians + hessians.swapaxes(1, 2)) / 2
    eigenvalues, vectors = np.linalg.eigh(symmetric / units / units.swapaxes(1, 2))
    return eigenvalues, vectors / units
