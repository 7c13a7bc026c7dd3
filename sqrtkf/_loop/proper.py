"""The steps of a filter whose state has a proper distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from sqrtkf_kernels.staging import Cell, Number, Size, minimum, negate, remark, span, target, when

from ..arrays import D
from .context import Run, Step
from .exact import ExactMeasurements
from .failure import Failure
from .forgetting import WindUp, inflate
from .inputs import Inputs
from .likelihood import Likelihood
from .outputs import store_innovations, store_loglik, store_prediction
from .recursion import advance
from .signature import Signature
from .state import Innovation, State
from .steady import Steadiness
from .triangles import finite_probe, row_sizes, zero_if_finite
from .variant import Feature

Recursion = Callable[[Step, Inputs, State], tuple[State, Innovation]]
"""Gives the next predicted state and this step's innovation, and stores the filtered outputs."""


def _linear_recursion(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    store_innovations(step, inputs, prior)
    return advance(step, inputs, prior)


class ProperPhase:
    """Runs the `recursion`, checks its result, and makes that the state for the next step."""

    arguments = Signature()
    is_diffuse = False

    def __init__(
        self, run: Run, series: Size, state: State, recursion: Recursion = _linear_recursion
    ) -> None:
        self._run = run
        self._series = series
        self._state = state
        self._recursion = recursion
        self._likelihood = Likelihood()
        self._steadiness = Steadiness(run)

    def finish(self) -> Number:
        squares = self._run.stream("squares")
        with when(squares.present):
            squares.at(self._series, 0, 1)[0] = self._likelihood.squares
        return self._likelihood.value

    def advance(self, step: Step, inputs: Inputs) -> None:
        state = self._state
        step.settled = self._steadiness.holds(inputs.has_gap)
        store_prediction(step, state)
        result, innovation = self._recursion(step, inputs, state)
        step.unless_settled(lambda: self._hand_on_factors(step, inputs, innovation, result))
        probe = Cell(self._likelihood.add(innovation, inputs.count))
        self._hand_on_means(result, probe)
        step.require(probe.value == 0.0, Failure.OVERFLOW)
        step.output("whitened", lambda: inputs.where_observed(lambda k: innovation.whitened[k]))
        store_loglik(step, lambda: _loglik_of_step(innovation, inputs.count))

    def _hand_on_means(self, result: State, probe: Cell) -> None:
        """The `probe` becomes NaN if any entry is not finite."""
        state = self._state
        for vector, new in ((state.mean, result.mean), (state.information, result.information)):
            if vector is not None:
                for i in span(0, self._run.n):
                    vector[i] = new[i]
                    probe.value += zero_if_finite(new[i].abs1())

    def _hand_on_factors(
        self, step: Step, inputs: Inputs, innovation: Innovation, result: State
    ) -> None:
        state = self._state
        self._mind_exact_measurements(step, inputs, innovation, result)
        check_factors(step, innovation, result)
        if step.variant.forgets:
            self._refuse_wind_up(step, inputs, innovation)
        if not step.variant.array.is_dense:
            state.root.assign_lower(result.root)
        elif state.root is not None:
            state.root.assign(result.root)
        state.weights.assign(result.weights)
        if state.inverse_root is not None:
            state.inverse_root.assign(result.inverse_root)
        if step.variant.forgets:
            # The information vector has yet to be handed on, with the means.
            inflate(step, replace(state, information=result.information))
            step.require(finite_probe(state.root, state.weights) == 0.0, Failure.WIND_UP)
        if state.root is not None:
            self._steadiness.observe(step, inputs.has_gap, state)

    def _refuse_wind_up(self, step: Step, inputs: Inputs, innovation: Innovation) -> None:
        wind_up = WindUp(inputs.H.matrix, innovation.root, innovation.weights)
        sizes = row_sizes(self._state.root, self._state.weights)
        step.require(wind_up.spares_all(sizes), Failure.WIND_UP)

    def _mind_exact_measurements(
        self, step: Step, inputs: Inputs, innovation: Innovation, result: State
    ) -> None:
        """Refuse an innovation whose variance is only rounding residue, and clear the result's."""
        is_ruled_out = step.run.has(Feature.EXACT) is False
        # Rows I2 and D hold Ri, so a builder that has either refuses a singular R by itself.
        needs_regular_R = not step.variant.reduced or step.variant.builder.uses(D)
        if is_ruled_out or needs_regular_R:
            return
        with when(step.run.has(Feature.EXACT)):
            exact = ExactMeasurements(step, inputs, self._state)
            for k in span(0, step.run.p):
                has_variance = exact.has_variance(innovation.root, innovation.weights, k)
                step.require(has_variance, Failure.SINGULAR_INNOVATION)
            exact.clear_residue(result.root, result.weights)


def _loglik_of_step(innovation: Innovation, count: Number) -> Number:
    alone = Likelihood()
    alone.add(innovation, count)
    return alone.value


def check_factors(step: Step, innovation: Innovation, result: State) -> None:
    remark("Reh must be regular, and the next factor finite. x * 0 is NaN unless x is finite.")
    least_pivot = Cell(math.inf)
    for k in span(0, step.run.p):
        least_pivot.value = minimum(innovation.root[k, k].real, least_pivot.value)
    is_singular = least_pivot.value < float(target().limits.tiny)
    step.require(negate(is_singular), Failure.SINGULAR_INNOVATION)

    root = result.inverse_root if result.root is None else result.root
    probe = finite_probe(root, result.weights) + zero_if_finite(least_pivot.value)
    step.require(probe == 0.0, Failure.OVERFLOW)
