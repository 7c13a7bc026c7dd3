"""The covariance array with columns of infinite weight: an exact diffuse start.

The flat columns are kept beside the array. A measurement that sees one of them is spent on it: in
the limit of a weighted rotation, that column becomes the gain and clears the row from every
finite column. Whether a row sees a flat column is decided entry by entry, by cancellation against
the terms that made the entry, so units play no part.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from sqrtkf_kernels.linalg import set_identity
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    maximum,
    negate,
    power_near,
    routine,
    select,
    span,
    strips,
    target,
    when,
)
from sqrtkf_kernels.weights import Weights, scale_column

from ..arrays import C1, C2, Row, Stage
from ..arrays._rows import FILTERED, FLAT, LATENT
from .block_array import BlockArray
from .terms import Terms
from .triangles import compressed

CANCELLATION_POWER = 0.8
"""A sum below ε to this power times its terms has cancelled."""


def _unless_cancelled(value: Number, terms: Number) -> Number:
    return select(value.abs1() <= target().eps ** CANCELLATION_POWER * terms, 0.0, value)


@routine
def _multiply_exactly(out: Matrix, A: Matrix, B: Matrix) -> None:
    """out = A · B, with exact zeros where the terms cancel."""
    for j in span(0, B.columns):
        for rows in strips(0, A.rows, 1):
            value, terms = Cell(rows.zero()), Cell(rows.zero(real=True))
            for k in span(0, B.rows):
                term = A[rows, k] * B[k, j]
                value.value += term
                terms.value += term.abs1()
            out[rows, j] = _unless_cancelled(value.value, terms.value)


@routine
def _rotate_into(A: Matrix, row: Size, a: Size, b: Size) -> None:
    """A plane rotation that clears A[row, b], with exact zeros where entries cancel."""
    _, scale = power_near(maximum(A[row, a].abs1(), A[row, b].abs1()))
    a1, b1 = A[row, a] * scale, A[row, b] * scale
    r = (a1.abs2() + b1.abs2()).sqrt()
    c, s = a1 / r, b1 / r
    for rows in strips(0, A.rows, 1):
        x, y = A[rows, a], A[rows, b]
        for column, (left, right) in ((a, (c.conj() * x, s.conj() * y)), (b, (c * y, -s * x))):
            A[rows, column] = _unless_cancelled(left + right, left.abs1() + right.abs1())
    A[row, b] = 0.0


class DiffuseArray(BlockArray):
    def __init__(self, terms: Terms, stage: Stage, extra: tuple[Row, ...]) -> None:
        run = terms.step.run
        super().__init__(terms, stage, (*extra, FLAT), spare=run.d)
        self._prior_flat = terms.state.flat
        self.next_flat = self._prior_flat.copy()
        self._exponents = self.next_flat[run.n + run.d :]
        self.determined = Matrix.new(run.p, 2, real=True)

    def assemble(self) -> None:
        super().assemble()
        self.flat = self.times(self._prior_flat[: self.step.run.n], _multiply_exactly)
        set_identity(self.rows_of(self.flat, FLAT))

    def rotate(self) -> None:
        run, measurement = self.step.run, self.sweep(C1)
        self.determined.fill(0.0)
        for k in span(0, run.p):
            lead = self._gather(k)
            with when(lead >= 0):
                self._spend(k, lead, measurement.first)
            with when(lead < 0):
                run.rotate(replace(measurement, row=k, count=1, pivot=k))
        filtered = None
        if FILTERED in self._top:
            columns = slice(measurement.first, None)
            root = self.rows_of(self.A[:, columns], FILTERED)
            filtered = compressed(run.rotate, (root, self.w[columns]))
        self.triangularize(C2)
        self._filtered = filtered
        self._tidy()

    def _gather(self, row: Size, free: Matrix | None = None) -> Any:
        """Rotate a row's flat entries into one column, and give its index or -1."""
        lead = Cell(-1)
        for j in span(0, self.flat.columns):
            with when((self.flat[row, j].abs1() > 0.0) & (free is None or free[j] > 0.0)):
                with when(lead.value >= 0):
                    _rotate_into(self.flat, row, lead.value, j)
                lead.value = select(lead.value >= 0, lead.value, j)
        return lead.value

    def _spend(self, k: Size, lead: Size, first: Size) -> None:
        A, flat, spare = self.A, self.flat, self.spare_start + lead
        size, scale = power_near(flat[k, lead].abs1())
        seen = flat[k, lead] * scale
        self.determined[k, 0] = seen.polar()[0] * size
        self.determined[k, 1] = self._exponents[0, lead].real
        for rows in strips(0, A.rows, 1):
            A[rows, spare] = A[rows, k]
            A[rows, k], flat[rows, lead] = flat[rows, lead] * scale / seen, 0.0
        A[k, k], self.w[spare], self.w[k] = 1.0, self.w[k], 1.0
        for j in span(first, A.columns):
            share = A[k, j]
            for rows in strips(k, A.rows, 1):
                A[rows, j] -= A[rows, k] * share

    def _tidy(self) -> None:
        """Keep the flat columns apart and in range through a long diffuse phase.

        Powers of F would turn them all towards its dominant direction, until the differences
        between them were taken for cancellation.
        """
        n, d, p, flat = self.step.run.n, self.step.run.d, self.step.run.p, self.flat
        free = Matrix.new(d, real=True)
        free.fill(1.0)
        for i in span(p, p + n):
            lead = self._gather(i, free)
            with when(lead >= 0):
                free[lead] = 0.0
        shift = target().limits.maxexp // 4
        for j in span(0, d):
            largest = Cell(0.0)
            for i in span(p, p + n):
                largest.value = maximum(flat[i, j].abs1(), largest.value)
            small = (largest.value < 2.0 ** (-3 * shift)) & negate(largest.value == 0.0)
            for needed, power in ((small, -shift), (largest.value > 2.0 ** (3 * shift), shift)):
                with when(needed):
                    scale_column(flat, j, 2.0**-power)
                    self._exponents[0, j] += float(power)
        basis = Matrix.new(d, d)
        _multiply_exactly(basis, self._prior_flat[n : n + d], self.rows_of(flat, FLAT))
        self.next_flat[:n].assign(self.rows_of(flat, C2))
        self.next_flat[n : n + d].assign(basis)

    def latent_rows(self, M: Matrix) -> Matrix:
        """The coordinates along the flat columns count as latent variables too."""
        top, run = self._top[LATENT], self.step.run
        return M[top : top + (run.n + run.d)]

    def latent_blocks(self) -> tuple[Matrix, Matrix, Weights]:
        n, rows = self.step.run.n, self.latent_rows(self.A)
        carry = Matrix.new(rows.rows, rows.rows)
        carry[:, :n].assign(rows[:, self._columns_of("n")])
        carry[:, n:].assign(self.latent_rows(self.flat))
        rest = slice(self._left["n"], None)
        return carry, rows[:, rest], self.w[rest]
