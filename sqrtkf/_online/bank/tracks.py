"""The states and ids of a bank's tracks, in order of arrival."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._estimates.factored import FactoredCovariance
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

    def covariance_in(self, records: Array) -> FactoredCovariance:
        return FactoredCovariance(*(self.field(records, f)[:, 0] for f in ("root", "weights")))

    def blank(self, count: int) -> Array:
        return np.zeros(count, self._bytes)

    def packed(self, state: StateArrays) -> Array:
        records = self.blank(len(state["mean"]))
        for name, view in self.views(records).items():
            view[...] = state[name]
        return records


class Tracks:
    """`rows` are places in the order of arrival, and None stands for all of them."""

    room: Array
    """For the records. Those in use come first, and change in place."""
    id_room: Array
    """The ids rise."""
    mean_room: Array
    """A view (capacity, n) of the records."""
    bound: dict[Any, Any]
    """Calls that are bound to this room, and end with it."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.counts = np.zeros(3, np.int64)
        """Of the tracks, of all that have been added, and of the halvings that find any id."""
        self._move_to(layout.blank(0), np.zeros(0, np.int64))

    def __len__(self) -> int:
        return self.counts.item(0)

    @property
    def next_id(self) -> int:
        return self.counts.item(1)

    @property
    def records(self) -> Array:
        return self.room[: len(self)]

    @property
    def ids(self) -> Array:
        return self.id_room[: len(self)]

    def coming(self, count: int) -> Array:
        """The ids that so many new tracks will get."""
        return np.arange(self.next_id, self.next_id + count, dtype=np.int64)

    def append(self, records: Array, ids: Array, next_id: int | None = None) -> Array:
        """With the `coming` ids, which it gives back, or with saved ones and their `next_id`."""
        first, end = len(self), len(self) + len(ids)
        self._make_room(end)
        self.room[first:end] = records
        self.id_room[first:end] = ids
        self.counts[:2] = end, self.next_id + len(ids) if next_id is None else next_id
        return ids

    def remove(self, rows: Array) -> None:
        staying = np.delete(np.arange(len(self)), rows)
        count = len(staying)
        self.room[:count] = self.room.take(staying)
        self.id_room[:count] = self.id_room.take(staying)
        self.counts[0] = count
        self._make_room(count)

    def suits(self, count: int) -> bool:
        """Whether the room does for so many tracks. It moves seldom, but follows them both ways."""
        return count <= len(self.room) <= 4 * count + 64

    def _make_room(self, count: int) -> None:
        if not self.suits(count):
            capacity = count + count // 2 + 16
            room, id_room = self.layout.blank(capacity), np.zeros(capacity, np.int64)
            room[: len(self)] = self.records
            id_room[: len(self)] = self.ids
            self._move_to(room, id_room)

    def _move_to(self, room: Array, id_room: Array) -> None:
        self.room, self.id_room = room, id_room
        self.mean_room = self.layout.field(room, "mean")[:, 0]
        self.bound = {}
        self.counts[2] = len(room).bit_length()

    def copies(self, rows: Array | None) -> Array:
        return self.records.copy() if rows is None else self.room.take(rows)

    def put_back(self, rows: Array | None, records: Array) -> None:
        if rows is None:
            self.records[...] = records
        else:
            self.room.put(rows, records)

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


def _as_vector(ids: Any) -> Array:
    if isinstance(ids, set | frozenset):
        raise ModelError("ids must be in the order of the call's rows, and a set has no order")
    vector = np.atleast_1d(list(ids) if np.iterable(ids) else ids)
    if vector.ndim != 1:
        raise ModelError(f"ids must be one id or a list of them; got shape {vector.shape}")
    return vector
