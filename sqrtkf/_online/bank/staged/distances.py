"""The phase of the time loop that measures each track against every detection."""

from __future__ import annotations

from dataclasses import replace

from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Record,
    Size,
    as_real,
    span,
    target,
    written_out,
)
from sqrtkf_kernels.weights import UNIT, Weights

from ...._loop.context import Run, Step
from ...._loop.failure import Failure
from ...._loop.inputs import Inputs
from ...._loop.signature import INTEGERS, REAL, WORKING, Signature
from ...._loop.state import State
from ...._loop.triangles import remainder, square_factor


class DistancePhase:
    """|Reh⁻¹ (detection - H x - d)|² for each detection. The state stays as it is.

    y is zero, but NaN for the components that the detections lack, and they have zeros there.
    """

    arguments = Signature(
        detections=WORKING,  # one in the place of each step
        distances=REAL,  # (tracks, detections)
        places=INTEGERS,  # each track's row of that
    )
    is_diffuse = False
    only_reads = True

    def __init__(self, run: Run, series: Size, state: State) -> None:
        self._state = state

    def advance(self, step: Step, inputs: Inputs) -> None:
        run, state = step.run, self._state
        # Row C1 alone: [Rh, H Ph] → [Reh, 0]
        HPh = (inputs.H @ step.term(state.root)).matrix
        noise = inputs.noise.Rh.matrix, inputs.noise.R_weights
        U, scales = _unit_form(step, *square_factor(run.rotate, noise, (HPh, state.weights)))
        offset = (inputs.y - inputs.H @ step.term(state.mean)).matrix

        detections = run.stream("detections")
        place = run.stream("places").at(step.series, 0, 1)[0]
        distances = replace(run.stream("distances").at(place, 0, 1), rows=detections.length(1))
        for j in span(0, detections.length(1)):
            with written_out():
                distances[j] = _distance(detections.at(0, j, run.p), offset, U, scales)


def _distance(detection: Record, offset: Matrix, U: Matrix, scales: Matrix) -> Number:
    """By forward substitution."""
    e = Matrix.new(U.rows)
    squares = Cell(as_real(0.0))
    for k in span(0, U.rows):
        e[k] = detection[k] + offset[k]
        e[k] = remainder(U, e, e, k)
        squares.value += (e[k] * scales[k]).abs2()
    return squares.value


def _unit_form(step: Step, root: Matrix, weights: Weights) -> tuple[Matrix, Matrix]:
    """U and s with Reh = U diag(s)⁻¹ and a unit diagonal in U, so that no detection divides."""
    size = root.rows
    scales = Matrix.new(size, real=True)
    for k in span(0, size):
        pivot = root[k, k].real
        deviation = pivot if weights is UNIT else pivot * weights[k].sqrt()
        step.require(deviation >= float(target().limits.tiny), Failure.SINGULAR_INNOVATION)
        scales[k] = 1.0 / deviation
        reciprocal = 1.0 / pivot
        for i in span(k + 1, size):
            root[i, k] *= reciprocal
    return root, scales
