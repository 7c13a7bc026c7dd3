"""A mean or drift may be any number of deviations from zero, and a free number should be near 1.

So a rough value of it is taken out of y, and the search is for what that leaves.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array
from ...models import ARIMA, Family
from ...models._family import family_of, parameter_count
from ...models._regression import regressions_of

_MOST_INFLATION = 1e7
"""Of a constant's deviation by regressors. Beyond it, they hold a constant of their own."""


class Centred(NamedTuple):
    family: Family
    y: Array
    centres: Array
    """(problems, parameters): what has been taken out, and is to be added to the estimates."""


def centred(family: Family, y: Array, shared: bool, fixed: Collection[int] = ()) -> Centred | None:
    """For y (B, T, 1). It is None for a family without a free constant."""
    place = 0
    for k, part in enumerate(family.parts):
        if isinstance(part, ARIMA) and part.constant and place not in fixed:
            return _centred_on(family, k, place, y, shared)
        place += len(part.parameters)
    return None


def _centred_on(family: Family, part_number: int, place: int, y: Array, shared: bool) -> Centred:
    parts = list(family.parts)
    arima = parts[part_number]
    assert isinstance(arima, ARIMA)
    w = arima.differenced(y)[..., 0]
    regressors = [part.X for part in regressions_of(family)]
    if regressors:
        X = arima.differenced(np.hstack(regressors)[None])[0]
        means = np.array([intercept(series, X) for series in w])
        parts[part_number] = arima.with_constant_unit(_inflation(X))
    else:
        is_seen = np.isfinite(w)
        means = np.add.reduce(w, 1, where=is_seen) / np.maximum(np.add.reduce(is_seen, 1), 1)

    constants = means / arima.steps_per_difference
    if shared:
        constants = constants.mean(keepdims=True)
    centres = np.zeros((len(constants), parameter_count(family)))
    centres[:, place] = constants
    is_drift = w.shape[1] < y.shape[1]
    effect = np.arange(y.shape[1]) if is_drift else np.ones(1)
    return Centred(family_of(parts), y - np.outer(constants, effect)[..., None], centres)


def intercept(w: Array, X: Array) -> float:
    """By least squares, over the steps that have values."""
    is_seen = np.isfinite(w) & np.isfinite(X).all(1)
    if not is_seen.any():
        return 0.0
    w, X = w[is_seen], X[is_seen]
    return float(w.mean() - X.mean(0) @ slopes(w, X))


def slopes(w: Array, X: Array) -> Array:
    """Of w on X beside an intercept, for steps that all have values."""
    deviations = X - X.mean(0)
    sizes = np.linalg.norm(deviations, axis=0)
    sizes[sizes * _MOST_INFLATION <= np.linalg.norm(X, axis=0)] = (
        np.inf
    )  # such a column is constant
    return np.asarray(np.linalg.lstsq(deviations / sizes, w - w.mean(), rcond=None)[0] / sizes)


def _inflation(X: Array) -> float:
    """How many times less sure an intercept is for these regressors, as a power of two."""
    X = X[np.isfinite(X).all(1)]
    if not X.any():
        return 1.0
    sizes = np.linalg.norm(X, axis=0)
    X = X / np.where(sizes, sizes, 1)
    ones = np.ones(len(X))
    left = np.sqrt(np.mean((ones - X @ np.linalg.lstsq(X, ones, rcond=None)[0]) ** 2))
    return 1.0 if left * _MOST_INFLATION < 1 else 2.0 ** round(-np.log2(left))
