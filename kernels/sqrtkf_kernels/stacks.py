"""Kernels over stacks of matrices, as NumPy arrays of shape (outer, inner, rows, columns)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from . import pages
from .double_double import Array, DoubleDouble, bind_with_lows
from .hyperbolic import subtract
from .linalg import find_band, multiply, new_band
from .linkage import Link, Rotate, rotator_argument
from .rotator import Rotator
from .staging import (
    Cell,
    Kernel,
    Matrix,
    Record,
    Size,
    Stream,
    Target,
    anywhere,
    integer_argument,
    maximum,
    negate,
    rarely,
    recipe,
    report,
    select,
    span,
    stop,
    take_count,
    target,
    when,
)
from .sweep import Sweep
from .weights import UNIT, new_weights, rebalance, scale_column, weight_limit

_WORK_PER_CALL = 1 << 21
"""Multiplications between returns to Python, which is when Ctrl-C is heard."""
_OVERHEAD_PER_ITEM = 200
"""What any matrix costs, however small, in multiplications."""
_LEAST_WORK_TO_CUT = 1000
"""Less is run whole at once, since planning its pieces would take longer than the work."""
_OVERFLOWED = 1
"""The status of `_gram_each` if a result is not finite."""
_NOT_POSITIVE = 1
"""The status of `_triangularize_each` if it cannot subtract. It reports the item and the row."""


class NotPositive(ArithmeticError):
    """Subtracting columns leaves this `item` of a stack without a positive pivot in this `row`."""

    def __init__(self, item: int, row: int) -> None:
        super().__init__(item, row)
        self.item = item
        self.row = row


def _items(stack: Stream) -> Iterator[tuple[Size, Size]]:
    for outer in span(0, stack.length(0)):
        for inner in span(0, stack.length(1)):
            yield outer, inner


def _items_per_call(work: int) -> int:
    return max(1, _WORK_PER_CALL // (work + _OVERHEAD_PER_ITEM))


def _pieces(arrays: list[Array], work: int) -> Iterator[list[Array]]:
    """Cut the leading axes so that no call runs for long, at `work` multiplications an item."""
    outer, inner = arrays[0].shape[:2]
    most_items = _items_per_call(work)
    most_outer = max(1, most_items // max(inner, 1))
    for i in range(0, outer, most_outer):
        for j in range(0, inner, most_items):
            yield [array[i : i + most_outer, j : j + most_items] for array in arrays]


def _triangularize_each(link: Link, keep_weights: bool, subtracts: bool) -> None:
    entries = Stream(0)
    weights = Stream(1, "real")
    height = entries.length(2)
    width = entries.length(3)
    count = integer_argument(2)
    rotate = Rotate(link, integer_argument(3))
    negative = integer_argument(4) if subtracts else 0
    for outer, inner in _items(entries):
        A = entries.at(outer, inner, height, width).load()
        w = weights.at(outer, inner, width).load()
        for j in span(0, width):
            if link.weighted:
                _moderate_weight(A, w, j)
            else:
                _absorb_weight(A, w, j)
        carried = w if link.weighted else UNIT
        rotate(Sweep(A, carried, row=0, count=count, pivot=0, first=0, last=width - negative))
        if subtracts:
            failed_row = subtract(rotate, A, carried, count, negative)
            with rarely(failed_row < count):
                report(inner, failed_row)
                stop(_NOT_POSITIVE)
        for j in span(count, width):
            A[:count, j : j + 1].fill(0.0)  # the rotator leaves meaningless numbers there
        if link.weighted and not keep_weights:
            for j in span(0, width):
                _absorb_weight(A, w, j)
        entries.at(outer, inner, height, width).assign(A)
        weights.at(outer, inner, width).assign(w)


def _absorb_weight(A: Matrix, w: Matrix, j: Size) -> None:
    """Move the whole weight into its column, which leaves a weight of 1."""
    with when((w[j] < 1.0) | (w[j] > 1.0)):
        scale_column(A, j, w[j].sqrt())
        w[j] = 1.0


def _moderate_weight(A: Matrix, w: Matrix, j: Size) -> None:
    """Bring a weight into the rotators' range. A weight of zero becomes a column of zeros."""
    with when((w[j] < 1 / weight_limit()) | (w[j] > weight_limit())):
        scale_column(A, j, select(w[j] == 0.0, 0.0, 1.0))
        w[j] = select(w[j] == 0.0, 1.0, w[j])
        rebalance(A, w, j, needed=True)


def triangularize_stack(
    A: Array, w: Array, rows: int, rotator: Rotator, keep_weights: bool = False, negative: int = 0
) -> None:
    """Rotate each (A, w) in place, for stacks of shape (1, items, ...).

    The weights come back as ones unless they are to be kept. The last `negative` columns are
    subtracted, which may raise `NotPositive`.
    """
    extended = isinstance(A, DoubleDouble)
    kernel, linked = _triangulariser(A.dtype, rotator, keep_weights, negative > 0, extended)
    pieces: Iterable[list[Array]] = [[A, w]]
    if A.size * rows >= _LEAST_WORK_TO_CUT:
        pieces = _pieces([A, w], work=rows * A.shape[2] * A.shape[3])
    finished = 0
    for some_A, some_w in pieces:
        call = bind_with_lows(kernel, some_A, some_w, rows, linked, negative)
        if call.expecting(some_A.size * rows)():
            item, row = call.report
            raise NotPositive(finished + item, row)
        finished += some_A.shape[1]


@cache
def _triangulariser(
    dtype: np.dtype, rotator: Rotator, keep_weights: bool, subtracts: bool, extended: bool
) -> tuple[Kernel, Kernel | int]:
    """The kernel and its rotator."""
    layout = Target.general(dtype.name, extended=extended)
    link = Link.to(rotator, layout)
    kernel = recipe(_triangularize_each, layout, link, keep_weights, subtracts).kernel
    return kernel, rotator_argument(rotator, layout)


def _gram_each(shape: tuple[int, int] | None, weighted: bool) -> None:
    """gram = L · diag(w) · L' for each item."""
    roots = Stream(0, by_columns=True)
    grams = Stream(1, by_columns=True)
    weights = Stream(2, "real") if weighted else None
    height, width = shape or (roots.length(3), roots.length(2))
    L = Matrix.new(height, width)
    w = Matrix.new(width, real=True)
    gram = Matrix.new(height, height)
    largest = Cell(0.0)
    band = new_band(height, width)
    for outer, inner in _items(roots):
        # A filter in its steady state gives the same factor again and again.
        is_repeat = Cell(False if target().unrolled else inner > 0)
        _clear_if_changed(is_repeat, partial(roots.at, outer, rows=height, columns=width), inner, L)
        if weights is not None:
            _clear_if_changed(is_repeat, partial(weights.at, outer, rows=width), inner, w)
        with when(negate(is_repeat.value)):
            roots.at(outer, inner, height, width).load(L)
            scaled = L
            if weights is not None:
                scaled = L.copy()
                for j in span(0, width):
                    scale_column(scaled, j, weights.at(outer, inner, width)[j])
            if band is not None:
                find_band(band, L)
            multiply(gram, scaled, L.h, band, upper=True)
        _store_hermitian(grams.at(outer, inner, height, height), gram, largest)
    with when(negate(largest.value.is_finite())):
        stop(_OVERFLOWED)


def _clear_if_changed(
    is_repeat: Cell, item_at: Callable[[Size], Record], inner: Size, like: Matrix
) -> None:
    """Compare this item with the one before, in vectors that suit the matrix `like`."""
    with when(is_repeat.value):
        now = item_at(inner)
        before = item_at(inner - 1)
        # The first entry tells most items apart, and then the loop has no passes.
        is_repeat.value = (now[0, 0] - before[0, 0]).abs1() == 0.0
        for j in span(0, select(is_repeat.value, now.columns, 0)):
            for index in now.indices(like, j):
                is_repeat.value &= negate(anywhere((now[index] - before[index]).abs1() > 0.0))


def _store_hermitian(out: Record, upper: Matrix, largest: Cell) -> None:
    """Mirror the upper triangle, so that the result is Hermitian to the last bit.

    `largest` follows the largest diagonal entry, which bounds all the others.
    """
    out.assign(upper)
    for j in span(0, out.rows):
        out[j, j] = upper[j, j].real
        largest.value = maximum(upper[j, j].real, largest.value)
        for i in span(j + 1, out.rows, together=4):
            out[i, j] = upper[j, i].conj()


def gram_stack(
    L: Array, w: Array | None, sized: bool = False, mapper: Callable[..., Iterable[Any]] = map
) -> tuple[Array, bool]:
    """L · diag(w) · L' for each L, and whether all are finite.

    `sized` compiles for this very shape, and `mapper` may spread the calls over threads.
    """
    height, width = L.shape[-2:]
    kernel = _gram_kernel(L.dtype, (height, width) if sized else None, w is not None)
    out = pages.empty((*L.shape[:-1], height), L.dtype)
    columns = np.ascontiguousarray(L.swapaxes(-1, -2)).reshape(1, -1, width, height)
    stacks: list[Array] = [columns, out.reshape(1, -1, height, height)]
    if w is not None:
        stacks.append(np.ascontiguousarray(w).reshape(1, -1, width))
    if L.size * height <= _WORK_PER_CALL:
        overflows = kernel.bind(*stacks)()
    else:
        pieces = _pieces(stacks, work=width * height**2)
        overflows = any(mapper(lambda piece: kernel.bind(*piece)(), pieces))
    if out.dtype.kind == "c":  # the kernel wrote it by columns
        np.conjugate(out, out=out)
    return out, not overflows


@cache
def _gram_kernel(dtype: np.dtype, shape: tuple[int, int] | None, weighted: bool) -> Kernel:
    layout = Target.for_rows(dtype.name, rows=shape[0]) if shape else Target.general(dtype.name)
    return recipe(_gram_each, layout, shape, weighted).kernel


def _recur_each() -> None:
    """S[k] = A[k] · S[k - 1] + term[k], where each S takes the place of its term."""
    transitions = Stream(0)
    terms = Stream(1)
    starts = Stream(2)
    size = terms.length(2)
    width = terms.length(3)
    for outer in span(0, terms.length(0)):
        S = starts.at(outer, 0, size, width).load()
        moved = Matrix.new(size, width)
        for inner in span(0, terms.length(1)):
            multiply(moved, transitions.at(outer, inner, size, size).load(), S)
            term = terms.at(outer, inner, size, width)
            for j in span(0, width):
                for i in span(0, size):
                    term[i, j] = S[i, j] = moved[i, j] + term[i, j]


def run_recurrence(A: Array, S: Array, start: Array) -> None:
    """S[:, k] += A[:, k] · S[:, k - 1] in place, from `start`. An axis of A may have length 1."""
    kernel = recipe(_recur_each, Target.general(S.dtype.name)).kernel
    if not S.size:
        return
    series, steps, size, width = S.shape
    # Each call takes some steps of every series, and goes on from where the last call ended.
    most_steps = _items_per_call(series * size * size * width)
    for first in range(0, steps, most_steps):
        part = slice(first, first + most_steps)
        transitions = A if A.shape[1] == 1 else A[:, part]
        before = start if first == 0 else S[:, first - 1 : first]
        kernel.bind(transitions, S[:, part], before)()


class Operations(NamedTuple):
    square_roots: int
    divisions: int


def _count_operations(rotator: Rotator) -> None:
    entries = Stream(0)
    A = entries.at(0, 0, entries.length(2), entries.length(3)).load()
    w = new_weights(rotator.weighted, A.columns)
    w.fill(1.0)
    rotator.triangularize(Sweep.dense(A, w, integer_argument(1)))
    report(take_count("sqrt"), take_count("divide"))


def count_operations(A: Array, rows: int, rotator: Rotator) -> Operations:
    """The scalar square roots and divisions that a staged rotator performs on this matrix."""
    layout = replace(Target.general(A.dtype.name), sized=True, counting=True)
    kernel = recipe(_count_operations, layout, rotator).kernel
    run = kernel.bind(np.ascontiguousarray(A)[None, None], rows)
    run()
    return Operations(*run.report)
