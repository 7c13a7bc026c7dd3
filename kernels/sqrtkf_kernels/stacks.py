"""Kernels over stacks of matrices, as NumPy arrays of shape (outer, inner, rows, columns)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import pages
from .double_double import DoubleDouble, bound
from .linalg import find_band, multiply, new_band
from .linkage import Link, Rotate, address_of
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

Array = NDArray[Any]

_WORK_PER_CALL = 1 << 21
"""Multiplications between returns to Python, which is when Ctrl-C is heard."""


def _items(stack: Stream) -> Iterator[tuple[Size, Size]]:
    for outer in span(0, stack.length(0)):
        for inner in span(0, stack.length(1)):
            yield outer, inner


def _items_per_call(work: int) -> int:
    return max(1, _WORK_PER_CALL // (work + 200))


def _pieces(arrays: list[Array], work: int) -> Iterator[list[Array]]:
    """Cut the leading axes so that no call runs for long."""
    outer, inner = arrays[0].shape[:2]
    most = _items_per_call(work)
    together = max(1, most // max(inner, 1))
    for i in range(0, outer, together):
        for j in range(0, inner, most):
            yield [array[i : i + together, j : j + most] for array in arrays]


def _triangularize_each(link: Link, keep_weights: bool) -> None:
    entries, weights = Stream(0), Stream(1, "real")
    height, width = entries.length(2), entries.length(3)
    count, rotate = integer_argument(2), Rotate(link, integer_argument(3))
    for item in _items(entries):
        A, w = entries.at(*item, height, width).load(), weights.at(*item, width).load()
        for j in span(0, width):
            if link.weighted:
                _admit_weight(A, w, j)
            else:
                _absorb_weight(A, w, j)
        rotate(Sweep.dense(A, w if link.weighted else UNIT, count))
        for j in span(count, width):
            A[:count, j : j + 1].fill(0.0)
        if link.weighted and not keep_weights:
            for j in span(0, width):
                _absorb_weight(A, w, j)
        entries.at(*item, height, width).assign(A)
        weights.at(*item, width).assign(w)


def _absorb_weight(A: Matrix, w: Matrix, j: Size) -> None:
    with when((w[j] < 1.0) | (w[j] > 1.0)):
        scale_column(A, j, w[j].sqrt())
        w[j] = 1.0


def _admit_weight(A: Matrix, w: Matrix, j: Size) -> None:
    with when((w[j] < 1 / weight_limit()) | (w[j] > weight_limit())):
        scale_column(A, j, select(w[j] == 0.0, 0.0, 1.0))
        w[j] = select(w[j] == 0.0, 1.0, w[j])
        rebalance(A, w, j, True)


def triangularize_stack(
    A: Array, w: Array, rows: int, rotator: Rotator, keep_weights: bool = False
) -> None:
    """Rotate each (A, w) in place. The weights come back as ones unless they are to be kept."""
    kernel, address = _triangulariser(A.dtype, rotator, keep_weights, isinstance(A, DoubleDouble))
    for piece in (
        [[A, w]] if A.size * rows < 1000 else _pieces([A, w], rows * A.shape[2] * A.shape[3])
    ):
        bound(kernel, *piece, rows, address)()


@cache
def _triangulariser(
    dtype: np.dtype, rotator: Rotator, keep_weights: bool, extended: bool
) -> tuple[Kernel, int]:
    layout = Target.general(dtype.name, extended=extended)
    kernel = recipe(_triangularize_each, layout, Link.to(rotator, layout), keep_weights).kernel
    return kernel, address_of(rotator, layout)


def _gram_each(shape: tuple[int, int] | None, weighted: bool) -> None:
    roots, grams = Stream(0, by_columns=True), Stream(1, by_columns=True)
    weights: Any = Stream(2, "real") if weighted else None
    height, width = shape or (roots.length(3), roots.length(2))
    L, w, gram = Matrix.new(height, width), Matrix.new(width, real=True), Matrix.new(height, height)
    largest, band = Cell(0.0), new_band(height, width)
    for outer, inner in _items(roots):
        root = partial(roots.at, outer, rows=height, columns=width)
        # A filter in its steady state gives the same factor again and again.
        repeated = Cell(not target().unrolled and inner > 0)
        _compare(root, inner, L, repeated)
        if weighted:
            _compare(partial(weights.at, outer, rows=width), inner, w, repeated)
        with when(negate(repeated.value)):
            scaled = root(inner).load(L)
            if weighted:
                scaled = L.copy()
                for j in span(0, width):
                    scale_column(scaled, j, weights.at(outer, inner, width)[j])
            if band is not None:
                find_band(band, L)
            multiply(gram, scaled, L.h, band, True)
        out = grams.at(outer, inner, height, height)
        out.assign(gram)
        # One triangle is mirrored, so the result is Hermitian to the last bit.
        for j in span(0, height):
            out[j, j] = gram[j, j].real
            largest.value = maximum(gram[j, j].real, largest.value)
            for i in span(j + 1, height, together=4):
                out[i, j] = gram[j, i].conj()
    with when(negate(largest.value.is_finite())):
        stop(1)


def _compare(record: Callable[[Size], Record], inner: Size, like: Matrix, same: Cell) -> None:
    """Clear `same` unless this item equals the one before."""
    with when(same.value):
        now, before = record(inner), record(inner - 1)
        same.value = (now[0, 0] - before[0, 0]).abs1() == 0.0
        for j in span(0, select(same.value, now.columns, 0)):
            for index in now.indices(like, j):
                same.value &= negate(anywhere((now[index] - before[index]).abs1() > 0.0))


def gram_stack(
    L: Array, w: Array | None, sized: bool = False, mapper: Callable[..., Iterable[Any]] = map
) -> tuple[Array, bool]:
    """L · diag(w) · L' for each L, and whether all are finite.

    `sized` compiles for this very shape, and `mapper` may spread the calls over threads.
    """
    height, width = shape = L.shape[-2:]
    kernel = _gram_kernel(L.dtype, shape if sized else None, w is not None)
    out = pages.empty((*L.shape[:-1], height), L.dtype)
    columns = np.ascontiguousarray(L.swapaxes(-1, -2)).reshape(1, -1, width, height)
    stacks: list[Array] = [columns, out.reshape(1, -1, height, height)]
    if w is not None:
        stacks.append(np.ascontiguousarray(w).reshape(1, -1, width))
    if L.size * height <= _WORK_PER_CALL:
        overflows = kernel.bind(*stacks)()
    else:
        overflows = any(
            mapper(lambda piece: kernel.bind(*piece)(), _pieces(stacks, width * height**2))
        )
    if out.dtype.kind == "c":  # the kernel wrote it by columns
        np.conjugate(out, out=out)
    return out, not overflows


@cache
def _gram_kernel(dtype: np.dtype, shape: tuple[int, int] | None, weighted: bool) -> Kernel:
    layout = Target.for_rows(dtype.name, shape[0]) if shape else Target.general(dtype.name)
    return recipe(_gram_each, layout, shape, weighted).kernel


def _recur_each() -> None:
    transitions, terms, starts = Stream(0), Stream(1), Stream(2)
    size, width = terms.length(2), terms.length(3)
    for outer in span(0, terms.length(0)):
        S, moved = starts.at(outer, 0, size, width).load(), Matrix.new(size, width)
        for inner in span(0, terms.length(1)):
            multiply(moved, transitions.at(outer, inner, size, size).load(), S)
            term = terms.at(outer, inner, size, width)
            for j in span(0, width):
                for i in span(0, size):
                    term[i, j] = S[i, j] = moved[i, j] + term[i, j]


def run_recurrence(A: Array, S: Array, start: Array) -> None:
    """S[:, k] += A[:, k] · S[:, k - 1] in place, from `start`. An axis of A may have length 1."""
    kernel = recipe(_recur_each, Target.general(S.dtype.name)).kernel
    outer, inner, size, width = S.shape
    most = _items_per_call(outer * size * size * width)
    for k in range(0, inner if S.size else 0, most):
        part, before = slice(k, k + most), S[:, k - 1 : k] if k else start
        kernel.bind(A if A.shape[1] == 1 else A[:, part], S[:, part], before)()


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
    run = recipe(_count_operations, layout, rotator).kernel.bind(
        np.ascontiguousarray(A)[None, None], rows
    )
    run()
    return Operations(*run.report)
