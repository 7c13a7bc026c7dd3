"""The series of a wide or long frame, from pandas or polars."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._base.containers import (
    as_pandas_index,
    is_frame,
    is_pandas,
    is_polars_frame,
)
from ..._base.errors import InputWarning, ModelError, optional_module, warn
from ..._base.numbers import Array, read_numbers
from ..._estimates.regularity import dates_of
from .calendars import Calendar
from .named import Named, named, unread

_NAME, _TIME = "unique_id", "ds"
"""statsforecast's columns. They may hold numbers, which would otherwise be taken for values."""
_HOW_TO_DATE = "holds dates; convert the one that should, as by pandas.to_datetime"
_HOW_TO_STACK = "give a long table a column of names as text, or index it by (name, date)"


def series_of_frame(frame: Any, argument: str) -> list[Named]:
    parts = _parts_of(frame, argument)
    return _long(parts, argument) if parts.names else _wide(parts, argument)


def is_long(given: Any) -> bool:
    """Whether it is a table with the series one below another."""
    if is_pandas(given) and given.ndim == 1:
        return bool(given.index.nlevels > 1)
    return is_frame(given) and bool(_parts_of(given, "y").names)


class _FrameParts(NamedTuple):
    """Each has an entry for every row."""

    names: list[Any]
    """The keys that tell the series apart, as indexes. A wide frame has none."""
    times: Any
    """None for a long table whose rows are simply in order."""
    values: Any
    """A pandas frame of the other columns."""


def _parts_of(frame: Any, argument: str) -> _FrameParts:
    if is_polars_frame(frame):
        frame = optional_module("pandas").DataFrame({own.name: _from_polars(own) for own in frame})
    index = frame.index
    if index.nlevels > 1:
        return _parts_by_levels(frame, argument)

    keys = _keys_of(frame)
    dated = [key for key in keys if key.name == _TIME]
    dated = dated or [key for key in keys if key.name != _NAME and _are_dates(key)]
    if len(dated) > 1:
        raise ModelError(f"{argument} has several columns of dates, {[key.name for key in dated]}")
    times = _as_times(dated[0], argument) if dated else None
    names = [key for key in keys if not any(key is own for own in dated)]
    if not dated and len(names) > 1 and _name_the_series(names, None, frame.shape[1] - len(names)):
        raise ModelError(f"none of {[key.name for key in names]} in {argument} {_HOW_TO_DATE}")
    names = [key for key in names if key.name == _NAME] or names

    def without(keys: list[Any]) -> Any:
        return frame.drop(columns=[key.name for key in keys if key is not index])

    values = without(dated + names)
    if not _name_the_series(names, times, value_columns=values.shape[1]):
        return _FrameParts([], index if times is None else times, without(dated))
    return _FrameParts(names, times, values)


def _keys_of(frame: Any) -> list[Any]:
    """Its columns of text, categories or dates, and its index if that means anything."""
    keys = [_as_index(column) for _, column in frame.items() if _is_label(column)]
    if len(keys) == frame.shape[1]:  # one entry that is no number makes text of all the values
        keys = keys[:-1] if keys and keys[-1].name not in (_NAME, _TIME) else keys
    index = frame.index
    if index.name in (_NAME, _TIME) or _are_dates(index) or not _may_count_rows(index):
        keys.insert(0, index)
    return keys


def _parts_by_levels(frame: Any, argument: str) -> _FrameParts:
    """The times are the last level with dates, or else with numbers, or else the last of all."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]

    def claim(place: int) -> tuple[bool, bool, bool, int]:
        level = levels[place]
        are_numbers = level.dtype.kind in "iuf" and level.name != _NAME
        return level.name == _TIME, level.name != _NAME and _are_dates(level), are_numbers, place

    times = levels.pop(max(range(len(levels)), key=claim))
    return _FrameParts(levels, _as_times(times, argument), frame)


def _from_polars(column: Any) -> Any:
    is_fractional = column.dtype.is_numeric() and not column.dtype.is_integer()  # as decimals are
    return as_pandas_index(column.cast(float) if is_fractional else column)


def _may_count_rows(index: Any) -> bool:
    """Numbers may also repeat, as they do after frames are stacked."""
    return bool(index.dtype.kind in "iuf" or index.is_unique)


def _as_index(column: Any) -> Any:
    return optional_module("pandas").Index(column)


def _is_label(column: Any) -> bool:
    """Whether it holds text, categories or dates."""
    if column.name in (_NAME, _TIME):
        return True
    if column.dtype.kind in "biufc":
        return False
    kind = optional_module("pandas").api.types.infer_dtype(column)
    return kind not in ("floating", "integer", "mixed-integer-float", "decimal", "empty")


def _are_dates(labels: Any) -> bool:
    """Text is if most of it begins like an ISO date. Digits alone are more often a name."""
    kinds = _plain(labels.unique()).dropna()
    if kinds.dtype.kind in "biufc" or not len(kinds):
        return False
    if kinds.inferred_type == "string":
        return bool(kinds.str.match(r"\d{4}-\d\d(-|$)").mean() > 0.5)
    return dates_of(kinds) is not None


def _plain(labels: Any) -> Any:
    """Without categories."""
    return labels.astype(labels.categories.dtype) if hasattr(labels, "categories") else labels


def _as_times(labels: Any, argument: str) -> Any:
    """Numbers, periods or dates, which can be sorted and continued. A bad date becomes NaT."""
    labels = _plain(labels)
    if labels.dtype.kind in "iuf" or hasattr(labels, "freq") or not len(labels):
        return labels
    dates = dates_of(labels)
    if dates is None and _are_dates(labels):
        dates = optional_module("pandas").to_datetime(labels, format="ISO8601", errors="coerce")
    if dates is None:
        raise ModelError(f"none of the keys of {argument}, such as {labels[0]!r}, {_HOW_TO_DATE}")
    return dates.rename(labels.name)


def _name_the_series(keys: Sequence[Any], times: Any, value_columns: int) -> bool:
    """Columns of text may instead be those of a wide frame, with some entry that is no number."""
    if not keys or not value_columns:
        return False
    if any(key.name == _NAME for key in keys) or (times is not None and not times.is_unique):
        return True
    are_few = any(key.nunique() <= max(len(key) / 2, 1) for key in keys)
    return are_few and value_columns == 1


def _wide(parts: _FrameParts, argument: str) -> list[Named]:
    frame, times = parts.values, parts.times
    if not times.is_unique and _are_dates(times):
        raise ModelError(
            f"{argument} has the date {times[times.duplicated()][0]} twice, and no column that "
            f"names the series; {_HOW_TO_STACK}"
        )
    if not frame.columns.is_unique:
        raise ModelError(
            f"{argument} has two columns {frame.columns[frame.columns.duplicated()][0]!r}"
        )
    if not _are_dates(times):
        _warn_of_counters(frame, argument)
    if all(kind.kind in "biuf" for kind in set(frame.dtypes)):
        columns = np.asarray(read_numbers(argument, frame).values.T[..., None], float)
        return [Named(name, values, times) for name, values in zip(frame, columns, strict=True)]
    series = (named(name, column.to_numpy(), argument) for name, column in frame.items())
    return [one if one.fault else one._replace(index=times) for one in series]


def _warn_of_counters(frame: Any, argument: str) -> None:
    """In a frame without dates, a column that counts up is likely the time of a long table."""
    for name, kind in frame.dtypes.items():
        if kind.kind in "iu" and len(frame) > 3 and (frame[name].diff() == 1).mean() > 0.75:
            warn(
                f"each column of {argument} is taken as a series, but {name!r} looks like times; "
                f"make it the index, or {_HOW_TO_STACK}",
                InputWarning,
            )
            return


def _long(parts: _FrameParts, argument: str) -> list[Named]:
    calendar = None if parts.times is None else Calendar(parts.times)
    whole = named(None, parts.values, argument)
    columns = list(parts.values.columns)

    def series_in(name: Any, rows: Array) -> Named:
        if not whole.fault:
            values = whole.values[rows]
        else:  # the fault may lie in another series
            _, values, _, _, fault = named(name, _as_numbers(parts.values.iloc[rows]), argument)
            if fault:
                return unread(name, fault)
        if calendar is None:
            return Named(name, values, None, columns)
        try:
            values, index = calendar.dated(values, rows, argument)
        except ModelError as error:
            return unread(name, str(error))
        return Named(name, values, index, columns)

    return [series_in(*pair) for pair in _rows_by_name(parts.names, calendar, argument)]


def _as_numbers(rows: Any) -> Array:
    """Those that are written as text too, so that an error shows an entry that is not."""
    cells = rows.to_numpy(object, copy=True)
    for place, cell in np.ndenumerate(cells):
        with suppress(ValueError, TypeError):
            cells[place] = float(cell)
    return cells  # type: ignore[no-any-return]


def _rows_by_name(
    keys: list[Any], calendar: Calendar | None, argument: str
) -> list[tuple[Any, Array]]:
    """In the order in which the names first appear. The rows are in order of time."""
    if any(key.hasnans for key in keys):
        raise ModelError(f"some rows of {argument} have no name of a series; drop or name them")
    whole = keys[0] if len(keys) == 1 else optional_module("pandas").MultiIndex.from_arrays(keys)
    numbers, names = whole.factorize()
    order = np.lexsort([numbers] if calendar is None else [calendar.places, numbers])
    rows_of_each = np.split(order, np.bincount(numbers).cumsum())[:-1]
    return list(zip(names.tolist(), rows_of_each, strict=True))
