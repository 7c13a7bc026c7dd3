"""The time loop of the fast array.

All its columns have p + n rows, for the outputs and then the states. So does the square matrix
M = [0 H; 0 F], which takes L to [H L; F L].

Rounding errs as if each state and output had a further noise, with ε times its own variance. What
that does to the likelihood is estimated by filtering a probe of such noise beside y.
"""

from __future__ import annotations

import math

from sqrtkf_kernels.hyperbolic import subtract
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Record,
    Rows,
    Size,
    anywhere,
    as_real,
    negate,
    round_up,
    select,
    smaller,
    sources,
    span,
    strips,
    target,
    when,
)

from .._loop.likelihood import Likelihood
from .._loop.signature import (
    BY_COLUMNS,
    DOUBLE,
    INTEGERS,
    REAL,
    SCALAR,
    STRIDED,
    WORKING,
    Signature,
)
from .._loop.state import Innovation
from .._loop.triangles import remainder

FAST_LOOP = Signature(
    y=STRIDED,
    d=WORKING,
    c=WORKING,  # with zeros for the outputs
    diagonal=WORKING,  # of M, from column `shift` on
    shift=SCALAR,
    pieces=BY_COLUMNS,  # the rest of M, as parts of columns that fill one vector each
    places=INTEGERS,  # each piece's first row, and its column
    sizes=REAL,  # the deviation of each output and state, as it would be if no terms cancelled
    probe_loadings=WORKING,  # how the probe's noise reaches each state, with zeros for the outputs
    state=BY_COLUMNS,  # see `_State`
    sums=DOUBLE,  # the kernel adds to the log-likelihood, and to the probe's whitened squares
    rotator=SCALAR,
)

_STEPS_PER_CHECK = 32
"""Between looks for entries of L that have died away."""
_MULTIPLIER = 6364136223846793005
"""Knuth's, for a linear congruential generator on 64 bits."""
_TO_UNIT_VARIANCE = math.sqrt(3) / 2**63


def fast_loop(link: Link, one_output: bool) -> None:
    """Advance each series over all steps of y. A pivot that is not positive leaves NaN."""
    stream = FAST_LOOP.stream
    p = 1 if one_output else stream("y").length(2)
    rows = stream("sizes").length(2)
    steps = stream("y").length(1)
    rotate = Rotate(link, FAST_LOOP.scalar("rotator"))
    for series in span(0, stream("state").length(0)):
        record = stream("state").at(series, 0, rows + 1, 2 * p + 2)
        state = _State(rotate, record, series, p)
        for first in span(0, steps, _STEPS_PER_CHECK):
            state.drop_negligible()
            for step in span(first, smaller(first + _STEPS_PER_CHECK, steps)):
                state.advance(y=stream("y").at(series, step, p), d=stream("d").at(series, step, p))
        state.store(record, sums=stream("sums").at(series, 0, 2))


class _SparseM:
    """M as one diagonal and some pieces of columns, so that a companion matrix costs O(n)."""

    def __init__(self, series: Size, rows: Size) -> None:
        stream = FAST_LOOP.stream
        count = stream("places").length(1)
        self._diagonal = stream("diagonal").at(series, 0, rows).load()
        self._pieces = stream("pieces").at(series, 0, target().height, count).load()
        self._shift = FAST_LOOP.scalar("shift")
        self._margin = round_up(rows, target().height)

    def new_operand(self, columns: Size) -> Matrix:
        """Room for what M is to multiply. The diagonal may read the zeros above and below it."""
        margin = self._margin
        return Matrix.new(3 * margin, columns)[margin : 2 * margin].marked(padded=True)

    def multiply(self, out: Matrix, X: Matrix) -> None:
        """out = M X"""
        height = target().height
        shifted = X.shifted(self._shift)
        for rows in strips(0, out.rows, most=1):
            for j in span(0, out.columns):
                out[rows, j] = self._diagonal[rows] * shifted[rows, j]
        for k in span(0, self._pieces.columns):
            place = FAST_LOOP.stream("places").at(0, k, 2)
            rows = Rows(place[0], height)
            for j in span(0, out.columns):
                out[rows, j] += self._pieces[Rows(0, height), k] * X[place[1], j]


class _State:
    """One series' array [Reh 0; Kr L], and the predicted means for y and for the probe.

    Its record has those columns, and a last row with the array's weights and the probe's seed.
    With weights, Reh has a diagonal of ones.
    """

    def __init__(self, rotate: Rotate, record: Record, series: Size, p: Size) -> None:
        stream = FAST_LOOP.stream
        rows = record.rows - 1
        self._rotate = rotate
        self._p = p
        self._M = _SparseM(series, rows)
        self._c = stream("c").at(series, 0, rows).load()
        self._sizes = stream("sizes").at(series, 0, rows).load()
        self._probe_loadings = stream("probe_loadings").at(series, 0, rows).load()

        self._A = Matrix.new(rows, 2 * p)
        self._w = rotate.weights(2 * p)
        self._L = self._A[:, p:].marked(columns=p)
        self._old_L = self._M.new_operand(p)
        self._means = self._M.new_operand(2)
        self._moved = Matrix.new(rows, 2)
        """M times the means."""
        self._A.assign(record)
        for j in span(0, 2 * p):
            self._w[j] = record[rows, j].real
        for j in range(2):
            for i in span(0, rows):
                self._means[i, j] = record[i, 2 * p + j]

        self._is_settled = Cell(False)
        self._is_positive = Cell(True)
        self._likelihood = Likelihood()
        self._probe_squares = Cell(0.0)
        self._random = Cell(record[rows, 2 * p].real.to_int() + _MULTIPLIER)

    def store(self, record: Record, sums: Record) -> None:
        A, p = self._A, self._p
        for j in span(0, 2 * p):
            record[A.rows, j] = self._w[j]
        record[A.rows, 2 * p] = as_real(self._random.value)
        for i in span(0, A.rows):
            for j in span(0, 2 * p):
                record[i, j] = A[i, j]
            for j in range(2):
                record[i, 2 * p + j] = self._means[i, j]
        sums[0] += select(self._is_positive.value, self._likelihood.value, math.nan)
        sums[1] += self._probe_squares.value

    def drop_negligible(self) -> None:
        """Set to zero what no longer reaches P. It would be slow as it underflows."""
        L, p = self._L, self._p
        self._is_settled.value = True
        for j in span(0, p):
            for rows in strips(0, L.rows, most=1):
                floor = self._sizes[rows] * target().eps
                is_negligible = L[rows, j].abs2() * self._w[p + j] <= floor * floor
                L[rows, j] = select(is_negligible, 0.0, L[rows, j])
                self._is_settled.value &= negate(anywhere(negate(is_negligible)))

    def advance(self, y: Record, d: Record) -> None:
        self._update_means(y, d)
        with when(negate(self._is_settled.value)):
            self._update_array()

    def _update_means(self, y: Record, d: Record) -> None:
        """x+ = F x + c + Kr Reh⁻¹ e, and the same for the probe, with its noise for c."""
        A, p, moved = self._A, self._p, self._moved
        self._M.multiply(moved, self._means)
        innovations = Matrix.new(p, 2)
        for k in span(0, p):
            innovations[k, 0] = y[k] - d[k] - moved[k, 0]
            innovations[k, 1] = self._next_random() * self._sizes[k] - moved[k, 1]
        whitened, probe = (self._whitened(innovations.column(j)) for j in range(2))

        self._likelihood.add(Innovation(A[:p, :p].marked(rows=p), self._w, whitened), as_real(p))
        for k in span(0, p):
            self._probe_squares.value += probe[k].abs2() / self._w[k]

        noise = self._next_random()
        for rows in strips(0, A.rows, most=1):
            mean = Cell(moved[rows, 0] + self._c[rows])
            probe_mean = Cell(moved[rows, 1] + self._probe_loadings[rows] * noise)
            for k in span(0, p):
                mean.value += A[rows, k] * whitened[k]
                probe_mean.value += A[rows, k] * probe[k]
            self._means[rows, 0] = mean.value
            self._means[rows, 1] = probe_mean.value

    def _whitened(self, e: Matrix) -> Matrix:
        """Reh⁻¹ e"""
        x = Matrix.new(self._p)
        for k in span(0, self._p):
            rest = remainder(self._A, e, x, k)
            x[k] = rest if self._rotate.is_weighted else rest / self._A[k, k].real
        return x

    def _next_random(self) -> Number:
        self._random.value = self._random.value * _MULTIPLIER + 1
        return as_real(self._random.value) * _TO_UNIT_VARIANCE

    def _update_array(self) -> None:
        p, L = self._p, self._L
        for j in span(0, p):
            for rows in strips(0, L.rows, most=1):
                self._old_L[rows, j] = L[rows, j]
        self._M.multiply(L, self._old_L)
        is_unit = self._rotate.is_weighted
        positive_rows = subtract(self._rotate, self._A, self._w, p, p, has_unit_diagonal=is_unit)
        self._is_positive.value &= positive_rows == p


sources.watch(__name__)
