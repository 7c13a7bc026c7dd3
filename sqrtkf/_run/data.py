"""How the axes of y are read, and its conversion for the kernels."""

from __future__ import annotations

import cmath
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array
from .._model.parts import Form


class DataShape(NamedTuple):
    new_axes: tuple[Any, ...]
    """The index that makes y (series, steps, p)."""
    has_series: bool
    """y itself has an axis for the series."""
    batched: bool
    """The results have one, as they do if either y or the model has."""
    series: int
    steps: int
    leads_on: bool
    """The model has a transition after the last step."""


@lru_cache(256)
def data_shape(form: Form, shape: tuple[int, ...]) -> DataShape:
    new_axes = _new_axes(shape, form.p)
    has_series = new_axes[:1] != (None,)
    rows, steps, _ = np.broadcast_to(0, shape)[new_axes].shape
    leads_on = form.extent.check_steps(steps, "y")
    series = form.extent.batch_size(rows if has_series else None, "y")
    return DataShape(
        new_axes=new_axes,
        has_series=has_series,
        batched=series is not None,
        series=1 if series is None else series,
        steps=steps,
        leads_on=leads_on,
    )


def _new_axes(shape: tuple[int, ...], p: int) -> tuple[Any, ...]:
    # An empty list stands for no steps of any p.
    if len(shape) == 1 and (p == 1 or shape == (0,)):
        return None, slice(None), None
    if len(shape) in (2, 3) and shape[-1] == p:
        return (None,) if len(shape) == 2 else ()
    if len(shape) in (3, 4) and shape[-2:] == (p, 1):  # each step's y is a column
        return (None, ..., 0) if len(shape) == 3 else (..., 0)

    allowed = f"(T, {p}) or (B, T, {p})"
    if p == 1:
        message = f"y must have shape (T,), {allowed}, since H has 1 row; got {shape}"
    else:
        message = f"y must have shape {allowed}, since H has {p} rows; got {shape}"
    if shape in ((p,), (p, 1)):
        message += ". If H has a row for each step, write H[:, None]"
    raise ModelError(message)


def in_working_type(y: Array, dtype: np.dtype) -> Array:
    if y.dtype == dtype and y.flags.aligned:
        return y
    with np.errstate(over="ignore"):  # the kernel reports an infinite y, with its step
        return y.astype(dtype, order="C")


def may_have_gaps(y: Array) -> bool:
    """A NaN shows in any sum, and BLAS's is the quickest way through y."""
    if y.flags.c_contiguous:
        return cmath.isnan(np.vdot(y, y))  # unlike a sum, this never warns
    with np.errstate(all="ignore"):
        without_repeats = y[tuple(slice(None) if stride else slice(1) for stride in y.strides)]
        return cmath.isnan(without_repeats.sum())
