"""Tests of an exact Jacobian. Where one fails, Python checks it by differences.

Each takes the `expansion` [value, Jacobian] of a function at x.
"""

from __future__ import annotations

from collections.abc import Callable

from sqrtkf_kernels.staging import Cell, Condition, Matrix, as_real, select, span, target

from ..._loop.state import State
from ..._loop.triangles import row_sizes, zero_if_finite
from .angles import wrap
from .irregular import irregular

_CHECKING_STEP = 2.0**-10
"""In standard deviations."""
_AGREEMENT = 1e-4
"""Between an exact Jacobian and a difference, as a share of an output's change."""
_ROUNDING = 16
"""What rounding may add to that, in units of ε times the terms of the value."""


def has_infinite_derivative(expansion: Matrix) -> Condition:
    """Whether a derivative is infinite or NaN, in a row whose value is finite."""
    found = Cell(0.0)
    for i in span(0, expansion.rows):
        probe = Cell(0.0)
        for j in span(1, expansion.columns):
            probe.value += zero_if_finite(expansion[i, j])
        found.value += select(expansion[i, 0].is_finite(), probe.value, 0.0)
    return found.value.is_nan()


def has_flat_output(expansion: Matrix) -> Condition:
    """Whether a row of the Jacobian is zero."""
    count = Cell(0.0)
    for i in span(0, expansion.rows):
        size = Cell(0.0)
        for j in span(1, expansion.columns):
            size.value += expansion[i, j].abs1()
        count.value += select(size.value == 0.0, 1.0, 0.0)
    return count.value > 0.0


def is_contradicted(
    expansion: Matrix,
    x: Matrix,
    state: State,
    evaluate: Callable[[Matrix, Matrix], None],
    angles: tuple[int, ...],
) -> Condition:
    """Whether a central difference disagrees, along one direction in which all the states move."""
    std = row_sizes(state.root, state.weights)
    points = Matrix.new(x.rows, 2)
    values = Matrix.new(expansion.rows, 2)
    for k in span(0, x.rows):
        move = std[k] * irregular(as_real(k)) * _CHECKING_STEP
        points[k, 0], points[k, 1] = x[k] + move, x[k] - move
    evaluate(points, values)

    # change = g(x + move) - g(x - move)
    change = values.column(0)
    for i in span(0, expansion.rows):
        change[i] -= values[i, 1]
    wrap(change, angles)
    return _misses_change(expansion, x, points, change)


def _misses_change(expansion: Matrix, x: Matrix, points: Matrix, change: Matrix) -> Condition:
    """Whether the Jacobian fails to predict the `change` between the two points."""
    misses = Cell(0.0)
    for i in span(0, expansion.rows):
        error = Cell(change[i])
        extent = Cell(0.0)  # of the change, were none of its terms to cancel
        terms = Cell(expansion[i, 0].abs1())  # of the value, whose rounding the change carries
        for k in span(0, x.rows):
            expected = expansion[i, k + 1] * (points[k, 0] - points[k, 1])
            error.value -= expected
            extent.value += expected.abs1()
            terms.value += (expansion[i, k + 1] * x[k]).abs1()
        allowed = extent.value * _AGREEMENT + terms.value * (_ROUNDING * target().eps)
        misses.value += select(error.value.abs1() > allowed, 1.0, 0.0)
    return misses.value > 0.0
