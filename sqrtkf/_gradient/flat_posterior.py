"""What y says of the diffuse directions δ, over which the gradient is averaged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.numbers import Array, identity
from .._run.diffuse import unseen_basis
from .._run.forward import forward
from .._run.runner import Runner

_LEAST_CLEAR = 1e-6
"""A direction that is seen less than this, in the stand-in prior's deviations, may be rounding."""


class FlatPosterior(NamedTuple):
    loglik: Array
    mix: Array
    """Turns the mean and its d companions into those of δ's estimate, and of its spread."""
    unseen: dict[int, Array]
    """For a series that leaves directions undetermined, those as columns."""


def flat_posterior(
    runner: Runner, evidence: Array, deviance: Array, deviations: Array
) -> FlatPosterior:
    """From the lower triangles [T 0; b r], and the rest of the deviance.

    Where T may lack rank the filter decides, so that the two give one likelihood.
    """
    T, b, residual = evidence[:, :-1, :-1], evidence[:, -1:, :-1], evidence[:, -1, -1]
    pivots = T.diagonal(0, 1, 2)
    is_clear = np.asarray((pivots * deviations > _LEAST_CLEAR).all(1))
    inverse = _inverse(np.where(is_clear[:, None, None], T, identity(runner.d)))
    is_clear &= (abs(inverse) * _LEAST_CLEAR <= deviations[:, None]).all((1, 2))
    logs = np.log(np.where(is_clear[:, None], pivots, 1)).sum(1)
    loglik, unseen = -(deviance + residual**2) / 2 - logs, {}
    estimate, spread = -(b @ inverse)[:, 0], inverse.swapaxes(1, 2)
    if not is_clear.all():
        final = forward(runner, (), records=False)[0]
        deviations = np.broadcast_to(deviations, pivots.shape)
        for series in np.flatnonzero(~is_clear).tolist():
            basis = unseen_basis(final["flat"])[series, 0]
            null = basis[:, basis.any(0)]
            null = null / np.linalg.norm(null, axis=0)
            solver = _pseudo_inverse(T[series], null, deviations[series])
            estimate[series], spread[series] = -b[series, 0] @ solver, solver.T
            loglik[series] = final["loglik"][series, 0]
            if null.size:
                unseen[series] = null
    mix = np.zeros_like(evidence)
    mix[:, 0, 0], mix[:, 1:, 0], mix[:, 1:, 1:] = 1, estimate, spread
    return FlatPosterior(loglik, mix, unseen)


def _inverse(lower: Array) -> Array:
    """Given an upper triangle, LU factorisation exchanges no rows, so their units play no part."""
    return np.linalg.inv(lower.swapaxes(-1, -2)).swapaxes(-1, -2)


def _pseudo_inverse(T: Array, null: Array, deviations: Array) -> Array:
    """Of a T whose rows cancel along the orthonormal columns of `null`."""
    if not null.size and T.diagonal().all():
        return _inverse(T)
    left, values, right = np.linalg.svd(T * deviations[:, None])
    rank = min(len(T) - null.shape[1], np.count_nonzero(values))
    solver = right[:rank].T / values[:rank] @ (left[:, :rank].T * deviations)
    # The prior is the limit of κ I, which leaves δ's estimate orthogonal to what is unseen.
    return np.asarray(solver - solver @ null @ null.T)
