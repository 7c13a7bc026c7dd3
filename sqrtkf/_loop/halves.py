"""Phases that make one of the two updates of `srcf_split`, and hand on a lower factor."""

from __future__ import annotations

from sqrtkf_kernels.staging import Size

from .context import Run, Step
from .inputs import Inputs
from .proper import ProperPhase
from .recursion import StageUpdate
from .state import Innovation, State, nothing_measured
from .terms import Terms


class MeasurementPhase(ProperPhase):
    def __init__(self, run: Run, series: Size, state: State) -> None:
        super().__init__(run, series, state, _measure)


class TimePhase(ProperPhase):
    def __init__(self, run: Run, series: Size, state: State) -> None:
        super().__init__(run, series, state, _move)


def _measure(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    terms = Terms(step, inputs, prior).for_stage("measurement", prior)
    update = StageUpdate(terms, step.variant.builder.stages[0], lower=True)
    return update.result, update.innovation


def _move(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    terms = Terms(step, inputs, prior).for_stage("time", prior)
    return StageUpdate(terms, step.variant.builder.stages[1]).result, nothing_measured(step.run.p)
