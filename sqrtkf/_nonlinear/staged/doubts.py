"""Tests of an exact Jacobian. Where one fails, Python checks it by differences.

Each takes the `expansion` [value, Jacobian] of a function at x.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from sqrtkf_kernels.staging import Cell, Condition, Matrix, as_real, select, span, strips, target

from ..._loop.triangles import zero_if_finite
from .description import Space
from .irregular import irregular
from .manifold import from_errors, subtract, without_rotations

_CHECKING_STEP = 2.0**-10
"""In standard deviations."""
_AGREEMENT = 1e-4
"""Between an exact Jacobian and a difference, as a share of an output's change."""
_ROUNDING = 16
"""What rounding may add to that, in units of ε times the terms of the value."""


def has_infinite_derivative(expansion: Matrix) -> Condition:
    """Whether a derivative is infinite or NaN, in a row whose value is finite."""
    probes = Matrix.new(expansion.rows)
    for rows in strips(0, expansion.rows):
        probe = Cell(rows.zero())
        for j in span(1, expansion.columns):
            probe.value += zero_if_finite(expansion[rows, j])
        probes[rows] = probe.value
    found = Cell(0.0)
    for i in span(0, expansion.rows):
        found.value += select(expansion[i, 0].is_finite(), probes[i], 0.0)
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
    std: Matrix,
    evaluate: Callable[[Matrix, Matrix], None],
    states: Space,
    space: Space,
) -> Condition:
    """Whether a central difference disagrees, along one direction in which all the states move."""
    plain = without_rotations(x, states.rotations)
    points = Matrix.new(x.rows, 2)
    values = Matrix.new(expansion.rows, 2)
    for k in span(0, x.rows):
        move = std[k] * irregular(as_real(k)) * _CHECKING_STEP
        points[k, 0], points[k, 1] = plain[k] + move, plain[k] - move
    gap = points.column(0).copy()
    subtract(gap, points.column(1), Space())
    from_errors(points, x, states.rotations)
    evaluate(points, values)

    # change = g(x ⊞ move) ⊟ g(x ⊞ -move)
    change = values.column(0)
    subtract(change, values.column(1), space)
    sizes = _rounded_like(x, states), _rounded_like(expansion.column(0), space)
    return _misses_change(expansion[:, 1:], gap, change, *sizes)


def _rounded_like(vector: Matrix, space: Space) -> Matrix:
    """Numbers that have the rounding errors of its entries. A rotation's three share theirs."""
    sizes = vector.copy()
    for i in space.rotation_rows:
        sizes[i] = math.pi
    return sizes


def _misses_change(
    jacobian: Matrix, gap: Matrix, change: Matrix, x: Matrix, value: Matrix
) -> Condition:
    """Whether the Jacobian fails to predict the `change` between two points a `gap` apart."""
    excess = Matrix.new(jacobian.rows)
    for i in strips(0, jacobian.rows, 1):
        error = Cell(change[i])
        extent = Cell(i.zero())  # of the change, were none of its terms to cancel
        terms = Cell(value[i].abs1())  # of the value, whose rounding the change carries
        for k in span(0, x.rows):
            expected = jacobian[i, k] * gap[k]
            error.value -= expected
            extent.value += expected.abs1()
            terms.value += (jacobian[i, k] * x[k]).abs1()
        allowed = extent.value * _AGREEMENT + terms.value * (_ROUNDING * target().eps)
        excess[i] = error.value.abs1() - allowed
    misses = Cell(0.0)
    for row in span(0, jacobian.rows):
        misses.value += select(excess[row] > 0.0, 1.0, 0.0)
    return misses.value > 0.0
