"""Keeping the flat directions apart and in range, by operations on their columns.

Powers of F would turn them all towards its dominant direction, until the differences between them
were taken for cancellation. Turning them back fills in their zeros with terms that must cancel
later, so it waits until it is needed.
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
    routine,
    select,
    span,
    target,
    total,
    when,
)
from sqrtkf_kernels.weights import scale_column

from .flat import column_size, gather, is_out_of_range, range_shift
from .units import scaled_size

_LEAST_APART = 1e-2
"""The share of its box that the directions' volume may fall to."""


@routine
def tidy(A: Matrix, scales: Matrix, F: Matrix, H: Matrix, exponents: Matrix, blurs: Matrix) -> None:
    """The first rows of A are the states. Directions with `blurs` are not turned."""
    n, free, count = scales.rows, Matrix.new(A.columns, real=True), Cell(0)
    for j in span(0, A.columns):
        is_free = (column_size(A[:n], j) > 0.0) & (blurs[j] == 0.0)
        free[j] = select(is_free, 1.0, 0.0)
        count.value += select(is_free, 1, 0)
    with when(count.value > 1):
        _turn_if_close(A, scales, _of_visible_states(scales, F, H), free)
    for j in span(0, A.columns):
        size, shift = column_size(A[:n], j), range_shift()
        with when(is_out_of_range(size)):
            scale_column(A, j, select(size < 1.0, 2.0**shift, 2.0**-shift))
            exponents[0, j] += select(size < 1.0, -float(shift), float(shift))


def _turn_if_close(A: Matrix, scales: Matrix, visible: Matrix, free: Matrix) -> None:
    turned, history = A.copy(), Matrix.new(A.rows, A.columns, real=True)
    history.fill(0.0)
    # The states that reach y go first, so that a direction which has none of them gains none.
    _turn_apart(turned, visible, free, history)
    _turn_apart(turned, scales, free, history)
    with when(_shrinks(A, turned, visible) | _shrinks(A, turned, scales)):
        A.assign(turned)


def _of_visible_states(scales: Matrix, F: Matrix, H: Matrix) -> Matrix:
    """The scales, with zero for each state from which no path through F leads to an output."""
    visible, queue, length = Matrix.new(F.rows, real=True), Matrix.new(F.rows, real=True), Cell(0)
    visible.fill(0.0)

    def reach(i: Size, is_linked: Condition) -> None:
        with when(is_linked & (visible[i] == 0.0)):
            visible[i], queue[length.value] = scales[i], as_real(i)
            length.value += 1

    for i in span(0, F.rows):
        reach(i, column_size(H, i) > 0.0)
    for head in span(0, F.rows):
        with when(head < length.value):
            for i in span(0, F.rows):
                reach(i, F[queue[head].to_int(), i].abs1() > 0.0)
    return visible


@routine
def _turn_apart(A: Matrix, scales: Matrix, free: Matrix, history: Matrix) -> None:
    """Triangularise the `free` columns in the states that have scales, the largest entry first.

    Any other pivot could mix a large direction into a small one, whose digits would be lost.
    """
    for _ in span(0, A.columns):
        row, largest = Cell(0), Cell(0.0)
        for j in span(0, A.columns):
            with when(free[j] > 0.0):
                for i in span(0, scales.rows):
                    size = A[i, j].abs1() * scales[i]
                    row.value = select(size > largest.value, i, row.value)
                    largest.value = maximum(size, largest.value)
        with when(largest.value > 0.0):
            free[gather(A, row.value, free, history)] = 0.0


def _shrinks(A: Matrix, turned: Matrix, scales: Matrix) -> Condition:
    """Turning keeps the volume, so the box shrinks as far as the directions had closed up."""
    return _log_box(turned, scales) < _log_box(A, scales) + math.log(_LEAST_APART)


def _log_box(A: Matrix, scales: Matrix) -> Number:
    """The box has the columns' sizes for its sides."""

    def log_side(j: Size) -> Number:
        return logarithm(maximum(scaled_size(A, j, scales), float(target().limits.tiny)))

    return total(0, A.columns, log_side, as_real(0.0))
