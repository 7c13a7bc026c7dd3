"""Fields that are computed, and modules that are imported, on first use."""

from __future__ import annotations

from _thread import RLock  # as for the compiler's lock
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sqrtkf_kernels.host import hold_across_fork

from .memory import ran_out

_importing = RLock()
hold_across_fork(_importing)  # a child would wait for ever for a half-imported module


def late_import(module: str) -> Any:
    """A module of sqrtkf, such as "_fitting.fit"."""
    with _importing:
        return import_module(f"sqrtkf.{module}")


if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
        """`functools.cached_property` has a lock, which in Python 3.11 all instances share."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute = compute
            self._name = compute.__name__
            self.__doc__ = compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            try:
                instance.__dict__[self._name] = value = self._compute(instance)
            except MemoryError as error:
                raise ran_out(self._name, error) from None
            return value


__all__ = ["late_import", "lazy"]
