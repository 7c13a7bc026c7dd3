"""All that a function can read besides its arguments, as it stands at one moment.

A function counts as unchanged only if it is made wholly of things that are known here, and none
of them has changed. Whatever is not known, such as `getattr`, a clock or a compiled extension,
makes the snapshot incomplete, and an incomplete snapshot never holds.
"""

from __future__ import annotations

from operator import is_
from typing import Any

from .bytecode import names_in
from .purity import (
    ABSENT,
    is_pure,
)
from .refusals import is_library, users_codes
from .walk import Walk, is_special

_HARMLESS_SPECIAL_NAMES = {
    "__eq__",
    "__init__",
    "__call__",
    "__class__",
    "__setattr__",
    "__setstate__",
}
"""Code that names any other, such as `__dict__`, may get round what has been followed."""


class Snapshot:
    def __init__(self, *functions: Any) -> None:
        # A method that is reached may name further attributes, of objects that were passed already.
        attributes: frozenset[str] = frozenset()
        walk = Walk(functions, attributes)
        while walk.attributes != attributes:
            attributes = walk.attributes
            walk = Walk(functions, attributes)

        special_names = {name for name in attributes if is_special(name)}
        special_names -= _HARMLESS_SPECIAL_NAMES
        self.is_complete = walk.is_complete and not special_names
        self._unknown = walk.unknown
        self._special_names = special_names
        self.attributes = attributes
        """The names that the code may look up, on any object."""
        self.reached = walk.reached
        """The objects that the functions can reach, by their ids."""
        self._entries = walk.entries
        self._arrays = walk.arrays
        self._fields = walk.fields
        self._members = walk.members

    def name_of_unknown(self) -> str:
        """What the code calls something that makes the snapshot incomplete."""
        unknown = {id(value) for value in self._unknown}
        read = [names_in(code) for code in users_codes(self.reached.values())]
        for _, key, value in self._entries:
            if not any(key in each.globals or key in each.attributes for each in read):
                continue
            is_librarys = callable(value) and is_library(getattr(value, "__module__", None))
            if id(value) in unknown or (is_librarys and not is_pure(value)):
                return str(key)
        names = [getattr(value, "__name__", type(value).__name__) for value in self._unknown]
        return min([*names, *self._special_names], default="so many objects")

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
        return self.is_complete
