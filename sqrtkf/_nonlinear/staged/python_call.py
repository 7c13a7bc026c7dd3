"""A kernel's call to Python for f or h, and all that the two sides agree on.

The kernel fills the rows of the argument "points", and calls the address in "python" with a
`CallWords`. Python, in ../callback.py, answers in the rows of "values".

    method      "points"            "values"
    unscented   the sigma points    the value at each
    extended    MEAN, STD, ASKS     the value, and then its derivative by each state

For an f with noisy inputs, a point has those after the states.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from sqrtkf_kernels.staging import Condition, Matrix, Record, Size, first_lane, select, span
from sqrtkf_kernels.staging.functions import call

from ..._loop.context import Step
from .description import FunctionFailure

MEAN = 0
"""The x at which a Jacobian is wanted."""
STD = 1
"""Its standard deviations, from which differences take their steps."""
ASKS = 2
"""The first entry is 1 for each series of the lanes that wants an answer. Python clears it."""
_JACOBIAN_POINTS = ASKS + 1

SERVED = 0
"""Python's status when it has filled "values"."""
RAISED = 1
"""Its status when the function has raised an exception."""


class CallWords(NamedTuple):
    """The words of a call: staged integers in the kernel, and plain ones in Python."""

    is_h: Any
    series: Any
    """The first, if there are several in vector lanes."""
    step: Any
    points: Any
    """How many rows of "points" are filled."""


def most_points(n: Any) -> Any:
    """The rows of "points" and "values": the sigma points, and one more to watch the angles."""
    return 2 * n + 2


class PythonCall:
    """Asks for one function at one step. A matrix has a column for each row of an argument."""

    def __init__(self, step: Step, is_h: bool, failure: FunctionFailure, width: Size) -> None:
        """A point has `width` entries."""
        self._step = step
        self._width = width
        self._is_h = is_h
        self._failure = failure

    def evaluate(self, points: Matrix, values: Matrix) -> None:
        """Hand over the `points`, and read the answer into `values`."""
        step = self._step
        self._write("points", points)
        address = step.run.stream("python").at(0, 0, 1)[0]
        request = CallWords(
            is_h=int(self._is_h),
            series=first_lane(True, step.series),
            step=step.index,
            points=points.columns,
        )
        step.require(call(address, request) == SERVED, self._failure)
        answer = self._shared("values")
        for j in span(0, values.columns):
            for i in span(0, values.rows):
                values[i, j] = answer[j, i]

    def linearise(
        self, x: Matrix, std: Matrix, out: Matrix, *, asks: Condition, has_exact: bool
    ) -> None:
        """Fill `out` with [value, Jacobian] at x, for each series that `asks`.

        If `out` has exact numbers already, Python mends them, and the other series keep theirs.
        """
        points = Matrix.new(self._width, _JACOBIAN_POINTS)
        points.column(MEAN).assign(x)
        points.column(STD).assign(std)
        points.column(ASKS).fill(0.0)
        points[0, ASKS] = select(asks, 1.0, 0.0)
        if has_exact:
            self._write("values", out)
        self.evaluate(points, out)

    def _shared(self, name: str) -> Record:
        stream = self._step.run.stream(name)
        return stream.at(self._step.series, 0, most_points(self._width), stream.length(3))

    def _write(self, name: str, M: Matrix) -> None:
        shared = self._shared(name)
        for j in span(0, M.columns):
            for i in span(0, M.rows):
                shared[j, i] = M[i, j]
