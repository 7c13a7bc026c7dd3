"""Pickles name a class by its public place, which outlives the private modules."""

from __future__ import annotations

import copyreg
from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any


def restore(name: str, *arguments: Any) -> Any:
    """A blank instance, for pickle to fill. Stored pickles call this as `sqrtkf._restore`."""
    kind = resolve_name(name)
    return kind(*arguments) if issubclass(kind, BaseException) else kind.__new__(kind, *arguments)


restore.__module__, restore.__qualname__ = "sqrtkf", "_restore"


def _reduced(name: str, instance: Any) -> tuple[Any, ...]:
    _, arguments, *state = instance.__reduce_ex__(2)
    return restore, (name, *arguments[not isinstance(instance, BaseException) :]), *state


def pickle_by_public_names(package: ModuleType) -> None:
    for name in package.__all__:
        if isinstance(kind := getattr(package, name), type):
            copyreg.pickle(kind, partial(_reduced, f"{package.__name__}:{name}"))
