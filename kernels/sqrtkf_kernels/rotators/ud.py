"""The U-D methods, mirrored to a lower factor.

Thornton's weighted Gram-Schmidt needs one division for each row, but leaves no room for carried
rows; arrays that have them, as a measurement update does, take Bierman's sweep.
"""

from ..rotator import Numbers, PlaneRotator, ratio
from ..staging import Matrix, Number, Size, larger, negate, remark, span, strips, when
from ..sweep import PivotRow, Sweep


class UD(PlaneRotator):
    name = "ud"
    weighted = True

    def triangularize(self, sweep: Sweep) -> None:
        nothing_carried = sweep.row + sweep.count == sweep.A.rows
        if nothing_carried is not False:
            with when(nothing_carried):
                _thornton(sweep)
        if nothing_carried is not True:
            with when(negate(nothing_carried)):
                super().triangularize(sweep)

    # Bierman: a accumulates the unnormalised gain, and the pivot is (α, 1 / α).
    def start(self, a1: Number, wa: Number) -> tuple[Number, Numbers]:
        alpha = wa * a1.abs2()
        return wa * a1.conj(), (alpha, 1.0 / alpha)

    def plan(self, pivot: Numbers, b1: Number, wb: Number) -> tuple[Numbers, Numbers, Number]:
        alpha, reciprocal = pivot
        pull = wb * b1.conj()
        grown = alpha + (pull * b1).real
        next_reciprocal = 1.0 / grown
        weight = wb * ratio(alpha, grown, next_reciprocal)
        return (pull, b1 * reciprocal), (grown, next_reciprocal), weight

    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        pull, push = rotation
        return a + pull * b, b - push * a

    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        alpha, reciprocal = pivot
        return reciprocal, 1.0, alpha


def _thornton(sweep: Sweep) -> None:
    """Orthogonalise the rows in a copy whose columns are [result | block | pivot columns]."""
    A, w, count = sweep.A, sweep.w, sweep.count
    copy = Matrix.new(A.rows, 2 * A.columns)
    weights = Matrix.new(copy.columns, real=True)
    block_end = count + (sweep.last - sweep.rest)

    def take(j: Size, place: Size) -> None:
        weights[place] = w[j]
        for rows in strips(sweep.row, A.rows, most=1):
            copy[rows, place] = A[rows, j]

    for j in span(sweep.rest, sweep.last):
        take(j, count + (j - sweep.rest))
    for k in span(0, count):
        take(sweep.pivot + k, block_end + k)
    copy[:, :count].fill(0.0)
    weights[:count].fill(1.0)
    # A triangle's columns join in one by one; a dense array's are all there from the start.
    dense_columns = larger(sweep.pivot + count - sweep.first, 0)
    for k in span(0, count):
        last = block_end + larger(k + 1, dense_columns)
        row = PivotRow(copy, weights, index=sweep.row + k, column=k, first=count, last=last)
        row.guard(weak=0.0)
        _project_out(row)
    for k in span(0, count):
        w[sweep.pivot + k] = weights[k]
        for rows in strips(sweep.row, A.rows, most=1):
            A[rows, sweep.pivot + k] = copy[rows, k]


def _project_out(row: PivotRow) -> None:
    A, w = row.A, row.w
    remark("Take from each row below its share of this one.")
    reciprocal = 1.0 / row.norm
    for rows in row.below():
        share = row.project(rows) * reciprocal
        for j in row.tail():
            A[rows, j] -= share * row[j]
        A[rows, row.column] = share
    w[row.column] = row.norm
    row.finish(1.0)
