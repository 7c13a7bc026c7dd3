"""Kernels that Python calls as built-in functions, and that read their arguments as they come.

Checking an array in Python, or a call through ctypes, takes longer than a step of a small filter.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from .arguments import REPORT_WORDS, Entry, Record, Stream, access, integer_argument
from .calls import Call
from .compiler import recipe
from .flow import Cell, span, stop, when
from .integers import Condition, Int, Size, negate, word
from .numbers import select
from .targets import Target
from .trace import I32, I64, POINTER, SIGNATURE, current, target

# Byte positions in CPython's objects, and in NumPy's public PyArrayObject.
_BODY = object.__basicsize__
_TYPE = _BODY - 8
_LENGTH, _ITEMS = _BODY, _BODY + 8
_DATA, _RANK, _SHAPE, _STRIDES, _DTYPE = (_BODY + 8 * field for field in (0, 1, 2, 3, 5))
_METH_FASTCALL = 0x80


def _word(address: Size, offset: Size = 0) -> Int:
    return Int(access(address, offset, I64))


@cache
def known_objects(dtype: np.dtype) -> Any:
    """The argument by which a `Given` recognises things."""
    return np.array(
        [[[*map(id, (None, np.ndarray, np.dtype(dtype.name), float, np.float64, list))]]]
    )


class Given:
    """Any Python object among a kernel's arguments."""

    def __init__(self, index: int, known: Stream) -> None:
        self._address, ids = integer_argument(index), known.at(0, 0, 6)
        self._array, self._dtype, *self._floats, self._list = (ids[k] for k in range(1, 6))
        self.is_none: Condition = self._address == ids[0]

    def _is_float(self, address: Size) -> Condition:
        kind = _word(address, _TYPE)
        return (kind == self._floats[0]) | (kind == self._floats[1])

    def number(self) -> tuple[Condition, Any]:
        """Whether it is a float, and then its value in double precision."""
        is_float = self._is_float(self._address)
        place = select(is_float, self._address + _BODY, self._address)
        return is_float, Record(Entry("double"), place, 1, 1, 0, 0)[0]

    def copy_to(self, out: Record, diagonal: bool = False) -> Condition:
        """Gives whether it is an array of the working type and of that shape, or a short form.

        Those are one axis or a list for a row or column, and a float for one entry. If `diagonal`,
        one axis or a float stands for the diagonal.
        """
        rows, columns, address = out.rows, out.columns, self._address
        is_vector = (rows == 1) | (columns == 1)
        length = rows if diagonal else rows * columns
        start, down, across = Cell(address), Cell(0), Cell(0)
        fits, is_short = Cell(False), Cell(True)
        with (
            when(_word(address, _TYPE) == self._array),
            when(_word(address, _DTYPE) == self._dtype),
        ):
            rank = Int(current().builder.sext(access(address, _RANK, I32), I64))
            shape, strides, start.value = (_word(address, at) for at in (_SHAPE, _STRIDES, _DATA))
            with when(rank == 2):
                fits.value = (_word(shape) == rows) & (_word(shape, 8) == columns)
                down.value, across.value, is_short.value = _word(strides), _word(strides, 8), False
            with when(rank == 1):
                fits.value = (_word(shape) == length) & (diagonal or is_vector)
                down.value, across.value = _word(strides), 0 if diagonal else _word(strides)
        is_double = target().dtype == "float64"
        if is_double:
            with when(self._is_float(address)):
                start.value, fits.value = address + _BODY, diagonal or rows * columns == 1
        with when(fits.value):
            source = Record(out.entry, start.value, rows, columns, down.value, across.value)
            for i in span(0, rows):
                for j in span(0, columns):
                    is_zero = diagonal and is_short.value & (i != j)
                    out[i, j] = select(is_zero, 0.0, source[i, j])
        if is_double and not diagonal:
            with when((_word(address, _TYPE) == self._list) & (columns == 1)):
                fits.value = _word(address, _LENGTH) == rows
                for i in span(0, select(fits.value, rows, 0)):
                    item = _word(_word(address, _ITEMS), i * 8)
                    with when(is_float := self._is_float(item)):
                        out[i] = Record(out.entry, item + _BODY, 1, 1, 0, 0)[0]
                    with when(negate(is_float)):
                        fits.value = False
        return fits.value


def run_bound(function: Size, words: Size) -> Int:
    """Inside a kernel, make the `Call` that has these `addresses`. Gives its status."""
    builder = current().builder
    callee = builder.inttoptr(word(function), SIGNATURE.as_pointer())
    return Int(builder.call(callee, [builder.inttoptr(word(words), POINTER)]))


def _enter() -> None:
    """The C function of a built-in, whose `self` is an array of three addresses."""
    builder = current().builder
    owner, items, count = (Int(builder.ptrtoint(each, I64)) for each in current().function.args)
    function, words, to_integer = (_word(_word(owner, _DATA), 8 * k) for k in range(3))
    for k in span(0, count):
        access(words, (k + REPORT_WORDS) * 8, I64, _word(items, k * 8).ref)
    status = run_bound(function, words)
    callee = builder.inttoptr(to_integer.ref, ir.FunctionType(I64, [I64]).as_pointer())
    with when(True):
        stop(Int(builder.call(callee, [status.ref])))


_enter.parameters = 3  # type: ignore[attr-defined]


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def _built_in_maker() -> tuple[Callable[[Any], Any], int]:
    method = _MethodDef(b"kernel", recipe(_enter, Target("float64")).kernel.address, _METH_FASTCALL)
    ctypes.pythonapi["Py_IncRef"](ctypes.py_object(method))  # it must outlive every built-in
    signature = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    make = signature(("PyCFunction_NewEx", ctypes.pythonapi))
    to_integer = ctypes.cast(ctypes.pythonapi["PyLong_FromLongLong"], ctypes.c_void_p).value
    return lambda owner: make(ctypes.addressof(method), owner, None), int(to_integer or 0)


def built_in(call: Call) -> Callable[..., int]:
    """A function that makes the call with other objects for its first arguments.

    It holds the GIL, and does not keep `call` alive.
    """
    make, to_integer = _built_in_maker()
    return make(np.array([*call.addresses, to_integer]))  # type: ignore[no-any-return]
