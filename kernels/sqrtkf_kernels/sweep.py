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
    remark,
    section,
    select,
    shared_strips,
    span,
    strips,
    target,
    total,
    when,
)
from .weights import UNIT, Weights, rebalance, weight_limit

_MOST_STRIP_VECTORS = 4
"""The height of a strip of rows that are rotated together, if there are registers for it."""
_REGISTERS_PER_VECTOR = 3
"""What rotating one vector of such a strip is allowed."""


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
    meanwhile: Callable[[Size], None] | None = None
    """Optional work for each pivot row that hides behind its rotations, such as a prefetch."""

    @classmethod
    def dense(cls, A: Matrix, w: Weights, count: Size, row: Size = 0, pivot: Size = 0) -> Sweep:
        return cls(A, w, row, count, pivot, first=pivot, last=A.columns)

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
        if self.meanwhile:
            self.meanwhile(k)
        column = self.pivot + k
        # A tail that is known to lie beside the triangle has the same bounds in every row.
        is_beside = (self.first >= self.pivot + self.count) is True
        first = self.first if is_beside else larger(self.first, column + 1)
        index = self.row + k
        return PivotRow(
            self.A, self.w, index, column, first=first, last=self.last, reciprocal=reciprocal
        )

    def changes(self, rows: Rows) -> Condition:
        """Whether any of these rows is a pivot row, or is carried and may not be skipped."""
        if (self.resume == 0) is True:
            return True
        return (rows.start < self.row + self.count) | (rows.start + rows.count > self.resume)

    def clear_upper(self) -> None:
        """Write the zeros above the diagonal, if the pivot columns were dense."""
        is_dense = self.first == self.pivot
        if is_dense is False:
            return
        height = target().height
        with when(is_dense):
            for k in span(1, self.count):
                # `finish` has cleared the diagonal's own vector.
                top_of_vector = (self.row + k) // height * height
                for i in span(0, top_of_vector - self.row):
                    self.A[self.row + i, self.pivot + k] = 0.0


class PivotRow:
    """One row of a sweep: its `head` lies in the pivot column, its tail in `first..last`.

    After `guard` the row's weighted norm is far from overflow and underflow and is not zero, the
    weights are moderate, and the head is not weak. Rotators therefore need no special cases.

    An entry's energy is its term in the squared norm, w[j] · |A[index, j]|².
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
        self.index, self.column = index, column
        self.first, self.last = first, last
        self._reciprocal = reciprocal
        self._unscale = Cell(1.0)
        """The factor that takes the diagonal entry back from the scale that `guard` chose."""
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
        most = min(_MOST_STRIP_VECTORS, target().accumulators // _REGISTERS_PER_VECTOR)
        top = self.index + 1
        if apart:
            return shared_strips(top, self.A.rows, most, work=2 * (self.last - self.first))
        return strips(top, self.A.rows, most)

    def project(self, rows: Rows) -> Number:
        """The weighted inner products of these rows with the tail."""

        def term(j: Size) -> Number:
            return self.A[rows, j] * (self[j].conj() * self.w[j])

        if target().in_registers:
            ways = 1
        elif rows.vectors == 1:
            ways = 4
        else:
            ways = 2  # the vectors' own sums overlap already
        return total(self.first, self.last, term, rows.zero(), ways)

    def finish(self, diagonal: Number) -> None:
        """Write the diagonal entry, and zeros above it."""
        A = self.A
        height = target().height
        diagonal = diagonal * self._unscale.value
        if height == 1:
            A[self.index, self.column] = diagonal
            return
        rows = Rows(self.index // height * height, height)
        place = counting_from(0, height)
        slot = self.index % height
        # In the other order LLVM sees a masked store, which is slow on AMD processors.
        lower = select(place > slot, A[rows, self.column], 0.0)
        A[rows, self.column] = select(place == slot, diagonal, lower)

    def _head_and_tail(self) -> Iterator[Size]:
        yield self.column
        yield from self.tail()

    def _energy(self, j: Size) -> Number:
        weight = power_near(self.w[j]).reciprocal if self._reciprocal else self.w[j]
        return (self[j].conj() * weight * self[j]).real

    def _norm(self, ways: int = 1) -> Number:
        return total(self.first, self.last, self._energy, self._energy(self.column), ways)

    def guard(self, weak: float, measure: Callable[[], Number] | None = None) -> None:
        """Make the row safe to rotate, and set `norm`.

        The head is weak if its energy is below `weak` times the squared norm.
        `measure` is the rotator's own way to the norm, and runs again whenever the row changes.
        """
        rebalances = self.w is not UNIT and not self._reciprocal
        if rebalances:
            self._raise_small_weights()
        remark("The squared norm of the pivot row.")
        norm = Cell(measure() if measure else self._norm(ways=4))
        # With weights, the range must leave room for products of the norm with them.
        limit = weight_limit() ** 3 if self.w is UNIT else weight_limit()

        def is_weak() -> Condition:
            return weak > 0.0 and self._energy(self.column) < weak * norm.value

        out_of_range = negate((norm.value >= 1 / limit) & (norm.value <= limit))
        with rarely(out_of_range | is_weak()), section("guard_row", "Makes a row safe to rotate."):
            remark("Scale a row that is near overflow or underflow, by a power of two.")
            with when(out_of_range):
                if rebalances:
                    for j in self._head_and_tail():
                        self._rebalance(j, out_of_range & (self.w[j] > limit))
                self._scale(out_of_range)
                scaled_norm = measure() if measure else self._norm()
                norm.value = select(out_of_range, scaled_norm, norm.value)
            remark("Swap a pivot that is too small with the row's largest entry.")
            is_still_weak = is_weak()
            with when(is_still_weak):
                self._strengthen_head(is_still_weak, least=weak * norm.value)
                if measure:
                    measure()  # for what else it computes; a swap keeps the norm
        self.norm = norm.value

    def _raise_small_weights(self) -> None:
        remark("Rotations only shrink the weights of the columns they clear. Keep those in range.")
        floor = 1 / weight_limit()
        least = Cell(self.w[self.column])
        for j in self.tail():
            least.value = minimum(self.w[j], least.value)
        purpose = "Moves powers of two from small weights into their columns."
        with rarely(least.value < floor), section("raise_weights", purpose):
            for j in self._head_and_tail():
                self._rebalance(j, self.w[j] < floor)

    def _rebalance(self, j: Size, needed: Condition) -> None:
        with when(needed):
            rebalance(self.A, self.w, j, needed)

    def _scale(self, needed: Condition) -> None:
        """Bring the row's largest entry near 1, by a power of two.

        Scaling a pivot row changes its diagonal entry and nothing else. A zero row is given a head
        of 1, for which every method yields the identity.
        """
        largest = Cell(0.0)
        for j in self._head_and_tail():
            largest.value = maximum(self[j].abs1(), largest.value)
        size, reciprocal = power_near(select(needed, largest.value, 1.0))
        for j in self._head_and_tail():
            self.A[self.index, j] *= reciprocal
        empty = largest.value == 0.0
        self.A[self.index, self.column] = select(empty, self.head + 1.0, self.head)
        self._unscale.value = select(empty, 0.0, size)

    def _strengthen_head(self, needed: Condition, least: Number) -> None:
        """Swap in a column whose entry has at least this energy: here the largest."""
        largest = Cell(0.0)
        place = Cell(as_real(self.column))  # a real number, so that each lane has its own
        for j in self.tail():
            energy = self._energy(j)
            place.value = select(needed & (energy > largest.value), as_real(j), place.value)
            largest.value = maximum(energy, largest.value)
        if target().lanes == 1 and not target().unrolled:
            self._swap(place.value.to_int(), wanted=True)
            return
        # Each lane may want another column, and values in registers cannot be indexed.
        for j in self.tail():
            self._swap_where(place.value == as_real(j), j)

    def _swap_where(self, wanted: Condition, j: Size) -> None:
        with when(wanted):
            # With a single lane, the branch has made the choice already.
            self._swap(j, wanted if target().lanes > 1 else True)

    def _swap(self, j: Size, wanted: Condition) -> None:
        """Exchange column j with the pivot column, in the lanes where that is wanted."""

        def swapped(a: Number, b: Number) -> tuple[Number, Number]:
            return select(wanted, b, a), select(wanted, a, b)

        A, w, k = self.A, self.w, self.column
        w[k], w[j] = swapped(w[k], w[j])
        for rows in strips(self.index, A.rows, most=1):
            A[rows, k], A[rows, j] = swapped(A[rows, k], A[rows, j])
