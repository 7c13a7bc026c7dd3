"""The differences of y and of its constant regressors, as the kernel takes them.

A gap inside a series is one more regressor, which is 1 at that step alone. Under a flat prior on
its coefficient, that leaves the likelihood of the other steps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._base.numbers import Array
from ...._base.schedule import step_seconds
from ....models import Family
from ....models._family import diffuse_mask
from ....models._regression import regressions_of

_LEAST_SEEN = 1e-7
"""A regressor with less than this share left by the differences and the others may be collinear."""
_MOST_REGRESSORS = 100
_MOST_ENTRIES = 1 << 25
"""Of the regressors of all series together, to bound their memory."""


class Series(NamedTuple):
    """Each has an axis for the series."""

    data: Array
    """(series, steps, 1 + regressors), padded with zeros."""
    extents: Array
    """Its own numbers of steps and of regressors."""
    log_determinants: Array
    """Of the factor that made the regressors orthonormal. It is NaN for a series that is unfit."""


def differenced_series(y: Array, family: Family, differences: Array) -> Series:
    """For y (B, T)."""
    regressors = [part.X for part in regressions_of(family)]
    data = _differenced(y.T, differences).T[..., None]
    steps = data.shape[1]
    extents = np.zeros((len(y), 2), np.int64)
    extents[:, 0] = steps
    log_determinants = np.zeros(len(y))
    is_missing = np.isnan(y)
    if not (regressors or is_missing.any()):
        return Series(np.ascontiguousarray(data), extents, log_determinants)

    most = _most_regressors(family, y.size)
    own_columns = {}
    for series in np.flatnonzero(is_missing.any(1) | bool(regressors)).tolist():
        columns, log_determinants[series] = _columns(y[series], regressors, differences, most)
        extents[series] = len(columns), columns.shape[1] - 1
        own_columns[series] = columns
    whole = np.zeros((len(y), steps, extents[:, 1].max() + 1))
    whole[..., :1] = data
    for series, columns in own_columns.items():
        whole[series, : len(columns), : columns.shape[1]] = columns
    return Series(whole, extents, log_determinants)


def _most_regressors(family: Family, values: int) -> int:
    """With gaps. A step takes about a quarter of their square in nanoseconds."""
    ordinary_step = 1e9 * step_seconds(len(diffuse_mask(family)), 1)
    return min(int(2 * math.sqrt(ordinary_step)), _MOST_REGRESSORS, _MOST_ENTRIES // values)


def _columns(
    y: Array, regressors: list[Array], differences: Array, most: int
) -> tuple[Array, float]:
    """One series' data, and its entry of `log_determinants`.

    The regressors are made orthonormal, and y is their residual, so that no large terms cancel.
    """
    unfit = np.zeros((0, 1)), math.nan
    seen = np.flatnonzero(~np.isnan(y))
    if not len(seen):
        return unfit
    own = slice(seen[0], seen[-1] + 1)
    y = y[own]
    gaps = np.flatnonzero(np.isnan(y))
    count = len(gaps) + sum(X.shape[1] for X in regressors)
    if count > most or len(y) + 1 - len(differences) < count:
        return unfit

    dummies = np.arange(len(y))[:, None] == gaps
    X = np.hstack([dummies, *(X[own] for X in regressors)], dtype=float)
    X = np.nan_to_num(X)  # it may be NaN only at gaps, where it plays no part
    filled = np.interp(np.arange(len(y)), seen - seen[0], y[seen - seen[0]])
    Q, R = np.linalg.qr(_differenced(X, differences))
    pivots = abs(R.diagonal())
    if not (pivots > _LEAST_SEEN * abs(X).max(0, initial=0)).all():
        return unfit
    w = _differenced(filled, differences)
    return np.c_[w - Q @ (w @ Q), Q], float(np.log(pivots).sum())


def _differenced(values: Array, differences: Array) -> Array:
    """Along the first axis."""
    degree = len(differences) - 1
    total = values[degree:].copy()
    for lag in differences.nonzero()[0][1:].tolist():
        total += differences[lag] * values[degree - lag : len(values) - lag]
    return total
