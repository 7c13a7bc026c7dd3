"""Staged products and triangular solves."""

from __future__ import annotations

from .staging import (
    Cell,
    Matrix,
    Number,
    Rows,
    Size,
    backwards,
    routine,
    smaller,
    span,
    strips,
    target,
    total,
)

_TILE_COLUMNS = 4


@routine
def multiply(out: Matrix, A: Matrix, B: Matrix) -> None:
    """out = A · B, where `out` is padded and the columns of A are contiguous.

    If `out` is marked lower, entries above its diagonal may be left as they were.
    """
    for rows in strips(0, A.rows, min(4, target().accumulators // _TILE_COLUMNS)):
        columns = smaller(rows.start + rows.count, B.columns) if out.lower else B.columns
        tiled = 0 if target().unrolled else columns // _TILE_COLUMNS * _TILE_COLUMNS
        depth = smaller(rows.start + rows.count, B.rows) if A.lower else B.rows
        for left in span(0, tiled, _TILE_COLUMNS):
            sums = [Cell(rows.zero()) for _ in range(_TILE_COLUMNS)]
            for k in span(left if B.lower else 0, depth):
                strip = A[rows, k]
                for offset, cell in enumerate(sums):
                    cell.value += strip * B[k, left + offset]
            for offset, cell in enumerate(sums):
                out[rows, left + offset] = cell.value
        for j in span(tiled, columns):
            out[rows, j] = _combination(A, rows, B[:depth], j, j if B.lower else 0)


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
