"""Lays block rows out as one pre-array, tells the rotator its zeros, and reads the post-array.

Rotators make lower triangles from the top left. Information rows want upper triangles against the
right edge, so for them the rows and columns are stored in reverse; the views undo that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sqrtkf_kernels.linalg import find_band, multiply, new_band
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Kernel, Matrix, Size, Target, round_up, smaller, span, target
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT, Weights

from ..arrays import C1, C2, I1, Row, Stage
from ..arrays._algebra import IDENTITY, ZERO, Scaled, Sources, combined
from ..arrays._rows import FILTERED, LATENT
from .context import prefetcher
from .signature import Signature
from .terms import Terms
from .triangles import square_factor

COLUMNS = {"step": "pnm", "measurement": "pn", "time": "nm"}
"""Block columns go by their widths: measurement noise, state and process noise."""
_STAIR = 32
"""The width of the blocks of columns in which `_stairs` makes a measurement update.

Narrower blocks leave more zeros, but each has pivots of its own to pay for.
"""


class BlockArray:
    """`array[row, column]` is a block of the pre-array, and after `rotate` of the post-array.

    `extra` rows are carried too, and `spare` zero columns come last. `A` is the whole array, and
    `w` has the weights of its columns.

    Most of the state's block column is coefficients · root, such as [H; F] · Ph, and is made by one
    product. The coefficients, and the blocks that come from the model alone, are kept from step to
    step and made again only when the model changes.
    """

    arguments = Signature()
    is_dense = True

    @staticmethod
    def callees(rotator: Rotator, layout: Target) -> dict[str, Kernel | int]:
        return {}

    def __init__(
        self, terms: Terms, stage: Stage, extra: tuple[Row, ...] = (), spare: Size = 0
    ) -> None:
        self.step = terms.step
        self.stage = stage
        self._terms = terms
        run = self.step.run
        self._sizes = {"p": run.p, "n": run.n, "m": run.m, "d": run.d, "1": 1}
        self._blocks = {
            row: dict(zip("pnm", row.blocks(terms), strict=True)) for row in stage.rows + extra
        }

        self._has_covariance_pivots = stage.family == "covariance"
        self._noise_is_triangle = self.step.variant.reduced and C2 in stage.pivots
        """G Qh is an n × n triangle, so its columns can be the pivots of row C2."""
        self._C1_skips_noise = self._has_covariance_pivots and terms.SQi is ZERO
        """Row C1 is zero in the process noise's columns, so its rotations leave those alone."""
        self._finishes_filtered_early = self._C1_skips_noise and FILTERED in extra
        """Row FILTERED holds Pfh once row C1 is done, and takes no part in the time update."""
        self._keeps_stairs = stage.kind == "measurement" and stage.rows[:2] == (C1, C2)
        """The measurement update goes by blocks of columns: see `_stairs`."""
        self._reversed_rows = {row for row in stage.pivots if row.family == "information"}
        self._reversed_columns = {row.height for row in self._reversed_rows}

        self._lay_out_columns(spare)
        self._lay_out_rows()
        self.A, self.w = self._allocate()
        self._template = Matrix.new(self._height, self._width, cold=True)
        """Shaped as the array, with the blocks that come from the model alone."""
        self._coefficients = Matrix.new(self._product_height, run.n, cold=True)
        self._band = new_band(self._product_height, run.n)
        self._rotated = False
        self._filtered: tuple[Matrix, Weights] | None = None
        self._fill_constant_parts()

    # The layout

    def _column_order(self) -> str:
        """The block columns in the order in which they serve as pivots."""
        if not self._has_covariance_pivots:
            return "mnp"
        return "pmn" if self._noise_is_triangle else "pnm"

    def _lay_out_columns(self, spare: Size) -> None:
        self._left: dict[str, Size] = {}
        self._width: Size = 0
        for column in self._column_order():
            if column in COLUMNS[self.stage.kind]:
                self._left[column] = self._width
                self._width += self._sizes[column]
        self.spare_start = self._width
        self._width += spare

    def _lay_out_rows(self) -> None:
        self._top: dict[Row, Size] = {}
        self._height: Size = 0
        self._product_height: Size = 0
        with_filtered_last = sorted(self._blocks, key=lambda row: row is FILTERED)
        for row in with_filtered_last:
            if row is FILTERED:
                # In vectors of their own, the time update leaves these rows alone.
                self._height = round_up(self._height, target().height)
            self._top[row] = self._height
            self._height += self._sizes[row.height]
            if self._in_product(row):
                self._product_height = self._height

    def _allocate(self) -> tuple[Matrix, Weights]:
        return Matrix.new(self._height, self._width), self.step.run.rotate.weights(self._width)

    def _in_product(self, row: Row) -> bool:
        """Whether the row's block in the state's columns is part of coefficients · root."""
        block = self._blocks[row]["n"]
        shares_root = isinstance(block, Scaled) and block.root.matrix is self._root
        return shares_root and block.coefficient is not IDENTITY

    @property
    def _root(self) -> Matrix:
        """Ph or Pi, whichever the pivot rows are made from."""
        state = self._terms.state
        return state.root if self._has_covariance_pivots else state.inverse_root

    def rows_of(self, M: Matrix, row: Row) -> Matrix:
        """The part of M, whose rows match the array's, that belongs to a block row."""
        top = self._top[row]
        part = M[top : top + self._sizes[row.height]].marked(padded=row is FILTERED)
        return part.flipped(rows=row in self._reversed_rows, columns=False)

    def _columns_of(self, column: str) -> slice:
        if self._rotated and self._noise_is_triangle:
            column = {"n": "m", "m": "n"}.get(column, column)  # P+h grew in the noise triangle
        return slice(self._left[column], self._left[column] + self._sizes[column])

    def _block_column(self, M: Matrix, column: str) -> Matrix:
        part = M[:, self._columns_of(column)]
        return part.flipped(rows=False, columns=column in self._reversed_columns)

    def _block_of(self, M: Matrix, row: Row, column: str) -> Matrix:
        return self.rows_of(self._block_column(M, column), row)

    def __getitem__(self, index: tuple[Row, str]) -> Matrix:
        row, column = index
        return self._block_of(self.A, row, column)

    def weights(self, column: str) -> Weights:
        part = self.w[self._columns_of(column)]
        return part.flipped(rows=column in self._reversed_columns, columns=False)

    # The pre-array

    def _is_constant(self, block: Any, column: str) -> bool:
        """Whether a block is kept in the template."""
        return column != "n" and block.sources is not None

    def _fill_constant_parts(self) -> None:
        """The template and the coefficients, in the steps where their inputs change."""
        sources = []
        for row, blocks in self._blocks.items():
            for column in self._left:
                block = blocks[column]
                if self._is_constant(block, column) and block is not ZERO:
                    with self.step.if_changed(block.sources):
                        block.write_to(self._block_of(self._template, row, column))
            if self._in_product(row):
                coefficient = blocks["n"].coefficient
                with self.step.if_changed(coefficient.sources):
                    coefficient.write_to(self.rows_of(self._coefficients, row))
                sources.append(coefficient.sources)
        self._note_coefficients(combined(sources))

    def _note_coefficients(self, sources: Sources) -> None:
        """Find their zeros, which `_multiply` skips."""
        if self._band is not None:
            with self.step.if_changed(sources):
                find_band(self._band, self._coefficients)

    def _multiply(self, out: Matrix, X: Matrix) -> None:
        """out = coefficients · X"""
        is_vector = (X.columns == 1) is True  # reading the band would cost more than it saves
        multiply(out, self._coefficients, X, band=None if is_vector else self._band)

    def times(self, X: Matrix, product: Callable[..., None] | None = None) -> Matrix:
        """The state's block column of the covariance rows, with X in the place of Ph.

        A `product` is called in the place of `multiply`, with the same arguments.
        """
        out = Matrix.new(self._height, X.columns)
        top = out[: self._product_height].marked(padded=True)
        if product is None:
            self._multiply(top, X)
        else:
            product(top, self._coefficients, X, self._band)
        for row, blocks in self._blocks.items():
            if not self._in_product(row):
                is_root = isinstance(blocks["n"], Scaled) and blocks["n"].coefficient is IDENTITY
                block = self.step.term(X) if is_root else ZERO
                block.write_to(self.rows_of(out, row))
        return out

    def assemble(self) -> None:
        """Write this step's pre-array and its weights."""
        terms = self._terms
        weights = {"p": terms.R_weights, "n": terms.state.weights, "m": terms.Q_weights}
        state_column = self._block_column(self.A, "n")
        self._multiply(state_column[: self._product_height].marked(padded=True), self._root)
        for column in self._left:
            if column != "n":
                self._copy_constant_blocks(column)
            self._write_other_blocks(column)
            self.weights(column).assign(weights[column])
        self.A[:, self.spare_start :].fill(0.0)
        self.w[self.spare_start :].fill(1.0)

    def _copy_constant_blocks(self, column: str) -> None:
        """Zeros are written and not copied, so that a large array has less to keep in cache."""
        A = self.A[:, self._columns_of(column)]
        template = self._template[:, self._columns_of(column)]
        if column == "m" and self._noise_is_triangle:
            A = self._without_filtered(A)
        bottoms = [
            top + self._sizes[row.height]
            for row, top in self._top.items()
            if self._blocks[row][column] is not ZERO
        ]
        copied = smaller(round_up(bottoms[-1], target().height), A.rows) if bottoms else 0
        A[:copied].marked(padded=True).assign(template)
        A[copied:].marked(padded=True).fill(0.0)

    def _write_other_blocks(self, column: str) -> None:
        """Those that come neither from the product nor from the template."""
        for row, blocks in self._blocks.items():
            is_in_product = column == "n" and self._in_product(row)
            if not is_in_product and not self._is_constant(blocks[column], column):
                blocks[column].write_to(self[row, column])

    def _without_filtered(self, A: Matrix) -> Matrix:
        """The rows that the time update needs."""
        if self._finishes_filtered_early:
            return A[: self._top[FILTERED]].marked(padded=True)
        return A

    # The rotation

    def rotate(self) -> None:
        self._exchange_weights(before=True)
        for row in self.stage.pivots:
            self.triangularize(row)
        self._exchange_weights(before=False)

    def _exchange_weights(self, before: bool) -> None:
        """Bring both families of rows under one set of weights for the rotator, or back again.

        A covariance row a stands for a √w, and an information row b for b / √w. The rotator takes
        every row to be of the first kind. So it is given the weights v that suit the pivot rows,
        and the other family is scaled to match. It leaves new weights v+.

            pivots        before                           after
            covariance    v = w      b / √w = (b / w) √v   b √v+ = (b v+) / √w+   w+ = v+
            information   v = 1 / w  a √w = (a w) √v       a √v+ = (a v+) √w+     w+ = 1 / v+
        """
        if self.w is UNIT:
            return
        other_family = [row for row in self._blocks if row.family != self.stage.family]
        if self._has_covariance_pivots and not other_family:
            return
        divides = before and self._has_covariance_pivots
        for j in span(0, self._width):
            weight = self.w[j]
            reciprocal = 1.0 / self.w[j]
            factor = reciprocal if divides else weight
            for row in other_family:
                block = self.rows_of(self.A, row)
                for i in span(0, block.rows):
                    block[i, j] *= factor
            if not self._has_covariance_pivots:
                self.w[j] = reciprocal

    def sweep(self, row: Row) -> Sweep:
        """The job of triangularising a pivot row, with all the zeros that are known."""
        count = self._sizes[row.height]
        # If none is known, the row is dense from its pivot columns to the right edge.
        pivot = self._left[row.height]
        first = pivot
        last = self._width
        if row is C2 and self._noise_is_triangle:
            # [G Qh, F Ph] begins with a triangle.
            pivot = self._left["m"]
        elif row is C1 and self._has_covariance_pivots:
            # So does [Rh, H Ph, S' Qi], and its last block is often zero.
            first = self._left["n"]
            if self._C1_skips_noise and not self._noise_is_triangle:
                last = first + self._sizes["n"]
        elif row.height == "m" or (row is I1 and self.stage.kind == "measurement"):
            # The pivot columns hold I, Qi or Pi, which are triangles too.
            first = pivot + count
        A = self._without_filtered(self.A) if row is C2 else self.A
        return Sweep(
            A, self.w, row=self._top[row], count=count, pivot=pivot, first=first, last=last
        )

    def triangularize(self, row: Row) -> None:
        if row is C2 and self._finishes_filtered_early:
            # The time update is about to change the weights of Pfh's columns.
            self._filtered = self[FILTERED, "n"], self.weights("n").copy()
        if self._keeps_stairs:
            for sweep in self._stairs():
                self._carry_out(sweep)
        elif row is C2 and LATENT in self._blocks:
            step = self.step
            tape = [
                step.run.stream(name) for name in ("latent_carry", "latent_root", "predicted_root")
            ]
            fetch = prefetcher(tape, step.series, step.index + 1, step.run.n)
            self._carry_out(replace(self.sweep(row), meanwhile=fetch))
        else:
            self._carry_out(self.sweep(row))
        self._rotated = row is self.stage.pivots[-1]

    def _carry_out(self, sweep: Sweep) -> None:
        self.step.run.rotate(sweep)

    def _stairs(self) -> Iterator[Sweep]:
        """A measurement update by blocks of columns, from the right, keeps Ph lower in blocks.

        That nearly halves the products with the filtered factor of a large state.
        """
        whole = self.sweep(C1)
        n = self.step.run.n
        rightmost = (n - 1) // _STAIR * _STAIR
        for left in span(rightmost, -1, -_STAIR):
            right = smaller(left + _STAIR, n)
            yield replace(
                whole,
                first=whole.first + left,
                last=whole.first + right,
                resume=self._top[C2] + left,  # above this row, Ph is zero in these columns
            )

    def make_lower(self) -> None:
        """Triangularise the filtered factor that a measurement update has left."""
        left = self._left["n"]
        n = self.step.run.n
        self._carry_out(
            Sweep(self.A, self.w, row=self._top[C2], count=n, pivot=left, first=left, last=left + n)
        )

    # The post-array

    def root(self) -> Matrix:
        """The state's factor in the post-array, marked with the zeros that it has."""
        if self._keeps_stairs:
            return self[C2, "n"].marked(lower=_STAIR)
        return self[C2, "n"].marked(lower=C2 in self.stage.pivots)

    def filtered_root(self) -> tuple[Matrix, Weights]:
        """The square factor of the filtered covariance, from the row FILTERED."""
        if self._filtered is not None:
            return self._filtered
        parts = [(self[FILTERED, column], self.weights(column)) for column in "nm"]
        return square_factor(self.step.run.rotate, *parts)

    def latent_rows(self, M: Matrix) -> Matrix:
        return self.rows_of(M, LATENT)

    def latent_blocks(self) -> tuple[Matrix, Matrix, Weights]:
        """B, C and the weights of C, for the smoother's η = a + B η+ + C ν."""
        return self[LATENT, "n"], self[LATENT, "m"], self.weights("m")
