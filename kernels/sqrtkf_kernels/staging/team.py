"""Threads that share the rows of a large matrix, inside one step of a kernel.

A kernel posts the parts of a loop on a board, and takes them itself until none is left. So it never
waits for a helper that has not come, and each row gets the same arithmetic whoever takes it.
"""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ..host import threads_doing
from . import ir
from .calls import code_address
from .compiler import recipe
from .flow import Cell, Rows, strips, when
from .functions import call_at
from .integers import Condition, Int, Mask, Size, flag, larger, negate, smaller, word
from .ir import I64
from .matrix import line_length
from .numbers import select
from .outlining import Outline
from .streams import Stream
from .targets import Target
from .trace import current, target

_WORK_THAT_REPAYS_SHARING = 150_000
"""In multiplications."""


class _Field(IntEnum):
    """The words of the board. A process has one board, which one kernel at a time may use."""

    HELPERS = 0
    """How many threads are watching the board."""
    IS_TAKEN = 1
    FUNCTION = 2
    """The address of the `Outline` that runs one part."""
    CONTEXT = 3
    PARTS = 4
    PARTS_LEFT = 5
    """How many nobody has claimed yet."""
    PARTS_DONE = 6
    GIVE_WAY = 7
    """The address of the system's function that lets another thread run."""


_BOARD = np.zeros(len(_Field), np.int64)
_SYMBOL = "sqrtkf_board"
llvm.add_symbol(_SYMBOL, _BOARD.ctypes.data)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _BOARD.fill(0))


def _place(field: _Field) -> ir.Value:
    return current().builder.gep(current().function.module.external(_SYMBOL), I64(field), I64)


def _read(field: _Field) -> Int:
    return Int(current().builder.load_atomic(_place(field), I64))


def _change(operation: str, field: _Field, value: Size) -> Int:
    """Apply "add", "sub" or "xchg" (exchange) atomically, and give the value before."""
    return Int(current().builder.atomic_rmw(operation, _place(field), word(value)))


@contextmanager
def _repeated() -> Iterator[Callable[[Condition], None]]:
    """Run the block again and again. It gives a function that leaves it on a condition."""
    builder = current().builder
    top = builder.function.append_block()
    after = builder.function.append_block()

    def leave_if(condition: Condition) -> None:
        rest = builder.function.append_block()
        builder.cbranch(flag(condition), after, rest)
        builder.block = rest

    builder.branch(top)
    builder.block = top
    yield leave_if
    builder.branch(top)
    builder.block = after


def _give_way() -> None:
    """On a crowded machine, the thread that is waited for may need this core."""
    call_at(_read(_Field.GIVE_WAY))


def _take_parts() -> None:
    """Claim parts from the board and run them, until none is left."""
    builder = current().builder
    with _repeated() as leave_if:
        left = _read(_Field.PARTS_LEFT)
        leave_if(left == 0)
        # The count goes down only if no other thread has changed it since it was read.
        place = _place(_Field.PARTS_LEFT)
        has_succeeded = Mask(builder.cmpxchg(place, left.ref, word(left - 1)))
        with when(has_succeeded):
            context = builder.inttoptr(_read(_Field.CONTEXT).ref)
            function = _read(_Field.FUNCTION)
            part = left - 1
            call_at(function, context, word(part), _read(_Field.PARTS).ref)
            _change("add", _Field.PARTS_DONE, 1)


def _share(outline: Outline, repays: Condition) -> None:
    """Run all of the outline: in parts if that repays and the board is free, or else whole."""
    builder = current().builder
    helpers = _read(_Field.HELPERS)
    function = Int(builder.ptrtoint(outline.function.pointer))
    context = Int(builder.ptrtoint(outline.context))
    has_board = Cell(False)
    with when(repays & (helpers > 0)):
        has_board.value = _change("xchg", _Field.IS_TAKEN, 1) == 0
    with when(negate(has_board.value)):
        builder.call_function(outline.function, [outline.context, I64(0), I64(1)])  # part 0 of 1
    with when(has_board.value):
        parts = helpers + 1
        _change("xchg", _Field.FUNCTION, function)
        _change("xchg", _Field.CONTEXT, context)
        _change("xchg", _Field.PARTS, parts)
        _change("xchg", _Field.PARTS_DONE, 0)
        _change("xchg", _Field.PARTS_LEFT, parts)  # last, since the helpers start on seeing it
        _take_parts()
        with _repeated() as leave_if:
            leave_if(_read(_Field.PARTS_DONE) == parts)
            _give_way()
        _change("xchg", _Field.IS_TAKEN, 0)


def shared_strips(start: Size, stop: Size, most: int, work: Size) -> Iterator[Rows]:
    """`strips` that do not depend on one another, at `work` multiplications for each row."""
    if not target().teamed:
        yield from strips(start, stop, most)
        return
    outline = Outline()
    # An edge at a multiple of this seldom moves, and splits no line of the cache.
    unit = math.lcm(most * target().height, 2 * line_length())
    with outline.block() as (part, parts):

        def edge(k: Size) -> Size:
            """The row at which part k ends. Parts are counted from the bottom up."""
            even = stop - _quotient((stop - start) * k, parts)
            rounded = (even + unit // 2) // unit * unit
            inner = smaller(larger(rounded, start), stop)
            return select(k == 0, stop, select(k == parts, start, inner))

        first = edge(part + 1)
        last = edge(part)
        with when(first < last):
            yield from strips(first, last, most)
    _share(outline, (stop - start) * work > _WORK_THAT_REPAYS_SHARING)


def _quotient(a: Size, b: Size) -> Int:
    return Int(current().builder.integer("sdiv", word(a), word(b)))


def _help() -> None:
    """The kernel that a helper runs, until the integer in its one array is set."""
    builder = current().builder
    is_over = builder.inttoptr(Stream(0, "integer").data.ref)
    _change("add", _Field.HELPERS, 1)
    with _repeated() as leave_if:
        leave_if(Int(builder.load_atomic(is_over, I64)) > 0)
        _take_parts()
        _give_way()
    _change("sub", _Field.HELPERS, 1)


@contextmanager
def helpers(count: int) -> Iterator[None]:
    """While this lasts, up to that many more threads serve the kernels of a `teamed` target."""
    system: Any = ctypes.CDLL("kernel32" if os.name == "nt" else None)
    give_way = system.SwitchToThread if os.name == "nt" else system.sched_yield
    _BOARD[_Field.GIVE_WAY] = code_address(give_way)
    is_over = np.zeros((1, 1), np.int64)
    # How long it spins depends on the timing, so it must not be a draft that counts its work.
    kernel = recipe(_help, Target("float64")).optimised_kernel
    with threads_doing(kernel.bind(is_over), count, stop=lambda: is_over.fill(1)):
        yield
