"""Staged products and triangular solves."""

from __future__ import annotations

from functools import reduce

from .staging import (
    Cell,
    Matrix,
    Number,
    Rows,
    Size,
    anywhere,
    as_real,
    backwards,
    larger,
    routine,
    select,
    smaller,
    span,
    strips,
    target,
    total,
)

_TILE_COLUMNS = 4


@routine
def multiply(out: Matrix, A: Matrix, B: Matrix, band: Matrix | None = None) -> None:
    """out = A · B, where `out` is padded and the columns of A are contiguous.

    If `out` is marked lower, entries above its diagonal may be left as they were. The `band` of A
    lets the product skip its zeros.
    """
    for rows in strips(0, A.rows, min(4, target().accumulators // _TILE_COLUMNS)):
        columns = smaller(rows.start + rows.count, B.columns) if out.lower else B.columns
        tiled = 0 if target().unrolled else columns // _TILE_COLUMNS * _TILE_COLUMNS
        first: Size = 0
        last = smaller(rows.start + rows.count, B.rows) if A.lower else B.rows
        if band is not None:
            first = reduce(smaller, (band[each.start, 0].to_int() for each in rows.split()))
            last = reduce(larger, (band[each.start, 1].to_int() for each in rows.split()))
        for left in span(0, tiled, _TILE_COLUMNS):
            sums = [Cell(rows.zero()) for _ in range(_TILE_COLUMNS)]
            for k in span(larger(left, first) if B.lower else first, last):
                strip = A[rows, k]
                for offset, cell in enumerate(sums):
                    cell.value += strip * B[k, left + offset]
            for offset, cell in enumerate(sums):
                out[rows, left + offset] = cell.value
        for j in span(tiled, columns):
            out[rows, j] = _combination(
                A, rows, B[:last], j, larger(j, first) if B.lower else first
            )


@routine
def find_band(band: Matrix, A: Matrix) -> None:
    """For each vector of A's rows, note the range of columns outside which it is zero."""
    for rows in strips(0, A.rows, 1):
        first, last = Cell(A.columns), Cell(0)
        for j in span(0, A.columns):
            is_used = anywhere(A[rows, j].abs1() > 0.0)
            first.value = select(is_used, smaller(j, first.value), first.value)
            last.value = select(is_used, j + 1, last.value)
        band[rows.start, 0], band[rows.start, 1] = as_real(first.value), as_real(last.value)


def _combination(A: Matrix, rows: Rows, B: Matrix, j: Size, start: Size) -> Number:
    ways = 1 if target().in_registers else 2
    return total(start, B.rows, lambda k: A[rows, k] * B[k, j], rows.zero(), ways)


@routine
def divide_right(X: Matrix, L: Matrix) -> None:
    """X = X · L⁻¹ for a lower triangular L with a real diagonal."""
    for j in backwards(0, L.columns):
        for rows in strips(0, X.rows, 1):
            X[rows, j] = (X[rows, j] - _combination(X, rows, L, j, j + 1)) / L[j, j].real


def set_identity(A: Matrix, diagonal: float = 1.0) -> None:
    A.fill(0.0)
    for j in span(0, A.columns):
        A[j, j] = diagonal


def inverse_adjoint(out: Matrix, T: Matrix, upper: bool) -> None:
    """out = (T⁻¹)' for a triangular T, which takes `Ah` to `Ai` and back."""
    X = Matrix.new(T.rows, T.rows)
    set_identity(X)
    divide_right(X, T.flipped(upper, upper))
    out.assign(X.flipped(upper, upper).h)
