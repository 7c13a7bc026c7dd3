"""Arithmetic on directions of infinite variance, where only exact zeros keep a state finite.

An entry is zero when it is small against the terms that made it, so units play no part.
"""

from __future__ import annotations

from typing import Any

from sqrtkf_kernels.linalg import within_band
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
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
from sqrtkf_kernels.weights import scale_column

CANCELLATION_POWER = 0.8
"""A sum below ε to this power times its terms has cancelled."""


def unless_cancelled(value: Number, terms: Number) -> Number:
    return select(value.abs1() <= target().eps ** CANCELLATION_POWER * terms, 0.0, value)


@routine
def multiply_exactly(out: Matrix, A: Matrix, B: Matrix, band: Matrix | None = None) -> None:
    """As `multiply`, with exact zeros where the terms cancel."""
    out.fill(0.0)
    for j in span(0, B.columns):
        first, last = Cell(B.rows), Cell(0)
        for k in span(0, B.rows):
            is_used = B[k, j].abs1() > 0.0
            first.value = select(is_used & (k < first.value), k, first.value)
            last.value = select(is_used, k + 1, last.value)
        for rows in strips(0, A.rows, 1):
            value, terms = Cell(rows.zero()), Cell(rows.zero(real=True))
            for k in span(*within_band(band, rows, first.value, last.value)):
                term = A[rows, k] * B[k, j]
                value.value += term
                terms.value += term.abs1()
            out[rows, j] = unless_cancelled(value.value, terms.value)


def exact_product(A: Matrix, B: Matrix) -> Matrix:
    out = Matrix.new(A.rows, B.columns)
    multiply_exactly(out, A, B)
    return out


@routine
def rotate_into(A: Matrix, row: Size, a: Size, b: Size, history: Matrix | None = None) -> None:
    """A plane rotation that clears A[row, b], with exact zeros where entries cancel.

    `history` keeps each entry's largest term, for cancellation that takes several rotations.
    """
    _, scale = power_near(maximum(A[row, a].abs1(), A[row, b].abs1()))
    a1, b1 = A[row, a] * scale, A[row, b] * scale
    r = (a1.abs2() + b1.abs2()).sqrt()
    c, s = a1 / r, b1 / r
    for rows in strips(0, A.rows, 1):
        x, y = A[rows, a], A[rows, b]
        x_size, y_size = x.abs1(), y.abs1()
        if history is not None:
            x_size, y_size = maximum(history[rows, a], x_size), maximum(history[rows, b], y_size)
        for column, u, v in ((a, c.conj(), s.conj()), (b, -s, c)):
            left, right = u.abs1() * x_size, v.abs1() * y_size
            A[rows, column] = unless_cancelled(u * x + v * y, left + right)
            if history is not None:
                history[rows, column] = maximum(left, right)
    A[row, b] = 0.0


def gather(A: Matrix, row: Size, free: Matrix | None = None, history: Matrix | None = None) -> Any:
    """Rotate a row's entries in the `free` columns into one, and give its index or -1."""
    lead = Cell(-1)
    for j in span(0, A.columns):
        with when((A[row, j].abs1() > 0.0) & (free is None or free[j] > 0.0)):
            with when(lead.value >= 0):
                rotate_into(A, row, lead.value, j, history)
            lead.value = select(lead.value >= 0, lead.value, j)
    return lead.value


def column_size(A: Matrix, j: Size) -> Number:
    largest = Cell(0.0)
    for i in span(0, A.rows):
        largest.value = maximum(A[i, j].abs1(), largest.value)
    return largest.value


def weighted_size(column: Matrix, weights: Matrix) -> Number:
    return total(0, column.rows, lambda i: column[i].abs1() * weights[i], as_real(0.0))


def range_shift() -> int:
    """The power of two by which a direction is brought back into range."""
    return int(target().limits.maxexp) // 4


def is_out_of_range(size: Number, shifts: int = 3) -> Condition:
    limit = 2.0 ** (shifts * range_shift())
    return ((size < 1 / limit) & (size > 0.0)) | (size > limit)


def keep_near_one(A: Matrix) -> None:
    """Scale the columns that a few more of `tidy`'s shifts would take out of range."""
    for j in span(0, A.columns):
        size = column_size(A, j)
        with when(is_out_of_range(size, shifts=1)):
            scale_column(A, j, power_near(size)[1])
