"""Copies of a function and of all that it reaches, for a recording to run on.

A twin of a function has other globals, with stand-ins and the twins of its helpers. So no other
code sees a stand-in, and what the function stores on any path goes into twins alone.
"""

from __future__ import annotations

import builtins
from abc import ABCMeta
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import Enum, IntEnum
from functools import cached_property, partial
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from .arrays import with_room
from .bytecode import names_in
from .changes import Changes, slots_of
from .purity import HEAP_TYPE, MOST_BYTES, is_plain_class, is_pure
from .refusals import is_library
from .stand_ins import STAND_INS, STAND_INS_WITH_ROOM

_MOST_TWINS = 2000
"""Of objects, and of the items in one. A function can lead to all of a program's memory."""
_READERS = (getattr, hasattr, setattr, vars, callable)
"""A snapshot cannot follow these, but they reach nothing but twins."""


class Room(IntEnum):
    """Which arrays of floats can hold recording numbers. Those that cannot suit more code."""

    NONE = 0
    NEW_ARRAYS = 1
    ALL_ARRAYS = 2


class Twins:
    def __init__(
        self,
        room: Room,
        attributes: frozenset[str] | None,
        call_helper: Callable[..., Any],
        call_foreign: Callable[..., Any],
    ) -> None:
        """Only these `attributes` are copied, if it is known that the code names no other.

        Calls go through `call_helper` for the user's functions that may branch, and through
        `call_foreign` for a library's that may have effects.
        """
        self.changes = Changes()
        self.foreign: str | None = None
        """The name of something that has no twin, and that the function could change."""
        self.may_catch = False
        """Some of the code handles exceptions."""
        self._room = room
        self._stand_ins = STAND_INS_WITH_ROOM if room else STAND_INS
        self._attributes = attributes
        self._call_helper = call_helper
        self._call_foreign = call_foreign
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
            return _Module(self, value, self._globals(vars(value)))
        if isinstance(value, type):
            return self._class(value, name)
        if isinstance(value, Enum | frozenset) or kind is object:
            return value
        if kind in (tuple, list, dict, set, deque) or _is_copied(kind):
            return self._instance(value, name)
        return self._wrapper(value, name)

    def _kept(self, value: Any, twin: Any) -> Any:
        """A twin is kept before it is filled, since what it holds may lead back to it."""
        self._twins[id(value)] = value, twin
        return twin

    def _shared(self, value: Any, name: str) -> Any:
        if self._attributes is None:  # or else the code is known not to reach it
            self.foreign = self.foreign or name or type(value).__name__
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
            return property(self.of(value.func, name))
        if kind is BuiltinFunctionType and not isinstance(value.__self__, ModuleType | None):
            owner = self.of(value.__self__, name)  # as for F.dot
            if owner is not value.__self__:
                return getattr(owner, value.__name__)
        if kind in (FunctionType, BuiltinFunctionType) or hasattr(value, "cache_info"):
            call = partial(self._call_foreign, value)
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

    def _imported(self, name: str, *others: Any) -> Any:
        is_harmless = name.partition(".")[0] in ("math", "numpy", "sqrtkf")
        load = __import__ if is_harmless else partial(self._call_foreign, __import__)
        return self.of(load(name, *others))

    def _function(self, function: FunctionType) -> Any:
        names = names_in(function.__code__)
        self.may_catch |= names.may_catch
        cells = function.__closure__ or ()
        new_cells = [cell for cell in cells if id(cell) not in self._twins]
        for cell in new_cells:
            self._kept(cell, CellType())
        scope = self._globals(function.__globals__)
        twin = copy = FunctionType(function.__code__, scope, closure=tuple(map(self.of, cells)))
        if names.may_branch:
            twin = _through(self._call_helper, copy)
        self._kept(function, twin)

        copy.__defaults__ = self.of(function.__defaults__)
        copy.__kwdefaults__ = self.of(function.__kwdefaults__)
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
        if name.startswith("__") and name.endswith("__"):
            return isinstance(value, FunctionType | staticmethod | classmethod)
        is_field = type(value).__name__ in ("_tuplegetter", "_abc_data")
        return not is_field and (self._attributes is None or name in self._attributes)

    def _class(self, kind: type, name: str) -> Any:
        if not _is_copied(kind) or not kind.__flags__ & HEAP_TYPE:
            is_inert = issubclass(kind, Enum) or kind.__module__ in ("abc", "numbers", "typing")
            return kind if is_inert or _is_copied(kind) else self._shared(kind, name)
        bases = self.of(kind.__bases__, name)
        if id(kind) in self._twins:  # a base has led here
            return self.of(kind)
        layout = ("__slots__", "__module__", "__orig_bases__")
        body = {key: vars(kind)[key] for key in layout if key in vars(kind)}
        metaclass: Any = type(kind)
        twin = self._kept(kind, metaclass(kind.__name__, bases, body))
        for key, member in self._members(_own_members(kind)).items():
            setattr(twin, key, member)
        self.changes.watch(twin, kind, name)
        return twin

    def _instance(self, value: Any, name: str) -> Any:
        is_container = isinstance(value, tuple | list | dict | set | deque)
        if is_container and len(value) > _MOST_TWINS:
            return self._shared(value, name)
        kind = type(value)
        if kind.__flags__ & HEAP_TYPE and _is_copied(kind):
            kind = self.of(kind, name)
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
        base: Any = next(each for each in kind.__mro__ if not _is_users(each) and _has_new(each))
        twin = self._kept(value, base.__new__(kind))
        if isinstance(value, dict):
            for key, item in dict.items(value):
                base.__setitem__(twin, self.of(key, name), self.of(item, name))
        elif isinstance(value, list | set | deque):
            limit = [value.maxlen] if isinstance(value, deque) else []
            base.__init__(twin, [self.of(item, name) for item in value], *limit)
        return twin


class _Module:
    """A module whose members become twins as they are asked for."""

    __slots__ = ("__module", "__names", "__twins")

    def __init__(self, twins: Twins, module: ModuleType, names: dict[str, Any]) -> None:
        for slot, value in (("twins", twins), ("module", module), ("names", names)):
            object.__setattr__(self, f"_Module__{slot}", value)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__names:
            twin = self.__twins.of(getattr(self.__module, name), name)
            self.__twins.changes.add(self.__names, name, twin)
        return self.__names[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self.__names[name] = value


def _through(call: Callable[..., Any], function: FunctionType) -> Any:
    return lambda *given, **options: call(function, *given, **options)


def _is_users(kind: type) -> bool:
    return bool(kind.__flags__ & HEAP_TYPE) and not is_library(kind.__module__)


def _has_new(kind: type) -> bool:
    return isinstance(vars(kind).get("__new__"), BuiltinFunctionType)


def _is_copied(kind: type) -> bool:
    """Whether it is a simple container, or a class of the user's that can be made again."""
    if kind.__flags__ & HEAP_TYPE and kind.__module__ != "types" and not _is_users(kind):
        return False
    has_hook = any(_is_users(base) and "__init_subclass__" in vars(base) for base in kind.__mro__)
    return is_plain_class(kind) and type(kind) in (type, ABCMeta) and not has_hook


def _own_members(kind: type) -> list[tuple[str, Any]]:
    """All but those that Python adds in making a class. A twin must not be finalised."""
    return [
        (name, member)
        for name, member in vars(kind).items()
        if not isinstance(member, MemberDescriptorType | GetSetDescriptorType)
        and name not in ("_abc_impl", "__del__")
    ]
