"""The dates of many series. Work on an index is dear, so equal ones are made one."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._estimates.calendar import following
from ..._estimates.regularity import written


class SharedIndexes:
    """Gives the first index that it has seen with the same labels."""

    def __init__(self) -> None:
        self._known: dict[Any, list[Any]] = {}

    def __call__(self, index: Any) -> Any:
        if index is None or not len(index):
            return index
        similar = self._known.setdefault((type(index), len(index), str(index[0])), [])
        for other in similar:
            if other.dtype == index.dtype and other.equals(index):
                return other
        similar.append(index)
        return index


class Calendar:
    """All the times in a long table."""

    def __init__(self, times: Any) -> None:
        self.places, labels = times.factorize(sort=True)
        """Of each row among the times, or -1 if it has none."""
        self._times = labels.rename(times.name)
        self._is_even = following(self._times, 1) is not None
        if self._is_even and labels.dtype.kind == "M":
            with suppress(ValueError):
                self._times = type(labels)(self._times, freq="infer")
        self._indexes: dict[bytes, tuple[Any, bool]] = {}

    def dated(self, values: Array, rows: Array, argument: str) -> tuple[Array, Any]:
        """The values and the index of the series in these rows, which are in order of time.

        A long table has no row for a missing value, so a gap in its calendar becomes NaN.
        """
        places = self.places[rows]
        if places[0] < 0:
            raise ModelError(f"a row of {argument} has no date")
        strides = np.diff(places)
        if not strides.all():
            raise ModelError(
                f"{argument} has {written(self._times[places[strides.argmin()]])} twice"
            )
        key = places.tobytes()
        if key not in self._indexes:
            self._indexes[key] = self._index_at(places, strides)
        index, has_gaps = self._indexes[key]
        if not has_gaps:
            return values, index
        filled = np.full((len(index), values.shape[1]), np.nan)
        filled[places - places[0]] = values
        return filled, index

    def _index_at(self, places: Array, strides: Array) -> tuple[Any, bool]:
        """Its index, and whether that has more times than these."""
        span = self._times[places[0] : places[-1] + 1]
        if len(span) == len(places):
            return span, False
        own = self._times[places]
        # A series may keep another calendar than the table, such as quarters among months.
        has_own = len(places) > 2 and strides.min() > 1 and following(own, 1) is not None
        return (span, True) if self._is_even and not has_own else (own, False)
