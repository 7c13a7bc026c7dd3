"""Runs a user's `numba.njit` kernel from inside generated code."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from .staging import Matrix, power_near, span, target, when
from .staging.arguments import REPORT_WORDS
from .staging.calls import code_address
from .staging.functions import call, foreign
from .staging.streams import numpy_matrix
from .sweep import Sweep
from .weights import rebalance, scale_column

_WORDS = REPORT_WORDS + 5
"""An entry point's arguments are the addresses of A and w, A's shape, and the rows to rotate."""


@cache
def _entry_point(kernel: Any, weighted: bool, dtype: str) -> tuple[Any, Any]:
    """A C function that runs the kernel, and what owns its code."""
    import numba
    from numba.extending import intrinsic

    kernel = kernel.__func__ if isinstance(kernel, staticmethod) else kernel
    if numba.config.DISABLE_JIT:
        return _interpreted(kernel, weighted, dtype)
    jitted = kernel if numba.extending.is_jitted(kernel) else numba.njit(kernel)
    run = jitted if weighted else numba.njit(lambda A, w, rows: jitted(A, rows))
    entry_type = np.dtype(dtype).type
    weight_type = np.finfo(dtype).dtype.type

    @intrinsic
    def pointer(context: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return numba.types.voidptr(address), generate

    @numba.cfunc(numba.int64(numba.types.CPointer(numba.int64)))
    def entry_point(words: Any) -> int:
        entries, weights, height, width, rows = numba.carray(words, _WORDS)[REPORT_WORDS:]
        A = numba.carray(pointer(entries), (height, width), entry_type)
        try:
            run(A, numba.carray(pointer(weights), width, weight_type), rows)
        except Exception:
            A[:] = np.nan  # the caller reports the step
        return 0

    return entry_point.ctypes, entry_point


def _interpreted(kernel: Any, weighted: bool, dtype: str) -> tuple[Any, None]:
    """Under NUMBA_DISABLE_JIT=1 the kernel stays Python, where a debugger can follow it."""

    def view(address: int, count: int, kind: Any) -> Any:
        memory = (ctypes.c_char * (count * np.dtype(kind).itemsize)).from_address(address)
        return np.frombuffer(memory, kind)

    @ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
    def entry_point(words: Any) -> int:
        entries, weights, height, width, rows = words[REPORT_WORDS:_WORDS]
        A = view(entries, height * width, dtype).reshape(height, width)
        try:
            if weighted:
                kernel(A, view(weights, width, np.finfo(dtype).dtype), rows)
            else:
                kernel(A, rows)
        except BaseException:
            A[:] = np.nan  # the caller reports the step, and Python prints the exception
            raise
        return 0

    return entry_point, None


def run_jitted(kernel: Any, weighted: bool, sweep: Sweep) -> None:
    """Hand the kernel the columns that take part, as a dense C-ordered array."""
    A = sweep.A[sweep.row :]
    w = sweep.w
    height = sweep.A.rows - sweep.row
    dense = numpy_matrix(height, sweep.width, capacity=sweep.A.rows * sweep.A.columns)
    weights = Matrix.new(sweep.A.columns, real=True, cold=True)
    for place, j in sweep.columns():
        weights[place] = w[j]
        for i in span(0, height):
            dense[i, place] = A[i, j]
    function, _ = _entry_point(kernel, weighted, target().dtype)
    address = foreign(code_address(function))
    call(address, [dense.address, weights.address(), height, sweep.width, sweep.count])
    for place, j in sweep.columns():
        for i in span(0, height):
            A[i, j] = dense[i, place]
        w[j] = weights[place]
    _normalise(sweep, weighted)


def _normalise(sweep: Sweep, weighted: bool) -> None:
    """Restore what the library relies on: exact zeros, a real diagonal, moderate weights."""
    A, w = sweep.A, sweep.w
    for k in span(0, sweep.count):
        row = sweep.row + k
        column = sweep.pivot + k
        # The phase is taken near size 1, where a square cannot leave the range.
        scaled = A[row, column] * power_near(A[row, column].abs1()).reciprocal
        scale_column(A, column, scaled.polar().phase.conj())
        A[row, column] = A[row, column].real
        for i in span(sweep.row, row):
            A[i, column] = 0.0
    if weighted:
        for _, j in sweep.columns():
            with when(w[j] == 0.0):
                scale_column(A, j, 0.0)
                w[j] = 1.0
            rebalance(A, w, j, needed=True)
