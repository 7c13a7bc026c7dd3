"""f and h inside a kernel: as recorded programs, or by a call back to Python."""

from __future__ import annotations

from typing import Literal

from sqrtkf_kernels.programs import Program, run_program, zero_outputs
from sqrtkf_kernels.staging import Condition, Matrix, Number, Record, Size, rarely, rolled, span

from ..._loop.context import Step
from ..._loop.state import State
from .description import Doubt, FunctionCode, FunctionFailure
from .doubts import has_flat_output, has_infinite_derivative, is_contradicted
from .python_call import PythonCall


class StagedFunction:
    """f or h at one step."""

    def __init__(self, step: Step, role: Literal["f", "h"], code: FunctionCode, size: Size) -> None:
        self.step = step
        self.size = size
        self.angles = code.angles
        self.failure = FunctionFailure.BAD_F if role == "f" else FunctionFailure.BAD_H
        self._role = role
        self._code = code
        self._python = PythonCall(step, is_h=role == "h", failure=self.failure)

    def evaluate(self, points: Matrix, values: Matrix) -> None:
        """Fill each column of `values` with the value at that column of `points`."""
        if self._code.program is None:
            self._python.evaluate(points, values)
            return
        with rolled():
            for j in span(0, points.columns):
                for i, result in enumerate(self._run(self._code.program, points.column(j))):
                    values[i, j] = result

    def expansion(self, x: Matrix, state: State) -> Matrix:
        """[value, Jacobian] at x. Differences take their steps from the deviations of `state`."""
        expansion = Matrix.new(self.size, self.step.run.n + 1)
        program = self._code.program_with_jacobian
        if program is None:
            self._python.linearise(x, state, expansion, asks=True, has_exact=False)
            return expansion
        self._fill_exactly(expansion, program, x)
        if self._code.doubt is not Doubt.NONE:
            is_doubtful = self._is_doubtful(expansion, x, state)
            with rarely(is_doubtful):
                self._python.linearise(x, state, expansion, asks=is_doubtful, has_exact=True)
        return expansion

    def _fill_exactly(self, expansion: Matrix, program: Program, x: Matrix) -> None:
        """The program gives the value, and then the Jacobian by rows."""
        results = self._run(program, x)
        rows = self._code.size
        n = len(results) // rows - 1
        places = [(i, 0) for i in range(rows)]
        places += [(i, 1 + k) for i in range(rows) for k in range(n)]

        expansion.fill(0.0)  # a store for each zero of a large Jacobian would take long to compile
        zeros = zero_outputs(program)
        for output, place in enumerate(places):
            if output not in zeros:
                expansion[place] = results[output]

    def _is_doubtful(self, expansion: Matrix, x: Matrix, state: State) -> Condition:
        doubt = self._code.doubt
        is_doubtful = has_infinite_derivative(expansion)
        if doubt in (Doubt.CANCELLATION, Doubt.STAIRS):
            is_doubtful |= is_contradicted(expansion, x, state, self.evaluate, self.angles)
        if doubt is Doubt.STAIRS:
            is_doubtful |= has_flat_output(expansion)
        return is_doubtful

    def _run(self, program: Program, x: Matrix) -> list[Number]:
        u = self._vector("u")
        constants = self._vector(f"{self._role}_constants")
        sources = {"x": x.__getitem__, "u": u.__getitem__, "constant": constants.__getitem__}
        return run_program(program, sources)

    def _vector(self, name: str) -> Record:
        """This step's row of an argument."""
        return self.step.record(name, self.step.run.stream(name).length(2))
