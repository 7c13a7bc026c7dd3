"""Puts plain numbers where a function has stored recorded ones, in objects that have no twin."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, MutableSequence, Sequence
from functools import partial
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .arrays import Nodes
from .changes import slots_of
from .graph import Node

_MOST_SEARCHED = 20_000
"""A function's objects can lead to all of a program's memory."""

Place = tuple[Any, Callable[[Any], None]]
"""A value, and a function that puts another in its stead."""


def replace_leftovers(roots: Iterable[Any], values: Sequence[Any]) -> None:
    """Search outward from the `roots`. `values` has the number for each node's place."""
    waiting = deque(roots)
    seen: set[int] = set()
    while waiting and len(seen) < _MOST_SEARCHED:
        holder = waiting.popleft()
        if id(holder) not in seen:
            seen.add(id(holder))
            waiting += _replace_in(holder, values)


def _replace_in(holder: Any, values: Sequence[Any]) -> list[Any]:
    """Replace the nodes in one object. Gives what it holds, to be searched next."""
    held: list[Any] = []
    for value, put in list(_places_in(holder)):
        plain = _plain(value, values)
        if plain is not value:
            put(plain)
        if isinstance(plain, tuple):
            held += plain
        elif not isinstance(plain, float | int | str | ModuleType | FunctionType):
            held.append(plain)
    return held


def _places_in(holder: Any) -> Iterator[Place]:
    if isinstance(holder, dict):
        for key, value in holder.items():
            yield value, partial(holder.__setitem__, key)
    elif isinstance(holder, MutableSequence):
        for index, value in enumerate(holder):
            if type(value) is not float:  # of which a list may have millions
                yield value, partial(holder.__setitem__, index)
    elif isinstance(holder, type):
        for name, value in vars(holder).items():
            yield value, partial(setattr, holder, name)
    elif isinstance(holder, CellType) and holder != CellType():  # one that is not empty
        yield holder.cell_contents, partial(setattr, holder, "cell_contents")
    else:
        if isinstance(holder, FunctionType):
            yield from _places_in(holder.__globals__)
            for cell in holder.__closure__ or ():
                yield from _places_in(cell)
        if type(holder).__dictoffset__:  # it has a __dict__
            yield from _places_in(vars(holder))
        for name, value in slots_of(holder).items():
            yield value, partial(object.__setattr__, holder, name)


def _plain(value: Any, values: Sequence[Any]) -> Any:
    """The value itself, unless it is recorded or is an array or a tuple of such numbers."""
    if type(value) is Node:
        return np.float64(values[value.place])
    if isinstance(value, np.ndarray) and value.dtype == object:
        if type(value) is Nodes or Node in map(type, value.flat):
            entries = [_plain(entry, values) for entry in value.flat]
            return np.array(entries).reshape(value.shape)
    elif isinstance(value, tuple):  # of any class, such as a named tuple's
        entries = [_plain(entry, values) for entry in value]
        if any(new is not old for new, old in zip(entries, value, strict=True)):
            return tuple.__new__(type(value), entries)
    return value
