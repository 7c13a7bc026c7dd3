"""Mends a doubted Jacobian in printed code, which has no Python to ask.

Each derivative is compared with three central differences:

    it is not finite, as for a norm at zero     the shortest difference takes its place
    the two long ones agree, and not with it    they do, as in a form near 0/0 or on fine stairs
    otherwise                                   it stays, as beside a wrap
"""

from __future__ import annotations

from collections.abc import Callable

from sqrtkf_kernels.staging import Matrix, Number, select, span, target

from .description import Space
from .manifold import from_errors, subtract, without_rotations

_LONG_STEP = 1 / 8
"""In standard deviations. The other long one is half of this."""
_LEAST_STEP = 16
"""In units of ε times the state."""
_AGREEMENT = 1 / 4
"""Curvature would put the long differences 3 times as far from each other as from the derivative,
and a jump half as far."""


def mend(
    expansion: Matrix,
    x: Matrix,
    std: Matrix,
    evaluate: Callable[[Matrix, Matrix], None],
    states: Space,
    space: Space,
) -> None:
    """`expansion` is [value, Jacobian] at x."""
    steps = Matrix.new(3)
    steps[0] = _LONG_STEP
    steps[1] = _LONG_STEP / 2
    steps[2] = target().eps ** (1 / 3)
    plain = without_rotations(x, states.rotations)
    points = Matrix.new(x.rows, 2)
    values = Matrix.new(expansion.rows, 2)
    slopes = Matrix.new(expansion.rows, steps.rows)
    for k in span(0, x.rows):
        for rung in span(0, steps.rows):
            move = std[k] * steps[rung] + plain[k].abs1() * (_LEAST_STEP * target().eps)
            points.column(0).assign(plain)
            points.column(1).assign(plain)
            points[k, 0] += move
            points[k, 1] -= move
            gap = points[k, 0] - points[k, 1]
            from_errors(points, x, states.rotations)
            evaluate(points, values)
            subtract(values.column(0), values.column(1), space)
            for i in span(0, expansion.rows):
                # The derivative by a state that is known exactly counts for nothing.
                slopes[i, rung] = select(gap > 0.0, values[i, 0] / gap, 0.0)
        for i in span(0, expansion.rows):
            expansion[i, 1 + k] = _best(expansion[i, 1 + k], *(slopes[i, r] for r in range(3)))


def _best(exact: Number, long: Number, halved: Number, short: Number) -> Number:
    is_outvoted = (long - halved).abs1() < _AGREEMENT * (halved - exact).abs1()
    without_curvature = halved + (halved - long) * (1 / 3)  # Richardson's extrapolation
    return select(exact.is_finite(), select(is_outvoted, without_curvature, exact), short)
