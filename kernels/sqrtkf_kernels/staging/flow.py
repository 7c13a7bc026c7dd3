"""Staged loops, branches and variables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from . import ir
from .integers import (
    Condition,
    Int,
    Mask,
    Size,
    anywhere,
    element_of,
    flag,
    is_constant,
    larger,
    negate,
    round_up,
    vector_of,
    widen,
    width_of,
    word,
)
from .ir import I1
from .numbers import Complex, Strip, as_complex, as_real, real_of
from .reals import Number, Real
from .trace import current, target

_MOST_WORK_WITHOUT_LOOP = 40
"""Loads, stores and products. With more, a step outgrows the cache of decoded instructions."""


def _kind_of(value: Any) -> type:
    """The class in which a `Cell` keeps this value. A product is kept as a plain number."""
    if isinstance(value, Strip):
        return _kind_of(value.parts[0])
    if isinstance(value, Mask | bool):
        return Mask
    if isinstance(value, Int | int):
        return Int
    return Complex if isinstance(value, Complex) else Real


class Cell:
    """A variable that keeps its `value` across the passes of a loop and the arms of a branch.

    It has the type of its first value. Numbers are at least as wide as the target's lanes.
    """

    def __init__(self, initial: Any) -> None:
        self._is_strip = isinstance(initial, Strip)
        self._kind = _kind_of(initial)
        refs = self._refs(initial)
        least_width = target().lanes if self._kind in (Real, Complex) else 1
        self._width = max(least_width, *map(width_of, refs))
        self._types = [vector_of(element_of(ref), self._width) for ref in refs]
        self.slots = [current().setup.alloca(kind) for kind in self._types]
        self.value = initial

    def _refs(self, value: Any) -> list[ir.Value]:
        """The LLVM values that make up a value, one for each slot."""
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
        refs = list(map(current().builder.load, self.slots, self._types))
        parts: list[Any]
        if self._kind in (Real, Complex):
            pieces = target().pieces
            parts = [real_of(*refs[k : k + pieces]) for k in range(0, len(refs), pieces)]
        else:
            parts = [self._kind(ref) for ref in refs]
        if self._kind is Complex:
            parts = [Complex(parts[k], parts[k + 1]) for k in range(0, len(parts), 2)]
        return Strip(parts) if self._is_strip else parts[0]

    @value.setter
    def value(self, value: Any) -> None:
        """One number fills every vector of a strip."""
        for slot, ref in zip(self.slots, cycle(self._refs(value))):
            current().builder.store(widen(ref, self._width), slot)


def _loop_hints(together: int) -> str:
    """Tells LLVM to leave a loop's shape alone."""
    unrolling = '!"llvm.loop.unroll.disable"'
    if together > 1:
        unrolling = f'!"llvm.loop.unroll.count", i32 {together}'
    hints = current().function.module.loop_hints(unrolling, '!"llvm.loop.isvectorized", i32 1')
    return f", !llvm.loop {hints}"


def span(start: Size, stop: Size, step: int = 1, together: int = 1) -> Iterator[Size]:
    """Like `range`. The body is written out, or written once inside a loop; it cannot `break`.

    A very short body runs faster with several passes `together`. A short innermost loop of constant
    length has all its passes together.
    """
    passes = None  # unless the bounds are constants
    if isinstance(start, int) and isinstance(stop, int):
        passes = len(range(start, stop, step))
        if current().unrolling or passes <= 1:
            yield from range(start, stop, step)
            return

    def hints(body: ir.Block) -> str:
        is_short = passes is not None and _is_better_without_loop(body, passes)
        return _loop_hints(passes if passes and is_short else together)

    with current().builder.loop(word(start), word(stop), step, hints) as index:
        yield Int(index)  # the caller writes the body now


def _is_better_without_loop(body: ir.Block, passes: int) -> bool:
    """Whether the body that has just been written is short, runs often, and has no branches."""
    trace = current()
    has_branches = trace.builder.block is not body
    if has_branches or trace.is_cold:
        return False
    work = body.count("load", "store", "fmul", "call")
    return passes * work <= _MOST_WORK_WITHOUT_LOOP


def backwards(start: Size, stop: Size) -> Iterator[Size]:
    """`span(start, stop)` from its last index to its first."""
    return span(stop - 1, start - 1, -1)


def when(condition: Condition) -> AbstractContextManager[Any]:
    """Run the block if the condition holds in any lane."""
    return current().builder.if_then(flag(anywhere(condition)))


@contextmanager
def rolled() -> Iterator[None]:
    """For code that seldom runs: leave its loops as loops, so that it stays short."""
    trace = current()
    was_unrolling = trace.unrolling
    was_cold = trace.is_cold
    trace.unrolling = trace.target.in_registers  # a loop cannot index registers
    trace.is_cold = True
    yield
    trace.unrolling = was_unrolling
    trace.is_cold = was_cold


@contextmanager
def written_out() -> Iterator[None]:
    """For short code that runs far more often than the rest: write out its constant loops."""
    trace = current()
    was_unrolling = trace.unrolling
    trace.unrolling = True
    yield
    trace.unrolling = was_unrolling


@contextmanager
def rarely(condition: Condition) -> Iterator[None]:
    """`when`, for a block that should stay out of the fast path."""
    with current().builder.if_then(flag(anywhere(condition)), is_rare=True), rolled():
        yield


def remark(text: str) -> None:
    """A comment for the reader of the kernel, and of the C that it may be printed as."""
    current().builder.remark(text)


def section(name: str, purpose: str) -> AbstractContextManager[None]:
    """In C the block is a function. It may not `stop`, and leaves results in matrices or cells."""
    return current().builder.section(name, purpose)


def stop(status: Size) -> None:
    """Return from the kernel. This ends the enclosing `when` or `rarely` block."""
    current().leave(word(status))


def stop_unless_zero(status: Size) -> None:
    """Pass on the failure of a kernel that this one has called."""
    with rarely(status != 0):
        stop(status)


def first_lane(condition: Condition, values: Size) -> Size:
    """The entry of `values` in the first lane where the condition holds."""
    if isinstance(values, int) or width_of(values.ref) == 1:
        return values
    bits = Mask(widen(flag(condition), width_of(values.ref))).bits()
    lane = current().call(f"llvm.cttz.{bits.type.suffix}", bits.type, bits, I1(0))  # trailing zeros
    return Int(current().builder.extract_element(values.ref, lane))


def check_bounds(inside: Callable[[], Condition]) -> None:
    """With NUMBA_BOUNDSCHECK=1, abort the process unless the condition holds."""
    if current().checks_bounds:
        with when(negate(inside())):
            current().call("llvm.trap", ir.VOID)


def total(
    start: Size, stop: Size, term: Callable[[Size], Number], initial: Number, ways: int = 1
) -> Number:
    """initial + Σ term(j), summed in `ways` interleaved chains so that they overlap in time.

    `initial` has the type and width of the result.
    """
    if target().printed:
        ways = 1
    if current().unrolling and isinstance(start, int) and isinstance(stop, int):
        chains = _chains_written_out(range(start, stop), term, initial, ways)
    else:
        chains = _chains_in_loop(start, stop, term, initial, ways)
    while len(chains) > 1:
        first, second, *others = chains
        chains = [*others, first + second]
    return chains[0]


def _chains_written_out(
    indices: range, term: Callable[[Size], Number], initial: Number, most_ways: int
) -> list[Number]:
    ways = max(1, min(most_ways, (len(indices) + 1) // 2))  # a chain should have two terms
    chains = [initial]
    for place, j in enumerate(indices):
        chain = place % ways
        if chain < len(chains):
            chains[chain] = chains[chain] + term(j)
        else:
            chains.append(term(j))
    return chains


def _chains_in_loop(
    start: Size, stop: Size, term: Callable[[Size], Number], initial: Number, ways: int
) -> list[Number]:
    chains = [Cell(initial) for _ in range(ways)]  # so that all have its type and width
    for chain in chains[1:]:
        chain.value = 0.0
    first_left_over = start
    if ways > 1:
        first_left_over = start + larger(stop - start, 0) // ways * ways
        for index in span(start, first_left_over, ways):
            for offset, chain in enumerate(chains):
                chain.value += term(index + offset)
    for index in span(first_left_over, stop):
        chains[0].value += term(index)
    return [chain.value for chain in chains]


@dataclass(frozen=True)
class Rows:
    """Consecutive rows that are loaded, stored and computed on as one number."""

    start: Size
    count: int

    @property
    def vectors(self) -> int:
        return self.count // target().height

    def split(self) -> list[Rows]:
        """The rows of each vector."""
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
    top = start // height * height
    bottom = round_up(stop, height)
    if target().is_scalar:
        yield from (Rows(row, 1) for row in span(top, bottom))
        return
    vectors = (bottom - top) // height
    if most > 1 and is_constant(vectors, most + 1):
        most = (most + 2) // 2  # two even strips, as a lone vector would wait on its own sums
    full_rows = most * height
    for end in span(bottom, top + (full_rows - 1), -full_rows):
        yield Rows(end - full_rows, full_rows)
    # The strip that is left at the top gets code for each length that it may have.
    rows_left = larger(bottom - top, 0) % full_rows
    for count in range(height, full_rows, height):
        is_needed = rows_left == count
        if is_needed is not False:
            with when(is_needed):
                yield Rows(top, count)
