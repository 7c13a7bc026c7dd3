"""Copies of a function and of all that it reaches, for a recording to run on.

A twin of a function has other globals, with stand-ins and the twins of its helpers. So no other
code sees a stand-in, and what the function stores on any path goes into twins alone.
"""

from __future__ import annotations

import builtins
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy, deepcopy
from enum import IntEnum
from functools import cached_property, partial
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .arrays import with_room
from .bytecode import names_in
from .changes import Changes, slots_of
from .kinds import (
    ModuleTwin,
    can_be_copied,
    empty_class,
    is_inert,
    is_users,
    native_base,
    own_members,
)
from .purity import MOST_BYTES, is_pure
from .refusals import is_library
from .stand_ins import STAND_INS, STAND_INS_WITH_ROOM
from .walk import is_special

_MOST_TWINS = 2000
"""Of objects, and of the items in one. A function can lead to all of a program's memory."""
_READERS = (getattr, hasattr, setattr, vars, callable, copy, deepcopy)
"""These are not pure, but they reach nothing but twins."""


class Room(IntEnum):
    """Which arrays of floats can hold recording numbers. Those that cannot suit more code."""

    NONE = 0
    NEW_ARRAYS = 1
    ALL_ARRAYS = 2


class Hooks(NamedTuple):
    call_helper: Callable[..., Any]
    """Makes each call of a function of the user's that may branch."""
    call_foreign: Callable[..., Any]
    """Makes each call of a library's function that may have effects."""
    share: Callable[[str, Any], None]
    """Hears the name and the value of what has no twin, before the function can use it."""


class Twins:
    def __init__(self, room: Room, attributes: frozenset[str] | None, hooks: Hooks) -> None:
        """Only these `attributes` are copied, if it is known that the code names no other."""
        self.changes = Changes()
        self.may_catch = False
        """Some of the code handles exceptions."""
        self._room = room
        self._stand_ins = STAND_INS_WITH_ROOM if room else STAND_INS
        self._attributes = attributes
        self._hooks = hooks
        self._twins: dict[int, tuple[Any, Any]] = {}
        """By the id of the original, which is kept alive beside its twin."""

    def of(self, value: Any, name: str = "") -> Any:
        """The twin of a value that the code knows by this name."""
        if id(value) in self._stand_ins:
            return self._stand_ins[id(value)]
        if id(value) in self._twins:
            return self._twins[id(value)][1]
        if is_pure(value) or any(value is reader for reader in _READERS):
            return value
        if len(self._twins) > _MOST_TWINS:
            return self._shared(value, name)
        return self._kept(value, self._new(value, name))

    def _new(self, value: Any, name: str) -> Any:
        kind = type(value)
        if kind in (np.ndarray, np.matrix) and not value.dtype.hasobject:
            return self._array(value, name)
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self._function(value)
        if isinstance(value, ModuleType):
            return ModuleTwin(self._globals(vars(value)), partial(self._member, value))
        if is_inert(value):
            return value
        if isinstance(value, type):
            return self._class(value, name)
        if can_be_copied(kind):
            return self._instance(value, name)
        return self._wrapper(value, name)

    def _kept(self, value: Any, twin: Any) -> Any:
        """A twin is kept before it is filled, since what it holds may lead back to it."""
        self._twins[id(value)] = value, twin
        return twin

    def _shared(self, value: Any, name: str) -> Any:
        self._hooks.share(name or type(value).__name__, value)
        return value

    def _array(self, array: np.ndarray, name: str) -> Any:
        if array.nbytes > MOST_BYTES:
            view = array.view()
            view.flags.writeable = False
            return view
        twin = array.copy("K")
        if self._room is Room.ALL_ARRAYS:
            twin = with_room(twin)
        self.changes.watch(twin, array, name)
        return twin

    def _wrapper(self, value: Any, name: str) -> Any:
        kind = type(value)
        if kind is MethodType:
            return MethodType(self.of(value.__func__, name), self.of(value.__self__, name))
        if kind is partial:
            keywords = self.of(value.keywords, name)
            return partial(self.of(value.func, name), *self.of(value.args, name), **keywords)
        if kind in (staticmethod, classmethod):
            return kind(self.of(value.__func__, name))
        if kind is property:
            return property(*self.of((value.fget, value.fset, value.fdel), name))
        if kind is cached_property:
            cached = cached_property(self.of(value.func, name))
            cached.attrname = value.attrname
            return cached
        if kind is BuiltinFunctionType and not isinstance(value.__self__, ModuleType | None):
            owner = self.of(value.__self__, name)  # as for F.dot
            if owner is not value.__self__:
                return getattr(owner, value.__name__)
        if kind in (FunctionType, BuiltinFunctionType) or hasattr(value, "cache_info"):
            call = partial(self._hooks.call_foreign, value)
            if kind is BuiltinFunctionType:
                return call
            return lambda *given, **options: call(*given, **options)  # it can be a method
        return self._shared(value, name)

    def _globals(self, original: dict[str, Any]) -> dict[str, Any]:
        """Those of one module, which its functions share. They are filled as they are needed."""
        if id(original) not in self._twins:
            names = {key: original.get(key) for key in ("__name__", "__package__")}
            names["__builtins__"] = vars(builtins) | {"__import__": self._imported}
            self.changes.watch(self._kept(original, names), original, "")
        twin: dict[str, Any] = self._twins[id(original)][1]
        return twin

    def _member(self, module: ModuleType, name: str) -> None:
        self.changes.add(self._globals(vars(module)), name, self.of(getattr(module, name), name))

    def _imported(self, name: str, *others: Any) -> Any:
        is_harmless = name.partition(".")[0] in ("math", "numpy", "sqrtkf")
        load = __import__ if is_harmless else partial(self._hooks.call_foreign, __import__)
        return self.of(load(name, *others))

    def _function(self, function: FunctionType) -> Any:
        names = names_in(function.__code__)
        self.may_catch |= names.may_catch
        cells = function.__closure__ or ()
        new_cells = [cell for cell in cells if id(cell) not in self._twins]
        for cell in new_cells:
            self._kept(cell, CellType())
        scope = self._globals(function.__globals__)
        twin = inner = FunctionType(function.__code__, scope, closure=tuple(map(self.of, cells)))
        if names.may_branch:
            twin = _through(self._hooks.call_helper, inner)
        self._kept(function, twin)

        inner.__defaults__ = self.of(function.__defaults__)
        inner.__kwdefaults__ = self.of(function.__kwdefaults__)
        vars(twin).update(self._members(vars(function).items()))
        self.changes.watch(twin, function, function.__name__)
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            if any(cell is new for new in new_cells):
                with suppress(ValueError):  # a variable that is not yet bound
                    self.of(cell).cell_contents = self.of(cell.cell_contents, name)
                self.changes.watch(self.of(cell), cell, name)
        for name in sorted(names.globals - scope.keys()):
            for source in (function.__globals__, vars(builtins)):
                if name in source:
                    self.changes.add(scope, name, self.of(source[name], name))
                    break
        return twin

    def _members(self, items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
        return {
            name: self.of(value, name) if self._may_be_used(name, value) else value
            for name, value in items
        }

    def _may_be_used(self, name: str, value: Any) -> bool:
        if is_special(name):
            is_method = isinstance(value, FunctionType | staticmethod | classmethod)
            return is_method and not name.startswith("__annotate")
        is_field = type(value).__name__ == "_tuplegetter"  # of a named tuple
        return not is_field and (self._attributes is None or name in self._attributes)

    def _class(self, kind: type, name: str) -> Any:
        if not can_be_copied(kind):
            return self._shared(kind, name)
        if not is_users(kind):
            return kind
        bases = self.of(kind.__bases__, name)
        if id(kind) in self._twins:  # a base has led here
            return self.of(kind)
        twin = self._kept(kind, empty_class(kind, bases))
        for key, member in self._members(own_members(kind)).items():
            setattr(twin, key, member)
        self.changes.watch(twin, kind, name)
        return twin

    def _instance(self, value: Any, name: str) -> Any:
        is_container = isinstance(value, tuple | list | dict | set | deque)
        if is_container and len(value) > _MOST_TWINS:
            return self._shared(value, name)
        kind = self.of(type(value), name)
        if id(value) in self._twins:  # its class has led here
            return self.of(value)
        twin = self._kept(value, self._with_items(kind, value, name))
        if kind.__dictoffset__:
            vars(twin).update(self._members(vars(value).items()))
        for key, member in self._members(slots_of(value).items()).items():
            object.__setattr__(twin, key, member)
        self.changes.watch(twin, value, name)
        return twin

    def _with_items(self, kind: Any, value: Any, name: str) -> Any:
        """An instance that is made without a call of the user's code."""
        if isinstance(value, tuple):
            return tuple.__new__(kind, [self.of(item, name) for item in value])
        base = native_base(kind)
        twin = self._kept(value, base.__new__(kind))
        if isinstance(value, dict):
            for key, item in dict.items(value):
                base.__setitem__(twin, self.of(key, name), self.of(item, name))
        elif isinstance(value, list | set | deque):
            limit = [value.maxlen] if isinstance(value, deque) else []
            base.__init__(twin, [self.of(item, name) for item in value], *limit)
        return twin


def _through(call: Callable[..., Any], function: FunctionType) -> Any:
    return lambda *given, **options: call(function, *given, **options)
