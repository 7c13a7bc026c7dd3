"""Reads wide and long frames, dicts and lists as named series. It serves both y and X."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.containers import (
    as_pandas_index,
    is_dask_table,
    is_frame,
    is_pandas,
    is_polars_frame,
    tags_of,
)
from ..._base.errors import ModelError, optional_module
from ..._base.numbers import Array, read_numbers
from ..._estimates.regularity import dates_of
from .calendars import Calendar, SharedIndexes

_NAME, _TIME = "unique_id", "ds"
"""statsforecast's columns. They may hold numbers, which would otherwise be taken for values."""
_HOW_TO_STACK = "give a long table a column of names as text, or index it by (name, date)"


class Named(NamedTuple):
    """One series."""

    name: Any
    values: Array
    """(T, columns)"""
    index: Any = None  # type: ignore[assignment]
    columns: list[Any] | None = None
    fault: str = ""
    """Why it could not be read. It then has no steps."""


class Collection(NamedTuple):
    series: list[Named]
    are_named: bool
    """Otherwise they only have their places."""


def read_collection(given: Any, argument: str) -> Collection:
    """Series with equal labels get one and the same index."""
    given = _in_memory(given)
    if is_pandas(given) and given.ndim == 1:
        given = given.to_frame()
    if is_frame(given):
        parts = _FrameParts.of(given, argument)
        found = Collection(_long(parts, argument) if parts.names else _wide(parts, argument), True)
    elif isinstance(given, Mapping):
        found = Collection(_listed(list(given), list(given.values()), argument), True)
    elif isinstance(given, list | tuple):
        found = _of_list(given, argument)
    else:
        found = _of_batch(given, argument)
    if not found.series:
        raise ModelError(f"{argument} holds no series")
    return found


def is_long(given: Any) -> bool:
    """Whether it is a table with the series one below another."""
    if is_pandas(given) and given.ndim == 1:
        return bool(given.index.nlevels > 1)
    return is_frame(given) and bool(_FrameParts.of(given, "y").names)


def _in_memory(given: Any) -> Any:
    if is_dask_table(given):
        return given.compute()
    return given.collect() if type(given).__name__ == "LazyFrame" else given


def named(name: Any, given: Any, argument: str) -> Named:
    """One series in any container."""
    tags = tags_of(given)
    try:
        values = read_numbers(argument, given).values
        if values.ndim not in (1, 2) or values.dtype.kind == "c":
            raise ModelError(
                f"{argument} must be real, of shape (T,) or (T, p) for each series; "
                f"got {values.dtype} {values.shape}"
            )
    except ModelError as error:
        return _unread(name, str(error))
    return Named(name, np.asarray(values[:, None] if values.ndim == 1 else values, float), *tags)


def _unread(name: Any, fault: str) -> Named:
    return Named(name, np.zeros((0, 1)), fault=fault)


def _listed(names: Sequence[Any], entries: Sequence[Any], argument: str) -> list[Named]:
    shared = SharedIndexes()
    series = (named(name, entry, argument) for name, entry in zip(names, entries, strict=True))
    return [one._replace(index=shared(one.index)) for one in series]


def _of_list(entries: Sequence[Any], argument: str) -> Collection:
    if any(map(np.isscalar, entries)):
        raise ModelError(f"each=True needs many series, and {argument} is a list of numbers")
    names = [
        getattr(entry, "name", None) if np.ndim(getattr(entry, "shape", ())) else None
        for entry in entries
    ]
    are_named = None not in names and "" not in names and len(set(names)) == len(names)
    return Collection(
        _listed(names if are_named else range(len(names)), entries, argument), are_named
    )


def _of_batch(given: Any, argument: str) -> Collection:
    values = read_numbers(argument, given).values
    if values.ndim != 3 or values.dtype.kind == "c":
        raise ModelError(
            "each=True needs a frame, a dict, a list of series or a real batch of shape (B, T, p); "
            f"got {values.dtype} {values.shape}"
        )
    tags = tags_of(given)
    return Collection(
        [Named(k, one, *tags) for k, one in enumerate(np.asarray(values, float))], False
    )


class _FrameParts(NamedTuple):
    """Each has an entry for every row."""

    names: list[Any]
    """The keys that tell the series apart, as indexes. A wide frame has none."""
    times: Any
    values: Any
    """A pandas frame of the other columns."""

    @classmethod
    def of(cls, frame: Any, argument: str) -> _FrameParts:
        frame = _as_pandas(frame)
        index = frame.index
        if index.nlevels > 1:
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            dated = [k for k, level in enumerate(levels) if _are_dates(level)]
            return cls(levels, _parsed(levels.pop(dated[-1] if dated else -1)), frame)

        labels = {name: _as_index(column) for name, column in frame.items() if _is_label(column)}
        times = index
        if not _are_dates(index):
            dated = [name for name, column in labels.items() if name == _TIME or _are_dates(column)]
            if len(dated) > 1:
                raise ModelError(f"{argument} has several columns of dates, {dated}; keep one")
            if dated:
                times = labels.pop(dated[0])
                frame = frame.drop(columns=dated)
            elif index.name == _NAME or not (index.is_unique or index.dtype.kind in "iuf"):
                return cls([index], None, frame)
            if dated and index.name == _NAME:
                labels[_NAME] = index

        if not _name_the_series(labels, times, other_columns=frame.shape[1] - len(labels)):
            return cls([], _parsed(times), frame)
        values = frame.drop(columns=list(labels), errors="ignore")
        has_times = times is not index or _are_dates(index)
        return cls(list(labels.values()), _parsed(times) if has_times else None, values)


def _as_pandas(frame: Any) -> Any:
    if not is_polars_frame(frame):
        return frame
    columns = {
        column.name: as_pandas_index(
            column.cast(float)
            if column.dtype.is_numeric() and not column.dtype.is_integer()
            else column
        )
        for column in frame
    }
    return optional_module("pandas").DataFrame(columns)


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
    return labels.dtype.kind not in "biufc" and dates_of(_plain(labels.unique())) is not None


def _plain(labels: Any) -> Any:
    """Without categories."""
    return labels.astype(labels.categories.dtype) if hasattr(labels, "categories") else labels


def _parsed(times: Any) -> Any:
    """Text and date objects become dates, so that they can be sorted and continued."""
    times = _plain(times)
    is_plain = times.dtype.kind in "OU" and not hasattr(times, "freq")
    return dates_of(times).rename(times.name) if is_plain and _are_dates(times) else times


def _name_the_series(labels: Mapping[Any, Any], times: Any, other_columns: int) -> bool:
    """Columns of text may instead be those of a wide frame, with some entry that is no number."""
    if not labels or not other_columns:
        return False
    if _NAME in labels or not times.is_unique:
        return True
    are_few = all(column.nunique() <= max(len(column) / 2, 1) for column in labels.values())
    return are_few and other_columns == 1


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
    if all(kind.kind in "biuf" for kind in set(frame.dtypes)):
        columns = np.asarray(read_numbers(argument, frame).values.T[..., None], float)
        return [Named(name, values, times) for name, values in zip(frame, columns, strict=True)]
    series = (named(name, column.to_numpy(), argument) for name, column in frame.items())
    return [one if one.fault else one._replace(index=times) for one in series]


def _long(parts: _FrameParts, argument: str) -> list[Named]:
    pandas = optional_module("pandas")
    if any(key.hasnans for key in parts.names):
        raise ModelError(f"some rows of {argument} have no name of a series; drop or name them")
    keys = parts.names[0] if len(parts.names) == 1 else pandas.MultiIndex.from_arrays(parts.names)
    numbers, names = keys.factorize()
    calendar = None if parts.times is None else Calendar(parts.times)
    order = (
        np.argsort(numbers, kind="stable")
        if calendar is None
        else np.lexsort([calendar.places, numbers])
    )
    rows_of_each = np.split(order, np.bincount(numbers).cumsum()[:-1])

    columns = list(parts.values.columns)
    whole = named(None, parts.values, argument)
    series = []
    for name, rows in zip(names.tolist(), rows_of_each, strict=False):
        # If the table does not read as a whole, the fault may lie in one series.
        one = named(name, parts.values.iloc[rows], argument) if whole.fault else None
        if one is not None and one.fault:
            series.append(one)
            continue
        values = whole.values[rows] if one is None else one.values
        try:
            index = None
            if calendar is not None:
                values, index = calendar.dated(values, rows, argument)
            series.append(Named(name, values, index, columns))
        except ModelError as error:
            series.append(_unread(name, str(error)))
    return series
