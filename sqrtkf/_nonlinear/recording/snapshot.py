"""All that a function can read besides its arguments, as it stands at one moment.

A function counts as unchanged only if it is made wholly of things that are known here, and none
of them has changed. Whatever is not known, such as `getattr`, a clock or a compiled extension,
makes the snapshot incomplete, and an incomplete snapshot never holds.
"""

from __future__ import annotations

import builtins
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from operator import is_
from types import BuiltinFunctionType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .bytecode import names_in
from .purity import ABSENT, HEAP_TYPE, PURE_MODULES, is_plain_class, is_pure, names_of_module

_MOST_OBJECTS = 400
"""Beyond this, comparing takes about as long as recording again."""
_MOST_BYTES = 1 << 16
"""Likewise for one array."""

_HARMLESS_SPECIAL_NAMES = {"__eq__", "__init__"}
"""Code that names any other, such as `__dict__`, may get round what has been followed."""
_NOT_IMPLIED_BY_CLASS = {"__eq__", "__repr__"}
"""Special methods that making an instance does not call. A comparison names `__eq__`."""
_NOT_IMPLIED_BY_INSTANCE = _NOT_IMPLIED_BY_CLASS | {
    "__init__", "__new__", "__post_init__", "__str__", "__hash__", "__setattr__", "__delattr__",
    "__getstate__", "__setstate__", "__getnewargs__", "__replace__", "__annotate_func__",
    "__init_subclass__",
}  # fmt: skip
"""Those that arithmetic on an instance does not call."""


class _AnyNamedTuple(NamedTuple):
    """Python has no public name for the type of such a class's fields."""

    field: int


_WRAPPERS: dict[type, tuple[str, ...]] = {
    MethodType: ("__func__", "__self__"),
    partial: ("func", "args", "keywords"),
    property: ("fget",),
    staticmethod: ("__func__",),
    MemberDescriptorType: (),
    type(_AnyNamedTuple.field): (),
}
"""Types that cannot change, with the attributes that hold all that they do."""


class Snapshot:
    def __init__(self, *functions: Any) -> None:
        # A method that is reached may name further attributes, of objects that were passed already.
        attributes: frozenset[str] = frozenset()
        walk = _Walk(functions, attributes)
        while walk.attributes != attributes:
            attributes = walk.attributes
            walk = _Walk(functions, attributes)

        special_names = {name for name in attributes if _is_special(name)}
        self._is_complete = walk.is_complete and special_names <= _HARMLESS_SPECIAL_NAMES
        self.reached = walk.reached
        """The objects that the functions can reach, by their ids."""
        self._entries = walk.entries
        self._arrays = walk.arrays
        self._fields = walk.fields
        self._members = walk.members

    def holds(self) -> bool:
        """Whether the functions are sure to do what they did.

        A live filter asks in every call, so these are bare loops over plain tuples.
        """
        for mapping, key, value in self._entries:
            if mapping.get(key, ABSENT) is not value:
                return False
        for array, content, shape in self._arrays:
            if array.tobytes() != content or array.shape != shape:
                return False
        for owner, name, value in self._fields:
            if getattr(owner, name, ABSENT) is not value:
                return False
        for container, members in self._members:
            if len(container) != len(members):
                return False
            if members and not all(map(is_, container, members)):
                return False
        return self._is_complete


class _Walk:
    """One pass over all that some functions lead to.

    Each `_visit` method keeps what can change in an object, queues what that leads to, and gives
    whether the object is known in full. A new kind of object needs only such a method.
    """

    def __init__(self, functions: Iterable[Any], attributes: frozenset[str]) -> None:
        self.attributes = attributes
        """The names that the code reached so far may look up, on any object."""
        self.reached: dict[int, Any] = {}
        self.entries: list[tuple[Mapping[Any, Any], Any, Any]] = []
        """A mapping, a key, and its value."""
        self.arrays: list[tuple[np.ndarray, bytes, tuple[int, ...]]] = []
        """An array, its content, and its shape."""
        self.fields: list[tuple[Any, str, Any]] = []
        """An object, the name of an attribute, and its value."""
        self.members: list[tuple[Any, tuple[Any, ...]]] = []
        """A list and its items, or a mapping and its keys."""
        self._waiting = list(functions)
        self.is_complete = self._visit_all()

    def _visit_all(self) -> bool:
        all_are_known = True
        while self._waiting:
            value = self._waiting.pop()
            if id(value) in self.reached or is_pure(value):
                continue
            if len(self.reached) > _MOST_OBJECTS:
                return False
            self.reached[id(value)] = value
            all_are_known &= self._visit(value)
        return all_are_known

    def _visit(self, value: Any) -> bool:
        kind = type(value)
        if kind in (np.ndarray, np.matrix):
            return self._visit_array(value)
        if kind is FunctionType:
            return self._visit_function(value)
        if kind is ModuleType:
            return self._visit_module(value)
        if isinstance(value, type):
            return self._visit_class(value)
        if kind is BuiltinFunctionType:  # such as F.dot
            self._waiting.append(value.__self__)
            return isinstance(value.__self__, np.ndarray)
        if kind in _WRAPPERS:
            self._waiting += [getattr(value, name) for name in _WRAPPERS[kind]]
            return True
        return self._visit_instance(value)

    def _visit_array(self, array: np.ndarray) -> bool:
        if array.dtype.hasobject or array.nbytes > _MOST_BYTES:
            return False
        self.arrays.append((array, array.tobytes(), array.shape))
        if "base" in self.attributes:
            self._waiting.append(array.base)
        return True

    def _visit_function(self, function: FunctionType) -> bool:
        names = names_in(self._keep_field(function, "__code__"))
        self.attributes |= names.attributes
        self._follow_entries(function.__globals__, names.globals)
        for name in names.globals - function.__globals__.keys():
            self._waiting.append(getattr(builtins, name, ABSENT))
        for name in ("__defaults__", "__kwdefaults__"):
            if getattr(function, name):
                self._follow_field(function, name)
        self._follow_namespace(vars(function))
        return self._visit_closure(function) and not names.is_opaque

    def _visit_closure(self, function: FunctionType) -> bool:
        cells = function.__closure__ or ()
        for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
            if name == "__class__":  # for super(), whose class is followed from the instance
                continue
            try:
                self._follow_field(cell, "cell_contents")
            except ValueError:  # a variable that is not yet bound
                return False
        return True

    def _visit_module(self, module: ModuleType) -> bool:
        if module in PURE_MODULES:
            names = self.attributes & names_of_module(module)
            self._waiting += [vars(module).get(name) for name in names]
            return names <= vars(module).keys()  # or else a submodule is not loaded yet
        self._follow_entries(vars(module), self.attributes)
        if module.__name__ == "sqrtkf":  # whose `__getattr__` gives only what `dir` lists
            return self.attributes & {*dir(module)} <= vars(module).keys()
        return "__getattr__" not in vars(module)

    def _visit_class(self, kind: type) -> bool:
        """One that the code holds itself, and so may call."""
        if not is_plain_class(kind):
            return False
        self._follow_methods(kind, not_implied=_NOT_IMPLIED_BY_CLASS)
        if type(kind) is not type:  # a metaclass can give a call any meaning
            self._waiting.append(type(kind))
        return True

    def _visit_instance(self, value: Any) -> bool:
        kind = type(value)
        if not is_plain_class(kind):
            return False
        if isinstance(value, tuple | list | dict):
            if len(value) > _MOST_OBJECTS:
                return False
            self._follow_contents(value)
        if kind in (tuple, list, dict):
            return True
        if kind.__dictoffset__:  # its instances have a __dict__
            self._follow_namespace(self._keep_field(value, "__dict__"))
        for name in self.attributes:
            if type(getattr(kind, name, None)) is MemberDescriptorType:  # a slot
                self._follow_field(value, name)
        self._follow_methods(kind, not_implied=_NOT_IMPLIED_BY_INSTANCE)
        return True

    # To keep a thing is to note it for `holds`. To follow it is to visit it as well.

    def _keep_field(self, owner: Any, name: str) -> Any:
        value = getattr(owner, name, ABSENT)
        self.fields.append((owner, name, value))
        return value

    def _keep_members(self, container: Iterable[Any]) -> tuple[Any, ...]:
        members = tuple(container)
        self.members.append((container, members))
        return members

    def _follow_field(self, owner: Any, name: str) -> None:
        self._waiting.append(self._keep_field(owner, name))

    def _follow_entries(self, mapping: Mapping[Any, Any], keys: Iterable[Any]) -> None:
        for key in keys:
            value = mapping.get(key, ABSENT)
            self.entries.append((mapping, key, value))
            self._waiting.append(value)

    def _follow_contents(self, container: tuple[Any, ...] | list[Any] | dict[Any, Any]) -> None:
        if isinstance(container, tuple):
            self._waiting += container
            return
        self._waiting += self._keep_members(container)
        if isinstance(container, dict):
            self._follow_entries(container, container.keys())

    def _follow_namespace(
        self, namespace: Mapping[str, Any], implied: Collection[str] = ()
    ) -> None:
        """The attributes that may be read, and the list of names, since a new one could be too."""
        if self.attributes or implied:
            self._keep_members(namespace)
            self._follow_entries(namespace, namespace.keys() & {*self.attributes, *implied})

    def _follow_methods(self, kind: type, not_implied: set[str]) -> None:
        """What the class and its bases hold: by name, or for an operator or a call to find."""
        for base in kind.__mro__:
            if base.__flags__ & HEAP_TYPE:
                self._follow_namespace(vars(base), implied=_special_methods(base) - not_implied)


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _special_methods(kind: type) -> set[str]:
    """Those that an operator or a call may reach without naming them."""
    members = vars(kind).items()
    methods = {name for name, member in members if _is_special(name) and hasattr(member, "__get__")}
    return methods - {"__dict__", "__weakref__"}
