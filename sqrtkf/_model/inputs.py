"""The inputs u of a nonlinear model. Kernels hold them as floats; functions get their own type."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.containers import is_pandas
from .._base.errors import ModelError
from .._base.numbers import Array, read_finite, read_numbers

_STEPS_TRIED = 5
_TYPES = {"b": bool, "i": np.int64, "u": np.int64, "f": float}


class InputForm(NamedTuple):
    """Of the u of one step."""

    shape: tuple[int, ...]
    kind: str
    """NumPy's letter for floats, integers or truth values."""

    def typed(self, floats: Array) -> Any:
        """As a function gets it. A whole number is Python's, which has negative powers too."""
        u = floats.reshape(self.shape).astype(_TYPES[self.kind])
        return u if self.shape else u[()] if self.kind == "f" else u.item()


def read_input(name: str, value: Any) -> tuple[Array, InputForm]:
    """As floats, which may be NaN."""
    given = read_numbers(name, value).values
    if given.dtype.kind == "c":
        raise ModelError(f"{name} must be real; got complex numbers")
    floats = read_finite(name, given, gaps=True).values
    kind = np.asarray(value).dtype.kind if is_pandas(value) else given.dtype.kind
    return floats, InputForm(floats.shape, kind if kind in _TYPES else "f")


class Inputs(NamedTuple):
    """Of whole series."""

    stack: Array
    """(series or 1, steps, k)"""
    form: InputForm

    @classmethod
    def read(cls, inputs: Any) -> Inputs:
        floats, form = read_input("inputs", inputs)
        if floats.ndim not in (1, 2, 3) or not floats.size:
            raise ModelError(
                f"inputs must be real, of shape (T,), (T, k) or (B, T, k); got {floats.shape}"
            )
        stack = np.array(floats[:, None] if floats.ndim == 1 else floats, ndmin=3)
        return cls(stack, form._replace(shape=floats.shape[1:][-1:]))

    def check_length(self, count: int, steps: int) -> None:
        if self.stack.shape[1] != steps or len(self.stack) not in (1, count):
            raise ModelError(
                f"inputs must have an entry for each of {steps} steps; "
                f"got shape {self.as_given().shape}"
            )

    def as_given(self) -> Array:
        values = self.stack.astype(_TYPES[self.form.kind])
        return values if len(values) > 1 else values.reshape(-1, *self.form.shape)

    def at(self, series: int, step: int) -> Any:
        """An axis of length 1 serves every index."""
        count, steps = self.stack.shape[:2]
        return self.form.typed(self.stack[series % count, step % steps])

    def samples(self) -> list[Any]:
        """To try a function on: the first, some up to the last, and any first one with NaN."""
        rows = self.stack.reshape(-1, self.stack.shape[-1])
        places = {(len(rows) - 1) * k // (_STEPS_TRIED - 1) for k in range(_STEPS_TRIED)}
        places.update(np.flatnonzero(np.isnan(self.stack))[:1] // rows.shape[1])
        return [self.form.typed(rows[place]) for place in sorted(places)]
