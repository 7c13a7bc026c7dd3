"""Reads the arguments of `ARIMA`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._base.errors import ModelError, check_choice, check_count

Lags: TypeAlias = int | tuple[int, ...]
"""All up to this one, or just these."""


def listed(lags: Lags) -> Sequence[int]:
    return range(1, lags + 1) if isinstance(lags, int) else lags


def highest(lags: Lags) -> int:
    return lags if isinstance(lags, int) else lags[-1]


def read_orders(order: Any, seasonal_order: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    if not (_has_length(order, 3) and _has_length(seasonal_order, 4)):
        raise ModelError(
            "order must be (p, d, q) and seasonal_order (P, D, Q, period); "
            f"got {order!r} and {seasonal_order!r}"
        )
    p, q, P, Q = map(_read_lags, (order[0], order[2], seasonal_order[0], seasonal_order[2]))
    others = order[1], seasonal_order[1], seasonal_order[3]
    d, D, period = (check_count("each order", k) for k in others)
    if (P or D or Q) and period < 2:
        raise ModelError(f"the seasonal period must be at least 2; got {period}")
    return (p, d, q), (P, D, Q, period)


def _read_lags(given: Any) -> Lags:
    """A count, unless some lag is left out."""
    if isinstance(given, int | str) or not np.iterable(given):
        return check_count("each order", given)
    lags = list(given)
    if all(np.ndim(lag) == 0 and lag in (0, 1) for lag in lags):  # statsmodels' switches
        lags = [place for place, is_on in enumerate(lags, 1) if is_on]
    lags = sorted(check_count("each lag", lag, 1) for lag in lags)
    if len(set(lags)) < len(lags):
        raise ModelError(f"a lag may be listed only once; got {lags}")
    return len(lags) if max(lags, default=0) == len(lags) else tuple(lags)


def read_constant(constant: Any, differences: int) -> bool:
    check_choice("constant", constant, (False, True))
    if constant and differences > 1:
        raise ModelError(
            f"a constant needs d + D of 0, for a mean, or 1, for a drift; got {differences}. "
            "For a curved trend add a Regression on a power of time"
        )
    return bool(constant)


def _has_length(order: Any, length: int) -> bool:
    # `np.ndim` alone would fail on a sequence whose entries differ in shape.
    is_sequence = isinstance(order, Sequence) or np.ndim(order) == 1
    return is_sequence and len(order) == length
