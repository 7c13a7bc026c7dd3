"""Watches what a function can see besides its arguments, so that a recording is never stale."""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterator
from functools import partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MOST_WATCHED = 200
_LARGEST_ARRAY = 1 << 16
_FIXED = (int, float, complex, str, bytes, type(None), range, slice, np.generic, np.ufunc, np.dtype)
_ABSENT = object()


class _Unwatchable(Exception):
    pass


class Captures:
    """Globals, closures, defaults and attributes, as far as they can be followed."""

    def __init__(self, *functions: Any) -> None:
        self._objects: list[tuple[Callable[[], Any], Any]] = []
        self._contents: list[tuple[Callable[[], Any], Any]] = []
        self._visited: set[int] = set()
        self._names: frozenset[str] = frozenset()
        """All those in the code that is reached: the attributes that it may read."""
        try:
            names = None
            while names != self._names:
                names, self._objects, self._contents, self._visited = self._names, [], [], set()
                for function in functions:
                    self._visit(function)
        except (_Unwatchable, ValueError, RecursionError):
            self._objects = [(object, None)]  # always another one

    def are_unchanged(self) -> bool:
        """In plain loops, since a live filter asks this in every call."""
        for read, value in self._objects:
            if read() is not value:
                return False
        for read, value in self._contents:  # noqa: SIM110
            if read() != value:
                return False
        return True

    def _watch(self, read: Callable[[], Any]) -> None:
        if len(self._objects) > _MOST_WATCHED:
            raise _Unwatchable
        self._objects.append((read, value := read()))
        self._visit(value)

    def _visit(self, value: Any) -> None:
        if isinstance(value, _FIXED) or value is _ABSENT or id(value) in self._visited:
            return
        self._visited.add(id(value))
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if type(value) is np.ndarray and value.dtype != object and value.nbytes < _LARGEST_ARRAY:
            self._contents.append((value.tobytes, value.tobytes()))
        elif isinstance(value, MethodType):
            self._visit(value.__func__)
            self._visit(value.__self__)
        elif str(home).partition(".")[0] in ("numpy", "math") and (
            callable(value) or isinstance(value, ModuleType)
        ):
            if "random" in self._names:
                raise _Unwatchable
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif type(value) in (tuple, list, dict):
            self._visit_items(value)
        elif type(value) is partial:
            for part in (value.func, value.args, value.keywords):
                self._visit(part)
        elif (
            isinstance(value, BuiltinFunctionType | type)
            and vars(builtins).get(value.__name__) is value
        ):
            return
        elif (
            hasattr(value, "__dict__") and not callable(value) and not hasattr(value, "__getitem__")
        ):
            # A property or a method gives a new object each time, which counts as a change.
            for name in self._names:
                if hasattr(value, name):
                    self._watch(partial(getattr, value, name, _ABSENT))
        else:
            raise _Unwatchable

    def _visit_function(self, function: FunctionType) -> None:
        names = frozenset(_names_in(function.__code__))
        self._names |= names
        for name in names & function.__globals__.keys():
            self._watch(partial(function.__globals__.get, name, _ABSENT))
        for cell in function.__closure__ or ():
            self._watch(partial(getattr, cell, "cell_contents"))
        self._visit(function.__defaults__)
        self._visit(function.__kwdefaults__)

    def _visit_items(self, items: Any) -> None:
        if type(items) is not tuple:
            self._contents.append((items.__len__, len(items)))
        for key in items if type(items) is dict else range(len(items)):
            self._watch(partial(_item, items, key))


def _item(items: Any, key: Any) -> Any:
    try:
        return items[key]
    except LookupError:
        return _ABSENT


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
