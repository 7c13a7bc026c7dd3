"""Pickles name a class by its public place, which outlives the private modules."""

from __future__ import annotations

import copyreg
import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def restore(name: str, *arguments: Any) -> Any:
    """A blank instance, for pickle to fill. Stored pickles call this as `sqrtkf._restore`."""
    kind = resolve_name(name)
    if issubclass(kind, BaseException):
        return kind(*arguments)
    return kind.__new__(kind, *arguments)


restore.__module__ = "sqrtkf"
restore.__qualname__ = "_restore"


def _reduced(name: str, instance: Any) -> tuple[Any, ...]:
    """What pickle would store for the instance, with `restore` and `name` to make it."""
    _, arguments, *state = instance.__reduce_ex__(2)
    if not isinstance(instance, BaseException):
        arguments = arguments[1:]  # the first is the class itself, for `__new__`
    return restore, (name, *arguments), *state


def _pickle_as(kind: type, package: str, name: str) -> None:
    copyreg.pickle(kind, partial(_reduced, f"{package}:{name}"))


def pickle_by_public_names(package: ModuleType) -> None:
    """For those of its public classes that it has imported."""
    for name, member in vars(package).items():
        if name in package.__all__ and isinstance(member, type):
            _pickle_as(member, package.__name__, name)


def public_class(kind: Class) -> Class:
    """The same for a class that `sqrtkf` imports on first use, which a pickle may bring first."""
    _pickle_as(kind, "sqrtkf", kind.__name__)
    return kind


def keep_former_module(name: str) -> None:
    """A pickle of a class itself, as in `partial(NonlinearModel)`, names the module that had it."""
    module = sys.modules[name] = ModuleType(name)

    def public_member(member: str) -> Any:
        package = sys.modules["sqrtkf"]
        if member not in package.__all__:
            raise AttributeError(member)
        return getattr(package, member)

    vars(module)["__getattr__"] = public_member
