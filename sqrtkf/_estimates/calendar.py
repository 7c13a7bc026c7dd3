"""How an index goes on beyond its end. Only a rule that all its labels obey will do."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array

_FLOAT_TOLERANCE = 1e-6
"""Floats are evenly spaced if their differences agree to this share."""
_DATES_AS_NUMBERS = (("%Y%m", 100), ("%Y%m%d", 10_000))
"""The ways to write a date as a number, such as 202412, and what a year counts for in each."""
_FIRST_YEAR = 1800
_LAST_YEAR = 2200
"""A number that would be a date outside these years is only a number."""


def following(index: Any, count: int) -> Any:
    """The next `count` labels, or None if they cannot be told."""
    pandas = optional_module("pandas")
    if not len(index) or isinstance(index, pandas.MultiIndex) or index.hasnans:
        return None
    with suppress(OverflowError, pandas.errors.OutOfBoundsDatetime):
        if isinstance(index, pandas.PeriodIndex):
            return _next_periods(pandas, index, count)
        if index.dtype.kind == "M":
            return _next_dates(pandas, pandas.DatetimeIndex(index), count)
        if isinstance(index, pandas.TimedeltaIndex):
            return _next_durations(pandas, index, count)
        if index.dtype.kind in "iuf":
            return _next_numbers(pandas, index, count)
    return None


def _stride(values: Array, if_alone: Any = None) -> Any:
    """The difference between neighbours, if it is always the same and not zero. Otherwise None."""
    if len(values) == 1:
        return if_alone
    strides = np.diff(values)
    tolerance = _FLOAT_TOLERANCE * abs(strides[0]) if values.dtype.kind == "f" else 0
    if strides[0] == 0 or not (abs(strides - strides[0]) <= tolerance).all():
        return None
    return strides[-1]


def _continued(last: Any, stride: Any, count: int) -> Any:
    return last + stride * np.arange(1, count + 1)


def _next_periods(pandas: Any, index: Any, count: int) -> Any:
    stride = _stride(index.asi8, if_alone=index.freq.n)
    if stride is None:
        return None
    ordinals = _continued(index.asi8[-1], stride, count)
    return pandas.PeriodIndex.from_ordinals(ordinals, freq=index.freq)


def _next_durations(pandas: Any, index: Any, count: int) -> Any:
    step = index.freq
    if step is None:
        if _stride(index.asi8) is None:
            return None
        step = index[1] - index[0]
    return pandas.timedelta_range(index[-1], periods=count + 1, freq=step)[1:]


def _next_numbers(pandas: Any, index: Any, count: int) -> Any:
    values = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
    stride = _stride(values, if_alone=getattr(index, "step", 1))
    if stride is None:
        return None
    more = pandas.Index(_continued(values[-1], stride, count))

    def are_dates(numbers: Any, pattern: str) -> bool:
        return not pandas.to_datetime(numbers.astype(str), format=pattern, errors="coerce").hasnans

    # 202413 does not follow 202412.
    for pattern, year in _DATES_AS_NUMBERS:
        has_years = values.min() > _FIRST_YEAR * year and values.max() < _LAST_YEAR * year
        if has_years and are_dates(index, pattern) and not are_dates(more, pattern):
            return None
    return more


def _next_dates(pandas: Any, index: Any, count: int) -> Any:
    """Days and longer steps go by the clock on the wall, and shorter ones by elapsed time."""
    wall_times = index.tz_localize(None)
    step = index.freq
    if step is None and len(index) > 1:
        monthly = _next_by_months(pandas, wall_times, count)
        if monthly is not None:
            return _in_zone(monthly, index.tz)
        step = _inferred_step(pandas, index, wall_times)
    if step is None:
        return None

    # Before pandas 3, a day is a `Tick` too.
    is_elapsed = isinstance(step, pandas.offsets.Tick) and not isinstance(step, pandas.offsets.Day)
    if is_elapsed:
        return pandas.date_range(index[-1], periods=count + 1, freq=step, unit=index.unit)[1:]
    known = len(index)
    dates = pandas.date_range(wall_times[0], periods=known + count, freq=step, unit=index.unit)
    if dates[known - 1].date() != wall_times[-1].date():
        return None  # the step does not even lead to the end of the index
    return _in_zone(dates[known:], index.tz)


def _next_by_months(pandas: Any, wall_times: Any, count: int) -> Any:
    """For dates a fixed number of months apart, on one day of the month or the last it has."""
    months = wall_times.to_numpy().astype("M8[M]")
    stride = _stride(months.astype(np.int64))
    day = 31 if wall_times.is_month_end.all() else wall_times.day.max()
    is_on_that_day = wall_times.day == np.minimum(day, wall_times.days_in_month)
    times_of_day = wall_times - wall_times.normalize()
    if stride is None or not is_on_that_day.all() or (times_of_day != times_of_day[0]).any():
        return None
    month_starts = pandas.DatetimeIndex(_continued(months[-1], stride, count).astype("M8[s]"))
    days_in = pandas.to_timedelta(np.minimum(day, month_starts.days_in_month) - 1, unit="D")
    return (month_starts + days_in + times_of_day[0]).as_unit(wall_times.unit)


def _inferred_step(pandas: Any, index: Any, wall_times: Any) -> Any:
    """The pandas offset that leads from each date to the next, or None."""
    day = pandas.Timedelta(days=1)
    gap = wall_times[1] - wall_times[0]
    if len(index) == 2 and abs(gap) >= day and abs(gap) not in (day, 7 * day):
        return None  # a weekend, or a month, is as likely as that many days

    rule = pandas.DatetimeIndex(wall_times, freq="infer").freq
    # Business days and hours may be evenly spaced so far, and yet skip what comes next.
    is_business = rule is not None and rule.rule_code.lower().startswith("b")
    if not is_business:
        if _stride(wall_times.asi8) is not None and gap % day == pandas.Timedelta(0):
            return pandas.offsets.Day(gap.days)
        if _stride(index.asi8) is not None:
            return pandas.tseries.frequencies.to_offset(index[1] - index[0])
    if rule is None:
        return None
    by_rule = pandas.date_range(wall_times[0], periods=len(wall_times), freq=rule)
    return rule if by_rule.equals(wall_times) else None


def _in_zone(wall_times: Any, zone: Any) -> Any:
    """A time that comes twice is taken in summer time, and one that never comes is put off."""
    if zone is None:
        return wall_times
    is_summer_time = np.ones(len(wall_times), bool)
    return wall_times.tz_localize(zone, ambiguous=is_summer_time, nonexistent="shift_forward")
