"""Time stamps and intervals. Dates and durations count in seconds."""

from __future__ import annotations

from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from .._base.containers import tags_of
from .._base.errors import ModelError, place
from .._base.numbers import Array, read_finite, read_numbers

_SECOND = np.timedelta64(1, "s")


def read_intervals(dt: Any) -> Array:
    """As doubles with up to two axes."""
    durations = _as_dates(dt)
    if durations is not None and durations.dtype.kind == "m":
        dt = _seconds(durations)
    values = read_finite("dt", dt).values
    if values.ndim > 2 or values.dtype.kind == "c":
        raise ModelError(f"dt must be a real number or an array of them; got {dt!r:.80}")
    if np.count_nonzero(values < 0):
        raise ModelError(
            f"time must not run backward: dt takes intervals, none negative; got {values.min()}"
        )
    return values


def times_for(y: Any, times: Any) -> Array:
    """The checked `times`, or else the dates of y."""
    if times is None:
        times = _as_dates(tags_of(y).index)
    if times is None:
        raise ModelError(
            "a ContinuousModel needs times=, with the time of each step, unless y has dates; "
            "for even steps, use model.at(dt)"
        )
    return read_times(times)


def read_times(times: Any) -> Array:
    """A private copy (T,) or (B, T). It keeps integers and dates, whose differences are exact."""
    stamps = _as_dates(times)
    if stamps is None:
        stamps = _as_numbers(times)
    if stamps.ndim not in (1, 2) or stamps.dtype.kind in "bc":
        raise ModelError(
            "times must be real numbers or dates, of shape (T,) or (B, T); "
            f"got {stamps.dtype} of shape {stamps.shape}"
        )
    is_missing = ~np.isfinite(stamps)
    if is_missing.any():
        first = np.argwhere(is_missing)[0]
        raise ModelError(f"times must be finite; got {stamps[tuple(first)]}{_where(first)}")
    is_backward = stamps[..., 1:] < stamps[..., :-1]
    if is_backward.any():
        *series, step = np.argwhere(is_backward)[0]
        before, after = stamps[tuple(series)][step : step + 2]
        raise ModelError(
            f"times must not run backward; got {after} after {before}{_where([*series, step + 1])}"
        )
    return stamps.copy()


def intervals_of(times: Array, steps: int, what: str = "y") -> Array:
    """Between the checked times of so many steps."""
    if times.shape[-1] != steps:
        raise ModelError(f"times has {times.shape[-1]} steps, but {what} has {steps}")
    intervals = np.diff(times)
    return _seconds(intervals) if intervals.dtype.kind == "m" else intervals.astype(float)


def interval_between(last: Array, first: Array) -> Array:
    """From the time of an estimate to the first of the times after it."""
    if _kind_of(last) != _kind_of(first):
        raise ModelError(f"times must be {_kind_of(last)}, like the data's; got {_kind_of(first)}")
    if last.ndim and first.ndim and len(last) != len(first):
        raise ModelError(f"times has {len(first)} series, but the state has {len(last)}")
    if (first < last).any():
        raise ModelError(f"times must not run backward; they begin at {first}, after {last}")
    return intervals_of(np.stack(np.broadcast_arrays(last, first), -1), steps=2)[..., 0]


def _kind_of(times: Array) -> str:
    return {"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers")


def _where(index: Any) -> str:
    return place(int(index[-1]), int(index[0]) if len(index) > 1 else None)


def _seconds(durations: Array) -> Array:
    unit, _ = np.datetime_data(durations.dtype)
    if unit in ("Y", "M", "generic"):
        raise ModelError(f"a duration of type {durations.dtype} has no length in seconds")
    return durations / _SECOND  # type: ignore[no-any-return]


def _as_numbers(times: Any) -> Array:
    values = read_numbers("times", times).values
    as_given = np.asarray(times)  # pandas' integers were read as floats
    if as_given.dtype.kind in "iu" and values.dtype.kind == "f" and np.isfinite(values).all():
        values = as_given
    wide_type = {"i": np.int64, "u": np.uint64, "f": float}.get(values.dtype.kind)
    return values.astype(wide_type or values.dtype)


def _as_dates(value: Any) -> Array | None:
    """As datetime64 in UTC, or as timedelta64. None if it holds anything else."""
    dated = getattr(value, "dt", value)  # a pandas Series keeps these methods apart
    if str(getattr(value, "dtype", "")).startswith("period"):
        value = dated.start_time
    elif getattr(dated, "tz", None) is not None:
        value = dated.tz_convert(None)
    try:
        values = np.asarray(value)
    except ValueError:  # ragged
        return None
    if values.dtype.kind == "O" and values.size:
        if not all(isinstance(entry, date | timedelta) for entry in values.flat):
            return None
        values = np.array([_as_numpy_time(entry) for entry in values.flat]).reshape(values.shape)
    if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        return values.astype("M8[D]")  # months differ in length
    return values if values.dtype.kind in "mM" else None


def _as_numpy_time(entry: Any) -> Any:
    if hasattr(entry, "to_numpy"):  # pandas' own, which have nanoseconds
        return entry.to_numpy()
    if isinstance(entry, timedelta):
        return np.timedelta64(entry)
    if isinstance(entry, datetime) and entry.tzinfo is not None:
        entry = entry.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(entry)
