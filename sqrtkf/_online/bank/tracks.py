"""The states and ids of a bank's tracks, in order of arrival."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._run.state import StateArrays


class Layout:
    """A track's arrays as one record, which NumPy copies at once if it sees only its bytes."""

    def __init__(self, one: StateArrays) -> None:
        """From the state of a single series."""
        fields = [(name, values.dtype, values.shape[1:]) for name, values in one.items()]
        self._fields = np.dtype(fields, align=True)
        self._bytes = np.dtype((np.void, self._fields.itemsize))
        self.names = tuple(one)

    def views(self, records: Array) -> StateArrays:
        fields = records.view(self._fields)
        return {name: fields[name] for name in self.names}

    def field(self, records: Array, name: str) -> Array:
        return records.view(self._fields)[name]

    def blank(self, count: int) -> Array:
        return np.zeros(count, self._bytes)

    def packed(self, state: StateArrays) -> Array:
        records = self.blank(len(state["mean"]))
        for name, view in self.views(records).items():
            view[...] = state[name]
        return records


class Tracks:
    """`rows` are places in the order of arrival, and None stands for all of them."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.records = layout.blank(0)
        self._is_lent = False
        self.next_id = 0
        self.set_ids(np.zeros(0, np.int64))

    def set_ids(self, ids: Array) -> None:
        """They rise, and users may keep the array, which is never written to."""
        ids.setflags(write=False)
        self.ids = ids

    def coming(self, count: int) -> Array:
        """The ids that so many new tracks will get."""
        return np.arange(self.next_id, self.next_id + count, dtype=np.int64)

    def append(self, records: Array, ids: Array) -> Array:
        """With the `coming` ids, which it gives back."""
        self.put_back(None, _joined(self.records, records))
        self.set_ids(_joined(self.ids, ids))
        self.next_id += len(ids)
        return ids

    def remove(self, rows: Array) -> None:
        leaves = np.zeros(len(self.ids), bool)
        leaves[rows] = True
        (staying,) = (~leaves).nonzero()
        self.put_back(None, self.records.take(staying))
        self.set_ids(self.ids.take(staying))

    def copies(self, rows: Array | None) -> Array:
        return self.records.copy() if rows is None else self.records.take(rows)

    def lent(self) -> Array:
        """The records, to be read at any later time. They are copied before they next change."""
        self._is_lent = True
        return self.records

    def put_back(self, rows: Array | None, records: Array) -> None:
        if rows is None:
            self.records = records
        else:
            if self._is_lent:
                self.records = self.records.copy()
            self.records.put(rows, records)
        self._is_lent = False

    def rows_of(self, ids: Any, may_repeat: bool = False) -> Array:
        wanted = ids if type(ids) is np.ndarray and ids.ndim == 1 else _as_vector(ids)
        if not len(wanted):
            return np.zeros(0, np.int64)
        if wanted.dtype.kind not in "iu":
            raise ModelError(
                f"ids must be whole numbers, as bank.ids[mask] gives; got {wanted.dtype}"
            )
        known = self.ids
        rows = known.searchsorted(wanted)
        if not len(known) or np.count_nonzero(known.take(rows, mode="clip") != wanted):
            absent = wanted[~np.isin(wanted, known)][0]
            was_there = 0 <= absent < self.next_id
            raise ModelError(f"track {absent} {'has been removed' if was_there else 'is unknown'}")
        if not may_repeat and len(rows) > 1 and np.count_nonzero(rows[1:] <= rows[:-1]):
            counts = np.bincount(rows)
            if counts.max() > 1:
                raise ModelError(f"track {known[counts.argmax()]} is named twice in one call")
        return rows


def _joined(old: Array, new: Array) -> Array:
    """`np.concatenate` takes longer to find the type of records than to copy a hundred."""
    whole = np.empty(len(old) + len(new), old.dtype)
    whole[: len(old)] = old
    whole[len(old) :] = new
    return whole


def _as_vector(ids: Any) -> Array:
    vector = np.atleast_1d(list(ids) if np.iterable(ids) else ids)
    if vector.ndim != 1:
        raise ModelError(f"ids must be one id or a list of them; got shape {vector.shape}")
    return vector
