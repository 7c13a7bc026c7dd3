"""The time loop of the filter, for any builder, rotator and layout."""

from __future__ import annotations

import math
from collections.abc import Callable

from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Record,
    Size,
    minimum,
    negate,
    rolled,
    select,
    span,
    target,
    total,
)

from ..arrays import C2, I1, D
from .context import Arguments, Step, each_series
from .exact import check_exact_measurements
from .inputs import Inputs
from .likelihood import Likelihood, finite_part
from .recursion import advance
from .state import Innovation, State
from .steady import Steadiness
from .variant import Failure, Variant


def time_loop(variant: Variant) -> None:
    """Advance each member series over all steps of y. Its state is written back only at the end."""
    run = Arguments(variant)
    for series in each_series(run.stream("members")):
        records = _state_records(run, series)
        state = State(**{"weights": run.rotate.weights(run.n)} | _load(records))
        if state.root is not None:
            state.root = state.root.marked(lower=True)
        likelihood, steadiness, had_gap = Likelihood(), Steadiness(run), Cell(False)
        steps = run.stream("y").length(1)
        for index in span(0, steps):
            _take_step(Step(run, series, index), state, likelihood, steadiness, had_gap)
        with rolled():
            for name, record in records.items():
                record.assign(getattr(state, name))
        run.stream("loglik").at(series, 0, 1)[0] += likelihood.value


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


def _take_step(
    step: Step, state: State, likelihood: Likelihood, steadiness: Steadiness, had_gap: Cell
) -> None:
    inputs = Inputs(step, had_gap)
    step.settled = steadiness.holds(inputs.has_gap)
    _store_prediction(step, inputs, state)
    result, innovation = advance(step, inputs, state)

    def hand_on_factors() -> None:
        if step.variant.reduced and not step.variant.builder.uses(D):
            check_exact_measurements(step, inputs, state, innovation, result)
        _check_factors(step, innovation, result)
        for name in ("root", "weights", "inverse_root", "flat"):
            if getattr(state, name) is not None:
                getattr(state, name).assign(getattr(result, name))
        if state.root is not None:
            steadiness.observe(step, inputs.has_gap, state)

    step.unless_settled(hand_on_factors)
    # Zero times anything is zero, unless the thing is not finite.
    probe = Cell(likelihood.add(innovation, inputs.count))
    for vector, new in ((state.mean, result.mean), (state.data, result.data)):
        if vector is not None:
            for i in span(0, step.run.n):
                vector[i] = new[i]
                probe.value += new[i].abs1() * 0.0
    step.require(probe.value == 0.0, Failure.OVERFLOW)
    _store_innovation(step, inputs, innovation)


def _check_factors(step: Step, innovation: Innovation, result: State) -> None:
    root = result.inverse_root if result.root is None else result.root
    least = Cell(math.inf)
    for k in span(0, step.run.p):
        least.value = minimum(innovation.root[k, k].real, least.value)
    step.require(negate(least.value < float(target().limits.tiny)), Failure.SINGULAR_INNOVATION)

    def diagonal(i: Size) -> Number:
        return root[i, i].real * 0.0 * result.weights[i]

    probe = total(0, step.run.n, diagonal, least.value * 0.0)
    step.require(probe == 0.0, Failure.OVERFLOW)


def _where_observed(inputs: Inputs, value: Callable[[Size], Number]) -> Matrix:
    vector = Matrix.new(inputs.y.matrix.rows)
    for k in span(0, vector.rows):
        vector[k] = select(inputs.is_observed(k), value(k), math.nan)
    return vector


def _store_prediction(step: Step, inputs: Inputs, state: State) -> None:
    def innovations() -> Matrix:
        expected = (inputs.H @ step.term(state.mean)).matrix
        return _where_observed(inputs, lambda k: inputs.y.matrix[k] - expected[k])

    step.output("predicted_mean", state.mean)
    step.output("innovations", innovations)
    if step.variant.role != "follow":
        step.output("predicted_root", state.root)
        step.output("predicted_weights", state.weights, step.run.n)
    if step.variant.diffuse:
        step.output("predicted_flat", state.flat[: step.run.n])


def _store_innovation(step: Step, inputs: Inputs, innovation: Innovation) -> None:
    def loglik() -> Matrix:
        alone, value = Likelihood(), Matrix.new(1, real=True)
        alone.add(innovation, inputs.count)
        value[0] = alone.value.to_working()
        return value

    step.output("whitened", lambda: _where_observed(inputs, lambda k: finite_part(innovation, k)))
    step.output("logliks", loglik)
