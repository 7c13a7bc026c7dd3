"""The scaled unscented transform, in a form that needs no downdate.

The points lie at the mean and ± reach along each column of the lower factor, where reach is
α √(n + κ). The odd part of a pair's change is a column of A, and the even part, its bend, one of B.
The matrices `points` and `values` have these columns:

    0           the mean
    1 + j       up along column j of the factor
    1 + n + j   down along it
    2 n + 1     if g has angles, a probe near the mean, along a mixture of the columns

An angle that moves by more than π comes back on the other side, and turns the sign of the gain. So
α shrinks for such a step, which leaves the transform exact for linear functions. So it does for a
rotation, whose points are mean ⊞ move and whose changes are value ⊟ centre.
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
    maximum,
    minimum,
    select,
    span,
    strips,
    target,
    when,
)

from ..._loop.state import State
from .description import Setting, Space
from .function import StagedFunction
from .irregular import irregular
from .manifold import from_errors, rotation_in, subtract, without_rotations
from .python_call import most_points
from .quaternions import dot

_WIDEST_ANGLE = 0.75 * math.pi
"""At π itself the two points of a pair would coincide."""
_NEAR = 2.0**-10
"""The share of the reach at which an angle is taken to move too little to wrap."""
_STRAIGHT = 1.0
"""In radians: the largest bend of an angle that counts as near linear."""
_RETREAT = 0.25
"""The share of its reach that an attempt leaves to the next, if an angle has wrapped."""
MOST_ATTEMPTS = 12
"""The kernel gets this as data, or specialised code would write every attempt out."""


def unscented(g: StagedFunction, about: State) -> tuple[Matrix, Matrix, Matrix]:
    """The mean of g, A and B. A has the weights of `about`."""
    n = g.width
    reach = g.setting(Setting.REACH)
    centre_share = g.setting(Setting.CENTRE_SHARE)
    values = Matrix.new(g.size, most_points(n) if g.space.wrapping else 2 * n + 1)
    if not g.states.wrapping and not g.space.wrapping:
        _evaluate(g, about, reach, values)
        return _moments(about, values, reach, centre_share, g.space)

    scale = _share_within_half_turn(about, reach, g.states)
    if g.space.wrapping:
        scale = _evaluate_without_wrapping(g, about, reach, scale, values)
    else:
        _evaluate(g, about, reach * scale, values)
    # With α scaled, the root of β n + α² κ changes too.
    square = g.setting(Setting.BETA_TERM) + g.setting(Setting.KAPPA_TERM) * scale.abs2()
    root = maximum(square, as_real(0.0)).sqrt()
    centre_share = select(scale < 1.0, 1.0 - root / (reach * scale), centre_share)
    return _moments(about, values, reach * scale, centre_share, g.space)


def _length(about: State, j: Size, reach: Number) -> Number:
    """The multiple of the factor's column j by which its two points lie from the mean."""
    return reach * as_real(about.weights[j]).sqrt()


def _share_within_half_turn(about: State, reach: Number, states: Space) -> Number:
    """The share of the reach at which no point's own angle is far from the mean's."""
    widest = Cell(0.0)
    if states.wrapping:
        for j in span(0, about.root.columns):
            turns = [rotation_in(about.root, first, j) for first in states.rotations]
            sizes = [about.root[i, j].abs1() for i in states.angles]
            for size in sizes + [dot(turn, turn).sqrt() for turn in turns]:
                widest.value = maximum(size * _length(about, j, reach), widest.value)
    return minimum(_WIDEST_ANGLE / widest.value, as_real(1.0))


def _evaluate(g: StagedFunction, about: State, reach: Number, values: Matrix) -> None:
    """Leave the value at the mean in the first column, and the changes from it in the others."""
    n = g.width
    mean = without_rotations(about.mean, g.states.rotations)
    points = Matrix.new(n, values.columns)
    points.column(0).assign(mean)
    if g.space.wrapping:
        points.column(2 * n + 1).assign(mean)
    for j in span(0, n):
        length = _length(about, j, reach)
        for i in strips(0, n, 1):
            move = _exact_both_ways(mean[i], about.root[i, j] * length)
            points[i, 1 + j], points[i, 1 + n + j] = mean[i] + move, mean[i] - move
            if g.space.wrapping:
                points[i, 2 * n + 1] += move * (irregular(as_real(j)) * _NEAR)
    from_errors(points, about.mean, g.states.rotations)
    g.evaluate(points, values)
    subtract(values[:, 1:], values.column(0), g.space)


def _exact_both_ways(x: Number, move: Number) -> Number:
    """The move, rounded so that x ± move lie evenly about x, however far that is from zero."""
    upward = (x + move) - x
    return x - (x - upward)


def _evaluate_without_wrapping(
    g: StagedFunction, about: State, reach: Number, first_scale: Number, values: Matrix
) -> Number:
    """Draw the points in until g moves no angle past π. Gives the share of the reach."""
    scale = Cell(first_scale)
    goes_on = Cell(1.0)  # a number, so that each lane has its own
    attempts = g.setting(Setting.ATTEMPTS).to_int()
    for attempt in span(0, attempts):
        with when(goes_on.value > 0.0):
            # If no reach will do, the angle jumps at the mean and has not wrapped at all.
            gives_up = (goes_on.value > 0.0) & (as_real(attempt + 1 - attempts) == 0.0)
            scale.value = select(gives_up, first_scale, scale.value)
            _evaluate(g, about, reach * scale.value, values)
            goes_on.value = select(_has_wrapped(g, values), goes_on.value, 0.0)
            goes_on.value = select(gives_up, 0.0, goes_on.value)
            scale.value = select(goes_on.value > 0.0, scale.value * _RETREAT, scale.value)
    return scale.value


def _has_wrapped(g: StagedFunction, values: Matrix) -> Condition:
    """Whether an angle looks linear at the sigma points, but has another derivative nearer in."""
    n = g.width
    count = Cell(0.0)
    for i in g.space.wrapping:
        # The probe's change, scaled up to the reach, less what the sigma points predict for it.
        miss = Cell(values[i, 2 * n + 1] * (1 / _NEAR))
        bend = Cell(0.0)
        for j in span(0, n):
            up, down = values[i, 1 + j], values[i, 1 + n + j]
            miss.value -= (up - down) * (irregular(as_real(j)) * 0.5)
            bend.value = maximum((up + down).abs1(), bend.value)
        count.value += select((miss.value.abs1() > math.pi) & (bend.value < _STRAIGHT), 1.0, 0.0)
    return count.value > 0.0


def _moments(
    about: State, values: Matrix, reach: Number, centre_share: Number, space: Space
) -> tuple[Matrix, Matrix, Matrix]:
    """The mean of g, A and B, from the changes `up` and `down` along each column j.

    A[:, j] = (up - down) / (2 length)
    b[j]    = (up + down) / (2 reach)
    mean    = g(x) ⊞ Σ b / reach
    B[:, j] = b[j] - centre_share · Σ b / n

    What is taken out of B stands for the centre's weight, which may be negative.
    """
    n = about.root.columns
    value = without_rotations(values.column(0), space.rotations)
    A = Matrix.new(values.rows, n)
    B = Matrix.new(values.rows, n)
    reciprocal = 1.0 / reach
    for i in strips(0, values.rows, 1):
        bends = Cell(i.zero())
        rounding = value[i].abs1() * (4 * target().eps)
        for j in span(0, n):
            up, down = values[i, 1 + j], values[i, 1 + n + j]
            A[i, j] = (up - down) * (0.5 / _length(about, j, reach))
            # A small α would magnify a bend that is only the rounding of the values.
            B[i, j] = select((up + down).abs1() <= rounding, i.zero(), up + down) * (
                reciprocal * 0.5
            )
            bends.value += B[i, j]
        value[i] += bends.value * reciprocal
        for j in span(0, n):
            B[i, j] -= bends.value * (centre_share / as_real(n))
    from_errors(value, values.column(0), space.rotations)
    return value, A, B
