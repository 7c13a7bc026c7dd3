"""Lays block rows out as one pre-array, tells the rotator its zeros, and reads the post-array.

Rotators make lower triangles from the top left. Information rows want upper triangles against the
right edge, so for them the rows and columns are stored in reverse; the views undo that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sqrtkf_kernels.linalg import find_band, multiply, new_band
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Matrix, Size, Target, round_up, smaller, span, target
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT, Weights

from ..arrays import C1, C2, I1, Row, Stage
from ..arrays._algebra import IDENTITY, ZERO, Scaled, Sources, combined
from ..arrays._rows import FILTERED, LATENT
from .signature import Signature
from .terms import Terms
from .triangles import compressed

COLUMNS = {"step": "pnm", "measurement": "pn", "time": "nm"}
"""Block columns go by their widths: measurement noise, state and process noise."""
_STAIR = 32
"""Narrower blocks of columns leave more zeros, but each has pivots of its own to pay for."""


class BlockArray:
    """`array[row, column]` is a block of the pre-array, and after `rotate` of the post-array.

    `extra` rows are carried too. `spare` zero columns follow the state's.
    """

    arguments = Signature()
    is_dense = True

    @staticmethod
    def addresses(rotator: Rotator, layout: Target) -> dict[str, int]:
        return {}

    def __init__(
        self, terms: Terms, stage: Stage, extra: tuple[Row, ...] = (), spare: Size = 0
    ) -> None:
        self.step, self.stage, self._terms = terms.step, stage, terms
        run = self.step.run
        self._sizes = {"p": run.p, "n": run.n, "m": run.m, "d": run.d, "1": 1}
        self._covariance = stage.family == "covariance"
        self._blocks = {
            row: dict(zip("pnm", row.blocks(terms), strict=True)) for row in stage.rows + extra
        }
        self._noise_is_triangle = self.step.variant.reduced and C2 in stage.pivots
        self._filters_early = self._covariance and terms.SQi is ZERO
        self._sheds_filtered = self._filters_early and FILTERED in extra
        self._keeps_stairs = stage.kind == "measurement" and stage.rows[:2] == (C1, C2)
        self._lay_out_columns(spare)
        self._lay_out_rows()
        self.A = Matrix.new(self._height, self._width)
        self.w = run.rotate.weights(self._width)
        self._template = Matrix.new(self._height, self._width, cold=True)
        self._coefficients = Matrix.new(self._product_height, run.n, cold=True)
        self._band = new_band(self._product_height, run.n)
        self._rotated = False
        self._filtered: tuple[Matrix, Weights] | None = None
        self._fill_constant_parts()

    def _lay_out_columns(self, spare: Size) -> None:
        order = "mnp" if not self._covariance else "pmn" if self._noise_is_triangle else "pnm"
        self._left: dict[str, Size] = {}
        self._width: Size = 0
        for column in order:
            if column in COLUMNS[self.stage.kind]:
                self._left[column] = self._width
                self._width += self._sizes[column]
        self.spare_start, self._width = self._width, self._width + spare
        reversed_pivots = [row for row in self.stage.pivots if row.family == "information"]
        self._reversed = {*reversed_pivots, *(row.height for row in reversed_pivots)}

    def _lay_out_rows(self) -> None:
        self._top: dict[Row, Size] = {}
        self._height: Size = 0
        self._product_height: Size = 0
        for row in sorted(self._blocks, key=lambda row: row is FILTERED):
            if row is FILTERED:
                # In vectors of their own, the time update leaves these rows alone.
                self._height = round_up(self._height, target().height)
            self._top[row] = self._height
            self._height += self._sizes[row.height]
            if self._in_product(row):
                self._product_height = self._height

    def _in_product(self, row: Row) -> bool:
        block = self._blocks[row]["n"]
        shares_root = isinstance(block, Scaled) and block.root.matrix is self._root
        return shares_root and block.coefficient is not IDENTITY

    @property
    def _root(self) -> Matrix:
        state = self._terms.state
        return state.root if self._covariance else state.inverse_root

    def rows_of(self, M: Matrix, row: Row) -> Matrix:
        """The part of M, whose rows match the array's, that belongs to a block row."""
        top = self._top[row]
        part = M[top : top + self._sizes[row.height]].marked(padded=row is FILTERED)
        return part.flipped(row in self._reversed, False)

    def _columns_of(self, column: str) -> slice:
        if self._rotated and self._noise_is_triangle:
            column = {"n": "m", "m": "n"}.get(column, column)  # P+h grew in the noise triangle
        return slice(self._left[column], self._left[column] + self._sizes[column])

    def _block_column(self, M: Matrix, column: str) -> Matrix:
        return M[:, self._columns_of(column)].flipped(False, column in self._reversed)

    def __getitem__(self, index: tuple[Row, str]) -> Matrix:
        return self.rows_of(self._block_column(self.A, index[1]), index[0])

    def weights(self, column: str) -> Weights:
        return self.w[self._columns_of(column)].flipped(column in self._reversed, False)

    def _is_constant(self, block: Any, column: str) -> bool:
        return column != "n" and block.sources is not None

    def _fill_constant_parts(self) -> None:
        sources = []
        for row, blocks in self._blocks.items():
            for column in self._left:
                block = blocks[column]
                if self._is_constant(block, column) and block is not ZERO:
                    with self.step.if_changed(block.sources):
                        block.write_to(
                            self.rows_of(self._block_column(self._template, column), row)
                        )
            if self._in_product(row):
                coefficient = blocks["n"].coefficient
                with self.step.if_changed(coefficient.sources):
                    coefficient.write_to(self.rows_of(self._coefficients, row))
                sources.append(coefficient.sources)
        self._note_coefficients(combined(sources))

    def _note_coefficients(self, sources: Sources) -> None:
        if self._band is not None:
            with self.step.if_changed(sources):
                find_band(self._band, self._coefficients)

    def _multiply(self, out: Matrix, X: Matrix) -> None:
        is_vector = (X.columns == 1) is True  # reading the band would cost more than it saves
        multiply(out, self._coefficients, X, None if is_vector else self._band)

    def times(self, X: Matrix, product: Any = None) -> Matrix:
        """The state's block column of the covariance rows, with X in the place of Ph."""
        out = Matrix.new(self._height, X.columns)
        top = out[: self._product_height].marked(padded=True)
        product(top, self._coefficients, X, self._band) if product else self._multiply(top, X)
        for row, blocks in self._blocks.items():
            if not self._in_product(row):
                copies = isinstance(blocks["n"], Scaled) and blocks["n"].coefficient is IDENTITY
                (self.step.term(X) if copies else ZERO).write_to(self.rows_of(out, row))
        return out

    def assemble(self) -> None:
        terms, state_column = self._terms, self._block_column(self.A, "n")
        product = state_column[: self._product_height].marked(padded=True)
        self._multiply(product, self._root)
        for column in self._left:
            if column != "n":
                self._copy_constant_blocks(column)
            for row, blocks in self._blocks.items():
                done = self._in_product(row) and column == "n"
                if not done and not self._is_constant(blocks[column], column):
                    blocks[column].write_to(self[row, column])
            given = {"p": terms.R_weights, "n": terms.state.weights, "m": terms.Q_weights}
            self.weights(column).assign(given[column])
        self.A[:, self.spare_start :].fill(0.0)
        self.w[self.spare_start :].fill(1.0)

    def _copy_constant_blocks(self, column: str) -> None:
        """Zeros are written and not copied, so that a large array has less to keep in cache."""
        A, template = (M[:, self._columns_of(column)] for M in (self.A, self._template))
        if column == "m" and self._noise_is_triangle:
            A = self._without_filtered(A)
        ends = [
            top + self._sizes[row.height]
            for row, top in self._top.items()
            if self._blocks[row][column] is not ZERO
        ]
        copied = smaller(round_up(ends[-1], target().height), A.rows) if ends else 0
        A[:copied].marked(padded=True).assign(template)
        A[copied:].marked(padded=True).fill(0.0)

    def _without_filtered(self, A: Matrix) -> Matrix:
        """The rows that the time update needs."""
        return A[: self._top[FILTERED]].marked(padded=True) if self._sheds_filtered else A

    def rotate(self) -> None:
        self._exchange_weights(before=True)
        for row in self.stage.pivots:
            self.triangularize(row)
        self._exchange_weights(before=False)

    def _exchange_weights(self, before: bool) -> None:
        """Information rows live under the reciprocal weights.

        The rotator is given those of the pivots' family, and the other rows are scaled to match.
        """
        if self.w is UNIT:
            return
        duals = [row for row in self._blocks if row.family != self.stage.family]
        if self._covariance and not duals:
            return
        for j in span(0, self._width):
            weight, reciprocal = self.w[j], 1.0 / self.w[j]
            for row in duals:
                block = self.rows_of(self.A, row)
                for i in span(0, block.rows):
                    block[i, j] *= reciprocal if before and self._covariance else weight
            if not self._covariance:
                self.w[j] = reciprocal

    def sweep(self, row: Row) -> Sweep:
        """The job of triangularising a pivot row, with all the zeros that are known."""
        A, top, count = self.A, self._top[row], self._sizes[row.height]
        pivot = first = self._left[row.height]
        last = self._width
        if row is C2 and self._noise_is_triangle:
            pivot = self._left["m"]
        elif row is C1 and self._covariance:
            first = self._left["n"]
            if self._filters_early and not self._noise_is_triangle:
                last = first + self._sizes["n"]
        elif row.height == "m" or (row is I1 and self.stage.kind == "measurement"):
            first = pivot + count
        if row is C2:
            A = self._without_filtered(A)
        return Sweep(A, self.w, top, count, pivot, first, last)

    def triangularize(self, row: Row) -> None:
        if row is C2 and self._sheds_filtered:
            self._filtered = self[FILTERED, "n"], self.weights("n").copy()
        for sweep in self._stairs() if self._keeps_stairs else [self.sweep(row)]:
            self._carry_out(sweep)
        self._rotated = row is self.stage.pivots[-1]

    def _carry_out(self, sweep: Sweep) -> None:
        self.step.run.rotate(sweep)

    def _stairs(self) -> Iterator[Sweep]:
        """A measurement update by blocks of columns, from the right, keeps Ph lower in blocks.

        That nearly halves the products with the filtered factor of a large state.
        """
        whole, n = self.sweep(C1), self.step.run.n
        for left in span((n - 1) // _STAIR * _STAIR, -1, -_STAIR):
            first, last = (whole.first + j for j in (left, smaller(left + _STAIR, n)))
            yield replace(whole, first=first, last=last, resume=self._top[C2] + left)

    def make_lower(self) -> None:
        """Triangularise the filtered factor that a measurement update has left."""
        left, n = self._left["n"], self.step.run.n
        self._carry_out(Sweep(self.A, self.w, self._top[C2], n, left, left, left + n))

    def root(self) -> Matrix:
        """The state's factor in the post-array, marked with the zeros that it has."""
        return self[C2, "n"].marked(lower=_STAIR if self._keeps_stairs else C2 in self.stage.pivots)

    def filtered_root(self) -> tuple[Matrix, Weights]:
        """The square factor of the filtered covariance, from the row FILTERED."""
        if self._filtered:
            return self._filtered
        parts = [(self[FILTERED, column], self.weights(column)) for column in "nm"]
        return compressed(self.step.run.rotate, *parts)

    def latent_rows(self, M: Matrix) -> Matrix:
        return self.rows_of(M, LATENT)

    def latent_blocks(self) -> tuple[Matrix, Matrix, Weights]:
        """What multiplies the next step's latent variables, and the rest with its weights."""
        return self[LATENT, "n"], self[LATENT, "m"], self.weights("m")
