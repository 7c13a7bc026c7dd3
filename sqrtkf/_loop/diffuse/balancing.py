"""Scales for the states, under which their entries can be compared: |x[i]| · scales[i].

A scale is the reciprocal of a unit, and follows any change of the user's units. Zero stands for
none yet. A component is a connected one of the graph in which F[i, j] ≠ 0 links states i and j.
"""

from __future__ import annotations

from collections.abc import Iterator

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

_RANGE_POWER = 0.25
"""Scales stay within the largest number to ± this power, so that their products are finite."""


def scaled_size(A: Matrix, j: Size, scales: Matrix) -> Number:
    """max_i |A[i, j]| scales[i], over the first rows of A, which are the states."""
    largest = Cell(0.0)
    for i in span(0, scales.rows):
        largest.value = maximum(A[i, j].abs1() * scales[i], largest.value)
    return largest.value


def scale_within_components(scales: Matrix, F: Matrix) -> None:
    """Fill in scales that balance F. Under them only states of one component can be compared."""
    scales.fill(0.0)
    for i in span(0, F.rows):
        with when(scales[i] == 0.0):
            scales[i] = 1.0
            _scale_component(scales, F, i)


def scale_across_components(scales: Matrix, F: Matrix, H: Matrix, directions: Matrix) -> None:
    """Also set the components against one another: by a shared output, or else a direction."""
    scales.fill(0.0)
    for k in span(0, H.rows):
        for i in span(0, F.rows):
            with when((scales[i] == 0.0) & (H[k, i].abs1() > 0.0)):
                output_unit = _size_of_row(H, k, scales)
                scales[i] = _in_range(H[k, i].abs1() / select(output_unit > 0.0, output_unit, 1.0))
                _scale_component(scales, F, i)
    for i in span(0, F.rows):
        with when(scales[i] == 0.0):
            unit = _unit_in_directions(directions, i, scales)
            scales[i] = _in_range(select(unit > 0.0, 1.0 / unit, 1.0))
            _scale_component(scales, F, i)


def scale_by_entries(scales: Matrix, directions: Matrix) -> None:
    """Fill in scales under which each state's largest entry in the directions is 1."""
    for i in span(0, directions.rows):
        largest = column_size(directions.h, i)
        scales[i] = select(largest > 0.0, 1.0 / largest, 0.0)


def of_observable_states(scales: Matrix, F: Matrix, H: Matrix) -> Matrix:
    """The scales, with zero for each state from which no path through F leads to an output."""
    observable = Matrix.new(F.rows, real=True)
    queue = _Queue(F.rows)
    observable.fill(0.0)

    def visit(i: Size, link: Number) -> None:
        with when((link > 0.0) & (observable[i] == 0.0)):
            observable[i] = scales[i]
            queue.append(i)

    for i in span(0, F.rows):
        visit(i, link=column_size(H, i))
    for j in queue:
        for i in span(0, F.rows):
            visit(i, link=F[j, i].abs1())
    return observable


class _Queue:
    """The states of a breadth-first search. A loop over it also reaches those that it appends."""

    def __init__(self, capacity: Size) -> None:
        self._states = Matrix.new(capacity, real=True)
        self._length = Cell(0)

    def append(self, state: Size) -> None:
        self._states[self._length.value] = as_real(state)
        self._length.value += 1

    def __iter__(self) -> Iterator[Size]:
        for place in span(0, self._states.rows):
            with when(place < self._length.value):
                yield self._states[place].to_int()


@routine
def _scale_component(scales: Matrix, F: Matrix, first: Size) -> None:
    """Go out from the `first` state, which has its scale, to all that F links with it."""
    queue = _Queue(F.rows)
    queue.append(first)
    for j in queue:
        for i in span(0, F.rows):
            with when((scales[i] == 0.0) & (F[i, j].abs1() + F[j, i].abs1() > 0.0)):
                scales[i] = _balancing_scale(scales, F, i)
                queue.append(i)


def _balancing_scale(scales: Matrix, F: Matrix, i: Size) -> Number:
    """Osborne's scale √(column / row), which makes row i and column i of F equal in size.

    If one of the two is zero, it gives the other a size of 1.
    """
    row = _size_of_row(F, i, scales)
    column = total(0, F.rows, lambda j: F[j, i].abs1() * scales[j], as_real(0.0))
    by_row = select(row > 0.0, 1.0 / row, column)
    by_column = select(column > 0.0, column, by_row)
    return _in_range(by_row.sqrt() * by_column.sqrt())


def _size_of_row(A: Matrix, i: Size, scales: Matrix) -> Number:
    """Σ_j |A[i, j]| / scales[j], over the states that have a scale."""

    def term(j: Size) -> Number:
        return select(scales[j] > 0.0, A[i, j].abs1() / scales[j], 0.0)

    return total(0, A.columns, term, as_real(0.0))


def _unit_in_directions(directions: Matrix, i: Size, scales: Matrix) -> Number:
    """The largest entry of state i, when each direction has a scaled size of 1. It may be zero."""
    unit = Cell(0.0)
    for j in span(0, directions.columns):
        size = scaled_size(directions, j, scales)
        entry = select(size > 0.0, directions[i, j].abs1() / size, 0.0)
        unit.value = maximum(entry, unit.value)
    return unit.value


def _in_range(scale: Number) -> Number:
    """A long chain of weak links must not end in zero or infinity."""
    limit = float(target().limits.max) ** _RANGE_POWER
    return minimum(maximum(scale, 1 / limit), limit)
