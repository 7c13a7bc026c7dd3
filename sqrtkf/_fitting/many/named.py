"""One series among many."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.containers import (
    tags_of,
)
from ..._base.errors import ModelError
from ..._base.numbers import Array, read_numbers


class Named(NamedTuple):
    """One series."""

    name: Any
    values: Array
    """(T, columns)"""
    index: Any = None  # type: ignore[assignment]
    columns: list[Any] | None = None
    fault: str = ""
    """Why it could not be read. It then has no steps."""


def named(name: Any, given: Any, argument: str) -> Named:
    """One series in any container."""
    tags = tags_of(given)
    try:
        values = np.atleast_1d(read_numbers(argument, given).values)
        if values.ndim not in (1, 2) or values.dtype.kind == "c":
            raise ModelError(
                f"{argument} must be real, of shape (T,) or (T, p) for each series; "
                f"got {values.dtype} {values.shape}"
            )
    except ModelError as error:
        return unread(name, str(error))
    return Named(name, np.asarray(values[:, None] if values.ndim == 1 else values, float), *tags)


def unread(name: Any, fault: str) -> Named:
    return Named(name, np.zeros((0, 1)), fault=fault)
