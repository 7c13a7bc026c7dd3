"""Tells what a function has stored in the twins of the user's objects."""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from types import CellType, MemberDescriptorType
from typing import Any, NamedTuple

import numpy as np

from .purity import ABSENT


class Change(NamedTuple):
    owner: int
    """The id of the user's own object."""
    name: str
    """The attribute or global that was assigned, or else the name of the container."""


class _Watched(NamedTuple):
    twin: Any
    original: Any
    name: str
    contents: dict[Any, Any]


class Changes:
    def __init__(self) -> None:
        self._watched: dict[int, _Watched] = {}

    def watch(self, twin: Any, original: Any, name: str) -> None:
        self._watched[id(twin)] = _Watched(twin, original, name, _contents(twin))

    def add(self, names: dict[str, Any], name: str, value: Any) -> None:
        """Put a value among watched globals, as if it had been there from the start."""
        names[name] = self._watched[id(names)].contents[name] = value

    def is_watched(self, value: Any) -> bool:
        return id(value) in self._watched

    def found(self) -> set[Change]:
        changes = set()
        for twin, original, name, before in self._watched.values():
            now = _contents(twin)
            for key in now.keys() | before.keys():
                if not _is_same(now.get(key, ABSENT), before.get(key, ABSENT)):
                    changes.add(Change(id(original), key if isinstance(key, str) else name))
        return changes

    def has_other_view(self, change: Change) -> bool:
        """Whether it is to an array that shares its memory with another, as their twins do not."""
        originals = [each.original for each in self._watched.values()]
        arrays = {id(each): each for each in originals if isinstance(each, np.ndarray)}
        changed = arrays.pop(change.owner, None)
        return changed is not None and any(np.may_share_memory(changed, a) for a in arrays.values())


def slots_of(holder: Any) -> dict[str, Any]:
    """The slots that have a value."""
    slots = {}
    for base in type(holder).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if type(slot) is MemberDescriptorType:
                    with suppress(AttributeError):
                        slots[name] = slot.__get__(holder)
    return slots


def _contents(holder: Any) -> dict[Any, Any]:
    if isinstance(holder, np.ndarray):
        return dict(enumerate(holder.flat)) if holder.dtype == object else {0: holder.tobytes()}
    if isinstance(holder, CellType):
        return {} if holder == CellType() else {0: holder.cell_contents}
    contents: dict[Any, Any] = slots_of(holder)
    if isinstance(holder, dict):
        contents.update(dict.items(holder))
    elif isinstance(holder, list | deque | set):
        contents.update(enumerate(holder))
    if type(holder).__dictoffset__:  # it has a __dict__
        contents.update(vars(holder))
    for cache in ("__slotnames__", "__warningregistry__"):  # which `copy` and `warn` leave
        contents.pop(cache, None)
    return contents


def _is_same(a: Any, b: Any) -> bool:
    is_plain = isinstance(a, float | int | bytes) and isinstance(b, float | int | bytes)
    return a is b or (is_plain and bool(a == b))
