"""All that a function can read besides its arguments, as it stands at one moment.

A function counts as unchanged only if it is made wholly of things that are known here, and none
of them has changed. Whatever is not known, such as `getattr`, a clock or a compiled extension,
makes the snapshot partial, and a partial snapshot never holds.
"""

from __future__ import annotations

import builtins
import dis
import math
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache, partial
from operator import is_
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np

_MOST_OBJECTS = 400
_MOST_BYTES = 1 << 16
"""Beyond these sizes, comparing takes about as long as recording again."""
_ABSENT = object()
_IS_PYTHON_CLASS = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_IS_IMMUTABLE_CLASS = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which classes of extensions have

_CONSTANT_TYPES = {
    int, float, complex, bool, str, bytes, range, slice, type(None), type(...),
    *(np.dtype(code).type for code in np.typecodes["AllInteger"] + np.typecodes["AllFloat"] + "?"),
}  # fmt: skip
_PURE_OBJECTS = {
    id(each)
    for each in (
        abs, all, any, bool, dict, divmod, enumerate, float, int, isinstance, len, list, map, max,
        min, pow, range, reversed, round, slice, sorted, sum, super, tuple, zip, np.r_, np.c_,
        np.s_, _ABSENT,
    )
}  # fmt: skip
_PURE_MODULES = (math, np, np.linalg)
_OUTSIDE_WORLD = ("load", "save", "fromfile", "fromregex", "genfromtxt", "memmap", "datetime64")
"""How the names begin of NumPy's functions that reach files or the clock."""
_NEVER_IMPLIED = {
    "__init__", "__new__", "__post_init__", "__repr__", "__str__", "__hash__", "__setattr__",
    "__delattr__", "__getstate__", "__setstate__", "__getnewargs__", "__replace__",
    "__annotate_func__", "__init_subclass__", "__eq__",
}  # fmt: skip
"""Special methods that arithmetic on an instance does not call. A comparison names `__eq__`."""


class _Names(NamedTuple):
    globals: frozenset[str]
    attributes: frozenset[str]
    is_opaque: bool
    """It can reach things without naming them here."""


@lru_cache(256)
def _names_in(code: CodeType) -> _Names:
    """Of this code and the code nested in it."""
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    own_globals, attributes = set(), set()
    is_opaque = any(each.is_opaque for each in inner)
    for instruction in dis.get_instructions(code):
        if instruction.opname.endswith(("_GLOBAL", "_NAME")):
            own_globals.add(instruction.argval)
        elif instruction.opcode in dis.hasname:
            attributes.add(instruction.argval)
        elif instruction.opname in ("COMPARE_OP", "CONTAINS_OP"):
            attributes.add("__eq__")
        is_opaque |= instruction.opname in ("IMPORT_NAME", "MATCH_CLASS")
    return _Names(
        globals=frozenset(own_globals).union(*(each.globals for each in inner)),
        attributes=frozenset(attributes).union(*(each.attributes for each in inner)),
        is_opaque=is_opaque or not attributes.isdisjoint(("format", "format_map")),
    )


@cache
def _public_names(module: ModuleType) -> frozenset[str]:
    """With the submodules that NumPy loads on first use."""
    return frozenset(dir(module))


def _is_pure(value: Any) -> bool:
    """Whether it never changes and, if it is a function, depends on its arguments alone."""
    if type(value) in _CONSTANT_TYPES or id(value) in _PURE_OBJECTS or isinstance(value, np.dtype):
        return True
    if isinstance(value, type) and issubclass(value, Exception):
        return True
    if not isinstance(value, type | FunctionType | BuiltinFunctionType | np.ufunc | type(np.dot)):
        return False
    name = getattr(value, "__name__", "")
    is_listed = any(vars(module).get(name) is value for module in _PURE_MODULES)
    return is_listed and not name.startswith(_OUTSIDE_WORLD)


def _is_plain_class(kind: type) -> bool:
    """Whether all its behaviour is written in Python, or is that of a simple container."""
    simple = (object, tuple, list, dict, SimpleNamespace)
    flags = _IS_PYTHON_CLASS | _IS_IMMUTABLE_CLASS
    return all(
        base in simple or base.__flags__ & flags == _IS_PYTHON_CLASS for base in kind.__mro__
    )


class Snapshot:
    def __init__(self, *functions: Any) -> None:
        self._attributes: frozenset[str] = frozenset()
        """The names that the code reached so far may look up, on any object."""
        looked_up = None
        while looked_up != self._attributes:  # a method that is reached may name further ones
            looked_up = self._attributes
            self._take(functions)
        # Special attributes, such as `__dict__`, lead round what has been followed.
        special = {name for name in self._attributes if name.startswith("__") and name[-2:] == "__"}
        self.is_whole &= special <= {"__eq__", "__init__"}

    def _take(self, functions: Iterable[Any]) -> None:
        self.is_whole = True
        self.reached: dict[int, Any] = {}
        self._entries: list[tuple[Mapping[Any, Any], Any, Any]] = []
        self._fields: list[tuple[Any, str, Any]] = []
        self._members: list[tuple[Any, tuple[Any, ...]]] = []
        self._arrays: list[tuple[np.ndarray, bytes, tuple[int, ...]]] = []
        self._waiting = list(functions)
        while self._waiting:
            value = self._waiting.pop()
            if id(value) in self.reached or _is_pure(value):
                continue
            if len(self.reached) > _MOST_OBJECTS:
                self.is_whole = False
                return
            self.reached[id(value)] = value
            is_known = self._visit(value)
            self.is_whole &= is_known

    def holds(self) -> bool:
        """Whether the functions are sure to do what they did. A live filter asks in every call."""
        for mapping, key, value in self._entries:
            if mapping.get(key, _ABSENT) is not value:
                return False
        for array, content, shape in self._arrays:
            if array.tobytes() != content or array.shape != shape:
                return False
        for owner, name, value in self._fields:
            if getattr(owner, name, _ABSENT) is not value:
                return False
        for container, members in self._members:
            if len(container) != len(members):
                return False
            if members and not all(map(is_, container, members)):
                return False
        return self.is_whole

    def _keep_entries(self, mapping: Mapping[Any, Any], keys: Iterable[Any]) -> None:
        for key in keys:
            value = mapping.get(key, _ABSENT)
            self._entries.append((mapping, key, value))
            self._waiting.append(value)

    def _keep_field(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name, _ABSENT)
        self._fields.append((owner, name, value))
        return value

    def _keep_members(self, container: Any) -> tuple[Any, ...]:
        members = tuple(container)
        self._members.append((container, members))
        return members

    def _keep_namespace(self, namespace: Mapping[str, Any], implied: Iterable[str] = ()) -> None:
        """The attributes that may be read, and the list of names, since a new one could be too."""
        if self._attributes or implied:
            self._keep_members(namespace)
            self._keep_entries(namespace, namespace.keys() & {*self._attributes, *implied})

    def _visit(self, value: Any) -> bool:
        """Keep what can change in it, and queue what it leads to. Gives whether it is known."""
        kind = type(value)
        if kind in (np.ndarray, np.matrix):
            return self._visit_array(value)
        if kind is FunctionType:
            return self._visit_function(value)
        if kind is ModuleType:
            return self._visit_module(value)
        if isinstance(value, type):
            return self._visit_class(value, is_called=True)
        if kind is BuiltinFunctionType:  # such as F.dot
            self._waiting.append(value.__self__)
            return isinstance(value.__self__, np.ndarray)
        if (parts := _WRAPPERS.get(kind)) is not None:
            self._waiting += [getattr(value, name) for name in parts]
            return True
        return _is_plain_class(kind) and self._visit_instance(value)

    def _visit_array(self, array: np.ndarray) -> bool:
        if array.dtype.hasobject or array.nbytes > _MOST_BYTES:
            return False
        self._arrays.append((array, array.tobytes(), array.shape))
        if "base" in self._attributes:
            self._waiting.append(array.base)
        return True

    def _visit_function(self, function: FunctionType) -> bool:
        names = _names_in(self._keep_field(function, "__code__"))
        self._attributes |= names.attributes
        self._keep_entries(function.__globals__, names.globals)
        self._waiting += [
            getattr(builtins, name, _ABSENT) for name in names.globals - function.__globals__.keys()
        ]
        for name in ("__defaults__", "__kwdefaults__"):
            if getattr(function, name):
                self._waiting.append(self._keep_field(function, name))
        self._keep_namespace(vars(function))
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            try:
                if name != "__class__":  # for super(), whose class is followed from the instance
                    self._waiting.append(self._keep_field(cell, "cell_contents"))
            except ValueError:  # a variable that is not yet bound
                return False
        return not names.is_opaque

    def _visit_module(self, module: ModuleType) -> bool:
        if module in _PURE_MODULES:
            names = self._attributes & _public_names(module)
            self._waiting += [vars(module).get(name) for name in names]
            return names <= vars(module).keys()
        self._keep_entries(vars(module), self._attributes)
        return "__getattr__" not in vars(module)

    def _visit_class(self, kind: type, is_called: bool) -> bool:
        if not _is_plain_class(kind):
            return False
        left_out = {"__eq__", "__repr__"} if is_called else _NEVER_IMPLIED
        for base in kind.__mro__:
            if base.__flags__ & _IS_PYTHON_CLASS:
                self._keep_namespace(vars(base), _special_methods(base) - left_out)
        if is_called and type(kind) is not type:  # a metaclass can give a call any meaning
            self._waiting.append(type(kind))
        return True

    def _visit_instance(self, value: Any) -> bool:
        kind = type(value)
        if isinstance(value, tuple | list | dict):
            if len(value) > _MOST_OBJECTS:
                return False
            self._waiting += value if isinstance(value, tuple) else self._keep_members(value)
            if isinstance(value, dict):
                self._keep_entries(value, value.keys())
        if kind in (tuple, list, dict):
            return True
        if kind.__dictoffset__:
            self._keep_namespace(self._keep_field(value, "__dict__"))
        for name in self._attributes:
            if type(getattr(kind, name, None)) is MemberDescriptorType:  # a slot
                self._waiting.append(self._keep_field(value, name))
        return self._visit_class(kind, is_called=False)


class _Tuple(NamedTuple):
    field: int


_WRAPPERS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    MemberDescriptorType: (),
    type(_Tuple.field): (),
}
"""Types that cannot change, with the attributes that hold all that they do."""


def _special_methods(kind: type) -> set[str]:
    """Those that an operator or a call may reach without naming them."""
    return {
        name
        for name, member in vars(kind).items()
        if name.startswith("__") and name.endswith("__") and hasattr(member, "__get__")
    } - {"__dict__", "__weakref__"}
