"""Which directions of δ the rows H Φ have seen, and which they leave flat."""

from __future__ import annotations

import math

from sqrtkf_kernels.linkage import Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    as_real,
    backwards,
    maximum,
    minimum,
    select,
    span,
    strips,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import scale_column

from ..triangles import rough_root
from .flat import (
    CANCELLATION_POWER,
    cancellation_level,
    column_size,
    rotate_into,
    unless_cancelled,
)

_PIVOT_POWER = 0.5
"""An entry below ε to this power times the largest has too few digits to be a pivot."""
_EPSILONS_PER_ROW = 16
"""The rounding that each row is taken to bring. The rows' errors add up as a random walk does."""


def triangle_error(row_count: Number) -> Number:
    """The rounding error of a triangle that has taken so many rows, in units of its term sizes."""
    return row_count.sqrt() * (_EPSILONS_PER_ROW * target().eps)


class RankRevealingQR:
    """Businger and Golub's pivoted QR of the observability triangle, in units of its term sizes.

    That triangle is lower, so rows are pivoted: row i of B belongs to `component(i)` of δ. The
    first `rank` columns of B span the seen directions.
    """

    def __init__(
        self,
        rotate: Rotate,
        triangle: Matrix,
        weights: Matrix,
        term_sizes: Matrix,
        row_count: Number,
    ) -> None:
        d = triangle.rows
        self._B = Matrix.new(d, d)
        self._w = weights.copy()
        self._term_sizes = term_sizes
        self._error = triangle_error(row_count)
        self._permutation = Matrix.new(d, real=True)
        for i in span(0, d):
            self._permutation[i] = as_real(i)
            for j in span(0, d):
                self._B[i, j] = select(term_sizes[i] > 0.0, triangle[i, j] / term_sizes[i], 0.0)

        # The squared norm of so many entries that have all cancelled.
        threshold = row_count * target().eps ** (2 * CANCELLATION_POWER)
        rank = Cell(0)
        min_squared_pivot = Cell(math.inf)
        for k in span(0, d):
            with when(rank.value == k):  # every pivot so far has counted
                row, squared_norm = self._largest_row(k)
                with when(squared_norm > threshold):
                    self._swap_rows(k, row)
                    rotate(Sweep(self._B, self._w, row=k, count=1, pivot=k, first=k, last=d))
                    rank.value = k + 1
                    min_squared_pivot.value = minimum(squared_norm, min_squared_pivot.value)
        self.rank: Size = rank.value
        self.min_squared_pivot: Number = min_squared_pivot.value

    def component(self, i: Size) -> Size:
        return self._permutation[i].to_int()

    def _largest_row(self, k: Size) -> tuple[Size, Number]:
        """Its index and its squared norm, in the block from row and column k on."""
        B, d = self._B, self._B.rows
        squared_norms = Matrix.new(d, real=True)
        row = Cell(k)
        largest = Cell(0.0)
        for rows in strips(k, d, 1):
            squares = Cell(rows.zero(real=True))
            for j in span(k, d):
                squares.value += (B[rows, j].conj() * self._w[j] * B[rows, j]).real
            squared_norms[rows] = squares.value
        for i in span(k, d):
            row.value = select(squared_norms[i] > largest.value, i, row.value)
            largest.value = maximum(squared_norms[i], largest.value)
        return row.value, largest.value

    def _swap_rows(self, a: Size, b: Size) -> None:
        for M in (self._B, self._permutation):
            for j in span(0, M.columns):
                M[a, j], M[b, j] = M[b, j], M[a, j]

    def orthogonal_basis(self, active: Matrix) -> Matrix:
        """The unitary V of a complete orthogonal decomposition, on the `active` components of δ.

        Column `component(i)` is a seen direction if i < rank, and else in the null space. The prior
        is the limit of κ I, so the two kinds must be orthogonal in the units of δ. This may change
        the permutation, so read `component` afterwards.
        """
        d = self._B.rows
        # The first `rank` rows span the rows H Φ. V, in the lower half, takes their rotations.
        S = Matrix.new(2 * d, d)
        S.fill(0.0)
        for j in span(0, d):
            S[d + j, j] = active[j]
        with when(self.rank < d):
            self._remove_weights()
            self._gauss_jordan()
            self._drop_residue()
            for k in span(0, self.rank):
                for i in span(0, d):
                    component = self.component(i)
                    S[k, component] = self._B[i, k].conj() * self._term_sizes[component]
        for k in backwards(0, self.rank):
            for i in span(self.rank, d):
                with when(S[k, self.component(i)].abs1() > 0.0):
                    rotate_into(S, k, self.component(k), self.component(i))
        return S[d:]

    def _remove_weights(self) -> None:
        """Make the seen columns a plain lower triangle, with zeros for entries that are error."""
        B = self._B
        for k in span(0, self.rank):
            scale_column(B, k, rough_root(self._w, k))
            level = maximum(self._error, column_size(B[k:], k) * cancellation_level())
            for i in span(0, B.rows):
                B[i, k] = select((i >= k) & (B[i, k].abs1() > level), B[i, k], 0.0)

    def _gauss_jordan(self) -> None:
        """Make the top of the seen columns diagonal, pivoting on what is largest in δ's units.

        The rotations of `orthogonal_basis` are then small, and leave the null vectors well apart.
        """
        B = self._B
        for k in span(0, self.rank):
            row, column = self._complete_pivot(k)
            self._swap_rows(k, row)
            for i in span(0, B.rows):
                B[i, k], B[i, column] = B[i, column], B[i, k]
            for j in span(0, self.rank):
                with when((j != k) & (B[k, j].abs1() > 0.0) & (B[k, k].abs1() > 0.0)):
                    self._eliminate(k, j)

    def _complete_pivot(self, k: Size) -> tuple[Size, Size]:
        """From row and column k on: the largest entry in δ's units that has digits enough."""
        B = self._B
        row = Cell(k)
        column = Cell(k)
        largest_in_units = Cell(0.0)
        largest = Cell(0.0)
        for j in span(k, self.rank):
            largest.value = maximum(column_size(B[k:], j), largest.value)
        least = largest.value * target().eps ** _PIVOT_POWER
        for i in span(k, B.rows):
            term_size = self._term_sizes[self.component(i)]
            for j in span(k, self.rank):
                size = B[i, j].abs1()
                with when((size > least) & (size * term_size > largest_in_units.value)):
                    row.value = i
                    column.value = j
                    largest_in_units.value = size * term_size
        return row.value, column.value

    def _eliminate(self, k: Size, j: Size) -> None:
        """Take from column j the multiple of column k that leaves zero in row k."""
        B = self._B
        multiplier = B[k, j] / B[k, k]
        B[k, j] = 0.0
        for i in span(k + 1, B.rows):
            subtracted = B[i, k] * multiplier
            rest = unless_cancelled(B[i, j] - subtracted, subtracted.abs1())
            B[i, j] = select(rest.abs1() > self._error, rest, 0.0)

    def _drop_residue(self) -> None:
        """Residue in a null vector would give a determined state an infinite variance.

        Each row i below the diagonal block stands for one, with entries 1 and -B[i, k] / B[k, k].
        """
        B = self._B
        level = self._error / minimum(self.min_squared_pivot, 1.0).sqrt()
        for i in span(self.rank, B.rows):
            largest = Cell(1.0)
            for k in span(0, self.rank):
                entry = select(B[k, k].abs1() > 0.0, B[i, k].abs1() / B[k, k].abs1(), 0.0)
                largest.value = maximum(entry, largest.value)
            for k in span(0, self.rank):
                is_residue = B[i, k].abs1() < level * largest.value * B[k, k].abs1()
                B[i, k] = select(is_residue, 0.0, B[i, k])
