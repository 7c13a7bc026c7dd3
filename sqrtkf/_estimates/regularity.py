"""Whether the dates of a table's rows are evenly spaced, as a model of steps takes them to be."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array

_DAY = 86_400e6
"""In microseconds, as all times are here."""
_WEEK = 7 * _DAY
_SHORTEST_MONTH = 28 * _DAY
_MONTH = 365.25 / 12 * _DAY
_QUARTER = 365.25 / 4 * _DAY
_COMMON_YEAR = 365 * _DAY
_YEAR = 365.25 * _DAY
_CALENDAR_CYCLES = np.array([_DAY, _WEEK, 2 * _WEEK, 4 * _WEEK, _MONTH, _QUARTER, _YEAR])
_CYCLE_TOLERANCE = 0.02
"""As a share of the cycle, so that 52 weeks, or 12 months of 31 days, are a year."""
_LIKE_A_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_GAP = 1.5
"""In steps. Less is the unevenness of months, or of a clock."""
_MOST_ABSENT = 20
"""For each row. Beyond that, rows come at any time and there is no calendar to list."""
_FEW_ABSENT = 0.25
"""For each row. Without seasons, more are taken for uneven sampling."""


def dates_of(index: Any) -> Any:
    """The labels as a DatetimeIndex, or None if they are no times."""
    if index is None or not len(index):
        return None
    pandas = optional_module("pandas")
    if isinstance(index, pandas.DatetimeIndex):
        return index
    if isinstance(index, pandas.PeriodIndex):
        with suppress(pandas.errors.OutOfBoundsDatetime):
            return index.to_timestamp()
    if isinstance(index, pandas.TimedeltaIndex):
        return pandas.Timestamp(0) + index
    if index.dtype.kind == "M":  # as Arrow holds them
        return pandas.DatetimeIndex(index)
    if index.inferred_type not in ("date", "datetime", "string"):
        return None
    for as_utc in (False, True):  # offsets differ across a change of the clocks
        with suppress(ValueError, TypeError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # pandas 2 gives one, and then fails
            return pandas.DatetimeIndex(pandas.to_datetime(index, format="ISO8601", utc=as_utc))
    return None


def intervals_of(dates: Any) -> Array:
    return _microseconds(dates[1:] - dates[:-1])


def _microseconds(durations: Any) -> Array:
    return durations.to_numpy() / np.timedelta64(1, "us")  # type: ignore[no-any-return]


class Spacing(NamedTuple):
    """How far apart the rows are, for dates that rise."""

    dates: Any
    intervals: Array
    """From each row to the next."""
    step: float
    """The usual interval."""

    @classmethod
    def of(cls, dates: Any) -> Spacing:
        intervals = intervals_of(dates)
        # The lower quartile is a single step even if most intervals are gaps.
        lower_quartile = np.quantile(intervals, 0.25, method="lower")
        single_steps = intervals[intervals <= _GAP * lower_quartile]
        return cls(dates, intervals, step=float(np.median(single_steps)))

    @property
    def absent_counts(self) -> Array:
        """How many rows are absent after each."""
        steps = self.intervals / self.step
        return np.where(steps > _GAP, np.round(steps) - 1, 0).astype(np.int64)

    def absent(self) -> tuple[Any, Array]:
        """The absent dates, and for each the row that it follows."""
        counts = self.absent_counts
        rows = np.repeat(np.arange(len(counts)), counts)
        absent_before = counts.cumsum() - counts
        steps_after_row = np.arange(len(rows)) - absent_before[rows] + 1
        # Days go by the clock on the wall, and shorter steps by elapsed time.
        dates = self.dates.tz_localize(None) if self.step >= _DAY else self.dates
        return dates[rows] + (steps_after_row * self.step).astype("m8[us]"), rows

    def are_closed(self, absent: Any) -> Array:
        """Whether each falls on a day of the week, or at a time of day, that never has a row."""
        is_closed = np.zeros(len(absent), bool)
        span = self.intervals.sum()
        if self.step <= _DAY and span >= _WEEK:
            is_closed |= ~np.isin(absent.day_of_week, self.dates.day_of_week)
        if self.step < _DAY and span >= _DAY:
            is_closed |= ~np.isin(self._steps_into_day(absent), self._steps_into_day(self.dates))
        return is_closed

    def _steps_into_day(self, dates: Any) -> Array:
        wall_times = dates.tz_localize(None)
        return np.round(_microseconds(wall_times - wall_times.normalize()) / self.step)

    def keeps_time(self, period: float) -> bool:
        """Whether rows one period apart are always the same time apart."""
        times = np.append(0, self.intervals.cumsum())
        lag = round(period)
        if lag >= len(times):
            return False
        durations = times[lag:] - times[:-lag]
        return bool(np.ptp(durations) < self.step / 2)

    def is_calendar_cycle(self, period: float) -> bool:
        """Whether the period is a day, a week, a year or the like if no row is absent."""
        ratios = period * self.step / _CALENDAR_CYCLES
        return bool((abs(ratios - 1) < _CYCLE_TOLERANCE).any())


def has_breaks(dates: Any) -> bool:
    rises = len(dates) > 1 and dates.is_monotonic_increasing and dates.is_unique
    return bool(rises and Spacing.of(dates).absent_counts.any())


def irregularity(index: Any, periods: Sequence[float]) -> str | None:
    """What is wrong with the dates of y, and the remedy, for a model with seasons of these periods.

    Rows may be rightly uneven: trading days are, unless a season counts on the days between.
    """
    dates = dates_of(index)
    if dates is None:
        return _describe_text_dates(index)
    if len(dates) < 2:
        return None
    if dates.hasnans:
        return f"row {dates.isna().argmax()} of y has no date; drop it, or give it one"
    fails_to_rise = dates[1:] <= dates[:-1]
    if fails_to_rise.any():
        return _describe_disorder(index, dates, row=fails_to_rise.argmax() + 1)

    spacing = Spacing.of(dates)
    is_too_short = spacing.intervals < spacing.step / 2
    if periods and is_too_short.any():
        row = is_too_short.argmax()
        return (
            f"y has a row for {written(index[row + 1])} too soon after {written(index[row])}, "
            "which shifts the seasons; make the rows even, as by y.resample(...).mean()"
        )
    gap = _first_harmful_gap(spacing, periods)
    if gap is None:
        return None
    harm = "shifts the seasons" if periods else "makes one step of several"
    return (
        f"y has no row for {written(_as_label(gap.date, index))}, between "
        f"{written(index[gap.row])} and {written(index[gap.row + 1])}, which {harm}; "
        "insert the absent rows as NaN, as by y.asfreq(...) or y.reindex(...), "
        "or give y.to_numpy() if the rows are meant as they are"
    )


def _describe_text_dates(index: Any) -> str | None:
    """Day and month could stand either way round, so such text is not read."""
    if (
        index is None
        or len(index) < 2
        or not _LIKE_A_DATE.match(index[0] if isinstance(index[0], str) else "")
    ):
        return None
    return (
        f"the dates of y are text such as {index[0]!r}, so their order and gaps go unchecked; "
        "convert them by pandas.to_datetime, and sort them"
    )


def _describe_disorder(index: Any, dates: Any, row: int) -> str:
    """For the first row whose date is no later than that of the row before."""
    if dates[row] in dates[:row]:
        return (
            f"y has the date {written(index[row])} twice, and each row is taken as a new step; "
            "keep one, as by y[~y.index.duplicated()]"
        )
    return (
        f"the dates of y are out of order: {written(index[row])} comes after "
        f"{written(index[row - 1])}; sort them, as by y.sort_index()"
    )


class _Gap(NamedTuple):
    row: int
    """The last row before it."""
    date: Any
    """The first date that is missed."""


def _first_harmful_gap(spacing: Spacing, periods: Sequence[float]) -> _Gap | None:
    counts = spacing.absent_counts
    if not counts.any():
        return None
    if counts.sum() > _MOST_ABSENT * len(counts):
        if not periods:
            return None
        row = int(np.flatnonzero(counts)[0])
        return _Gap(row, _date_after(spacing, row))

    absent, rows = spacing.absent()
    if periods:
        is_harmful = _shifts_seasons(spacing, absent, rows, periods)
    else:
        is_harmful = _looks_like_oversight(spacing, absent)
    if not is_harmful.any():
        return None
    first = is_harmful.argmax()
    row = int(rows[first])
    # Months differ in length, so whole steps from a row would miss the date.
    date = absent[first] if spacing.step < _SHORTEST_MONTH else _date_after(spacing, row)
    return _Gap(row, date)


def _looks_like_oversight(spacing: Spacing, absent: Any) -> Array:
    """For each absent date, without seasons. Closed days, or many gaps, are taken to be meant."""
    are_few = len(absent) <= _FEW_ABSENT * len(spacing.intervals)
    if spacing.are_closed(absent).any() or not are_few:
        return np.zeros(len(absent), bool)
    return ~_is_leap_day(spacing, absent)


def _shifts_seasons(spacing: Spacing, absent: Any, rows: Array, periods: Sequence[float]) -> Array:
    """For each absent date, given the row that it follows."""
    is_closed = spacing.are_closed(absent)
    is_leap_day = _is_leap_day(spacing, absent)
    wall_intervals = intervals_of(spacing.dates.tz_localize(None))
    skipped_steps = np.round(wall_intervals / spacing.step) - 1
    shifts = np.zeros(len(absent), bool)
    for period in periods:
        if spacing.is_calendar_cycle(period):
            # The season counts every step, so only whole periods may be closed.
            is_harmless = is_closed & (skipped_steps[rows] % period == 0)
            if period * spacing.step == _COMMON_YEAR:
                is_harmless |= is_leap_day
            shifts |= ~is_harmless
        elif not spacing.keeps_time(period):
            # The season counts only the open steps, as a week of five trading days does.
            shifts |= ~is_closed
    return shifts


def _is_leap_day(spacing: Spacing, absent: Any) -> Array:
    """Whether each is absent as 29 February, which rows for each day or hour often leave out."""
    if spacing.step > _DAY:
        return np.zeros(len(absent), bool)
    return np.asarray((absent.month == 2) & (absent.day == 29))


def _date_after(spacing: Spacing, row: int) -> Any:
    """The date that should follow a row."""
    pandas = optional_module("pandas")
    date = spacing.dates[row]
    if spacing.step <= _SHORTEST_MONTH:
        return date + np.timedelta64(round(spacing.step), "us")
    months = round(spacing.step / _MONTH)
    if spacing.dates.is_month_end.all():
        return date + pandas.offsets.MonthEnd(months)
    return date + pandas.DateOffset(months=months)


def _as_label(date: Any, index: Any) -> Any:
    """A date in the form of this index's labels, which undoes `dates_of`."""
    pandas = optional_module("pandas")
    if isinstance(index, pandas.PeriodIndex):
        return date.to_period(index.freq)
    if isinstance(index, pandas.TimedeltaIndex):
        return date - pandas.Timestamp(0)
    return date


def written(label: Any) -> str:
    """A label as a message shows it, without a time of midnight."""
    return str(label).removesuffix(" 00:00:00")
