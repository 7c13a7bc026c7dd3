"""Scales for the states, the reciprocals of units, under which their entries can be compared.

They follow any change of the user's units. Zero stands for none yet.
"""

from __future__ import annotations

from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    as_real,
    maximum,
    minimum,
    routine,
    select,
    span,
    target,
    total,
    when,
)

from .flat import column_size


def scaled_size(A: Matrix, j: Size, scales: Matrix) -> Number:
    """Of column j, whose first rows are the states."""
    largest = Cell(0.0)
    for i in span(0, scales.rows):
        largest.value = maximum(A[i, j].abs1() * scales[i], largest.value)
    return largest.value


def scale_within_groups(scales: Matrix, F: Matrix) -> None:
    """Only states that F links, directly or not, can be compared under these."""
    scales.fill(0.0)
    for i in span(0, F.rows):
        with when(scales[i] == 0.0):
            scales[i] = 1.0
            _scale_group(scales, F, i)


def scale_across_groups(scales: Matrix, F: Matrix, H: Matrix, directions: Matrix) -> None:
    """The groups are set against one another by an output that they share, or else a direction."""
    scales.fill(0.0)
    for k in span(0, H.rows):
        for i in span(0, F.rows):
            with when((scales[i] == 0.0) & (H[k, i].abs1() > 0.0)):
                output = _size_of_row(H, k, scales)
                scales[i] = _in_range(H[k, i].abs1() / select(output > 0.0, output, 1.0))
                _scale_group(scales, F, i)
    for i in span(0, F.rows):
        with when(scales[i] == 0.0):
            unit = Cell(0.0)
            for j in span(0, directions.columns):
                size = scaled_size(directions, j, scales)
                share = select(size > 0.0, directions[i, j].abs1() / size, 0.0)
                unit.value = maximum(share, unit.value)
            scales[i] = _in_range(select(unit.value > 0.0, 1.0 / unit.value, 1.0))
            _scale_group(scales, F, i)


def scale_by_entries(scales: Matrix, directions: Matrix) -> None:
    """Each state's unit is its largest entry."""
    for i in span(0, directions.rows):
        largest = column_size(directions.h, i)
        scales[i] = select(largest > 0.0, 1.0 / largest, 0.0)


@routine
def _scale_group(scales: Matrix, F: Matrix, first: Size) -> None:
    """Go out from the `first` state, which has its scale, to all that F links with it."""
    queue, length = Matrix.new(F.rows, real=True), Cell(1)
    queue[0] = as_real(first)
    for head in span(0, F.rows):
        with when(head < length.value):
            j = queue[head].to_int()
            for i in span(0, F.rows):
                with when((scales[i] == 0.0) & (F[i, j].abs1() + F[j, i].abs1() > 0.0)):
                    scales[i], queue[length.value] = _balanced(scales, F, i), as_real(i)
                    length.value += 1


def _balanced(scales: Matrix, F: Matrix, i: Size) -> Number:
    """The scale that evens out what state i takes from the others and gives them, after Osborne."""
    taken = _size_of_row(F, i, scales)
    given = total(0, F.rows, lambda j: F[j, i].abs1() * scales[j], as_real(0.0))
    by_taken = select(taken > 0.0, 1.0 / taken, given)
    by_given = select(given > 0.0, given, by_taken)
    return _in_range(by_taken.sqrt() * by_given.sqrt())


def _size_of_row(A: Matrix, i: Size, scales: Matrix) -> Number:
    """What it makes of one unit of each state that has a scale."""

    def term(j: Size) -> Number:
        return select(scales[j] > 0.0, A[i, j].abs1() / scales[j], 0.0)

    return total(0, A.columns, term, as_real(0.0))


def _in_range(scale: Number) -> Number:
    """A long chain of weak links must not end in zero or infinity."""
    limit = float(target().limits.max) ** 0.25
    return minimum(maximum(scale, 1 / limit), limit)
