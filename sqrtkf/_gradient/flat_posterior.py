"""What y says of the diffuse directions δ, over which the gradient is averaged.

The whitened innovations of all steps are e + E δ. Rotating them gives a lower triangle,

    [ E' ]       [ T  0 ]
    [ e' ] Θ  =  [ b  ρ ]        so that |e + E δ|² = |T' δ + b'|² + ρ².

Given y, δ then has the mean -(b T⁻¹)', and its covariance has the factor (T⁻¹)'.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array, identity
from .._base.rotators import ROTATORS
from .._base.triangularize import rotated
from .._run.diffuse import unseen_basis
from .._run.forward import forward
from .._run.runner import Runner
from .._run.segment import Arrays, Segment

_LEAST_CLEAR = 1e-6
"""A direction that is seen less than this, in the stand-in prior's deviations, may be rounding."""


class FlatPosterior(NamedTuple):
    loglik: Array
    substitution: Array
    """[[1, 0], [mean, factor]] of δ. It turns [x, X] into [x + X mean, X factor]."""
    unseen: dict[int, Array]
    """For a series that leaves directions undetermined, those as columns."""


class Evidence:
    """Each series' triangle, which takes in the filter's outputs block by block."""

    def __init__(self, runner: Runner, deviations: Array) -> None:
        """The stand-in prior's `deviations`, (series or 1, d), are the units of δ."""
        self._runner = runner
        self._deviations = deviations
        k = runner.d + 1
        self._triangles = np.zeros((runner.plan.count, k, k))
        self._log_dets = np.zeros(runner.plan.count)
        """Σ log det (2π Re), the part of the deviance that does not depend on δ."""

    def add(self, segment: Segment, outputs: Arrays) -> None:
        pivots = outputs["innovation_root"].diagonal(0, 2, 3)
        whitened = outputs["whitened"]
        if "innovation_weights" in outputs:
            roots = np.sqrt(outputs["innovation_weights"])
            pivots = pivots * roots
            whitened = whitened / roots[..., None]
        self._rotate_in(whitened)
        observed = (~np.isnan(segment.of(self._runner.y))).sum((1, 2))
        self._log_dets += 2 * np.log(pivots).sum((1, 2)) + observed * math.log(2 * math.pi)

    def _rotate_in(self, whitened: Array) -> None:
        """`whitened` is [e, E], of shape (series, steps, p, k)."""
        count, k, _ = self._triangles.shape
        rows = whitened.reshape(count, -1, k).swapaxes(1, 2)
        array = np.empty((count, k, k + rows.shape[2]))
        array[:, :, :k] = self._triangles
        array[:, :-1, k:] = rows[:, 1:]  # E'
        array[:, -1, k:] = rows[:, 0]  # e'
        post_array, _ = rotated(array, w=None, rows=k, rotator=ROTATORS["householder"])
        self._triangles = post_array[:, :, :k]

    def posterior(self) -> FlatPosterior:
        """Once all blocks are in."""
        T = self._triangles[:, :-1, :-1]
        b = self._triangles[:, -1:, :-1]
        residual = self._triangles[:, -1, -1]
        is_clear, T_inverse = _inverse_where_clear(T, self._deviations)

        log_det_T = np.log(np.where(is_clear[:, None], T.diagonal(0, 1, 2), 1)).sum(1)
        loglik = -(self._log_dets + residual**2) / 2 - log_det_T
        substitution = np.zeros_like(self._triangles)
        substitution[:, 0, 0] = 1
        substitution[:, 1:, 0] = -(b @ T_inverse)[:, 0]
        substitution[:, 1:, 1:] = T_inverse.swapaxes(1, 2)

        posterior = FlatPosterior(loglik, substitution, unseen={})
        if not is_clear.all():
            self._ask_the_filter(posterior, np.flatnonzero(~is_clear).tolist())
        return posterior

    def _ask_the_filter(self, posterior: FlatPosterior, unclear: list[int]) -> None:
        """Redo the series whose T may lack rank, in place.

        The diffuse filter decides their rank, so that it and the gradient have one likelihood.
        """
        final, _ = forward(self._runner, names=(), records=False)
        deviations = np.broadcast_to(self._deviations, (len(self._triangles), self._runner.d))
        for series in unclear:
            basis = unseen_basis(final["flat"])[series, 0]
            unseen = basis[:, basis.any(0)]
            unseen = unseen / np.linalg.norm(unseen, axis=0)
            T = self._triangles[series, :-1, :-1]
            b = self._triangles[series, -1, :-1]
            T_inverse = _pseudo_inverse(T, unseen, deviations[series])
            posterior.substitution[series, 1:, 0] = -b @ T_inverse
            posterior.substitution[series, 1:, 1:] = T_inverse.T
            posterior.loglik[series] = final["loglik"][series, 0]
            if unseen.size:
                posterior.unseen[series] = unseen


def _inverse_where_clear(T: Array, deviations: Array) -> tuple[Array, Array]:
    """Whether each series' T clearly has full rank, and T⁻¹, which means nothing if it has not."""
    has_clear_pivots = np.asarray((T.diagonal(0, 1, 2) * deviations > _LEAST_CLEAR).all(1))
    inverse = _inverse(np.where(has_clear_pivots[:, None, None], T, identity(T.shape[-1])))
    has_small_inverse = (abs(inverse) * _LEAST_CLEAR <= deviations[:, None]).all((1, 2))
    return has_clear_pivots & has_small_inverse, inverse


def _inverse(lower: Array) -> Array:
    """By the transpose: LU exchanges no rows of an upper triangle, so their units play no part."""
    return np.linalg.inv(lower.swapaxes(-1, -2)).swapaxes(-1, -2)


def _pseudo_inverse(T: Array, null: Array, deviations: Array) -> Array:
    """Of a T with null' T = 0, for the orthonormal columns of `null`."""
    if not null.size and T.diagonal().all():
        return _inverse(T)
    left, values, right = np.linalg.svd(T * deviations[:, None])
    rank = min(len(T) - null.shape[1], np.count_nonzero(values))
    inverse = right[:rank].T / values[:rank] @ (left[:, :rank].T * deviations)
    # The prior is the limit of κ I, which leaves δ's estimate orthogonal to what is unseen.
    return np.asarray(inverse - inverse @ null @ null.T)
