"""Householder reflections: one square root for each row, in blocks when the array is tall.

The row (a1, b) is reflected by I - τ v' v with v = (a1 + phase · r, b), where r is its norm and
the phase is that of a1, so that the sum cannot cancel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..rotator import Rotator
from ..staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Rows,
    Size,
    counting_from,
    larger,
    negate,
    select,
    shared_strips,
    span,
    target,
    when,
)
from ..sweep import PivotRow, Sweep

_FEWEST_ROWS_BELOW_PANEL = 16


class Householder(Rotator):
    name = "householder"

    def triangularize(self, sweep: Sweep) -> None:
        size = target().height
        tall = size > 1 and sweep.A.rows - sweep.row >= size + _FEWEST_ROWS_BELOW_PANEL
        panel = None if tall is False else _Panel(sweep)
        for k in span(0, sweep.count):
            in_panel = panel is not None and panel.holds(k)
            if panel is not None:
                with when(in_panel):
                    panel.eliminate(k)
            with when(negate(in_panel)):
                _Reflector(sweep.pivot_row(k)).apply()
        sweep.clear_upper()


class _Reflector:
    def __init__(self, row: PivotRow, measure: Callable[[], Number] | None = None) -> None:
        # Under a weak head the largest column would be left as a difference of near equals.
        row.guard(target().eps ** 0.5, measure=measure)
        self.row = row
        magnitude, self.phase = row.head.polar()
        self.r = row.norm.sqrt()
        self.v1 = row.head + self.phase * self.r
        half_square = row.norm + magnitude * self.r
        self.tau = 1.0 / half_square
        # The next pivot waits for τ alone, so the other two divisions must queue behind it.
        r = self.r + 0.0 * half_square
        self._cosine, self._reciprocal = row.head.conj() / r, 1.0 / r

    def subtract(self, rows: Rows, share: Number, dot: Number) -> None:
        """Take share · v from these rows, and turn the pivot column to a positive diagonal."""
        row, A = self.row, self.row.A
        for j in span(row.first, row.last, together=4 // rows.vectors):
            A[rows, j] -= share * row[j]
        A[rows, row.column] = A[rows, row.column] * self._cosine + dot * self._reciprocal

    def against(self, rows: Rows, dot: Number) -> Number:
        """The inner products of these rows with v, from those with its tail."""
        return dot + self.row.A[rows, self.row.column] * self.v1.conj()

    def apply(self) -> None:
        for rows in self.row.below():
            dot = self.row.project(rows)
            self.subtract(rows, self.against(rows, dot) * self.tau, dot)
        self.row.finish(self.r)


class _Panel:
    """Reflects one vector of pivot rows, and then applies its reflectors together to those below.

    One pass over the vector gives a row's norm, its products with the later rows, and those with
    the earlier reflectors, which are left in their rows.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.size = sweep, target().height
        self.V = Matrix.new(self.size, sweep.A.columns)
        self.tau = Matrix.new(self.size, real=True)
        self.turn = Matrix.new(self.size)
        self.overlap = Matrix.new(self.size, self.size)
        self.whole = Rows(0, self.size)

    def holds(self, k: Size) -> Condition:
        """Whether row k lies in a vector that is all pivot rows, with enough rows below."""
        sweep = self.sweep
        first = k - (sweep.row + k) % self.size
        end = first + self.size
        below = sweep.A.rows - sweep.row - end
        return (first >= 0) & (end <= sweep.count) & (below >= _FEWEST_ROWS_BELOW_PANEL)

    def eliminate(self, k: Size) -> None:
        sweep, row, size = self.sweep, self.sweep.pivot_row(k), self.size
        slot = row.index % size
        own, place = Rows(row.index - slot, size), counting_from(0, size)
        dot = Cell(own.zero())

        def measure() -> Number:
            self.overlap[self.whole, slot] = dot.value = row.project(own)
            return self.overlap[slot, slot].real + row.head.abs2()

        reflector = _Reflector(row, measure)
        self.overlap[self.whole, slot] = products = reflector.against(own, dot.value)
        earlier = select(place < slot, sweep.A[own, row.column], 0.0)
        self.V[self.whole, row.column] = select(place == slot, reflector.v1, earlier)
        self.tau[slot], self.turn[slot] = reflector.tau, -reflector.phase.conj()
        reflector.subtract(own, select(place > slot, products * reflector.tau, 0.0), dot.value)
        row.finish(reflector.r)
        with when(slot == size - 1):
            self._apply(own, row.column - slot)

    def _apply(self, own: Rows, corner: Size) -> None:
        sweep, A, V, size = self.sweep, self.sweep.A, self.V, self.size
        first = larger(sweep.first, corner + size)
        for j in span(first, sweep.last, together=4):
            V[self.whole, j] = A[own, j]

        most, work = max(1, target().accumulators // size), 2 * size * (sweep.last - first)
        for rows in shared_strips(own.start + size, A.rows, most, work):
            with when(sweep.changes(rows)):
                self._reflect(rows, corner, first)

    def _reflect(self, rows: Rows, corner: Size, first: Size) -> None:
        A, V, size = self.sweep.A, self.V, self.size

        def columns() -> Iterator[Size]:
            yield from span(corner, corner + size)
            yield from span(first, self.sweep.last)

        sums = [Cell(rows.zero()) for _ in range(size)]
        for j in columns():
            strip = A[rows, j]
            for i, cell in enumerate(sums):
                cell.value += strip * V[i, j].conj()
        shares = [cell.value for cell in sums]
        for i in range(size):
            shares[i] *= self.tau[i]
            for later in range(i + 1, size):
                shares[later] -= shares[i] * self.overlap[i, later]
        for j in columns():
            strip = A[rows, j]
            for i, share in enumerate(shares):
                strip -= share * V[i, j]
            A[rows, j] = strip
        for i in range(size):
            A[rows, corner + i] *= self.turn[i]
