"""What a snapshot knows beforehand: things that never change, and classes that hide nothing."""

from __future__ import annotations

import math
from collections import deque
from enum import Enum
from functools import cache, reduce
from types import BuiltinFunctionType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

ABSENT = object()
"""The value of a name that is not there."""
MOST_BYTES = 1 << 16
"""A larger array takes too long to compare or to copy."""
PURE_MODULES = (math, np, np.linalg)
"""Their functions depend on their arguments alone, but for those of `_OUTSIDE_WORLD`."""
_OUTSIDE_WORLD = ("load", "save", "fromfile", "fromregex", "genfromtxt", "memmap", "datetime64")
"""How the names begin of NumPy's functions that reach files or the clock."""

_CONSTANT_TYPES = {
    int, float, complex, bool, str, bytes, range, slice, type(None), type(...),
    *(np.dtype(code).type for code in np.typecodes["AllInteger"] + np.typecodes["AllFloat"] + "?"),
}  # fmt: skip
_PURE_OBJECTS = (
    abs, all, any, bool, dict, divmod, enumerate, float, int, isinstance, len, list, map, max,
    min, pow, range, reversed, round, slice, sorted, sum, super, tuple, zip, np.r_, np.c_,
    np.s_, ABSENT, filter, iter, next, object, str, type, hash, NotImplemented, tuple.__new__,
    reduce,
)  # fmt: skip
_PURE_IDS = {id(each) for each in _PURE_OBJECTS}
"""By identity, since a user's value may have no hash, or an equality of its own."""
_FUNCTION_TYPES = (type, FunctionType, BuiltinFunctionType, np.ufunc, type(np.dot))
"""The types of what can be called in the pure modules."""

_SIMPLE_CLASSES = (object, tuple, list, dict, deque, SimpleNamespace)
HEAP_TYPE = 1 << 9
"""Py_TPFLAGS_HEAPTYPE: the class was made at run time, as all are that are written in Python."""
_IMMUTABLE_TYPE = 1 << 8
"""Py_TPFLAGS_IMMUTABLETYPE, which tells the classes of extensions from those."""


def is_pure(value: Any) -> bool:
    """Whether it never changes and, if it is a function, depends on its arguments alone."""
    if type(value) in _CONSTANT_TYPES or id(value) in _PURE_IDS or isinstance(value, np.dtype):
        return True
    if isinstance(value, type) and issubclass(value, Exception):
        return True
    kind = value if isinstance(value, type) else type(value)
    if issubclass(kind, Enum):
        return _is_plain_enum(kind)
    if not isinstance(value, _FUNCTION_TYPES):
        return False
    if isinstance(value, FunctionType) and value.__module__ == "sqrtkf.so3":
        return True
    name = getattr(value, "__name__", "")
    is_listed = any(vars(module).get(name) is value for module in PURE_MODULES)
    return is_listed and not name.startswith(_OUTSIDE_WORLD)


def _is_plain_enum(kind: type[Enum]) -> bool:
    """Whether it is a set of named constants, with no method or other attribute of the user's."""
    own = [
        base for base in kind.__mro__ if _is_written_in_python(base) and base.__module__ != "enum"
    ]
    for holder in (*own, *kind):
        for name, value in vars(holder).items():
            is_method = isinstance(value, FunctionType) and value.__module__ != "enum"
            if is_method or not (name.endswith("_") or name in kind.__members__):
                return False
    return all(is_pure(member.value) for member in kind)


def is_plain_class(kind: type) -> bool:
    """Whether all its behaviour is written in Python, or is that of a simple container."""
    return all(base in _SIMPLE_CLASSES or _is_written_in_python(base) for base in kind.__mro__)


def _is_written_in_python(kind: type) -> bool:
    return kind.__flags__ & (HEAP_TYPE | _IMMUTABLE_TYPE) == HEAP_TYPE


@cache
def names_of_module(module: ModuleType) -> frozenset[str]:
    """All that a pure module offers, with the submodules that NumPy loads on first use."""
    return frozenset(dir(module))
