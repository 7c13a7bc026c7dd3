"""The rounding in directions that a rank decision has left flat.

Such a direction is a difference of others, so its error has their size and grows as F makes them
grow. Judged against its own terms alone, that error would in time pass for a measurement.
"""

from __future__ import annotations

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    maximum,
    negate,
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

from .flat import CANCELLATION_POWER, column_size, multiply_exactly, weighted_size
from .units import scaled_size

_MARGIN = 64.0
"""Dropping a state is an error too, so what counts as seen must stand this far above the blur."""


class Blur:
    """Entry i of direction j may be off by level · sizes[j] · abs(shadow[i]).

    The shadow stands for the errors, and follows F. It has two unrelated columns, so that no row is
    small by accident.
    """

    def __init__(self, shadow: Matrix, sizes: Matrix, level: Matrix) -> None:
        self.parts = self.shadow, self.sizes, self.level = shadow, sizes, level

    @classmethod
    def new(cls, n: Size, d: Size) -> Blur:
        return cls(Matrix.new(n, 2), Matrix.new(d, real=True), Matrix.new(1, real=True))

    @property
    def exists(self) -> Condition:
        return self.level[0] > 0.0

    def spares(self, j: Size) -> Condition:
        return self.sizes[j] == 0.0

    def of_state(self, i: Size) -> Number:
        return (self.shadow[i, 0].abs1() + self.shadow[i, 1].abs1()) * self.level[0]

    def of_output(self, H: Matrix, k: Size) -> Number:
        return total(0, H.columns, lambda i: H[k, i].abs1() * self.of_state(i), as_real(0.0))

    def hides(self, value: Number, blur: Number, j: Size) -> Condition:
        """Whether a value made from direction j is lost in the `blur` of its state or output."""
        return value.abs1() <= blur * self.sizes[j] * _MARGIN

    def follow(self, moved: Matrix) -> None:
        """Go on to the next step, given F · shadow."""
        size, scale = power_near(maximum(column_size(moved, 0), column_size(moved, 1)))
        self.shadow.assign(moved)
        for k in range(2):
            scale_column(self.shadow, k, scale)
        scale_column(self.sizes, 0, size)
        self.level[0] += target().eps

    def add_product(self, F: Matrix, directions: Matrix) -> None:
        """Take in the rounding of F · directions, which stays where F makes the shadow cancel."""
        _add_product(F, directions, *self.parts)

    def mix(self, change: Matrix) -> None:
        """For directions that are multiplied by `change`."""
        _mix(self.sizes, change)

    def add(self, directions: Matrix, null: Matrix, terms: Matrix, level: Number) -> None:
        """Take in the error of directions · null, which is at this `level` in units of `terms`."""
        d = null.rows
        sizes, shares = Matrix.new(d, real=True), Matrix.new(d, 2)
        for j in span(0, d):
            sizes[j] = weighted_size(null.column(j), terms)
        old, new = column_size(self.sizes, 0), column_size(sizes, 0)
        with when(new > 0.0):
            for j in span(0, d):
                earlier = select(old > 0.0, self.sizes[j] / old, 0.0)
                self.sizes[j] = maximum(earlier, sizes[j] / new)
                for k in range(2):
                    shares[j, k] = select(terms[j] > 0.0, _scatter(j, k) * new / terms[j], 0.0)
            multiply(added := Matrix.new(directions.rows, 2), directions, shares)
            for k in range(2):
                for i in span(0, added.rows):
                    self.shadow[i, k] = self.shadow[i, k] * old + added[i, k]
            self.level[0] = maximum(self.level[0], level)

    def start(self, directions: Matrix, scales: Matrix) -> None:
        """For a prior. A direction that mixes states was left over by an earlier run."""
        _start(directions, scales, *self.parts)

    def show(self, out: Matrix, directions: Matrix, null: Matrix, terms: Matrix) -> None:
        """directions · null, with zeros for the entries that are no more than rounding.

        That of `null` is even in units of the geometry's `terms`, however small an entry is.
        """
        _show(out, directions, null, terms, *self.parts)

    def clean(self, directions: Matrix) -> None:
        """Drop the states that have only blur, and any direction that has faded into it.

        Single entries stay: under a seasonal F, dropping them makes the others' errors grow.
        """
        _clean(directions, *self.parts)


def _length(column: Matrix) -> Number:
    size, scale = power_near(column_size(column, 0))
    return total(0, column.rows, lambda i: (column[i] * scale).abs2(), as_real(0.0)).sqrt() * size


def _scatter(i: Size, k: int) -> Number:
    """Irregular numbers of size 1 to 2."""
    return (as_real(i * (39, 27)[k] & 63) / 64.0 + 1.0) * select((i & k) > 0, -1.0, 1.0)


@routine
def _start(
    directions: Matrix, scales: Matrix, shadow: Matrix, sizes: Matrix, level: Matrix
) -> None:
    for j in span(0, directions.columns):
        states = Cell(0)
        for i in span(0, directions.rows):
            states.value += select(directions[i, j].abs1() > 0.0, 1, 0)
        with when(states.value > 1):
            sizes[j] = scaled_size(directions, j, scales)
            level[0] = target().eps ** CANCELLATION_POWER
            for i in span(0, directions.rows):
                for k in range(2):
                    entry = directions[i, j].abs1() / sizes[j] * _scatter(i, k)
                    shadow[i, k] = select(entry.abs1() > shadow[i, k].abs1(), entry, shadow[i, k])


@routine
def _add_product(
    F: Matrix, directions: Matrix, shadow: Matrix, sizes: Matrix, level: Matrix
) -> None:
    spans, terms = (Matrix.new(F.rows, real=True) for _ in range(2))
    spans.fill(0.0)
    for j in span(0, directions.columns):
        with when(sizes[j] > 0.0):
            for i in span(0, F.rows):
                spans[i] = maximum(directions[i, j].abs1() / sizes[j], spans[i])
    terms.fill(0.0)
    for j in span(0, F.columns):
        for rows in strips(0, F.rows, 1):
            terms[rows] += F[rows, j].abs1() * spans[j]
    for i in span(0, F.rows):
        least = terms[i] * target().eps / level[0]
        for k in range(2):
            shadow[i, k] = select(shadow[i, k].abs1() < least, least * _scatter(i, k), shadow[i, k])


@routine
def _mix(sizes: Matrix, change: Matrix) -> None:
    old = sizes.copy()
    for j in span(0, change.columns):
        parts = Matrix.new(old.rows, real=True)
        for i in span(0, old.rows):
            parts[i] = old[i] * change[i, j].abs2().sqrt()
        sizes[j] = _length(parts)


@routine
def _show(out: Matrix, directions: Matrix, null: Matrix, terms: Matrix, *parts: Matrix) -> None:
    blur, reaches = Blur(*parts), Matrix.new(out.rows, real=True)
    multiply_exactly(out, directions, null)
    reaches.fill(0.0)
    for k in span(0, null.rows):
        with when(terms[k] > 0.0):
            for i in span(0, out.rows):
                reaches[i] += directions[i, k].abs1() / terms[k]
    for j in span(0, out.columns):
        of_null = weighted_size(null.column(j), terms) * target().eps ** CANCELLATION_POWER
        of_blur = weighted_size(null.column(j), blur.sizes)
        for i in span(0, out.rows):
            error = reaches[i] * of_null + blur.of_state(i) * of_blur
            out[i, j] = select(out[i, j].abs1() <= error, 0.0, out[i, j])


@routine
def _clean(directions: Matrix, *parts: Matrix) -> None:
    blur = Blur(*parts)
    for i in span(0, directions.rows):
        is_blur, own = Cell(True), blur.of_state(i)
        for j in span(0, directions.columns):
            is_blur.value &= (directions[i, j].abs1() <= own * blur.sizes[j]) | blur.spares(j)
        for j in span(0, directions.columns):
            directions[i, j] = select(is_blur.value & negate(blur.spares(j)), 0.0, directions[i, j])
    for j in span(0, directions.columns):
        has_faded = Cell(True)
        for i in span(0, directions.rows):
            has_faded.value &= blur.hides(directions[i, j], blur.of_state(i), j)
        with when(has_faded.value):
            scale_column(directions, j, 0.0)
            blur.sizes[j] = 0.0
    blur.level[0] = select(column_size(blur.sizes, 0) > 0.0, blur.level[0], 0.0)
