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
    remark,
    select,
    shared_strips,
    span,
    target,
    when,
)
from ..sweep import PivotRow, Sweep

_FEWEST_ROWS_BELOW_PANEL = 16
"""With fewer rows to apply it to, gathering a panel of reflectors costs more than it saves."""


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
        row.guard(weak=target().eps ** 0.5, measure=measure)
        self.row = row
        remark("The reflector that clears the row.")
        magnitude, self.phase = row.head.polar()
        self.r = row.norm.sqrt()
        self.v1 = row.head + self.phase * self.r
        half_square = row.norm + magnitude * self.r  # |v|² / 2
        self.tau = 1.0 / half_square
        # The next pivot waits for τ alone, so the other two divisions must queue behind it.
        r = self.r + 0.0 * half_square
        self._cosine = row.head.conj() / r
        self._reciprocal = 1.0 / r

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
        remark("Reflect each row below.")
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
        self.sweep = sweep
        self.size = target().height
        self.V = Matrix.new(self.size, sweep.A.columns)
        """Each row is a reflector's v."""
        self.tau = Matrix.new(self.size, real=True)
        self.turn = Matrix.new(self.size)
        """The factor for each pivot column that makes its diagonal entry positive."""
        self.overlap = Matrix.new(self.size, self.size)
        """Above the diagonal, the inner products of the reflectors with one another."""
        self.whole = Rows(0, self.size)

    def holds(self, k: Size) -> Condition:
        """Whether row k lies in a vector that is all pivot rows, with enough rows below."""
        sweep = self.sweep
        first = k - (sweep.row + k) % self.size
        end = first + self.size
        below = sweep.A.rows - sweep.row - end
        return (first >= 0) & (end <= sweep.count) & (below >= _FEWEST_ROWS_BELOW_PANEL)

    def eliminate(self, k: Size) -> None:
        sweep, size = self.sweep, self.size
        row = sweep.pivot_row(k)
        slot = row.index % size
        own = Rows(row.index - slot, size)
        place = counting_from(0, size)
        dot = Cell(own.zero())

        def measure() -> Number:
            self.overlap[self.whole, slot] = dot.value = row.project(own)
            return self.overlap[slot, slot].real + row.head.abs2()

        reflector = _Reflector(row, measure)
        products = reflector.against(own, dot.value)
        self.overlap[self.whole, slot] = products
        earlier = select(place < slot, sweep.A[own, row.column], 0.0)
        self.V[self.whole, row.column] = select(place == slot, reflector.v1, earlier)
        turn = -reflector.phase.conj()
        self.tau[slot] = reflector.tau
        self.turn[slot] = turn
        reflector.subtract(own, select(place > slot, products * reflector.tau, 0.0), dot.value)
        row.finish(reflector.r)
        with when(slot == size - 1):
            self._apply(own, row.column - slot)

    def _apply(self, own: Rows, corner: Size) -> None:
        """Reflect all rows below the panel's `own`, whose first pivot column is `corner`."""
        sweep, A, V, size = self.sweep, self.sweep.A, self.V, self.size
        first = larger(sweep.first, corner + size)
        for j in span(first, sweep.last, together=4):
            V[self.whole, j] = A[own, j]

        most = max(1, target().accumulators // size)
        work = 2 * size * (sweep.last - first)
        for rows in shared_strips(own.start + size, A.rows, most, work):
            with when(sweep.changes(rows)):
                self._reflect(rows, corner, first)

    def _reflect(self, rows: Rows, corner: Size, first: Size) -> None:
        A, V, size = self.sweep.A, self.V, self.size

        def columns() -> Iterator[Size]:
            yield from span(corner, corner + size)
            yield from span(first, self.sweep.last)

        # share_i = τ_i · (a v_i' - Σ share_k · v_k v_i' over k < i), and then a -= Σ share_i · v_i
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
