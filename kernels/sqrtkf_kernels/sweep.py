"""The job that a rotator is given, and the guards that keep its arithmetic safe."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Rows,
    Size,
    as_real,
    backwards,
    counting_from,
    larger,
    maximum,
    minimum,
    negate,
    power_near,
    rarely,
    select,
    shared_strips,
    span,
    strips,
    target,
    total,
    when,
)
from .weights import UNIT, Weights, rebalance, weight_limit


@dataclass(frozen=True, eq=False)
class Sweep:
    """Make `count` rows of A, from `row` down, lower triangular in the columns from `pivot`.

    Apart from the pivot columns, those rows have entries only in the dense block `first..last`.
    Either the block includes the pivot columns (`first == pivot`), or it lies to their right
    and they are a triangle already. Rows below are carried along; rows above count as zero.

    Afterwards the diagonal is real and not negative. What remains of the pivot rows in the dense
    block has no meaning, and neither do rows above them in the columns that were touched.
    """

    A: Matrix
    w: Weights
    row: Size
    count: Size
    pivot: Size
    first: Size
    last: Size
    resume: Size = 0
    """Carried rows above this one are zero in all these columns, so they may be skipped."""

    @classmethod
    def dense(cls, A: Matrix, w: Weights, count: Size, row: Size = 0, pivot: Size = 0) -> Sweep:
        return cls(A, w, row, count, pivot, pivot, A.columns)

    @property
    def rest(self) -> Size:
        """The first column of the block that is no pivot column."""
        return larger(self.first, self.pivot + self.count)

    @property
    def width(self) -> Size:
        """How many columns take part."""
        return self.count + (self.last - self.rest)

    def columns(self) -> Iterator[tuple[Size, Size]]:
        """Each column that takes part, as (its place among them, its index in A)."""
        for k in span(0, self.count):
            yield k, self.pivot + k
        for j in span(self.rest, self.last):
            yield self.count + (j - self.rest), j

    def pivot_row(self, k: Size, reciprocal: bool = False) -> PivotRow:
        column = self.pivot + k
        # A tail that is known to lie beside the triangle has the same bounds in every row.
        is_beside = (self.first >= self.pivot + self.count) is True
        first = self.first if is_beside else larger(self.first, column + 1)
        return PivotRow(self.A, self.w, self.row + k, column, first, self.last, reciprocal)

    def changes(self, rows: Rows) -> Condition:
        """Whether any of these rows is a pivot row, or is carried and may not be skipped."""
        if (self.resume == 0) is True:
            return True
        return (rows.start < self.row + self.count) | (rows.start + rows.count > self.resume)

    def clear_upper(self) -> None:
        """Write the zeros above the diagonal, if the pivot columns were dense."""
        dense = self.first == self.pivot
        if dense is not False:
            with when(dense):
                height = target().height
                for k in span(1, self.count):
                    # `finish` has cleared the diagonal's own vector.
                    for i in span(0, (self.row + k) // height * height - self.row):
                        self.A[self.row + i, self.pivot + k] = 0.0


class PivotRow:
    """One row of a sweep: its `head` lies in the pivot column, its tail in `first..last`.

    After `guard` the row's weighted norm is far from overflow and underflow and is not zero, the
    weights are moderate, and the head is not weak. Rotators therefore need no special cases.
    """

    def __init__(
        self,
        A: Matrix,
        w: Weights,
        index: Size,
        column: Size,
        first: Size,
        last: Size,
        reciprocal: bool = False,
    ) -> None:
        self.A, self.w = A, w
        self.index, self.column, self.first, self.last = index, column, first, last
        self._reciprocal = reciprocal
        self._unscale = Cell(1.0)
        self.norm: Number = None
        """The squared weighted norm; only within a factor 2 when `w` holds reciprocals."""

    @property
    def head(self) -> Number:
        return self.A[self.index, self.column]

    def __getitem__(self, j: Size) -> Number:
        return self.A[self.index, j]

    def tail(self) -> Iterator[Size]:
        return span(self.first, self.last)

    def tail_backwards(self) -> Iterator[Size]:
        """In this order, plane rotations keep a triangle among the carried rows triangular."""
        return backwards(self.first, self.last)

    def below(self, apart: bool = False) -> Iterator[Rows]:
        """Strips over the rows to rotate. The last one may include, and spoil, this row.

        Those that do not read this row can be rotated `apart`, in any order.
        """
        most = min(4, target().accumulators // 3)
        if apart:
            return shared_strips(self.index + 1, self.A.rows, most, 2 * (self.last - self.first))
        return strips(self.index + 1, self.A.rows, most)

    def project(self, rows: Rows) -> Number:
        """The weighted inner products of these rows with the tail."""

        def term(j: Size) -> Number:
            return self.A[rows, j] * (self[j].conj() * self.w[j])

        ways = 1 if target().in_registers else 4 if rows.vectors == 1 else 2
        return total(self.first, self.last, term, rows.zero(), ways)

    def finish(self, diagonal: Number) -> None:
        """Write the diagonal entry, and zeros above it."""
        A, height = self.A, target().height
        diagonal = diagonal * self._unscale.value
        if height == 1:
            A[self.index, self.column] = diagonal
            return
        rows = Rows(self.index // height * height, height)
        place, slot = counting_from(0, height), self.index % height
        # In the other order LLVM sees a masked store, which is slow on AMD processors.
        lower = select(place > slot, A[rows, self.column], 0.0)
        A[rows, self.column] = select(place == slot, diagonal, lower)

    def _whole(self) -> Iterator[Size]:
        yield self.column
        yield from self.tail()

    def _energy(self, j: Size) -> Number:
        weight = power_near(self.w[j])[1] if self._reciprocal else self.w[j]
        return (self[j].conj() * weight * self[j]).real

    def _norm(self, ways: int = 1) -> Number:
        return total(self.first, self.last, self._energy, self._energy(self.column), ways)

    def guard(self, weak: float, measure: Callable[[], Number] | None = None) -> None:
        """A head is weak below `weak` times the norm, in squares.

        `measure` is the rotator's own way to the norm, and runs again whenever the row changes.
        """
        rebalances = self.w is not UNIT and not self._reciprocal
        if rebalances:
            self._raise_small_weights()
        norm = Cell(measure() if measure else self._norm(ways=4))
        limit = weight_limit() ** (3 if self.w is UNIT else 1)

        def is_weak() -> Condition:
            return self._energy(self.column) < weak * norm.value

        outside = negate((norm.value >= 1 / limit) & (norm.value <= limit))
        with rarely(outside | is_weak()):
            with when(outside):
                for j in self._whole() if rebalances else ():
                    self._rebalance(j, outside & (self.w[j] > limit))
                self._scale(outside)
                norm.value = select(outside, (measure or self._norm)(), norm.value)
            with when(swaps := is_weak()):
                self._strengthen_head(swaps, weak * norm.value)
                if measure:
                    measure()
        self.norm = norm.value

    def _raise_small_weights(self) -> None:
        """Rotations only ever shrink the weights of the columns they clear."""
        floor, least = 1 / weight_limit(), Cell(self.w[self.column])
        for j in self.tail():
            least.value = minimum(self.w[j], least.value)
        with rarely(least.value < floor):
            for j in self._whole():
                self._rebalance(j, self.w[j] < floor)

    def _rebalance(self, j: Size, needed: Condition) -> None:
        with when(needed):
            rebalance(self.A, self.w, j, needed)

    def _scale(self, needed: Condition) -> None:
        """Scaling a pivot row changes its diagonal entry and nothing else.

        A zero row is given a head of 1, for which every method yields the identity.
        """
        largest = Cell(0.0)
        for j in self._whole():
            largest.value = maximum(self[j].abs1(), largest.value)
        size, reciprocal = power_near(select(needed, largest.value, 1.0))
        for j in self._whole():
            self.A[self.index, j] *= reciprocal
        empty = largest.value == 0.0
        self.A[self.index, self.column] = select(empty, self.head + 1.0, self.head)
        self._unscale.value = select(empty, 0.0, size)

    def _strengthen_head(self, needed: Condition, least: Number) -> None:
        """Swap in a column whose entry has at least this energy: here the largest."""
        largest, place = Cell(0.0), Cell(as_real(self.column))
        for j in self.tail():
            energy = self._energy(j)
            place.value = select(needed & (energy > largest.value), as_real(j), place.value)
            largest.value = maximum(energy, largest.value)
        if target().lanes == 1 and not target().unrolled:
            self._swap(place.value.to_int(), True)
            return
        # Each lane may want another column, and values in registers cannot be indexed.
        for j in self.tail():
            chosen = place.value == as_real(j)
            with when(chosen):
                self._swap(j, chosen if target().lanes > 1 else True)

    def _swap(self, j: Size, wanted: Condition) -> None:
        def swapped(a: Number, b: Number) -> tuple[Number, Number]:
            return select(wanted, b, a), select(wanted, a, b)

        A, w, k = self.A, self.w, self.column
        w[k], w[j] = swapped(w[k], w[j])
        for rows in strips(self.index, A.rows, 1):
            A[rows, k], A[rows, j] = swapped(A[rows, k], A[rows, j])
