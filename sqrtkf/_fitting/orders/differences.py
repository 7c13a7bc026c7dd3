"""How often to difference. Likelihoods cannot tell, since differencing changes the data."""

from __future__ import annotations

import math

import numpy as np

from ..._base.numbers import Array
from ...models import AutoARIMA
from .seasons import seasonal_strength

_STRONG_SEASON = 0.64
_KPSS_AT_5_PERCENT = 0.463


def differences(y: Array, limits: AutoARIMA, rounding: float) -> tuple[int, int]:
    """d and D for y (T,), in which changes below `rounding` count as none."""
    period = limits.period
    most = 1 if limits.constant else math.inf  # of both together

    D = 0
    most_D = min(limits.max_D, most - (limits.d or 0))
    while (
        D < limits.D if limits.D is not None else most_D > D and _is_seasonal(y, period, rounding)
    ):
        y = y[period:] - y[:-period]
        D += 1
    if limits.d is not None:
        return limits.d, D

    d = 0
    y = y[~np.isnan(y)]
    while d < min(limits.max_d, most - D) and _wanders(y, rounding):
        y = np.diff(y)
        d += 1
    return d, D


def _is_seasonal(y: Array, period: int, rounding: float) -> bool:
    is_seen = ~np.isnan(y)
    # The differences must leave over a period of values, or they would not show a season.
    if period == 1 or np.count_nonzero(is_seen[period:] & is_seen[:-period]) <= period:
        return False
    return np.ptp(y[is_seen]) > rounding and seasonal_strength(y, period) > _STRONG_SEASON


def _wanders(y: Array, rounding: float) -> bool:
    return len(y) > 2 and np.ptp(y) > rounding and kpss(y) > _KPSS_AT_5_PERCENT


def kpss(y: Array) -> float:
    """Kwiatkowski, Phillips, Schmidt and Shin's statistic, against a constant mean."""
    e = y - y.mean()
    e /= abs(e).max()
    lags = int(3 * math.sqrt(len(e)) / 13)
    # The long-run variance, under Bartlett's window.
    products = sum((1 - lag / (lags + 1)) * (e[lag:] @ e[:-lag]) for lag in range(1, lags + 1))
    variance = (e @ e + 2 * products) / len(e)
    sums = e.cumsum()
    return float(sums @ sums / (len(e) ** 2 * variance))
