"""How an index goes on beyond its end. Only a rule that all its labels obey will do."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array


def following(index: Any, count: int) -> Any:
    """The next `count` labels, or None if they cannot be told."""
    pandas = optional_module("pandas")
    if not len(index) or isinstance(index, pandas.MultiIndex) or index.hasnans:
        return None
    ahead = np.arange(1, count + 1)
    with suppress(OverflowError, pandas.errors.OutOfBoundsDatetime):
        if isinstance(index, pandas.PeriodIndex):
            if (stride := _stride(index.asi8, index.freq.n)) is not None:
                ordinals = index.asi8[-1] + stride * ahead
                return pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq)
        elif isinstance(index, pandas.DatetimeIndex):
            return _dates(pandas, index, ahead)
        elif isinstance(index, pandas.TimedeltaIndex):
            if step := index.freq or (_stride(index.asi8) and index[1] - index[0]):
                return pandas.timedelta_range(index[-1], periods=count + 1, freq=step)[1:]
        elif index.dtype.kind in "iuf":
            return _numbers(pandas, index, ahead)
    return None


def _stride(values: Array, lone: Any = None) -> Any:
    """The one difference between neighbours, if it is not zero."""
    if len(values) == 1:
        return lone
    strides = np.diff(values)
    tolerance = 1e-6 * abs(strides[0]) if values.dtype.kind == "f" else 0
    return strides[-1] if strides[0] and (abs(strides - strides[0]) <= tolerance).all() else None


def _numbers(pandas: Any, index: Any, ahead: Array) -> Any:
    values = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
    if (stride := _stride(values, getattr(index, "step", 1))) is None:
        return None
    more = pandas.Index(values[-1] + stride * ahead)

    def spell_dates(numbers: Any, pattern: str) -> bool:
        return not pandas.to_datetime(numbers.astype(str), format=pattern, errors="coerce").hasnans

    # 202413 does not follow 202412.
    for pattern, year in (("%Y%m", 100), ("%Y%m%d", 10_000)):
        has_years = 1800 * year < values.min() <= values.max() < 2200 * year
        if has_years and spell_dates(index, pattern) and not spell_dates(more, pattern):
            return None
    return more


def _dates(pandas: Any, index: Any, ahead: Array) -> Any:
    """Days and longer steps go by the clock on the wall, and shorter ones by elapsed time."""
    wall, step, count = index.tz_localize(None), index.freq, len(ahead)
    if step is None and len(index) > 1:
        if (dates := _months(pandas, wall, ahead)) is not None:
            return _in_zone(dates, index.tz)
        step = _step(pandas, index, wall)
    if step is None:
        return None
    if isinstance(step, pandas.offsets.Day) or not isinstance(step, pandas.offsets.Tick):
        dates = pandas.date_range(wall[0], periods=len(index) + count, freq=step, unit=index.unit)
        if dates[len(index) - 1].date() == wall[-1].date():
            return _in_zone(dates[len(index) :], index.tz)
        return None
    return pandas.date_range(index[-1], periods=count + 1, freq=step, unit=index.unit)[1:]


def _months(pandas: Any, wall: Any, ahead: Array) -> Any:
    """For dates a fixed number of months apart, on one day of the month or the last it has."""
    months, times = wall.to_numpy().astype("M8[M]"), wall - wall.normalize()
    stride, day = (
        _stride(months.astype(np.int64)),
        31 if wall.is_month_end.all() else wall.day.max(),
    )
    is_that_day = wall.day == np.minimum(day, wall.days_in_month)
    if stride is None or not is_that_day.all() or (times != times[0]).any():
        return None
    starts = pandas.DatetimeIndex((months[-1] + stride * ahead).astype("M8[s]"))
    days = pandas.to_timedelta(np.minimum(day, starts.days_in_month) - 1, unit="D")
    return (starts + days + times[0]).as_unit(wall.unit)


def _step(pandas: Any, index: Any, wall: Any) -> Any:
    day, gap = pandas.Timedelta(days=1), wall[1] - wall[0]
    if len(index) == 2 and abs(gap) >= day and abs(gap) not in (day, 7 * day):
        return None  # a weekend, or a month, is as likely as that many days
    inferred = pandas.DatetimeIndex(wall, freq="infer").freq
    is_business = inferred is not None and inferred.rule_code.lower().startswith("b")
    if _stride(wall.asi8) and not gap % day and not is_business:
        return pandas.offsets.Day(gap.days)
    if _stride(index.asi8) and not is_business:
        return pandas.tseries.frequencies.to_offset(index[1] - index[0])
    fits = inferred and pandas.date_range(wall[0], periods=len(wall), freq=inferred).equals(wall)
    return inferred if fits else None


def _in_zone(dates: Any, zone: Any) -> Any:
    if zone is None:
        return dates
    return dates.tz_localize(zone, np.ones(len(dates), bool), nonexistent="shift_forward")
