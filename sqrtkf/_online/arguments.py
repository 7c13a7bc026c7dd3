"""Quick looks at the arguments of a live call."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, converted, read_numbers
from .._model.covariances import Diagonal


def checked_gate(gate: Any) -> float:
    if not (isinstance(gate, int | Real) and float(gate) >= 0):
        raise ModelError(f"gate must be a number that is not negative; got {gate!r}")
    return float(gate)


def passes_gate(squared_norm: float, gate: Any) -> bool:
    """The plain path's test of a standardised innovation. Without a gate, all pass."""
    return gate is None or bool(squared_norm <= checked_gate(gate))


def size_of(y: Any) -> int | None:
    """The number of entries, or None where it cannot be told at a glance."""
    if isinstance(y, list | tuple):
        return len(y)
    if isinstance(y, float | int):
        return 1
    return math.prod(y.shape) if hasattr(y, "shape") else None


def measures_nothing(y: Any, H: Any) -> bool:
    return size_of(y) == 0 and (H is None or size_of(H) == 0)


def complex_in_real_filter(name: str) -> ModelError:
    return ModelError(f"{name} is complex, but the filter is real; make the model's x0 complex")


def converted_y(y: Array, dtype: np.dtype) -> Array:
    with np.errstate(over="ignore"):  # the kernel reports an infinite y
        return y.astype(dtype)


def converted_arguments(dtype: np.dtype, **given: Any) -> list[Any] | None:
    """In their order, in forms that a compiled call reads. None if one of them has no such form."""
    arguments = []
    for name, value in given.items():
        try:
            arguments.append(None if value is None else _converted_argument(name, value, dtype))
        except ModelError:
            return None  # the plain path says what is wrong
    return arguments


def _converted_argument(name: str, value: Any, dtype: np.dtype) -> Array | float:
    if type(value) is np.ndarray and value.dtype is dtype and value.ndim > 0:
        return value
    if isinstance(value, Diagonal) and name in ("Q", "R") and value.v.ndim < 2:
        value = value.v  # with more axes, a compiled call would take it for a matrix
    values = read_numbers(name, value).values
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise complex_in_real_filter(name)
    working = converted_y(values, dtype) if name == "y" else converted(name, values, dtype)
    if values.ndim > 0:
        return working
    # Only a filter in real double precision reads Python's floats.
    return working.item() if dtype.char == "d" else working.reshape(1)
