"""Turns whatever people hold their numbers in into plain arrays."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqrtkf_kernels.double_double import contiguous

from .containers import (
    holds_framework_array,
    is_dask,
    is_masked,
    is_pandas,
    is_sparse,
    without_dates,
)
from .errors import ModelError

Array: TypeAlias = NDArray[Any]

_DOUBLE = np.dtype("float64")
_TOP_BYTE = 7 if sys.byteorder == "little" else 0
"""Of a double's eight, the one with the sign and the high bits of the exponent."""
_new = tuple.__new__
"""Makes a named tuple in half the time."""
_REAL_SCALARS = {float, int, np.float64}
_REAL_SCALARS_OR_NONE = _REAL_SCALARS | {type(None)}
_NUMERIC_KINDS = "biufc"
"""NumPy's letters for booleans, signed and unsigned integers, real and complex floats."""
_WORKING_TYPES: dict[tuple[bool, bool], np.dtype] = {
    (False, False): np.dtype("float64"),
    (False, True): np.dtype("complex128"),
    (True, False): np.dtype("float32"),
    (True, True): np.dtype("complex64"),
}
"""By whether it is single, and whether it is complex."""

PRECISIONS = ("auto", "single", "double", "extended")


class Numbers(NamedTuple):
    """An array with NaN for what is missing. It may share memory with the caller's."""

    values: Array
    single: bool | None
    """Whether it came in single precision; None if it has no say in the working type."""


def read_numbers(name: str, value: Any) -> Numbers:
    """Any array-like as an array of numbers, in its own dtype. `name` is for the errors."""
    if type(value) is np.ndarray:
        code = value.dtype.char
        if code in "dfDF":  # a working type already, as in nearly every call
            return _new(Numbers, (value, code in "fF"))
    if isinstance(value, Numbers):
        return value
    if is_pandas(value):
        return _read_pandas(name, value)

    array = _as_array(name, value)
    values = np.asarray(array)
    # Only an array of floats has a precision that somebody chose.
    is_literal = isinstance(value, list | tuple | float | complex)
    has_precision = not is_literal and values.dtype.kind in "fc"
    single = _is_single(values.dtype) if has_precision else None
    if values.dtype.kind == "O":
        values = _from_objects(name, values)
    if values.dtype.kind not in _NUMERIC_KINDS:
        raise _not_numbers(name, values.dtype)
    if is_masked(array) and np.ma.is_masked(array):
        values = np.where(np.ma.getmask(array), np.nan, values)
    return Numbers(values, single)


def _as_array(name: str, value: Any) -> Any:
    """An array of any dtype. A masked array keeps its mask."""
    try:
        value = value.compute() if is_dask(value) else without_dates(value)
        return value if is_masked(value) else np.asarray(_readable_by_numpy(value))
    except (ValueError, TypeError, RuntimeError) as error:
        message = f"{name} must be a rectangular array of numbers"
        if holds_framework_array(value):
            message += "; for traced ones use sqrtkf.jax.loglik or sqrtkf.torch.loglik"
        elif isinstance(error, RuntimeError):  # which is how PyTorch refuses
            raise
        raise ModelError(f"{message}: {error}") from None


def _not_numbers(name: str, dtype: np.dtype) -> ModelError:
    got = "text" if dtype.kind in "UST" else f"values of type {dtype}"
    if dtype.kind == "m":
        got += '; choose a unit, as in dt / np.timedelta64(1, "s")'
    return ModelError(f"{name} must hold numbers; got {got}")


def _too_large(name: str) -> ModelError:
    return ModelError(f"{name} holds an integer too large for floating point")


def read_finite(name: str, value: Any, gaps: bool = False) -> Numbers:
    """A private, read-only copy in double precision. It is finite, but for NaN with `gaps`.

    A fit calls this for each argument of each model that it tries, so arrays of doubles and
    literals take a way with the fewest NumPy calls.
    """
    single: bool | None
    if type(value) is np.ndarray and value.dtype is _DOUBLE:
        doubles = value
        single = False
    elif _is_real_literal(value):
        try:
            doubles = np.array(value, _DOUBLE)
        except OverflowError:
            raise _too_large(name) from None
        single = None
    else:
        return _read_any_finite(name, value, gaps)

    content = doubles.tobytes()
    values = np.ndarray(doubles.shape, _DOUBLE, content)  # read-only, as bytes are
    # Infinity and NaN show in the top byte, which is quicker to search than NumPy is to call.
    top_bytes = content[_TOP_BYTE::8]
    if 0x7F in top_bytes or 0xFF in top_bytes:
        _require_finite(name, values, gaps)
    return _new(Numbers, (values, single))


def _read_any_finite(name: str, value: Any, gaps: bool) -> Numbers:
    given, single = read_numbers(name, value)
    values = np.array(given, complex if given.dtype.kind == "c" else float, order="C")
    _require_finite(name, values, gaps)
    values.setflags(write=False)
    return Numbers(values, single)


def _require_finite(name: str, values: Array, gaps: bool) -> None:
    if all_finite(values):
        return
    refused = np.argwhere(np.isinf(values) if gaps else ~np.isfinite(values))
    if len(refused):
        index = tuple(refused[0].tolist())
        where = f" at index {index}" if index else ""
        raise ModelError(f"{name} must be finite, with no NaN; got {values[index]}{where}")


def _is_real_literal(value: Any) -> bool:
    """A real number, a list of them or a list of equal rows, as `build` functions write."""
    if type(value) is not list:
        return type(value) in _REAL_SCALARS
    types = {*map(type, value)}
    if types == {list} and len({*map(len, value)}) == 1:  # rows of one length
        types = {*map(type, chain(*value))}
    return types <= _REAL_SCALARS


def no_data(shape: tuple[int, ...], dtype: np.dtype) -> Numbers:
    """Data that is all missing, and takes no memory."""
    return Numbers(np.broadcast_to(np.array(np.nan, dtype), shape), _is_single(dtype))


def all_finite(values: Array) -> bool:
    # On a small array, counting is quicker than `.all()`.
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


class NumberType(NamedTuple):
    """What some arguments say of the working type."""

    single: bool | None
    is_complex: bool


def number_type_of(numbers: Numbers) -> NumberType:
    return _new(NumberType, (numbers.single, numbers.values.dtype.kind == "c"))


def joined(kinds: Iterable[NumberType]) -> NumberType:
    """What all of them say together. Double precision prevails over single, complex over real."""
    precisions = set()
    is_complex = False
    for kind in kinds:
        precisions.add(kind.single)
        is_complex |= kind.is_complex
    if False in precisions:
        return NumberType(single=False, is_complex=is_complex)
    if True in precisions:
        return NumberType(single=True, is_complex=is_complex)
    return NumberType(single=None, is_complex=is_complex)


def working_type(*kinds: NumberType) -> np.dtype:
    single, is_complex = joined(kinds)
    return _WORKING_TYPES[bool(single), is_complex]


def type_for(precision: str, *kinds: NumberType) -> np.dtype:
    """The working type for one of `PRECISIONS`. Extended numbers are held in arrays of doubles."""
    if precision == "auto":
        return working_type(*kinds)
    return _WORKING_TYPES[precision == "single", joined(kinds).is_complex]


def real_type(dtype: np.dtype) -> np.dtype:
    return _WORKING_TYPES[_is_single(dtype), False]


def converted(name: str, values: Array, dtype: np.dtype) -> Array:
    """Finite values as a contiguous array of the working type, which must be able to hold them."""
    if dtype.char in "dD":
        return contiguous(values, dtype)  # type: ignore[no-any-return]
    with np.errstate(over="ignore", under="ignore"):
        result = np.ascontiguousarray(values, dtype)
    if not all_finite(result) or (values.any() and not result.any()):
        raise ModelError(f"{name} is out of range for {dtype}; give the arrays as float64")
    return result


@lru_cache(32)
def identity(size: int) -> Array:
    """Shared, and so read-only."""
    matrix = np.eye(size)
    matrix.setflags(write=False)
    return matrix


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _is_single(dtype: np.dtype) -> bool:
    return dtype.char in "fF"


def _readable_by_numpy(value: Any) -> Any:
    """Write out what NumPy would misread: sparse matrices, masks in lists, None for a whole row."""
    if is_sparse(value):
        return value.toarray()
    if is_masked(value):
        return np.where(value.mask, None, value.data)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1:
        value = list(value)
    if not isinstance(value, list | tuple) or {*map(type, value)} <= _REAL_SCALARS_OR_NONE:
        return value
    entries = [_readable_by_numpy(entry) for entry in value]
    if any(entry is None for entry in entries):
        shape = next(np.shape(entry) for entry in entries if entry is not None)
        missing_row = np.full(shape, None).tolist()
        entries = [missing_row if entry is None else entry for entry in entries]
    return entries


def _from_objects(name: str, values: Array) -> Array:
    """An array of Python objects as floats, with NaN for None and for pandas' NA."""
    pandas_na = getattr(sys.modules.get("pandas"), "NA", None)
    entries = [np.nan if entry is None or entry is pandas_na else entry for entry in values.flat]
    for entry in entries:
        if not isinstance(entry, Number | np.bool_):
            got = "text" if isinstance(entry, str | bytes) else type(entry).__name__
            raise ModelError(f"{name} must hold numbers; got {got} {entry!r:.40}")
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in entries)
    try:
        return np.array(entries, complex if is_complex else float).reshape(values.shape)
    except OverflowError:
        raise _too_large(name) from None


def _read_pandas(name: str, table: Any) -> Numbers:
    column_types = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if not all(column_type.kind in _NUMERIC_KINDS for column_type in column_types):
        if (rest := without_dates(table)) is not table:
            return _read_pandas(name, rest)
        return Numbers(read_numbers(name, table.to_numpy(object)).values, single=None)
    dtypes = [_numpy_dtype(column_type) for column_type in column_types]
    are_single = [_is_single(dtype) for dtype in dtypes if dtype.kind in "fc"]
    is_complex = any(dtype.kind == "c" for dtype in dtypes)
    values = table.to_numpy(complex if is_complex else float, na_value=np.nan)
    return Numbers(values, single=all(are_single) if are_single else None)


def _numpy_dtype(column_type: Any) -> np.dtype:
    """The dtype behind a pandas column, which may be nullable or sparse."""
    for attribute in ("numpy_dtype", "subtype"):
        if hasattr(column_type, attribute):
            return np.dtype(getattr(column_type, attribute))  # type: ignore[no-any-return]
    return np.dtype(column_type)  # type: ignore[no-any-return]
