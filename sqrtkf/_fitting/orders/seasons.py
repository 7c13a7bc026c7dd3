"""How strong a season is, by Cleveland's decomposition into season, trend and remainder (STL)."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._base.numbers import Array

_SEASONS_IN_WINDOW = 11
"""For each step of the season. The usual threshold of 0.64 is meant for this many."""
_PASSES = 2
_PASSES_WITH_GAPS = 6
"""Each fills the gaps from the one before."""


def seasonal_strength(y: Array, period: int) -> float:
    """1 - var(remainder) / var(season + remainder), for y (T,) of more than two periods."""
    is_seen = ~np.isnan(y)
    y = y - y[is_seen].mean()
    trend, season = _decomposed(y, period)
    detrended = (y - trend)[is_seen]
    if detrended.var() <= np.finfo(float).eps * y[is_seen].var():  # a straight line
        return 0.0
    return float(1 - (detrended - season[is_seen]).var() / detrended.var())


def filled(y: Array, period: int) -> Array:
    """With straight lines across its gaps, and any season on top of those."""
    has_seasons = period > 1 and len(y) > 2 * period
    season = _decomposed(y, period)[1] if has_seasons else 0.0
    return np.asarray(_interpolated(y - season) + season)


def _interpolated(y: Array) -> Array:
    (seen,) = (~np.isnan(y)).nonzero()
    return np.asarray(np.interp(np.arange(len(y)), seen, y[seen]))


def _decomposed(y: Array, period: int) -> tuple[Array, Array]:
    """The trend and the season."""
    is_seen = ~np.isnan(y)
    whole = _interpolated(y)
    trend_window = _odd(1.5 * period / (1 - 1.5 / _SEASONS_IN_WINDOW))
    trend = np.zeros(len(y))
    for _ in range(_PASSES if is_seen.all() else _PASSES_WITH_GAPS):
        season = _season_of(whole - trend, period)
        trend = _loess(whole - season, trend_window, degree=1)
        whole = np.where(is_seen, y, trend + season)
    return trend, season


def _season_of(detrended: Array, period: int) -> Array:
    # Each step of the season is smoothed over the years, and for one more year at either end.
    years, longer = divmod(len(detrended), period)
    padded = np.append(detrended, np.zeros(period - longer)).reshape(-1, period)
    cycles = np.zeros((years + 3, period))
    cycles[:, :longer] = _loess(padded[:, :longer], _SEASONS_IN_WINDOW, degree=0, beyond=1)
    cycles[:-1, longer:] = _loess(padded[:-1, longer:], _SEASONS_IN_WINDOW, degree=0, beyond=1)
    rough = cycles.ravel()[: len(detrended) + 2 * period]

    # What that has kept of the trend is taken out again.
    slow: Array = rough
    for length in (period, period, 3):
        slow = np.convolve(slow, np.full(length, 1 / length), "valid")
    return rough[period:-period] - _loess(slow, _odd(period + 1), degree=1)


def _odd(least: float) -> int:
    return math.ceil(least) | 1


def _loess(y: Array, window: int, degree: int, beyond: int = 0) -> Array:
    """Along the first axis, at each step and at so many `beyond` each end."""
    count = min(window, len(y))
    weights = _loess_weights(count, window, degree, beyond)
    if count == len(y):
        return weights @ y
    # Away from the ends, each step is the centre of its window.
    centre = window // 2 + beyond
    inner = sliding_window_view(y, window, axis=0) @ weights[centre]
    return np.concatenate(
        [weights[:centre] @ y[:window], inner, weights[centre + 1 :] @ y[-window:]]
    )


@lru_cache(64)
def _loess_weights(count: int, window: int, degree: int, beyond: int) -> Array:
    """A row for each place, by which a constant or a line is fitted to so many values."""
    offsets = np.arange(count) - np.arange(-beyond, count + beyond)[:, None]
    reach = abs(offsets).max(1, keepdims=True) + (window - count) // 2
    weights = (1 - (abs(offsets) / reach) ** 3) ** 3
    weights /= weights.sum(1, keepdims=True)
    if degree:
        mean = (weights * offsets).sum(1, keepdims=True)
        variance = (weights * (offsets - mean) ** 2).sum(1, keepdims=True)
        weights *= 1 - mean * (offsets - mean) / np.where(variance > 0, variance, np.inf)
    return weights  # type: ignore[no-any-return]
