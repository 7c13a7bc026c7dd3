"""Arithmetic on directions of infinite variance, where only exact zeros keep a state finite.

A sum is set to zero when it is small against its own terms, so units play no part.
"""

from __future__ import annotations

from sqrtkf_kernels.linalg import within_band
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    as_real,
    maximum,
    power_near,
    routine,
    select,
    span,
    strips,
    target,
    total,
    when,
)

CANCELLATION_POWER = 0.8
"""A sum below ε to this power times its term size has cancelled."""


def cancellation_level() -> float:
    return float(target().eps ** CANCELLATION_POWER)


def unless_cancelled(value: Number, term_size: Number) -> Number:
    """The value of a sum, or zero if it is only residue."""
    return select(value.abs1() <= cancellation_level() * term_size, 0.0, value)


@routine
def multiply_without_residue(out: Matrix, A: Matrix, B: Matrix, band: Matrix | None = None) -> None:
    """As `multiply`, with exact zeros where the terms cancel."""
    out.fill(0.0)
    for j in span(0, B.columns):
        start, stop = _nonzero_range(B, j)
        for rows in strips(0, A.rows, 1):
            value = Cell(rows.zero())
            term_size = Cell(rows.zero(real=True))
            for k in span(*within_band(band, rows, start.value, stop.value)):
                term = A[rows, k] * B[k, j]
                value.value += term
                term_size.value += term.abs1()
            out[rows, j] = unless_cancelled(value.value, term_size.value)


def _nonzero_range(A: Matrix, j: Size) -> tuple[Cell, Cell]:
    """Column j is zero outside the rows start..stop."""
    start = Cell(A.rows)
    stop = Cell(0)
    for i in span(0, A.rows):
        is_nonzero = A[i, j].abs1() > 0.0
        start.value = select(is_nonzero & (i < start.value), i, start.value)
        stop.value = select(is_nonzero, i + 1, stop.value)
    return start, stop


def product_without_residue(A: Matrix, B: Matrix) -> Matrix:
    out = Matrix.new(A.rows, B.columns)
    multiply_without_residue(out, A, B)
    return out


@routine
def rotate_into(
    A: Matrix, row: Size, a: Size, b: Size, largest_terms: Matrix | None = None
) -> None:
    """A Givens rotation of columns a and b that clears A[row, b], and leaves no residue.

    For cancellation that takes several rotations, `largest_terms` keeps each entry's largest term.
    """
    c, s = _cosine_and_sine(A[row, a], A[row, b])
    for rows in strips(0, A.rows, 1):
        x, y = A[rows, a], A[rows, b]
        x_size = x.abs1()
        y_size = y.abs1()
        if largest_terms is not None:
            x_size = maximum(largest_terms[rows, a], x_size)
            y_size = maximum(largest_terms[rows, b], y_size)
        # a ← c' a + s' b and b ← -s a + c b
        for column, u, v in ((a, c.conj(), s.conj()), (b, -s, c)):
            x_term = u.abs1() * x_size
            y_term = v.abs1() * y_size
            A[rows, column] = unless_cancelled(u * x + v * y, x_term + y_term)
            if largest_terms is not None:
                largest_terms[rows, column] = maximum(x_term, y_term)
    A[row, b] = 0.0


def _cosine_and_sine(a: Number, b: Number) -> tuple[Number, Number]:
    """(a, b) / √(|a|² + |b|²), scaled so that the squares stay in range."""
    scale = power_near(maximum(a.abs1(), b.abs1())).reciprocal
    a, b = a * scale, b * scale
    length = (a.abs2() + b.abs2()).sqrt()
    return a / length, b / length


def rotate_into_one_column(
    A: Matrix, row: Size, free: Matrix | None = None, largest_terms: Matrix | None = None
) -> Size:
    """Rotate the entries of a row into its first nonzero one, and give that column, or else -1.

    If `free` is given, only the columns that it marks take part.
    """
    pivot = Cell(-1)
    for j in span(0, A.columns):
        takes_part = A[row, j].abs1() > 0.0
        if free is not None:
            takes_part &= free[j] > 0.0
        with when(takes_part):
            with when(pivot.value >= 0):
                rotate_into(A, row, pivot.value, j, largest_terms)
            pivot.value = select(pivot.value >= 0, pivot.value, j)
    column: Size = pivot.value
    return column


def column_size(A: Matrix, j: Size) -> Number:
    """max_i |A[i, j]|"""
    largest = Cell(0.0)
    for i in span(0, A.rows):
        largest.value = maximum(A[i, j].abs1(), largest.value)
    return largest.value


def weighted_size(column: Matrix, weights: Matrix) -> Number:
    """Σ_i |column[i]| weights[i]"""
    return total(0, column.rows, lambda i: column[i].abs1() * weights[i], as_real(0.0))
