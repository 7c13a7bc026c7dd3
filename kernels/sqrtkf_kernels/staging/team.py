"""Threads that share the rows of a large matrix, inside one step of a kernel.

A kernel posts the parts of a loop on a board, and takes them itself until none is left. So it never
waits for a helper that has not come, and each row gets the same arithmetic whoever takes it.
"""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from .arguments import Stream
from .compiler import recipe
from .flow import Cell, Rows, strips, when
from .integers import Condition, Int, Mask, Size, flag, larger, negate, smaller, word
from .matrix import line_length
from .numbers import select
from .outlining import OUTLINE, Outline
from .targets import Target
from .trace import I64, POINTER, current, target

_WORK_THAT_REPAYS_SHARING = 150_000
"""In multiplications."""
_HELPERS, _IS_TAKEN, _FUNCTION, _CONTEXT, _PARTS, _LEFT, _DONE, _GIVE_WAY = range(8)
_BOARD = np.zeros(8, np.int64)
_SYMBOL = "sqrtkf_board"
llvm.add_symbol(_SYMBOL, _BOARD.ctypes.data)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _BOARD.fill(0))


def _place(field: int) -> ir.Value:
    module = current().function.module
    board = module.globals.get(_SYMBOL) or ir.GlobalVariable(module, I64, _SYMBOL)
    return current().builder.gep(board, [I64(field)])


def _read(field: int) -> Int:
    return Int(current().builder.load_atomic(_place(field), "acquire", 8, typ=I64))


def _change(operation: str, field: int, value: Size) -> Int:
    """Gives the value before."""
    return Int(current().builder.atomic_rmw(operation, _place(field), word(value), "acq_rel"))


@contextmanager
def _repeated() -> Iterator[Any]:
    """Run the block again and again. It gives a function that leaves it on a condition."""
    builder = current().builder
    top, after = builder.append_basic_block(), builder.append_basic_block()

    def leave_if(condition: Condition) -> None:
        builder.cbranch(flag(condition), after, rest := builder.append_basic_block())
        builder.position_at_end(rest)

    builder.branch(top)
    builder.position_at_end(top)
    yield leave_if
    builder.branch(top)
    builder.position_at_end(after)


def _call(address: Int, kind: ir.FunctionType, *arguments: ir.Value) -> None:
    builder = current().builder
    builder.call(builder.inttoptr(address.ref, kind.as_pointer()), arguments)


def _give_way() -> None:
    """On a crowded machine, the thread that is waited for may need this core."""
    _call(_read(_GIVE_WAY), ir.FunctionType(ir.VoidType(), []))


def _take_parts() -> None:
    builder = current().builder
    with _repeated() as leave_if:
        leave_if((left := _read(_LEFT)) == 0)
        claim = builder.cmpxchg(_place(_LEFT), left.ref, word(left - 1), "acq_rel", "acquire")
        with when(Mask(builder.extract_value(claim, 1))):
            context = builder.inttoptr(_read(_CONTEXT).ref, POINTER)
            _call(_read(_FUNCTION), OUTLINE, context, word(left - 1), _read(_PARTS).ref)
            _change("add", _DONE, 1)


def _share(outline: Outline, repays: Condition) -> None:
    builder, helpers = current().builder, _read(_HELPERS)
    function, context = (Int(builder.ptrtoint(x, I64)) for x in (outline.function, outline.context))
    leads = Cell(False)
    with when(repays & (helpers > 0)):
        leads.value = _change("xchg", _IS_TAKEN, 1) == 0
    with when(negate(leads.value)):
        builder.call(outline.function, [outline.context, I64(0), I64(1)])
    with when(leads.value):
        parts = helpers + 1
        notice = {_FUNCTION: function, _CONTEXT: context, _PARTS: parts, _DONE: 0, _LEFT: parts}
        for field, value in notice.items():
            _change("xchg", field, value)
        _take_parts()
        with _repeated() as leave_if:
            leave_if(_read(_DONE) == parts)
            _give_way()
        _change("xchg", _IS_TAKEN, 0)


def shared_strips(start: Size, stop: Size, most: int, work: Size) -> Iterator[Rows]:
    """`strips` that do not depend on one another, at `work` multiplications for each row."""
    if not target().teamed:
        yield from strips(start, stop, most)
        return
    outline, unit = Outline(), math.lcm(most * target().height, 2 * line_length())
    with outline.block() as (part, parts):

        def edge(k: Size) -> Size:
            """It seldom moves, and splits no line of the cache."""
            even = stop - _quotient((stop - start) * k, parts)
            inner = smaller(larger((even + unit // 2) // unit * unit, start), stop)
            return select(k == 0, stop, select(k == parts, start, inner))

        first, last = edge(part + 1), edge(part)
        with when(first < last):
            yield from strips(first, last, most)
    _share(outline, (stop - start) * work > _WORK_THAT_REPAYS_SHARING)


def _quotient(a: Size, b: Size) -> Int:
    return Int(current().builder.sdiv(word(a), word(b)))


def _help() -> None:
    builder = current().builder
    is_over = builder.inttoptr(Stream(0, "integer").data.ref, POINTER)
    _change("add", _HELPERS, 1)
    with _repeated() as leave_if:
        leave_if(Int(builder.load_atomic(is_over, "acquire", 8, typ=I64)) > 0)
        _take_parts()
        _give_way()
    _change("sub", _HELPERS, 1)


@contextmanager
def helpers(count: int) -> Iterator[None]:
    """While this lasts, that many more threads serve the kernels of a `teamed` target."""
    system: Any = ctypes.CDLL("kernel32" if os.name == "nt" else None)
    give_way = system.SwitchToThread if os.name == "nt" else system.sched_yield
    _BOARD[_GIVE_WAY] = ctypes.cast(give_way, ctypes.c_void_p).value or 0
    is_over, kernel = np.zeros((1, 1), np.int64), recipe(_help, Target("float64")).kernel
    threads = [Thread(target=kernel.bind(is_over), daemon=True) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        is_over[0] = 1
        for thread in filter(Thread.is_alive, threads):
            thread.join()
