"""Which classes can have twins, and how one is made without running any of the user's code."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Callable
from types import BuiltinFunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from .purity import HEAP_TYPE, is_plain_class
from .refusals import is_library

_INERT_MODULES = ("abc", "collections.abc", "dataclasses", "numbers", "typing")
"""Their classes and objects only describe others."""


def is_users(kind: type) -> bool:
    return bool(kind.__flags__ & HEAP_TYPE) and not is_library(kind.__module__)


def is_inert(value: Any) -> bool:
    """Whether a function cannot change it, so that it needs no twin."""
    kind = value if isinstance(value, type) else type(value)
    return kind in (object, frozenset) or kind.__module__ in _INERT_MODULES


def can_be_copied(kind: type) -> bool:
    """Whether it is a simple container, or a class of the user's that can be made again."""
    if not is_users(kind):
        return kind is set or (is_plain_class(kind) and native_base(kind) is kind)
    has_hook = any(is_users(base) and "__init_subclass__" in vars(base) for base in kind.__mro__)
    return is_plain_class(kind) and type(kind) in (type, ABCMeta) and not has_hook


def native_base(kind: type) -> Any:
    """The first that is not written in Python, such as `object` or `dict`."""
    return next(
        base for base in kind.__mro__ if type(vars(base).get("__new__")) is BuiltinFunctionType
    )


def empty_class(kind: type, bases: tuple[type, ...]) -> Any:
    """One with the same name and slots."""
    layout = ("__slots__", "__module__", "__orig_bases__")
    body = {key: vars(kind)[key] for key in layout if key in vars(kind)}
    metaclass: Any = type(kind)
    return metaclass(kind.__name__, bases, body)


def own_members(kind: type) -> list[tuple[str, Any]]:
    """All but those that Python adds in making a class. A twin must not be finalised."""
    return [
        (name, member)
        for name, member in vars(kind).items()
        if not isinstance(member, MemberDescriptorType | GetSetDescriptorType)
        and name not in ("_abc_impl", "__del__")
    ]


class ModuleTwin:
    """Its attributes are these `names`, to which `fetch` adds each one that is first asked for."""

    __slots__ = ("__dict__", "__fetch")

    def __init__(self, names: dict[str, Any], fetch: Callable[[str], None]) -> None:
        self.__dict__ = names
        self.__fetch = fetch

    def __getattr__(self, name: str) -> Any:
        self.__fetch(name)
        return self.__dict__[name]
