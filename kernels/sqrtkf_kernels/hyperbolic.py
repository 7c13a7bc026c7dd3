"""Hyperbolic rotations, which keep A₊ W₊ A₊' - A₋ W₋ A₋'. Every rotator subtracts with these."""

from __future__ import annotations

from .linkage import Rotate
from .staging import (
    Cell,
    Matrix,
    Number,
    Rows,
    Size,
    counting_from,
    select,
    smaller,
    span,
    strips,
    target,
    when,
)
from .sweep import Sweep
from .weights import UNIT, Weights


class Hyperbolic:
    """Clears the entry b1 of a subtracted column b against the entry a1 of an added column a.

    With ρ = b1 / a1, and wa and wb for the columns' weights:

        wa+ = wa - wb |ρ|²        b+ = b - ρ a
        wb+ = wb wa / wa+         a+ = a - (wb conj(ρ) / wa+) b+

    This is the mixed form, in which a+ is made from the new b; the direct one loses more digits.
    It takes no square root and leaves a1 as it is. It holds only if wa+ is positive.
    """

    def __init__(self, rho: Number, wa: Number, wb: Number) -> None:
        pull = wb * rho.conj()
        self.wa = wa - (pull * rho).real
        self.reciprocal = 1.0 / self.wa
        self.wb = (wb * wa) * self.reciprocal
        self.rho = rho
        self._push = pull * self.reciprocal

    def turn(self, a: Number, b: Number) -> tuple[Number, Number]:
        b = b - self.rho * a
        return a - self._push * b, b


def subtract(
    rotate: Rotate,
    A: Matrix,
    w: Weights,
    count: Size,
    negative: Size,
    has_unit_diagonal: bool = False,
) -> Size:
    """Take the last `negative` columns off the triangle in A's first `count` rows and columns.

    In each of those rows, the rotator gathers the subtracted entries into one column, and one
    hyperbolic rotation clears that. Gives the first row that is not positive, or else `count`.
    """
    b = A.columns - negative
    first_failure = Cell(count)
    for i in span(0, count):
        has_several = negative > 1
        if has_several is not False:
            with when(has_several):
                rotate(Sweep(A, w, row=i, count=1, pivot=b, first=b, last=A.columns))
        rho = A[i, b] if has_unit_diagonal else A[i, b] / A[i, i].real
        rotation = Hyperbolic(rho, wa=w[i], wb=w[b])
        first_failure.value = smaller(select(rotation.wa > 0.0, count, i), first_failure.value)
        _turn_columns(rotation, A, w, i, b)
    return first_failure.value  # type: ignore[no-any-return]


def _turn_columns(rotation: Hyperbolic, A: Matrix, w: Weights, i: Size, b: Size) -> None:
    """Columns i and b, from row i down. Without weights, each takes the root of its own."""
    w[i] = rotation.wa
    w[b] = rotation.wb
    a_scale = rotation.wa.sqrt() if w is UNIT else 1.0
    b_scale = 1.0 / a_scale

    # The first vector reaches above the pivot row, where the triangle must keep its zeros.
    height = target().height
    top = Rows(i // height * height, height)
    is_below = counting_from(top.start, height) > i
    new_a, new_b = rotation.turn(A[top, i], A[top, b])
    A[top, i] = select(is_below, new_a, A[top, i]) * a_scale
    A[top, b] = select(is_below, new_b, 0.0) * b_scale
    for rows in strips(top.start + height, A.rows, most=1):
        new_a, new_b = rotation.turn(A[rows, i], A[rows, b])
        A[rows, i] = new_a * a_scale
        A[rows, b] = new_b * b_scale
