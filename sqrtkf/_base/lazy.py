"""A field that is computed on first use.

`functools.cached_property` has a lock, which in Python 3.11 all instances share.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .memory import ran_out

if TYPE_CHECKING:
    from functools import cached_property as lazy
else:

    class lazy:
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


__all__ = ["lazy"]
