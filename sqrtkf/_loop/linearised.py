"""Linearisations of f and h, in the form that the block rows take.

For x with mean `about.mean` and factor L, each gives g's mean, A and B with cov g = A A' + B B' and
cov(x, g) = L A'. A stands where F Ph or H Ph does, and B is more noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from sqrtkf_kernels.linalg import divide_right, multiply
from sqrtkf_kernels.programs import run_program, zero_outputs
from sqrtkf_kernels.staging import Cell, Matrix, Number, Size, as_real, rolled, select, span, strips
from sqrtkf_kernels.staging.functions import call

from .context import Step
from .state import State
from .triangles import row_sizes
from .variant import Failure, Map


class Linearised(NamedTuple):
    value: Matrix
    A: Matrix
    B: Matrix | None


def wrap(M: Matrix, angles: tuple[int, ...]) -> None:
    """Bring these rows to between -π and π."""
    for j in span(0, M.columns if angles else 0):
        for i in angles:
            M[i, j] -= (M[i, j] * (0.5 / math.pi) + 0.5).floor() * (2 * math.pi)


class Function:
    """f or h at one step."""

    def __init__(self, step: Step, name: str, g: Map, size: Size) -> None:
        self._step, self._name, self._g, self._size = step, name, g, size
        self.failure = Failure.BAD_F if name == "f" else Failure.BAD_H

    def linearised(self, state: State, about: State) -> Linearised:
        """For `state`, by the regression of the function under the distribution `about`."""
        n, nonlinear = self._step.run.n, self._step.variant.nonlinear
        if nonlinear.has_sigma_points:  # type: ignore[union-attr]
            value, slopes, B = self._unscented(about)
            if about is state:
                return Linearised(value, slopes, B)
            root = about.root.copy()
            for j in span(0, n):  # a direction without variance has no slope
                root[j, j] = select(root[j, j] > 0.0, root[j, j], math.inf)
            divide_right(slopes, root)
        else:
            (value, slopes), B = self._extended(about), None
        A = Matrix.new(self._size, n)
        multiply(A, slopes, state.root)
        if about is not state:
            term = self._step.term
            away = (term(state.mean) - term(about.mean)).matrix
            wrap(away, nonlinear.state_angles)  # type: ignore[union-attr]
            value = (term(value) + term(slopes) @ term(away)).matrix
        return Linearised(value, A, B)

    def _extended(self, about: State) -> tuple[Matrix, Matrix]:
        n, size = self._step.run.n, self._size
        both = Matrix.new(size, n + 1)
        if self._g.program is None:
            points = Matrix.new(n, 2)
            points.column(0).assign(about.mean)
            points.column(1).assign(row_sizes(about.root, about.weights))
            self._through_python(points, both)
        else:
            results, rows = self._run(about.mean), self._g.size
            width, zeros = len(results) // rows - 1, zero_outputs(self._g.program)
            both.fill(0.0)  # a store for each zero of a large Jacobian would take long to compile
            for place in sorted({*range(len(results))} - zeros):
                i, j = (place, -1) if place < rows else divmod(place - rows, width)
                both[i, j + 1] = results[place]
        return both.column(0), both[:, 1:]

    def _unscented(self, about: State) -> tuple[Matrix, Matrix, Matrix]:
        n, size, method = self._step.run.n, self._size, self._step.record("method", 3)
        reach, shrink = method[0], method[1]
        points, values = Matrix.new(n, 2 * n + 1), Matrix.new(size, 2 * n + 1)
        lengths = Matrix.new(n, real=True)
        points.column(0).assign(about.mean)
        for j in span(0, n):
            lengths[j] = length = reach * as_real(about.weights[j]).sqrt()
            for i in strips(0, n, 1):
                move = about.root[i, j] * length
                points[i, 1 + j], points[i, 1 + n + j] = about.mean[i] + move, about.mean[i] - move
        if self._g.program is None:
            self._through_python(points, values)
        else:
            with rolled():
                for j in span(0, 2 * n + 1):
                    for k, result in enumerate(self._run(points.column(j))):
                        values[k, j] = result
        value, changes = values.column(0), values[:, 1:]
        for j in span(0, 2 * n):
            for i in strips(0, size, 1):
                changes[i, j] -= value[i]
        wrap(changes, self._g.angles)
        A, B, reciprocal = Matrix.new(size, n), Matrix.new(size, n), 1.0 / reach
        for i in strips(0, size, 1):
            bends = Cell(i.zero())
            for j in span(0, n):
                up, down = changes[i, j], changes[i, n + j]
                A[i, j], B[i, j] = (
                    (up - down) * (0.5 / lengths[j]),
                    (up + down) * (reciprocal * 0.5),
                )
                bends.value += B[i, j]
            value[i] += bends.value * reciprocal
            for j in span(0, n):
                B[i, j] -= bends.value * (shrink / as_real(n))
        return value, A, B

    def _run(self, x: Matrix) -> list[Number]:
        step, sources = self._step, {"x": x.__getitem__}
        for source, name in (("u", "u"), ("constant", f"{self._name}_constants")):
            sources[source] = step.record(name, step.run.stream(name).length(2)).__getitem__
        return run_program(self._g.program, sources)  # type: ignore[arg-type]

    def _through_python(self, points: Matrix, values: Matrix) -> None:
        step, n = self._step, self._step.run.n
        given, found = (step.run.stream(name) for name in ("points", "values"))
        for j in span(0, points.columns):
            for i in span(0, n):
                given.at(0, 0, 2 * n + 1, n)[j, i] = points[i, j]
        status = call(
            step.record("python", 1)[0], [int(self._name == "h"), step.series, step.index]
        )
        step.require(status == 0, self.failure)
        for j in span(0, values.columns):
            for i in span(0, self._size):
                values[i, j] = found.at(0, 0, 2 * n + 1, found.length(3))[j, i]
