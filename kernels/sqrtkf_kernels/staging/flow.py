"""Staged loops, branches and variables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from llvmlite import ir

from .integers import (
    Condition,
    Int,
    Mask,
    Size,
    anywhere,
    flag,
    larger,
    negate,
    round_up,
    widen,
    width_of,
    word,
)
from .numbers import Complex, Strip, as_complex, as_real, real_of
from .reals import Number, Real
from .trace import I1, I32, I64, current, target

_MOST_WORK_WITHOUT_LOOP = 40
"""Loads, stores and products. With more, a step outgrows the cache of decoded instructions."""


class Cell:
    """A variable that keeps its `value` across the passes of a loop and the arms of a branch.

    It has the type of its first value. Numbers are at least as wide as the target's lanes.
    """

    def __init__(self, initial: Any) -> None:
        self._is_strip = isinstance(initial, Strip)
        first = initial.parts[0] if self._is_strip else initial
        self._kind: type = {bool: Mask, int: Int, float: Real}.get(type(first), type(first))
        if isinstance(first, Real | Complex):  # a product is kept as a plain number
            self._kind = Real if isinstance(first, Real) else Complex
        refs = self._refs(initial)
        least = target().lanes if self._kind in (Real, Complex) else 1
        self._width = max(least, *map(width_of, refs))
        self._slots = [current().setup.alloca(widen(ref, self._width).type) for ref in refs]
        self.value = initial

    def _refs(self, value: Any) -> list[ir.Value]:
        if isinstance(value, Strip):
            return [ref for part in value.parts for ref in self._refs(part)]
        if self._kind is Complex:
            value = as_complex(value)
            return [*value.real.refs, *value.imag.refs]
        if self._kind is Real:
            return as_real(value).refs
        return [word(value) if self._kind is Int else flag(value)]

    @property
    def value(self) -> Any:
        refs = [current().builder.load(slot) for slot in self._slots]
        parts: list[Any]
        if self._kind in (Real, Complex):
            size = target().pieces
            parts = [real_of(*refs[k : k + size]) for k in range(0, len(refs), size)]
        else:
            parts = list(map(self._kind, refs))
        if self._kind is Complex:
            parts = list(map(Complex, parts[::2], parts[1::2]))
        return Strip(parts) if self._is_strip else parts[0]

    @value.setter
    def value(self, value: Any) -> None:
        """One number fills every vector of a strip."""
        for slot, ref in zip(self._slots, cycle(self._refs(value))):
            current().builder.store(widen(ref, self._width), slot)


class _LoopHints(ir.values.MDValue):
    """Tells LLVM to leave a loop's shape alone. Such a node has to name itself first."""

    def __init__(self, module: ir.Module, together: int) -> None:
        unroll = ["llvm.loop.unroll.count", I32(together)]
        hints = [
            module.add_metadata(unroll if together > 1 else ["llvm.loop.unroll.disable"]),
            module.add_metadata(["llvm.loop.isvectorized", I32(1)]),
        ]
        super().__init__(module, hints, str(len(module.metadata)))
        self.operands = (self, *hints)

    def __hash__(self) -> int:
        return id(self)


def span(start: Size, stop: Size, step: int = 1, together: int = 1) -> Iterator[Size]:
    """Like `range`. The body is written out, or written once inside a loop; it cannot `break`.

    A very short body runs faster with several passes `together`. A short innermost loop of constant
    length has all its passes together.
    """
    trace, indices = current(), None
    if isinstance(start, int) and isinstance(stop, int):
        indices = range(start, stop, step)
        if trace.unrolling or len(indices) <= 1:
            yield from indices
            return
    builder, relation = trace.builder, "<" if step > 0 else ">"
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(builder.icmp_signed(relation, word(start), word(stop)), body, after)
    builder.position_at_end(body)
    index = builder.phi(I64)
    index.add_incoming(word(start), before)
    yield Int(index)
    if indices and builder.block is body and not trace.is_cold:
        work = sum(each.opname in ("load", "store", "fmul", "call") for each in body.instructions)
        together = len(indices) if len(indices) * work <= _MOST_WORK_WITHOUT_LOOP else together
    following = builder.add(index, I64(step), flags=("nsw",))
    index.add_incoming(following, builder.block)
    again = builder.cbranch(builder.icmp_signed(relation, following, word(stop)), body, after)
    again.set_metadata("llvm.loop", _LoopHints(builder.module, together))
    builder.position_at_end(after)


def backwards(start: Size, stop: Size) -> Iterator[Size]:
    """`span(start, stop)` from its last index to its first."""
    return span(stop - 1, start - 1, -1)


def when(condition: Condition) -> AbstractContextManager[Any]:
    """Run the block if the condition holds in any lane."""
    return current().builder.if_then(flag(anywhere(condition)))


@contextmanager
def rolled() -> Iterator[None]:
    """Keep the loops of code that seldom runs short, wherever matrices can be indexed."""
    trace = current()
    outer = trace.unrolling, trace.is_cold
    trace.unrolling, trace.is_cold = trace.target.in_registers, True
    yield
    trace.unrolling, trace.is_cold = outer


@contextmanager
def rarely(condition: Condition) -> Iterator[None]:
    """`when`, for a block that should stay out of the fast path."""
    with current().builder.if_then(flag(anywhere(condition)), likely=False), rolled():
        yield


def stop(status: Size) -> None:
    """Return from the kernel. This ends the enclosing `when` or `rarely` block."""
    current().leave(word(status))


def first_lane(condition: Condition, values: Size) -> Size:
    """The entry of `values` in the first lane where the condition holds."""
    if isinstance(values, int) or width_of(values.ref) == 1:
        return values
    bits = Mask(widen(flag(condition), width_of(values.ref))).bits()
    lane = current().builder.cttz(bits, I1(0))
    return Int(current().builder.extract_element(values.ref, lane))


def check_bounds(inside: Callable[[], Condition]) -> None:
    """With NUMBA_BOUNDSCHECK=1, abort the process unless the condition holds."""
    if current().checks_bounds:
        with when(negate(inside())):
            current().call("llvm.trap", ir.VoidType())


def total(
    start: Size, stop: Size, term: Callable[[Size], Number], initial: Number, ways: int = 1
) -> Number:
    """initial + Σ term(j), summed in `ways` interleaved chains so that they overlap in time.

    `initial` has the type and width of the result.
    """
    if current().unrolling and isinstance(start, int) and isinstance(stop, int):
        ways = max(1, min(ways, (stop - start + 1) // 2))
        sums = [initial] + [None] * (ways - 1)
        for j in range(start, stop):
            chain = (j - start) % ways
            sums[chain] = term(j) if sums[chain] is None else sums[chain] + term(j)
    else:
        cells = [Cell(initial) for _ in range(ways)]
        for cell in cells[1:]:
            cell.value = 0.0
        rest = start
        if ways > 1:
            rest = start + larger(stop - start, 0) // ways * ways
            for index in span(start, rest, ways):
                for offset, cell in enumerate(cells):
                    cell.value += term(index + offset)
        for index in span(rest, stop):
            cells[0].value += term(index)
        sums = [cell.value for cell in cells]
    while len(sums) > 1:
        sums = [*sums[2:], sums[0] + sums[1]]
    return sums[0]


@dataclass(frozen=True)
class Rows:
    """Consecutive rows that are loaded, stored and computed on as one number."""

    start: Size
    count: int

    @property
    def vectors(self) -> int:
        return self.count // target().height

    def split(self) -> list[Rows]:
        height = target().height
        return [Rows(self.start + offset, height) for offset in range(0, self.count, height)]

    def zero(self, real: bool = False) -> Number:
        zero = real_of(widen(as_real(0.0).ref, target().height * target().lanes))
        vector = Complex(zero, zero) if target().is_complex and not real else zero
        return Strip([vector] * self.vectors) if self.vectors > 1 else vector


def strips(start: Size, stop: Size, most: int = 4) -> Iterator[Rows]:
    """Cover rows start..stop with strips of at most `most` vectors, from the bottom up.

    The range grows outwards to whole vectors. Columns are padded, so this stays inside them.
    """
    height = target().height
    top, bottom = start // height * height, round_up(stop, height)
    if target().in_registers:
        yield from (Rows(row, 1) for row in span(top, bottom))
        return
    if isinstance(vectors := (bottom - top) // height, int) and vectors == most + 1 > 2:
        most = (vectors + 1) // 2  # a lone vector would wait on its own sums
    tall = most * height
    for end in span(bottom, top + (tall - 1), -tall):
        yield Rows(end - tall, tall)
    left = larger(bottom - top, 0) % tall
    for count in range(height, tall, height):
        needed = left == count
        if needed is not False:
            with when(needed):
                yield Rows(top, count)
