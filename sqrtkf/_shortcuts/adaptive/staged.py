"""The steps of a state that never moves: measurement updates in place, and forgetting.

The state's factor lives in the array [Rh, H Ph; 0, Ph], and is lower triangular in square blocks.
The columns of one block are a stair. Row C1 climbs the stairs from the right, and is rotated with
each while it stands in the zeros just above it, so the rotator never sees the rows that are zero:

    .   .   .   .         .   .   .   .         Rh  hL  .   .
    .   L   .   .         Rh  L   hL  .         .   L   .   .
    Rh  L   L   hL        .   L   L   .         K   L   L   .
    .   L   L   L         K   L   L   L         K   L   L   L

L is a block of Ph, hL is a stair's part of H Ph, and K is the gain's factor as it grows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Rows,
    Size,
    negate,
    rarely,
    rolled,
    round_up,
    select,
    smaller,
    span,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import Weights, rebalance, weight_limit

from ..._loop.block_array import BlockArray
from ..._loop.context import Run, Step
from ..._loop.failure import Failure
from ..._loop.forgetting import WindUp, growth, inflate, scale
from ..._loop.inputs import Inputs
from ..._loop.outputs import store_innovations
from ..._loop.proper import ProperPhase, check_factors
from ..._loop.recursion import StageUpdate
from ..._loop.state import Innovation, State
from ..._loop.terms import Terms
from ..._loop.triangles import row_sizes
from ...arrays import C1, C2, Row
from ...arrays._algebra import Sources

_STAIR = 16
"""A multiple of every vector's height. Narrower stairs skip more zeros, and take more sweeps."""
_MOST_COLUMNS_TOGETHER = 8
"""So many sums of H Ph overlap in time, and share each load from H."""


def _top_of_root(p: Size) -> Size:
    """Ph begins on a whole vector, and so does each stair."""
    return round_up(p, target().height)


def _stairs(n: Size) -> Iterator[tuple[Size, Size]]:
    """The range of Ph's columns in each, from the right."""
    rightmost = (n - 1) // _STAIR * _STAIR
    for left in span(rightmost, -1, -_STAIR):
        yield left, smaller(left + _STAIR, n)


@dataclass(eq=False, kw_only=True)
class _StateInArray(State):
    """Its root and weights are views of the array A and of its weights w."""

    A: Matrix
    w: Weights


class AdaptivePhase(ProperPhase):
    def __init__(self, run: Run, series: Size, state: State) -> None:
        n, p = run.n, run.p
        top = _top_of_root(p)
        A = Matrix.new(top + n, p + n)
        w = run.rotate.weights(p + n)
        with rolled():
            A.fill(0.0)  # the padding too, which the products read
            A[top:, p:].assign(state.root)
            w[p:].assign(state.weights)
            self._sizes = row_sizes(state.root, state.weights)
            """Of the rows of Ph, as if no measurement had shrunk them since they were found."""
        state.root = A[top:, p:].marked(padded=True, lower=_STAIR)
        state.weights = w[p:]
        self._in_array = _StateInArray(state.weights, state.mean, state.root, A=A, w=w)
        super().__init__(run, series, self._in_array, _measure)

    def _hand_on_factors(
        self, step: Step, inputs: Inputs, innovation: Innovation, result: State
    ) -> None:
        """The filtered factor is the state's already."""
        check_factors(step, innovation, result)
        if step.variant.forgets:
            self._refuse_wind_up(step, inputs, innovation)
            inflate(step, self._state)
            scale(self._sizes, growth(step))
        self._moderate_weights()
        is_last = step.index == step.run.stream("y").length(1) - 1
        with when(is_last), rolled():
            self._make_lower()

    def _refuse_wind_up(self, step: Step, inputs: Inputs, innovation: Innovation) -> None:
        """The true sizes take a pass over the factor, so they are found only on suspicion."""
        wind_up = WindUp(inputs.H.matrix, innovation.root, innovation.weights)
        is_cleared = wind_up.spares_all(self._sizes)
        with rarely(negate(is_cleared)):
            true_sizes = row_sizes(self._state.root, self._state.weights)
            for j in span(0, step.run.n):
                self._sizes[j] = select(is_cleared, self._sizes[j], true_sizes[j])
            step.require(wind_up.spares_all(self._sizes), Failure.WIND_UP)

    def _moderate_weights(self) -> None:
        """No rotation does so for a column that y does not see."""
        root, weights = self._state.root, self._state.weights
        if isinstance(weights, Matrix):
            for j in span(0, weights.rows):
                is_large = weights[j] > weight_limit()
                with rarely(is_large):
                    rebalance(root, weights, j, is_large)

    def _make_lower(self) -> None:
        """Between calls, a state's factor is a plain triangle."""
        run = self._run
        A, w = self._in_array.A, self._in_array.w
        for left, right in _stairs(run.n):
            row = _top_of_root(run.p) + left
            first, last = run.p + left, run.p + right
            count = right - left
            # In lanes, whether a series is rounded again must not depend on its neighbours.
            is_needed = target().lanes > 1 or _has_upper_entries(A[row : row + count, first:last])
            with when(is_needed):
                run.rotate(Sweep(A, w, row, count, pivot=first, first=first, last=last))


def _has_upper_entries(block: Matrix) -> Condition:
    """Reflections leave some. Plane rotations do so only when they exchange columns."""
    size = Cell(0.0)
    for j in span(1, block.columns):
        for i in span(0, j):
            size.value += block[i, j].abs1()
    return size.value > 0.0


def _measure(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    """The builder's measurement update, and x+ = xf + c."""
    store_innovations(step, inputs, prior)
    terms = Terms(step, inputs, prior).for_stage("measurement", prior)
    update = StageUpdate(terms, step.variant.builder.stages[0])
    if step.variant.records:
        update.store_outputs()
    update.result.mean = (step.term(update.result.mean) + inputs.c).matrix
    return update.result, update.innovation


class StairArray(BlockArray):
    """The array of a measurement update, in which an `AdaptivePhase` has put Ph."""

    is_dense = False

    def _lay_out_rows(self) -> None:
        run = self.step.run
        self._top = {C1: 0, C2: _top_of_root(run.p)}
        self._height = self._top[C2] + run.n
        self._product_height = run.p

    def _allocate(self) -> tuple[Matrix, Weights]:
        state = self._terms.state
        assert isinstance(state, _StateInArray)
        return state.A, state.w

    def _note_coefficients(self, sources: Sources) -> None:
        """Each row of H becomes a column, to run down those of Ph beside it."""
        H = self._coefficients
        self._H_transposed = Matrix.new(H.columns, H.rows, cold=True)
        with self.step.if_changed(sources):
            for k in span(0, H.rows):
                for j in span(0, H.columns):
                    self._H_transposed[j, k] = H[k, j]

    def assemble(self) -> None:
        """Only [Rh; 0]. Each stair's part of H Ph is made just before it is rotated."""
        self._copy_constant_blocks("p")
        self.weights("p").assign(self._terms.R_weights)

    def triangularize(self, row: Row) -> None:
        A, p, top = self.A, self.step.run.p, self._top[C2]
        triangle = Matrix.new(p, p).marked(padded=False)  # Rh at first, and Reh at last
        triangle.assign(self[C1, "p"])
        _clear(A[:top, :p])
        for left, right in _stairs(self.step.run.n):
            above = top + left - p
            pivot_rows = A[above : above + p]
            pivot_rows[:, :p].assign(triangle)
            self._multiply_stair(pivot_rows[:, p:], left, right)
            self._carry_out(Sweep(A, self.w, above, p, pivot=0, first=p + left, last=p + right))
            triangle.assign(pivot_rows[:, :p])
            spoilt = A[left : left + top]
            _clear(spoilt[:, :p])
            _clear(spoilt[:, p + left : p + right])
        self[C1, "p"].assign(triangle)

    def _multiply_stair(self, out: Matrix, left: Size, right: Size) -> None:
        """These columns of out = H Ph."""
        together = min(_MOST_COLUMNS_TOGETHER, target().accumulators // 4 * 4)
        first_single = left + (right - left) // together * together
        for k in span(0, out.rows):
            for j in span(left, first_single, together):
                self._multiply_columns(out, k, j, count=together, top=left)
            for j in span(first_single, right):
                self._multiply_columns(out, k, j, count=1, top=left)

    def _multiply_columns(self, out: Matrix, k: Size, first: Size, count: int, top: Size) -> None:
        """Row k of H times some columns of Ph, which are zero above row `top`."""
        Ph = self._root
        height = target().height
        whole = Rows(0, height)
        columns = [Ph.column(first + offset) for offset in range(count)]
        sums = [Cell(whole.zero()) for _ in columns]
        for i in span(top, Ph.rows, height):
            rows = Rows(i, height)
            h = self._H_transposed[rows, k]
            for column, cell in zip(columns, sums, strict=True):
                cell.value += h * column[rows]
        # Each place of a vector has summed rows of its own.
        partial = Matrix.new(height, count)
        for offset, cell in enumerate(sums):
            partial[whole, offset] = cell.value
            places = [partial[place, offset] for place in range(height)]
            out[k, first + offset] = sum(places[1:], places[0])

    def root(self) -> Matrix:
        return self._root


def _clear(block: Matrix) -> None:
    """Its rows are whole vectors."""
    block.marked(padded=True).fill(0.0)
