"""f and h inside a kernel: as recorded programs, or by a call back to Python."""

from __future__ import annotations

import math
from typing import Any

from sqrtkf_kernels.programs import Program, run_program, zero_outputs
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    first_lane,
    rarely,
    rolled,
    select,
    span,
    target,
)
from sqrtkf_kernels.staging.functions import call

from ..._loop.context import Step
from ..._loop.state import State
from ..._loop.triangles import row_sizes
from .description import Doubt, FunctionCode, FunctionFailure, Setting

_GOLDEN = (math.sqrt(5) - 1) / 2
_CHECKING_STEP = 2.0**-10
"""In deviations."""
_AGREEMENT = 1e-4
"""Between exact slopes and a difference, as a share of an output's change."""


def irregular(k: Any) -> Any:
    """Weights between 1 and 2 for the states k, in no simple ratio to one another."""
    multiple = (k + 1.0) * _GOLDEN
    return multiple - (multiple.floor() if hasattr(multiple, "floor") else multiple // 1) + 1.0


def setting(step: Step, name: Setting) -> Number:
    return step.record("method", len(Setting))[int(name)]


def most_points(n: Any) -> Any:
    """The rows of "points" and "values": the sigma points, and one more to watch the angles."""
    return 2 * n + 2


def wrap(M: Matrix, angles: tuple[int, ...]) -> None:
    """Bring these rows to between -π and π."""
    for j in span(0, M.columns if angles else 0):
        for i in angles:
            M[i, j] -= (M[i, j] * (0.5 / math.pi) + 0.5).floor() * (2 * math.pi)


class StagedFunction:
    """f or h at one step."""

    def __init__(self, step: Step, name: str, g: FunctionCode, size: Size) -> None:
        self.step, self.size, self.angles = step, size, g.angles
        self._name, self._g = name, g
        self.failure = FunctionFailure.BAD_F if name == "f" else FunctionFailure.BAD_H

    def evaluate(self, points: Matrix, values: Matrix) -> None:
        """Fill each column of `values` with the value at that column of `points`."""
        if self._g.program is None:
            self._through_python(points, values)
            return
        with rolled():
            for j in span(0, points.columns):
                for k, result in enumerate(self._run(self._g.program, points.column(j))):
                    values[k, j] = result

    def with_jacobian(self, x: Matrix, state: State) -> Matrix:
        """[value, Jacobian] at x. Differences take their steps from the spread of `state`."""
        both, program = Matrix.new(self.size, self.step.run.n + 1), self._g.program_with_jacobian
        if program is None:
            self._ask_python(True, x, state, both)
            return both
        results, rows = self._run(program, x), self._g.size
        width = len(results) // rows - 1
        both.fill(0.0)  # a store for each zero of a large Jacobian would take long to compile
        for place in sorted({*range(len(results))} - zero_outputs(program)):
            i, j = (place, -1) if place < rows else divmod(place - rows, width)
            both[i, j + 1] = results[place]
        if self._g.doubt is not Doubt.NONE:
            is_doubtful = self._has_infinite_slope(both)
            if self._g.doubt is not Doubt.INFINITY:
                is_doubtful |= self._is_contradicted(x, state, both)
            if self._g.doubt is Doubt.STAIRS:
                is_doubtful |= self._has_flat_output(both)
            with rarely(is_doubtful):
                self._ask_python(is_doubtful, x, state, both)
        return both

    def _has_infinite_slope(self, both: Matrix) -> Condition:
        """Or NaN, in a row whose value is finite."""
        found = Cell(0.0)
        for i in span(0, both.rows):
            probe = Cell(0.0)
            for j in span(1, both.columns):
                probe.value += both[i, j] * 0.0
            found.value += select(both[i, 0].is_finite(), probe.value, 0.0)
        return found.value.is_nan()

    def _has_flat_output(self, both: Matrix) -> Condition:
        count = Cell(0.0)
        for i in span(0, both.rows):
            size = Cell(0.0)
            for j in span(1, both.columns):
                size.value += both[i, j].abs1()
            count.value += select(size.value == 0.0, 1.0, 0.0)
        return count.value > 0.0

    def _is_contradicted(self, x: Matrix, state: State, both: Matrix) -> Condition:
        """By a central difference along one direction, in which all the states move."""
        n, std = self.step.run.n, row_sizes(state.root, state.weights)
        points, values = Matrix.new(n, 2), Matrix.new(self.size, 2)
        for k in span(0, n):
            move = std[k] * irregular(as_real(k)) * _CHECKING_STEP
            points[k, 0], points[k, 1] = x[k] + move, x[k] - move
        self.evaluate(points, values)
        change = values.column(0)
        for i in span(0, self.size):
            change[i] -= values[i, 1]
        wrap(change, self.angles)
        misses = Cell(0.0)
        for i in span(0, self.size):
            error = Cell(change[i])
            extent = Cell(0.0)  # of the change, were none of its terms to cancel
            terms = Cell(both[i, 0].abs1())  # of the value, whose rounding the change carries
            for k in span(0, n):
                expected = both[i, k + 1] * (points[k, 0] - points[k, 1])
                error.value -= expected
                extent.value += expected.abs1()
                terms.value += (both[i, k + 1] * x[k]).abs1()
            allowed = extent.value * _AGREEMENT + terms.value * (16 * target().eps)
            misses.value += select(error.value.abs1() > allowed, 1.0, 0.0)
        return misses.value > 0.0

    def _ask_python(self, asks: Condition, x: Matrix, state: State, both: Matrix) -> None:
        """The "points" are x, its deviations, and a mark for each series of the lanes that asks."""
        points = Matrix.new(self.step.run.n, 3)
        points.column(0).assign(x)
        points.column(1).assign(row_sizes(state.root, state.weights))
        points.column(2).fill(0.0)
        points[0, 2] = select(asks, 1.0, 0.0)
        if self._g.program is not None:
            self._copy_out("values", both)
        self._through_python(points, both)

    def _run(self, program: Program, x: Matrix) -> list[Number]:
        step, sources = self.step, {"x": x.__getitem__}
        for source, name in (("u", "u"), ("constant", f"{self._name}_constants")):
            sources[source] = step.record(name, step.run.stream(name).length(2)).__getitem__
        return run_program(program, sources)

    def _shared(self, name: str) -> Any:
        stream = self.step.run.stream(name)
        return stream.at(self.step.series, 0, most_points(self.step.run.n), stream.length(3))

    def _copy_out(self, name: str, M: Matrix) -> None:
        shared = self._shared(name)
        for j in span(0, M.columns):
            for i in span(0, M.rows):
                shared[j, i] = M[i, j]

    def _through_python(self, points: Matrix, values: Matrix) -> None:
        step = self.step
        self._copy_out("points", points)
        address = step.run.stream("python").at(0, 0, 1)[0]
        words = [int(self._name == "h"), first_lane(True, step.series), step.index, points.columns]
        step.require(call(address, words) == 0, self.failure)
        found = self._shared("values")
        for j in span(0, values.columns):
            for i in span(0, self.size):
                values[i, j] = found[j, i]
