"""Whether the dates of a table's rows are evenly spaced, as a model of steps takes them to be."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import optional_module
from .._base.numbers import Array

_DAY = 86_400e6
"""In microseconds, as all times are here."""
_CALENDAR_CYCLES = np.array([1, 7, 14, 28, 365.25 / 12, 365.25 / 4, 365.25]) * _DAY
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
    """Of dates that rise."""

    dates: Any
    intervals: Array
    step: float
    """The usual interval."""

    @classmethod
    def of(cls, dates: Any) -> Spacing:
        intervals = intervals_of(dates)
        short = np.quantile(intervals, 0.25, method="lower")
        return cls(dates, intervals, float(np.median(intervals[intervals <= _GAP * short])))

    @property
    def absent_counts(self) -> Array:
        """How many rows are absent after each."""
        steps = self.intervals / self.step
        return np.where(steps > _GAP, np.round(steps) - 1, 0).astype(np.int64)

    def absent(self) -> tuple[Any, Array]:
        """The absent dates, and for each the row that it follows."""
        counts = self.absent_counts
        rows = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(rows)) - (counts.cumsum() - counts)[rows] + 1
        # Days go by the clock on the wall, and shorter steps by elapsed time.
        dates = self.dates.tz_localize(None) if self.step >= _DAY else self.dates
        return dates[rows] + (places * self.step).astype("m8[us]"), rows

    def are_closed(self, absent: Any) -> Array:
        """Whether each falls on a day of the week, or at a time of day, that never has a row."""
        is_closed = np.zeros(len(absent), bool)
        span = self.intervals.sum()
        if self.step <= _DAY and span >= 7 * _DAY:
            is_closed |= ~np.isin(absent.day_of_week, self.dates.day_of_week)
        if self.step < _DAY <= span:
            is_closed |= ~np.isin(self._slots(absent), self._slots(self.dates))
        return is_closed

    def _slots(self, dates: Any) -> Array:
        wall = dates.tz_localize(None)
        return np.round(_microseconds(wall - wall.normalize()) / self.step)

    def keeps_time(self, period: float) -> bool:
        """Whether rows one period apart are always the same time apart."""
        times, lag = np.append(0, self.intervals.cumsum()), round(period)
        return lag < len(times) and bool(np.ptp(times[lag:] - times[:-lag]) < self.step / 2)

    def is_calendar_cycle(self, period: float) -> bool:
        """Whether the period is a day, a week, a year or the like if no row is absent."""
        return bool((abs(period * self.step / _CALENDAR_CYCLES - 1) < 0.02).any())


def irregularity(index: Any, periods: Sequence[float]) -> str | None:
    """What is wrong with the dates of y, and the remedy, for a model with seasons of these periods.

    Rows may be rightly uneven: trading days are, unless a season counts on the days between.
    """
    dates = dates_of(index)
    if dates is None or len(dates) < 2:
        return None
    if dates.hasnans:
        return f"row {dates.isna().argmax()} of y has no date; drop it, or give it one"
    for row in np.flatnonzero(dates[1:] <= dates[:-1])[:1] + 1:
        if dates[row] in dates[:row]:
            return (
                f"y has the date {written(index[row])} twice, and each row is taken as a new step; "
                "keep one, as by y[~y.index.duplicated()]"
            )
        return (
            f"the dates of y are out of order: {written(index[row])} comes after "
            f"{written(index[row - 1])}; sort them, as by y.sort_index()"
        )
    spacing = Spacing.of(dates)
    for row in np.flatnonzero(spacing.intervals < spacing.step / 2)[: bool(periods)]:
        return (
            f"y has a row for {written(index[row + 1])} too soon after {written(index[row])}, "
            "which shifts the seasons; make the rows even, as by y.resample(...).mean()"
        )
    if (gap := _first_harmful_gap(spacing, periods)) is None:
        return None
    row, date = gap
    harm = "shifts the seasons" if periods else "makes one step of several"
    return (
        f"y has no row for {written(_like(index, date))}, between {written(index[row])} and "
        f"{written(index[row + 1])}, which {harm}; insert the absent rows as NaN, as by "
        "y.asfreq(...) or y.reindex(...), or give y.to_numpy() if the rows are meant as they are"
    )


def _first_harmful_gap(spacing: Spacing, periods: Sequence[float]) -> tuple[int, Any] | None:
    """The row that it follows, and the first date that is missed."""
    counts = spacing.absent_counts
    if not counts.any():
        return None
    if counts.sum() > _MOST_ABSENT * len(counts):
        row = int(counts.nonzero()[0][0])
        return (row, _after(spacing, row)) if periods else None
    absent, rows = spacing.absent()
    is_closed = spacing.are_closed(absent)
    is_leap_day = (absent.month == 2) & (absent.day == 29) & (spacing.step <= _DAY)
    is_harmful = np.zeros(len(absent), bool)
    if not periods and not is_closed.any() and len(absent) <= _FEW_ABSENT * len(counts):
        is_harmful = ~is_leap_day
    skipped = np.round(intervals_of(spacing.dates.tz_localize(None)) / spacing.step) - 1
    for period in periods:
        if not spacing.is_calendar_cycle(period):
            is_harmful |= ~is_closed & (not spacing.keeps_time(period))
            continue
        skips_whole_periods = skipped[rows] % period == 0
        is_common_year = period * spacing.step == 365 * _DAY
        is_harmful |= ~(is_closed & skips_whole_periods) & ~(is_leap_day & is_common_year)
    if not is_harmful.any():
        return None
    first = is_harmful.argmax()
    row = int(rows[first])
    return row, absent[first] if spacing.step < 28 * _DAY else _after(spacing, row)


def _after(spacing: Spacing, row: int) -> Any:
    """The date that should follow a row."""
    pandas, date = optional_module("pandas"), spacing.dates[row]
    if spacing.step <= 28 * _DAY:
        return date + np.timedelta64(round(spacing.step), "us")
    months = round(spacing.step / (365.25 / 12 * _DAY))
    if spacing.dates.is_month_end.all():
        return date + pandas.offsets.MonthEnd(months)
    return date + pandas.DateOffset(months=months)


def _like(index: Any, date: Any) -> Any:
    """A date as a label of this index."""
    pandas = optional_module("pandas")
    if isinstance(index, pandas.PeriodIndex):
        return date.to_period(index.freq)
    return date - pandas.Timestamp(0) if isinstance(index, pandas.TimedeltaIndex) else date


def written(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")
