"""Kernels that Python calls as built-in functions, and that read their arguments as they come.

Checking an array in Python, or a call through ctypes, takes longer than a step of a small filter.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from . import cpython
from .arguments import REPORT_WORDS, integer_argument, load_at, load_word, store_at
from .calls import Call, code_address
from .compiler import recipe
from .cpython import WORD_BYTES
from .flow import Cell, span, stop, when
from .functions import call_at, code_of
from .integers import Condition, Int, Size, negate, word
from .ir import I32, I64
from .numbers import select
from .streams import NumberFormat, Record, Stream, number_at
from .targets import Target
from .trace import current, target

_METH_FASTCALL = 0x80
"""CPython's flag for a C function of (self, an array of arguments, their count)."""


class _KnownObjects(NamedTuple):
    """The addresses by which a kernel recognises objects and their types."""

    none: Size
    ndarray: Size
    working_dtype: Size
    python_float: Size
    numpy_float: Size
    python_list: Size


@cache
def known_objects(dtype: np.dtype) -> Any:
    """The argument by which a `Given` recognises things."""
    known = _KnownObjects(
        none=id(None),
        ndarray=id(np.ndarray),
        working_dtype=id(np.dtype(dtype.name)),
        python_float=id(float),
        numpy_float=id(np.float64),
        python_list=id(list),
    )
    return np.array([[known]], np.int64)


class _Source:
    """What a kernel has found out about where an argument keeps its numbers."""

    def __init__(self, address: Size) -> None:
        self.start = Cell(address)
        self.row_bytes = Cell(0)
        self.column_bytes = Cell(0)
        self.fits = Cell(False)
        self.is_short_form = Cell(True)

    def copy_to(self, out: Record, diagonal: bool) -> None:
        entries = Record(
            out.format,
            address=self.start.value,
            rows=out.rows,
            columns=out.columns,
            row_bytes=self.row_bytes.value,
            column_bytes=self.column_bytes.value,
        )
        for i in span(0, out.rows):
            for j in span(0, out.columns):
                is_zero = self.is_short_form.value & (i != j) if diagonal else False
                out[i, j] = select(is_zero, 0.0, entries[i, j])


class Given:
    """Any Python object among a kernel's arguments."""

    def __init__(self, index: int, known: Stream) -> None:
        self._address = integer_argument(index)
        count = len(_KnownObjects._fields)
        addresses = known.at(0, 0, count)
        self._known = _KnownObjects(*(addresses[k] for k in range(count)))
        self.is_none: Condition = self._address == self._known.none

    def _field(self, offset: int) -> Int:
        return load_word(self._address, offset)

    def _is_float(self, address: Size) -> Condition:
        kind = load_word(address, cpython.TYPE)
        return (kind == self._known.python_float) | (kind == self._known.numpy_float)

    def number(self) -> tuple[Condition, Any]:
        """Whether it is a float, and then its value in double precision."""
        is_float = self._is_float(self._address)
        # Another object may end with its header, so nothing past that may be read.
        place = select(is_float, self._address + cpython.FLOAT_VALUE, self._address)
        return is_float, number_at(place, NumberFormat("double"))

    def copy_to(self, out: Record, diagonal: bool = False) -> Condition:
        """Copy it if it fits, and give whether it does.

        An array of the working type and of that shape fits. So do the short forms: one axis for a
        row or column, a list for a column, and a float for one entry. If `diagonal`, the short
        forms are one axis or a float, and stand for the diagonal.
        """
        takes_floats = target().dtype == "float64"
        source = _Source(self._address)
        with (
            when(self._field(cpython.TYPE) == self._known.ndarray),
            when(self._field(cpython.ARRAY_DTYPE) == self._known.working_dtype),
        ):
            self._inspect_array(source, out, diagonal)
        if takes_floats:
            with when(self._is_float(self._address)):
                source.start.value = self._address + cpython.FLOAT_VALUE
                source.fits.value = True if diagonal else out.rows * out.columns == 1
        with when(source.fits.value):
            source.copy_to(out, diagonal)
        if takes_floats and not diagonal:
            is_list = self._field(cpython.TYPE) == self._known.python_list
            with when(is_list & (out.columns == 1)):
                self._copy_list(out, source.fits)
        return source.fits.value

    def _inspect_array(self, source: _Source, out: Record, diagonal: bool) -> None:
        short_ndim = load_at(self._address, cpython.ARRAY_NDIM, I32)
        ndim = Int(current().builder.convert("sext", short_ndim, I64))
        shape = self._field(cpython.ARRAY_SHAPE)
        strides = self._field(cpython.ARRAY_STRIDES)
        source.start.value = self._field(cpython.ARRAY_DATA)
        with when(ndim == 2):
            source.fits.value = (_item(shape, 0) == out.rows) & (_item(shape, 1) == out.columns)
            source.row_bytes.value = _item(strides, 0)
            source.column_bytes.value = _item(strides, 1)
            source.is_short_form.value = False
        with when(ndim == 1):
            length = _item(shape, 0)
            stride = _item(strides, 0)
            source.row_bytes.value = stride
            if diagonal:
                source.fits.value = length == out.rows
            else:
                is_vector = (out.rows == 1) | (out.columns == 1)
                source.fits.value = (length == out.rows * out.columns) & is_vector
                source.column_bytes.value = stride

    def _copy_list(self, out: Record, fits: Cell) -> None:
        """A list fits if it has a float for each row."""
        fits.value = self._field(cpython.LIST_LENGTH) == out.rows
        for i in span(0, select(fits.value, out.rows, 0)):
            item = _item(self._field(cpython.LIST_ITEMS), i)
            is_float = self._is_float(item)
            with when(is_float):
                out[i] = number_at(item + cpython.FLOAT_VALUE, out.format)
            with when(negate(is_float)):
                fits.value = False


def _item(address: Size, index: Size) -> Int:
    """From a C array of integers or pointers."""
    return load_word(address, index * WORD_BYTES)


def run_bound(kernel: Size, words: Size) -> Int:
    """Inside a kernel, make the `Call` that has these `addresses`. Gives its status."""
    current().delegates = True
    return call_at(code_of(kernel), current().builder.inttoptr(word(words)))


def run_with(kernel: Size, words: Size, objects: Sequence[Size]) -> Int:
    """`run_bound` with these Python objects for the call's first arguments, as in `built_in`."""
    for k, address in enumerate(objects, REPORT_WORDS):
        replace_argument(words, k, address)
    return run_bound(kernel, words)


def replace_argument(words: Size, place: Size, address: Size) -> None:
    """Inside a kernel, give a bound call another object. Nothing keeps that alive."""
    store_at(words, place * WORD_BYTES, I64, word(address))


def _enter() -> None:
    """The C function of every built-in. Its `self` is the array of addresses from `built_in`."""
    builder = current().builder
    addresses, items, count = (Int(builder.ptrtoint(x)) for x in current().function.args)
    kernel, words, to_python_int = (
        _item(load_word(addresses, cpython.ARRAY_DATA), k) for k in range(3)
    )
    for k in span(0, count):
        store_at(words, (k + REPORT_WORDS) * WORD_BYTES, I64, _item(items, k).ref)
    status = run_bound(kernel, words)
    with when(True):  # `stop` needs a block to end
        stop(call_at(to_python_int, status.ref))


_enter.parameters = 3  # type: ignore[attr-defined]


class _MethodDef(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def _built_in_maker(entry_point: int) -> Callable[[Call], Callable[..., int]]:
    method = _MethodDef(name=b"kernel", function=entry_point, flags=_METH_FASTCALL)
    ctypes.pythonapi["Py_IncRef"](ctypes.py_object(method))  # it must outlive every built-in
    # The function takes a method, its `self` and its module.
    signature = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    new_function = signature(("PyCFunction_NewEx", ctypes.pythonapi))
    to_python_int = code_address(ctypes.pythonapi["PyLong_FromLongLong"])

    def make(call: Call) -> Any:
        addresses = np.array([*call.addresses, to_python_int], np.int64)
        return new_function(ctypes.addressof(method), addresses, None)

    return make


def built_in(call: Call, *, optimised: bool) -> Callable[..., int]:
    """A function that makes the call with other objects for its first arguments.

    It holds the GIL, checks no types, and does not keep `call` alive. Unless its code is
    `optimised` now, that waits until it is due and some `Call` is made.
    """
    if optimised:
        return _optimised_maker()(call.optimised())
    kernel = recipe(_enter, Target("float64")).kernel
    return _built_in_maker(code_address(kernel.function))(call)


@cache
def _optimised_maker() -> Callable[[Call], Callable[..., int]]:
    kernel = recipe(_enter, Target("float64")).optimised_kernel
    return _built_in_maker(code_address(kernel.function))


def addresses_of(function: Callable[..., int]) -> tuple[int, int] | None:
    """The `Call.addresses` behind a `built_in`, or None for any other function."""
    addresses = getattr(function, "__self__", None)
    return (addresses.item(0), addresses.item(1)) if type(addresses) is np.ndarray else None
