"""f and h inside a kernel: as recorded programs, or by a call back to Python."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from sqrtkf_kernels.programs import Program, run_program, zero_outputs
from sqrtkf_kernels.staging import (
    Condition,
    Matrix,
    Number,
    Record,
    Size,
    rarely,
    remark,
    rolled,
    section,
    span,
    target,
)
from sqrtkf_kernels.weights import UNIT

from ..._loop.context import Step
from ..._loop.state import State
from ..._loop.triangles import row_sizes
from .description import Doubt, FunctionCode, FunctionFailure, Setting, Space, setting
from .doubts import has_flat_output, has_infinite_derivative, is_contradicted
from .manifold import by_errors, of_errors, within_half_turn
from .mending import mend
from .python_call import PythonCall
from .table import run_table


class StagedFunction:
    """f or h at one step. Its points have `width` entries: the states, and any noisy inputs."""

    def __init__(
        self, step: Step, role: Literal["f", "h"], code: FunctionCode, size: Size, states: Space
    ) -> None:
        self.step = step
        self.size = size
        self.states = states
        self.space = code.space
        self.noisy_inputs = code.noisy_inputs
        self.width = step.run.n + code.noisy_inputs
        self.failure = FunctionFailure.BAD_F if role == "f" else FunctionFailure.BAD_H
        self._role = role
        self._code = code
        self._is_in_python = code.program is None and code.vocabulary is None
        self._python = PythonCall(step, is_h=role == "h", failure=self.failure, width=self.width)

    def setting(self, name: Setting) -> Number:
        """For sigma points of this width."""
        return setting(self.step, name, is_joint=self.noisy_inputs > 0)

    def input_root(self) -> Matrix:
        size = self.noisy_inputs
        return self.step.record("input_root", size, size).load().marked(lower=True)

    def joint(self, state: State) -> State:
        """The distribution of its points, for this one of the states."""
        if not self.noisy_inputs:
            return state
        n = self.step.run.n
        root = Matrix.new(self.width, self.width)
        root.fill(0.0)
        root[:n, :n].assign(state.root)
        root[n:, n:].assign(self.input_root())
        weights = self.step.run.rotate.weights(self.width)
        weights[:n].assign(state.weights)
        weights[n:].fill(1.0)
        return State(weights, self._point(state.mean), root)

    def _point(self, x: Matrix) -> Matrix:
        return self._stacked(x, self._vector("u")) if self.noisy_inputs else x

    def _deviations(self, state: State) -> Matrix:
        std = row_sizes(state.root, state.weights)
        return self._stacked(std, row_sizes(self.input_root(), UNIT)) if self.noisy_inputs else std

    def _stacked(self, of_states: Matrix, of_inputs: Matrix | Record) -> Matrix:
        n = self.step.run.n
        both = Matrix.new(self.width)
        both[:n].assign(of_states)
        both[n:].assign(of_inputs)
        return both

    def evaluate(self, points: Matrix, values: Matrix) -> None:
        """Fill each column of `values` with the value at that column of `points`."""
        if self._is_in_python:
            self._python.evaluate(points, values)
            return
        with rolled(), section(self._role, f"The model's {self._role} at each column of points."):
            for j in span(0, points.columns):
                self._fill_value(values.column(j), points.column(j))

    def _fill_value(self, value: Matrix, x: Matrix) -> None:
        if self._code.program is not None:
            for i, result in enumerate(run_program(self._code.program, self._sources(x))):
                value[i] = result
            return
        output = self._interpreted(x)
        for row in span(0, self.size):
            value[row] = output(row)

    def expansion(self, x: Matrix, state: State) -> Matrix:
        """[value, Jacobian] at x, where the Jacobian is of the value's error by the point's.

        Differences take their steps from the deviations of `state`.
        """
        x = self._point(within_half_turn(x, self.states.rotations))
        expansion = Matrix.new(self.size, self.width + 1)
        if self._is_in_python:
            self._python.linearise(
                x, self._deviations(state), expansion, asks=True, has_exact=False
            )
            return expansion
        with section(f"expand_{self._role}", f"The model's {self._role}, and then its Jacobian."):
            self._fill_exactly(expansion, x)
        self._change_to_errors(expansion, x)
        if self._code.doubt is not Doubt.NONE:
            is_doubtful = self._is_doubtful(expansion, x, state)
            with rarely(is_doubtful):
                std = self._deviations(state)
                if target().printed:
                    remark("Seldom: mend the Jacobian by differences.")
                    mend(expansion, x, std, self.evaluate, self.states, self.space)
                else:
                    self._python.linearise(x, std, expansion, asks=is_doubtful, has_exact=True)
        return expansion

    def _fill_exactly(self, expansion: Matrix, x: Matrix) -> None:
        """The program gives the value, and then the Jacobian by rows."""
        code = self._code
        if code.program is not None and code.program_with_jacobian is not None:
            _, value_outputs = code.program
            self._fill_by_program(expansion, code.program_with_jacobian, len(value_outputs), x)
            return
        output = self._interpreted(x)
        for i in span(0, self.size):
            expansion[i, 0] = output(i)
            for k in span(0, self.width):
                expansion[i, 1 + k] = output(self.size + i * self.width + k)

    def _fill_by_program(self, expansion: Matrix, program: Program, rows: int, x: Matrix) -> None:
        results = run_program(program, self._sources(x))
        n = len(results) // rows - 1
        places = [(i, 0) for i in range(rows)]
        places += [(i, 1 + k) for i in range(rows) for k in range(n)]

        expansion.fill(0.0)  # a store for each zero of a large Jacobian would take long to compile
        zeros = zero_outputs(program)
        for output, place in enumerate(places):
            if output not in zeros:
                expansion[place] = results[output]

    def _change_to_errors(self, expansion: Matrix, x: Matrix) -> None:
        """The derivatives of a recording are of rotation vectors, and by rotation vectors."""
        derived = expansion[:, 1:]
        if self._code.has_given_jacobian:
            derived = derived[:, self.step.run.n :]
        else:
            by_errors(derived, x, self.states.rotations)
        of_errors(derived, expansion.column(0), self.space.rotations)

    def _is_doubtful(self, expansion: Matrix, x: Matrix, state: State) -> Condition:
        doubt = self._code.doubt
        is_doubtful = has_infinite_derivative(expansion)
        if doubt in (Doubt.CANCELLATION, Doubt.STAIRS):
            std = self._deviations(state)
            is_doubtful |= is_contradicted(
                expansion, x, std, self.evaluate, self.states, self.space
            )
        if doubt is Doubt.STAIRS:
            is_doubtful |= has_flat_output(expansion)
        return is_doubtful

    def _interpreted(self, x: Matrix) -> Callable[[Size], Number]:
        assert self._code.vocabulary is not None
        return run_table(self.step.run, self._code.vocabulary, self._sources(x))

    def _sources(self, x: Matrix) -> dict[str, Callable[[Any], Number]]:
        u = self._vector("u")
        constants = self._vector(f"{self._role}_constants")
        return {"x": x.__getitem__, "u": u.__getitem__, "constant": constants.__getitem__}

    def _vector(self, name: str) -> Record:
        """This step's row of an argument."""
        return self.step.record(name, self.step.run.stream(name).length(2))
