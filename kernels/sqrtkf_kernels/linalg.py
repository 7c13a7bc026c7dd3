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
    if_less,
    larger,
    round_up,
    routine,
    select,
    shared_strips,
    smaller,
    span,
    strips,
    target,
    total,
)

_TILE_COLUMNS = 4
"""A product computes this many columns together, so that each load from A serves them all."""
_MOST_TILE_VECTORS = 4
"""The height of such a tile, if there are registers for its sums."""
_FEWEST_BANDED_COLUMNS = 20
"""With fewer, looking for a matrix's zeros costs more than skipping them saves."""


@routine
def multiply(
    out: Matrix, A: Matrix, B: Matrix, band: Matrix | None = None, upper: bool = False
) -> None:
    """out = A · B, where `out` is padded and the columns of A are contiguous.

    The `band` of A lets the product skip its zeros. If only the `upper` triangle is wanted, entries
    below the diagonal may be left as they were.
    """
    most = min(_MOST_TILE_VECTORS, target().accumulators // _TILE_COLUMNS)
    for rows in shared_strips(0, A.rows, most, work=B.rows * B.columns):
        start = rows.start if upper else 0
        tiles = 0 if target().unrolled or target().printed else (B.columns - start) // _TILE_COLUMNS
        end_of_tiles = start + tiles * _TILE_COLUMNS
        # These rows of A are zero outside the columns first..last.
        last = smaller(round_up(rows.start + rows.count, A.lower), B.rows) if A.lower else B.rows
        first, last = within_band(band, rows, 0, last)
        for left in span(start, end_of_tiles, _TILE_COLUMNS):
            sums = _tile(A, rows, B, left, first=first, last=last)
            for offset, cell in enumerate(sums):
                out[rows, left + offset] = cell.value
        for j in span(end_of_tiles, B.columns):
            out[rows, j] = _combination(A, rows, B[:last], j, _first_row(B, j, first))


def _tile(A: Matrix, rows: Rows, B: Matrix, left: Size, first: Size, last: Size) -> list[Cell]:
    """Σ A[rows, k] · B[k, j] over k in first..last, for each column j of the tile from `left`."""
    sums = [Cell(rows.zero()) for _ in range(_TILE_COLUMNS)]
    for k in span(_first_row(B, left, first), last):
        strip = A[rows, k]
        for offset, cell in enumerate(sums):
            cell.value += strip * B[k, left + offset]
    return sums


def _first_row(B: Matrix, column: Size, least: Size) -> Size:
    """The first row from `least` on in which this column need not be zero."""
    return larger(column // B.lower * B.lower, least) if B.lower else least


def new_band(rows: Size, columns: Size) -> Matrix | None:
    """Room for the band of a matrix, unless it is too small for its zeros to matter."""
    is_small = target().height == 1 or (columns < _FEWEST_BANDED_COLUMNS) is True
    return None if is_small else Matrix.new(rows, 2, real=True)


@routine
def find_band(band: Matrix, A: Matrix) -> None:
    """For each vector of A's rows, note the range of columns outside which it is zero."""
    scanned = if_less(A.columns, _FEWEST_BANDED_COLUMNS, then=0, otherwise=A.columns)
    for rows in strips(0, A.rows, most=1):
        # The range starts empty, or as all the columns if none is to be scanned.
        first = Cell(scanned)
        last = Cell(A.columns - scanned)
        for j in span(0, scanned):
            is_used = anywhere(A[rows, j].abs1() > 0.0)
            first.value = select(is_used, smaller(j, first.value), first.value)
            last.value = select(is_used, j + 1, last.value)
        start = as_real(first.value)
        stop = as_real(last.value)
        band[rows.start, 0] = start
        band[rows.start, 1] = stop


def within_band(band: Matrix | None, rows: Rows, first: Size, last: Size) -> tuple[Size, Size]:
    """The part of a range of columns in which these rows need not be zero."""
    if band is None:
        return first, last
    start = reduce(smaller, (band[each.start, 0].to_int() for each in rows.split()))
    stop = reduce(larger, (band[each.start, 1].to_int() for each in rows.split()))
    return larger(start, first), smaller(stop, last)


def _combination(A: Matrix, rows: Rows, B: Matrix, j: Size, start: Size) -> Number:
    """Σ A[rows, k] · B[k, j] over k from `start`."""
    ways = 1 if target().in_registers else 2
    return total(start, B.rows, lambda k: A[rows, k] * B[k, j], rows.zero(), ways)


@routine
def divide_right(X: Matrix, L: Matrix) -> None:
    """X = X · L⁻¹ for a lower triangular L with a real diagonal."""
    for j in backwards(0, L.columns):
        for rows in strips(0, X.rows, most=1):
            X[rows, j] = (X[rows, j] - _combination(X, rows, L, j, j + 1)) / L[j, j].real


def set_identity(A: Matrix, diagonal: float = 1.0) -> None:
    A.fill(0.0)
    for j in span(0, A.columns):
        A[j, j] = diagonal


def inverse_adjoint(out: Matrix, T: Matrix, upper: bool) -> None:
    """out = (T⁻¹)' for a triangular T, which takes `Ah` to `Ai` and back."""
    X = Matrix.new(T.rows, T.rows)
    set_identity(X)
    # Reversing both rows and columns makes an upper triangle a lower one.
    divide_right(X, T.flipped(rows=upper, columns=upper))
    out.assign(X.flipped(rows=upper, columns=upper).h)
