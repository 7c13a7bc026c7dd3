"""The inputs u of a nonlinear model. Kernels hold them as floats; functions get their own type."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.containers import is_pandas
from .._base.errors import ModelError
from .._base.numbers import Array, read_finite, read_numbers

_STEPS_TRIED = 5
"""A function is tried on this many of a run's inputs, evenly spaced."""
EXACT_AS_FLOAT = 2**53
"""Every whole number below this is a float."""


class ControlForm(NamedTuple):
    """The shape and type of the u of one step, and how a row of floats holds it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_long: bool = False
    """Its whole numbers have too many digits, so a row is [the nearest floats, the remainders]."""

    @property
    def width(self) -> int:
        """The number of floats that hold it."""
        return math.prod(self.shape) * (2 if self.is_long else 1)

    @property
    def computes_as_floats(self) -> bool:
        """Whether arithmetic in its own type gives what it would in floats.

        Narrow integers wrap, as an encoder's are meant to, and long ones keep more digits.
        """
        return self.dtype.kind not in "iu" or (self.dtype == np.int64 and not self.is_long)

    def restored(self, floats: Array) -> Array:
        """The numbers in their own type, from rows of `width` floats."""
        if not self.is_long:
            return floats.astype(self.dtype)
        nearest, rest = np.split(floats, 2, -1)
        return _cast(nearest, self.dtype) + rest.astype(np.int64).view(self.dtype)

    def typed(self, floats: Array) -> Any:
        """One row as a function gets it. A whole number is Python's, which has negative powers."""
        u = self.restored(floats).reshape(self.shape)
        if self.shape:
            return u
        return u.item() if self.dtype in (np.int64, bool) else u[()]

    def held(self, rows: Array) -> Array:
        """The floats that hold these rows: the opposite of `restored`."""
        nearest = rows.astype(float)
        if not self.is_long:
            return nearest
        rest = (rows - _cast(nearest, self.dtype)).view(np.int64)
        return np.concatenate([nearest, rest], -1)


def _cast(floats: Array, dtype: np.dtype) -> Array:
    """To integers, of which the largest have rounded up to a float that is out of their range."""
    largest = np.nextafter(float(np.iinfo(dtype).max), 0)
    return np.minimum(floats, largest).astype(dtype)


def _read(name: str, value: Any, is_noisy: bool) -> tuple[Array, ControlForm]:
    """In its own type if that is whole and has no noise, or else as floats, which may be NaN."""
    given = read_numbers(name, value).values
    if given.dtype.kind == "c":
        raise ModelError(f"{name} must be real; got complex numbers")
    if is_pandas(value) and np.asarray(value).dtype.kind in "biu":
        given = np.asarray(value)
    if given.dtype.kind == "i" and isinstance(value, int | list | tuple):
        given = given.astype(np.int64)  # NumPy 1 on Windows reads Python's integers as 32 bits
    if is_noisy:
        given = given.astype(float)
    if given.dtype.kind not in "biu":
        given = read_finite(name, given, gaps=True).values
    given = given.astype(given.dtype.newbyteorder("="), copy=False)
    is_long = given.dtype.kind in "iu" and (abs(given.astype(float)) >= EXACT_AS_FLOAT).any()
    return given, ControlForm(given.shape, given.dtype, bool(is_long))


def read_input(name: str, value: Any, is_noisy: bool = False) -> tuple[Array, ControlForm]:
    """The floats that hold the u of one step, and its form."""
    given, form = _read(name, value, is_noisy)
    return form.held(given.ravel()), form


class Controls(NamedTuple):
    """The inputs of whole series."""

    stack: Array
    """(series or 1, steps, width)"""
    form: ControlForm

    @classmethod
    def read(cls, inputs: Any, is_noisy: bool = False) -> Controls:
        given, form = _read("inputs", inputs, is_noisy)
        if given.ndim not in (1, 2, 3) or not given.size:
            raise ModelError(
                f"inputs must be real, of shape (T,), (T, k) or (B, T, k); got {given.shape}"
            )
        if given.ndim == 1:  # a number in each step
            form = form._replace(shape=())
            given = given[:, None]
        else:
            form = form._replace(shape=(given.shape[-1],))
        return cls(form.held(np.array(given, ndmin=3, order="C")), form)

    def check_length(self, count: int, steps: int) -> None:
        if self.stack.shape[1] != steps or len(self.stack) not in (1, count):
            raise ModelError(
                f"inputs must have an entry for each of {steps} steps; "
                f"got shape {self.as_given().shape}"
            )

    def as_given(self) -> Array:
        values = self.form.restored(self.stack)
        return values if len(values) > 1 else values.reshape(-1, *self.form.shape)

    def at(self, series: int, step: int) -> Any:
        """The u that a function gets. An axis of length 1 serves every index."""
        count, steps = self.stack.shape[:2]
        return self.form.typed(self.stack[series % count, step % steps])

    def samples(self) -> list[Any]:
        """Inputs to try a function on: some from first to last, and the first with a NaN."""
        rows = self.stack.reshape(-1, self.stack.shape[-1])
        places = {(len(rows) - 1) * k // (_STEPS_TRIED - 1) for k in range(_STEPS_TRIED)}
        gaps = np.flatnonzero(np.isnan(rows))
        if gaps.size:
            places.add(gaps[0] // rows.shape[1])
        return [self.form.typed(rows[place]) for place in sorted(places)]
