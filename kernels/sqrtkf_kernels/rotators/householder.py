"""Householder reflections: one square root for each row, in blocks when the array is tall.

The row (a1, b) is reflected by I - τ v' v with v = (a1 + phase · r, b), where r is its norm and
the phase is that of a1, so that the sum cannot cancel.
"""

from __future__ import annotations

from ..rotator import Rotator
from ..staging import (
    Cell,
    Matrix,
    Number,
    Rows,
    Size,
    if_less,
    larger,
    select,
    span,
    strips,
    target,
    when,
)
from ..sweep import PivotRow, Sweep

_FEWEST_BLOCKED_ROWS = 40


class Householder(Rotator):
    name = "householder"

    def triangularize(self, sweep: Sweep) -> None:
        tall = sweep.A.rows - sweep.row >= _FEWEST_BLOCKED_ROWS
        panel = _Panel(sweep) if tall is not False and target().height > 1 else None
        for k in span(0, sweep.count):
            row = sweep.pivot_row(k)
            # Under a weak head the largest column would be left as a difference of near equals.
            row.guard(target().eps ** 0.5, zero_is_weak=False, also=panel and panel.V)
            reflector = _Reflector(row)
            if panel is None:
                reflector.apply(sweep.A.rows)
            else:
                panel.add(k, reflector)
        sweep.clear_upper()


class _Reflector:
    def __init__(self, row: PivotRow) -> None:
        self.row = row
        self.head = row.head
        magnitude, self.phase = self.head.polar()
        self.r = row.norm.sqrt()
        self.v1 = self.head + self.phase * self.r
        self.tau = 1.0 / (row.norm + magnitude * self.r)

    def apply(self, stop: Size) -> None:
        """Reflect the rows down to `stop`, and turn the pivot column to a positive diagonal."""
        row, A = self.row, self.row.A
        cosine, reciprocal = self.head.conj() / self.r, 1.0 / self.r
        for rows in row.below(stop):
            dot = row.project(rows)
            a = A[rows, row.column]
            share = (dot + a * self.v1.conj()) * self.tau
            for j in row.tail():
                A[rows, j] -= share * row[j]
            A[rows, row.column] = a * cosine + dot * reciprocal
        row.finish(self.r)


class _Panel:
    """Holds back the reflectors of one vector of rows, to apply them together to the rows below.

    Row i of V is the i-th reflector, indexed by the columns of A.
    """

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.size = max(target().height, 4)
        self.V = Matrix.new(self.size, sweep.A.columns)
        self.tau = Matrix.new(self.size, real=True)
        self.turn = Matrix.new(self.size)
        self.overlap = Matrix.new(self.size, self.size)

    def add(self, k: Size, reflector: _Reflector) -> None:
        sweep, row, size = self.sweep, reflector.row, self.size
        slot = row.index % size
        corner, end = row.column - slot, row.index - slot + size
        fits = (k >= slot) & (k - slot + size <= sweep.count)
        held = fits & (sweep.A.rows - end >= _FEWEST_BLOCKED_ROWS - size)
        with when(held):
            for j in span(corner, corner + size):
                self.V[slot, j] = 0.0
            for j in row.tail():
                self.V[slot, j] = row[j]
            self.V[slot, row.column] = reflector.v1
            self.tau[slot], self.turn[slot] = reflector.tau, -reflector.phase.conj()
        reflector.apply(select(held, end, sweep.A.rows))
        with when(held & (slot == size - 1)):
            self._apply(corner, end)

    def _apply(self, corner: Size, top: Size) -> None:
        A, V, size = self.sweep.A, self.V, self.size
        gap = larger(self.sweep.first - (corner + size), 0)
        stop = self.sweep.last - gap

        def column(place: Size) -> Size:
            """One loop runs over the panel's pivot columns and then over the dense block."""
            return if_less(place, corner + size, place, place + gap)

        def dots(M: Matrix, rows: Rows) -> list[Number]:
            sums = [Cell(rows.zero()) for _ in range(size)]
            for j in map(column, span(corner, stop)):
                strip = M[rows, j]
                for i, cell in enumerate(sums):
                    cell.value += strip * V[i, j].conj()
            return [cell.value for cell in sums]

        for i, strip in enumerate(dots(V, Rows(0, size))):
            self.overlap[Rows(0, size), i] = strip
        for rows in strips(top, A.rows, max(1, target().accumulators // size)):
            shares = dots(A, rows)
            for i in range(size):
                shares[i] *= self.tau[i]
                for later in range(i + 1, size):
                    shares[later] -= shares[i] * self.overlap[i, later]
            for j in map(column, span(corner, stop)):
                strip = A[rows, j]
                for i, share in enumerate(shares):
                    strip -= share * V[i, j]
                A[rows, j] = strip
            for i in range(size):
                A[rows, corner + i] *= self.turn[i]
