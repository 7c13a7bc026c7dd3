"""Keeping the flat directions independent and in range, by operations on their columns.

As in the power method, F would turn them all towards its dominant eigenvector, until the
differences between them were taken for cancellation. Rotating them apart fills in their zeros with
terms that must cancel later, so it waits until it is needed.
"""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    logarithm,
    maximum,
    power_near,
    routine,
    select,
    span,
    target,
    total,
    when,
)
from sqrtkf_kernels.weights import scale_column

from .balancing import of_observable_states, scaled_size
from .flat import column_size, rotate_into_one_column

_WORTHWHILE_SHRINKAGE = 1e-2
"""Directions are rotated apart if that takes the product of their sizes below this share."""
_SHIFTS_IN_RANGE = 4
"""So many shifts lead from 1 to overflow. A direction is rescaled when it has one left."""


@routine
def recondition(
    A: Matrix, scales: Matrix, F: Matrix, H: Matrix, exponents: Matrix, error_sizes: Matrix
) -> None:
    """Rotate and rescale the directions in the first n rows of A. The other rows are carried.

    Directions with `error_sizes` are not rotated. `exponents` gains the powers of two taken out.
    """
    n = scales.rows
    free = Matrix.new(A.columns, real=True)
    free_count = Cell(0)
    for j in span(0, A.columns):
        is_free = (column_size(A[:n], j) > 0.0) & (error_sizes[j] == 0.0)
        free[j] = select(is_free, 1.0, 0.0)
        free_count.value += select(is_free, 1, 0)
    with when(free_count.value > 1):
        _rotate_apart_if_close(A, scales, of_observable_states(scales, F, H), free)

    shift = _shift()
    for j in span(0, A.columns):
        size = column_size(A[:n], j)
        with when(is_out_of_range(size)):
            scale_column(A, j, select(size < 1.0, 2.0**shift, 2.0**-shift))
            exponents[0, j] += select(size < 1.0, -float(shift), float(shift))


def is_out_of_range(size: Number, shifts: int = _SHIFTS_IN_RANGE - 1) -> Condition:
    """Whether a size that is not zero lies more than so many shifts from 1."""
    limit = 2.0 ** (shifts * _shift())
    return ((size < 1 / limit) & (size > 0.0)) | (size > limit)


def keep_near_one(A: Matrix) -> None:
    """Rescale the columns that a few more of `recondition`'s shifts would take out of range."""
    for j in span(0, A.columns):
        size = column_size(A, j)
        with when(is_out_of_range(size, shifts=1)):
            scale_column(A, j, power_near(size).reciprocal)


def _shift() -> int:
    """The exponent of the power of two by which a direction is brought back into range."""
    return int(target().limits.maxexp) // _SHIFTS_IN_RANGE


def _rotate_apart_if_close(
    A: Matrix, scales: Matrix, observable_scales: Matrix, free: Matrix
) -> None:
    rotated = A.copy()
    largest_terms = Matrix.new(A.rows, A.columns, real=True)
    largest_terms.fill(0.0)
    # The states that reach y go first, so that a direction which has none of them gains none.
    _triangularize(rotated, observable_scales, free, largest_terms)
    _triangularize(rotated, scales, free, largest_terms)
    with when(_is_worthwhile(A, rotated, observable_scales) | _is_worthwhile(A, rotated, scales)):
        A.assign(rotated)


@routine
def _triangularize(A: Matrix, scales: Matrix, free: Matrix, largest_terms: Matrix) -> None:
    """Triangularise the `free` columns in the states that have scales, the largest entry first.

    Any other pivot could mix a large direction into a small one, whose digits would be lost. A
    column that has been a pivot is no longer free.
    """
    for _ in span(0, A.columns):
        row = Cell(0)
        largest = Cell(0.0)
        for j in span(0, A.columns):
            with when(free[j] > 0.0):
                for i in span(0, scales.rows):
                    size = A[i, j].abs1() * scales[i]
                    row.value = select(size > largest.value, i, row.value)
                    largest.value = maximum(size, largest.value)
        with when(largest.value > 0.0):
            pivot = rotate_into_one_column(A, row.value, free, largest_terms)
            free[pivot] = 0.0


def _is_worthwhile(A: Matrix, rotated: Matrix, scales: Matrix) -> Condition:
    """Whether the orthogonality defect, Π (sizes of the columns) / volume, has fallen far.

    Rotations keep the volume, so the products alone tell.
    """
    after = _log_product_of_sizes(rotated, scales)
    before = _log_product_of_sizes(A, scales)
    return after < before + math.log(_WORTHWHILE_SHRINKAGE)


def _log_product_of_sizes(A: Matrix, scales: Matrix) -> Number:
    def log_size(j: Size) -> Number:
        return logarithm(maximum(scaled_size(A, j, scales), float(target().limits.tiny)))

    return total(0, A.columns, log_size, as_real(0.0))
