"""The `srcf` array of a model with few entries in F, G and H, in about n² operations."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum

from sqrtkf_kernels.linkage import Rotate, rotator_argument
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.sparse import Lists, SparseSweep
from sqrtkf_kernels.staging import (
    Kernel,
    Matrix,
    Rows,
    Size,
    Target,
    counting_from,
    round_up,
    select,
    smaller,
    span,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import Weights

from ..._loop.block_array import BlockArray
from ..._loop.signature import INTEGERS, SCALAR, Signature
from ..._loop.terms import Terms
from ...arrays import C2, Row, Stage
from ...arrays._algebra import Sources
from ...arrays._rows import LATENT


class After(IntEnum):
    """The lists of a pattern that come after those of the pivot rows."""

    LEFT_OVER = 0  # the columns that hold no pivot at the end
    NOISY = 1  # the columns of the noise's triangle that are not zero
    TOPS = 2  # [H; F] as short diagonals, each a vector long: the row in which each begins,
    LEFTS = 3  # and the column


class SparseArray(BlockArray):
    """Its one spare column is zero, and serves as the pivot of any row without entries."""

    arguments = Signature(pattern=INTEGERS, sparse_rotator=SCALAR)
    is_dense = False

    @staticmethod
    def callees(rotator: Rotator, layout: Target) -> dict[str, Kernel | int]:
        return {"sparse_rotator": rotator_argument(rotator, layout, sparse=True)}

    def __init__(self, terms: Terms, stage: Stage, extra: tuple[Row, ...]) -> None:
        run = terms.step.run
        pattern = run.stream("pattern")
        self._lists = Lists(pattern.data)
        self._pivot_rows = run.p + run.n
        self._rotate_sparsely = Rotate(run.variant.link, run.scalar("sparse_rotator"))
        self._diagonals = Matrix.new(target().height, pattern.length(2), cold=True)
        """A column for each short diagonal of [H; F] that has entries."""
        super().__init__(terms, stage, extra, spare=1)
        self._next_root = Matrix.new(run.n, run.n, cold=True).marked(lower=True)
        self._next_weights = run.rotate.weights(run.n)

    def _list(self, which: After) -> Size:
        return self._pivot_rows + int(which)

    def _note_coefficients(self, sources: Sources) -> None:
        C = self._coefficients
        with self.step.if_changed(sources):
            for place, top, left in self._each_diagonal():
                for lane in range(target().height):
                    i, j = top + lane, left + lane
                    self._diagonals[lane, place] = 0.0
                    with when((i < C.rows) & (j >= 0) & (j < C.columns)):
                        self._diagonals[lane, place] = C[i, j]

    def _each_diagonal(self) -> Iterator[tuple[Size, Size, Size]]:
        lefts = self._lists[self._list(After.LEFTS)]
        for place, top in self._lists.enumerate(self._list(After.TOPS)):
            yield place, top, self._lists[lefts + place]

    def _multiply(self, out: Matrix, X: Matrix) -> None:
        """X is lower triangular, or one column."""
        height = target().height
        # A diagonal may begin above X or end below it, so X is set between vectors of zeros.
        framed = Matrix.new(round_up(X.rows, height) + 2 * height, X.columns, cold=True)
        for j in span(0, X.columns):
            for i in span(j // height * height, X.rows, height):
                framed[Rows(i + height, height), j] = X[Rows(i, height), j]
        out.fill(0.0)
        for place, top, left in self._each_diagonal():
            diagonal = self._diagonals[Rows(0, height), place]
            rows = Rows(top, height)
            for j in span(0, smaller(left + height, X.columns), together=2):
                out[rows, j] += diagonal * framed[Rows(left + height, height), j]

    def _copy_constant_blocks(self, column: str) -> None:
        if column != "m":
            super()._copy_constant_blocks(column)
            return
        for _, j in self._lists.enumerate(self._list(After.NOISY)):
            self._without_filtered(self.A).column(j).assign(self._template.column(j))

    def sweep(self, row: Row) -> Sweep:
        dense = super().sweep(row)
        return SparseSweep.of(dense.A, dense.w, dense.row, dense.count, self._lists)

    def _carry_out(self, sweep: Sweep) -> None:
        self._rotate_sparsely(sweep)

    def rotate(self) -> None:
        super().rotate()
        self._gather_root()

    def _gather_root(self) -> None:
        """The pivots lie in any columns. Bring those of row C2 into line, as a lower triangle."""
        root, top = self._next_root, self._top[C2]
        height = target().height
        for j in span(0, root.columns):
            pivot = self._lists.first(top + j)
            corner = j // height * height  # the first row of the vector that has the diagonal
            self._next_weights[j] = self.w[pivot]
            column = self.A.column(pivot)
            is_lower = counting_from(corner, height) >= j
            entries = column[Rows(top + corner, height)]
            root[Rows(corner, height), j] = select(is_lower, entries, 0.0)
            for i in span(corner + height, root.rows, height):
                root[Rows(i, height), j] = column[Rows(top + i, height)]

    def root(self) -> Matrix:
        return self._next_root

    def weights(self, column: str) -> Weights:
        return self._next_weights if self._rotated and column == "n" else super().weights(column)

    def latent_blocks(self) -> tuple[Matrix, Matrix, Weights]:
        run = self.step.run
        rows = self.rows_of(self.A, LATENT)
        carry = Matrix.new(run.n, run.n)
        rest = Matrix.new(run.n, run.n, cold=True)
        weights = run.rotate.weights(run.n)
        weights.fill(1.0)
        for j in span(0, run.n):
            carry.column(j).assign(rows.column(self._lists.first(self._top[C2] + j)))
        for place, j in self._lists.enumerate(self._list(After.LEFT_OVER)):
            rest.column(place).assign(rows.column(j))
            weights[place] = self.w[j]
        return carry, rest, weights
