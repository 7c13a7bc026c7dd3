"""The array of `srcf` for a lower trapezoidal [H; F]."""

from __future__ import annotations

from dataclasses import replace

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.staging import Matrix, Size, round_up, smaller, target, when

from ..._loop.block_array import BlockArray
from ...arrays import C1, Row

_STAIRS = 4
"""The blocks of rows in which the time update follows the trapezoid. Each is code of its own."""


class CondensedArray(BlockArray):
    def _multiply(self, out: Matrix, X: Matrix) -> None:
        multiply(out, self._coefficients.marked(lower=True), X)

    def triangularize(self, row: Row) -> None:
        """Each block of rows is rotated in the columns that its last row reaches."""
        whole = self.sweep(row)
        n = self.step.run.n
        first = self._left["n"]
        bottom = whole.row + whole.count
        tops = [whole.row] if row is C1 else _tops_of_stairs(whole.row, n)
        for top, stop in zip(tops, [*tops[1:], bottom], strict=True):
            stair = replace(
                whole,
                row=top,
                count=stop - top,
                pivot=whole.pivot + (top - whole.row),
                first=first,
                last=first + smaller(stop, n),
            )
            has_rows = stop > top
            if has_rows is not False:
                with when(has_rows):
                    self._carry_out(stair)
        self._rotated = row is self.stage.pivots[-1]


def _tops_of_stairs(p: Size, n: Size) -> list[Size]:
    """All but the first begin with a vector. From row n - 1 on, the rows are full."""
    height = target().height
    later = [round_up(p + (n - p) * k // _STAIRS, height) for k in range(1, _STAIRS)]
    return [p, *(smaller(top, p + n) for top in later)]
