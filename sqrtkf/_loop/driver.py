"""The time loop of the filter, for any builder, rotator and layout."""

from __future__ import annotations

from sqrtkf_kernels.staging import Cell, Matrix, Record, Size, rolled, span

from ..arrays import C2, I1, D
from .context import Arguments, Step, each_series
from .diffuse.phase import DiffusePhase
from .inputs import Inputs
from .proper import ProperPhase
from .state import State
from .variant import Variant


def time_loop(variant: Variant) -> None:
    """Advance each member series over all steps of y. Its state is written back only at the end."""
    run = Arguments(variant)
    for series in each_series(run.stream("members")):
        records = _state_records(run, series)
        state = State(**{"weights": run.rotate.weights(run.n)} | _load(records))
        if state.root is not None:
            state.root = state.root.marked(lower=True)
        phase = (DiffusePhase if variant.diffuse else ProperPhase)(run, series, state)
        had_gap = Cell(False)
        for index in span(0, run.stream("y").length(1)):
            step = Step(run, series, index)
            phase.advance(step, Inputs(step, had_gap))
        with rolled():
            for name, record in records.items():
                record.assign(getattr(state, name))
        run.stream("loglik").at(series, 0, 1)[0] += phase.finish()


def _state_records(run: Arguments, series: Size) -> dict[str, Record]:
    variant, n = run.variant, run.n
    builder, factors = variant.builder, variant.role != "follow"
    covariance = builder.uses(C2) or variant.records
    shapes = {
        "mean": (covariance, n, 1),
        "root": (covariance, n, n),
        "weights": (variant.link.weighted and factors, n, 1),
        "inverse_root": (builder.uses(I1), n, n),
        "data": (builder.uses(D), n, 1),
        "flat": (variant.diffuse, n + run.d + 1, run.d),
    }
    return {
        name: run.stream(name).at(series, 0, rows, columns)
        for name, (carried, rows, columns) in shapes.items()
        if carried and (factors or name == "mean")
    }


def _load(records: dict[str, Record]) -> dict[str, Matrix]:
    with rolled():
        return {name: record.load() for name, record in records.items()}
