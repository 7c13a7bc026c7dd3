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

from .containers import is_dask, is_pandas, is_sparse, without_dates
from .errors import ModelError

Array: TypeAlias = NDArray[Any]

_DOUBLE = np.dtype("float64")
_TOP_BYTE = 7 if sys.byteorder == "little" else 0
_new = tuple.__new__
"""Makes a named tuple in half the time."""
_SCALARS = {float, int, np.float64}
_WORKING_TYPES: dict[tuple[bool, bool], np.dtype] = {
    (False, False): np.dtype("float64"),
    (False, True): np.dtype("complex128"),
    (True, False): np.dtype("float32"),
    (True, True): np.dtype("complex64"),
}


class Numbers(NamedTuple):
    """An array with NaN for what is missing. It may share memory with the caller's."""

    values: Array
    single: bool | None
    """Whether it came in single precision; None if it has no say in the working type."""


def read_numbers(name: str, value: Any) -> Numbers:
    if type(value) is np.ndarray and (code := value.dtype.char) in "dfDF":
        return _new(Numbers, (value, code in "fF"))
    if isinstance(value, Numbers):
        return value
    if is_pandas(value):
        return _read_pandas(name, value)
    try:
        held = value.compute() if is_dask(value) else without_dates(value)
        held = held if _is_masked(held) else np.asarray(_plain(held))
    except (ValueError, TypeError) as error:
        raise ModelError(f"{name} must be a rectangular array of numbers: {error}") from None
    values = np.asarray(held)
    counts = not isinstance(value, list | tuple | float | complex) and values.dtype.kind in "fc"
    single = _is_single(values.dtype) if counts else None
    if values.dtype.kind == "O":
        values = _from_objects(name, values)
    if values.dtype.kind not in "biufc":
        got = "text" if values.dtype.kind in "UST" else f"values of type {values.dtype}"
        hint = '; choose a unit, as in dt / np.timedelta64(1, "s")' * (values.dtype.kind == "m")
        raise ModelError(f"{name} must hold numbers; got {got}{hint}")
    if _is_masked(held) and np.ma.is_masked(held):
        values = np.where(np.ma.getmask(held), np.nan, values)
    return Numbers(values, single)


def read_finite(name: str, value: Any, gaps: bool = False) -> Numbers:
    """A private, read-only copy in double precision. It is finite, but for NaN with `gaps`."""
    single: bool | None
    is_array = type(value) is np.ndarray
    if value.dtype is _DOUBLE if is_array else _is_plain(value):
        try:
            given, single = (value, False) if is_array else (np.array(value, _DOUBLE), None)
        except OverflowError:
            raise ModelError(f"{name} holds an integer too large for floating point") from None
        values = np.ndarray(given.shape, _DOUBLE, content := given.tobytes())
        # Infinity and NaN show in the top byte, which is quicker to search than NumPy is to call.
        if 0x7F not in (tops := content[_TOP_BYTE::8]) and 0xFF not in tops:
            return _new(Numbers, (values, single))
        is_finite = all_finite(values)
    else:
        values, single = read_numbers(name, value)
        values = np.array(values, complex if values.dtype.kind == "c" else float, order="C")
        is_finite = all_finite(values)
    if not is_finite:
        for found in np.argwhere(np.isinf(values) if gaps else ~np.isfinite(values))[:1]:
            index = tuple(map(int, found))
            where = f" at index {index}" if index else ""
            raise ModelError(f"{name} must be finite, with no NaN; got {values[index]}{where}")
    values.setflags(write=False)
    return Numbers(values, single)


def _is_plain(value: Any) -> bool:
    """A real number, a list of them or a list of equal rows, as `build` functions write."""
    if type(value) is not list:
        return type(value) in _SCALARS
    if (kinds := {*map(type, value)}) == {list} and len({*map(len, value)}) == 1:
        kinds = {*map(type, chain(*value))}
    return kinds <= _SCALARS


def no_data(shape: tuple[int, ...], dtype: np.dtype) -> Numbers:
    """Data that is all missing, and takes no memory."""
    return Numbers(np.broadcast_to(np.array(np.nan, dtype), shape), _is_single(dtype))


def all_finite(values: Array) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


class NumberType(NamedTuple):
    """What some arguments say of the working type."""

    single: bool | None
    is_complex: bool


def number_type_of(numbers: Numbers) -> NumberType:
    return _new(NumberType, (numbers.single, numbers.values.dtype.kind == "c"))


def joined(kinds: Iterable[NumberType]) -> NumberType:
    """Single precision needs a voice for it and none against."""
    precisions, is_complex = set(), False
    for kind in kinds:
        precisions.add(kind.single)
        is_complex |= kind.is_complex
    return NumberType(False if False in precisions else True in precisions or None, is_complex)


def working_type(*kinds: NumberType) -> np.dtype:
    single, is_complex = joined(kinds)
    return _WORKING_TYPES[bool(single), is_complex]


PRECISIONS = ("auto", "single", "double", "extended")


def type_for(precision: str, *kinds: NumberType) -> np.dtype:
    """Extended numbers are held in arrays of doubles."""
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
    matrix = np.eye(size)
    matrix.setflags(write=False)
    return matrix


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _is_single(dtype: np.dtype) -> bool:
    return dtype.char in "fF"


def _is_masked(value: Any) -> bool:
    module = sys.modules.get("numpy.ma")
    return module is not None and isinstance(value, module.MaskedArray)


def _plain(value: Any) -> Any:
    """Write out what NumPy would misread: sparse matrices, masks in lists, None for a whole row."""
    if is_sparse(value):
        return value.toarray()
    if _is_masked(value):
        return np.where(value.mask, None, value.data)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1:
        value = list(value)
    if not isinstance(value, list | tuple) or {*map(type, value)} <= _SCALARS | {type(None)}:
        return value
    entries = [_plain(entry) for entry in value]
    if any(entry is None for entry in entries):
        shape = next(np.shape(entry) for entry in entries if entry is not None)
        entries = [np.full(shape, None).tolist() if x is None else x for x in entries]
    return entries


def _from_objects(name: str, values: Array) -> Array:
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    entries = [np.nan if entry is None or entry is missing else entry for entry in values.flat]
    for entry in entries:
        if not isinstance(entry, Number | np.bool_):
            got = "text" if isinstance(entry, str | bytes) else type(entry).__name__
            raise ModelError(f"{name} must hold numbers; got {got} {entry!r:.40}")
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in entries)
    try:
        return np.array(entries, complex if is_complex else float).reshape(values.shape)
    except OverflowError:
        raise ModelError(f"{name} holds an integer too large for floating point") from None


def _read_pandas(name: str, table: Any) -> Numbers:
    kinds = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    if not all(kind.kind in "biufc" for kind in kinds):
        return Numbers(read_numbers(name, table.to_numpy(object)).values, None)
    types = [
        np.dtype(getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind))) for kind in kinds
    ]
    precisions = [_is_single(dtype) for dtype in types if dtype.kind in "fc"]
    dtype = complex if any(dtype.kind == "c" for dtype in types) else float
    return Numbers(table.to_numpy(dtype, na_value=np.nan), all(precisions) if precisions else None)
