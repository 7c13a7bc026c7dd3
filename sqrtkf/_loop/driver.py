"""The time loop of the filter, for any builder, rotator, phase and layout."""

from __future__ import annotations

from typing import Protocol

from sqrtkf_kernels.staging import Cell, Number, Record, Size, rolled, span

from ..arrays import C2, I1, D
from .context import Run, Step, each_series
from .inputs import Inputs
from .state import State
from .variant import Role, Variant


class Phase(Protocol):
    """Takes one series through the steps of one call, and changes its `State` in place.

    One that `only_reads` it says so by that attribute, and is not asked to `finish`.
    """

    def advance(self, step: Step, inputs: Inputs) -> None: ...

    def finish(self) -> Number:
        """Gives the log-likelihood of those steps."""


def time_loop(variant: Variant) -> None:
    """Advance each member series over all steps of y. Its state is written back only at the end."""
    run = Run(variant)
    for series in each_series(run.stream("members")):
        records = _state_records(run, series)
        state = _loaded(run, records)
        phase: Phase = variant.phase(run, series, state)
        had_gap = Cell(False)
        for index in span(0, run.stream("y").length(1)):
            step = Step(run, series, index)
            phase.advance(step, Inputs(step, had_gap))
        if getattr(phase, "only_reads", False):
            continue
        with rolled():
            for field, record in records.items():
                record.assign(getattr(state, field))
        run.stream("loglik").at(series, 0, 1)[0] += phase.finish()


def _state_records(run: Run, series: Size) -> dict[str, Record]:
    """Where the arguments hold the fields of `State` that this loop carries."""
    variant, builder, n, d = run.variant, run.variant.builder, run.n, run.d

    def record(argument: str, rows: Size, columns: Size = 1) -> Record:
        return run.stream(argument).at(series, 0, rows, columns)

    if variant.role is Role.FOLLOW:
        return {"mean": record("mean", n)}
    records = {}
    if builder.uses(C2) or variant.records:
        records["mean"] = record("mean", n)
        records["root"] = record("root", n, n)
    if variant.link.weighted:
        records["weights"] = record("weights", n)
    if builder.uses(I1):
        records["inverse_root"] = record("inverse_root", n, n)
    if builder.uses(D):
        records["information"] = record("data", n)
    if variant.phase.is_diffuse:
        records["flat"] = record("flat", n + d + 1, d)
    return records


def _loaded(run: Run, records: dict[str, Record]) -> State:
    state = State(run.rotate.weights(run.n))
    with rolled():
        for field, record in records.items():
            setattr(state, field, record.load())
    if state.root is not None:
        state.root = state.root.marked(lower=True)
    return state
