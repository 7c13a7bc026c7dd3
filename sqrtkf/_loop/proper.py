"""The steps of a filter whose state has a proper distribution."""

from __future__ import annotations

import math
from collections.abc import Callable

from sqrtkf_kernels.staging import Cell, Number, Size, minimum, negate, span, target, when

from ..arrays import D
from .context import Run, Step
from .exact import ExactMeasurements
from .failure import Failure
from .inputs import Inputs
from .likelihood import Likelihood
from .outputs import store_innovations, store_loglik, store_prediction
from .recursion import advance
from .signature import Signature
from .state import Innovation, State
from .steady import Steadiness
from .triangles import finite_probe
from .variant import Feature

Recursion = Callable[[Step, Inputs, State], tuple[State, Innovation]]
"""Gives the next predicted state and this step's innovation, and stores the filtered outputs."""


def _linear_recursion(step: Step, inputs: Inputs, prior: State) -> tuple[State, Innovation]:
    store_innovations(step, inputs, prior)
    return advance(step, inputs, prior)


class ProperPhase:
    arguments = Signature()
    is_diffuse = False

    def __init__(
        self, run: Run, series: Size, state: State, recursion: Recursion = _linear_recursion
    ) -> None:
        self._run, self._series, self._state = run, series, state
        self._recursion = recursion
        self._likelihood = Likelihood()
        self._steadiness = Steadiness(run)

    def finish(self) -> Number:
        with when((squares := self._run.stream("squares")).present):
            squares.at(self._series, 0, 1)[0] = self._likelihood.squares
        return self._likelihood.value

    def advance(self, step: Step, inputs: Inputs) -> None:
        state = self._state
        step.settled = self._steadiness.holds(inputs.has_gap)
        store_prediction(step, state)
        result, innovation = self._recursion(step, inputs, state)
        step.unless_settled(lambda: self._hand_on_factors(step, inputs, innovation, result))
        # Zero times anything is zero, unless the thing is not finite.
        probe = Cell(self._likelihood.add(innovation, inputs.count))
        for vector, new in ((state.mean, result.mean), (state.information, result.information)):
            if vector is not None:
                for i in span(0, step.run.n):
                    vector[i] = new[i]
                    probe.value += new[i].abs1() * 0.0
        step.require(probe.value == 0.0, Failure.OVERFLOW)

        def loglik() -> Number:
            alone = Likelihood()
            alone.add(innovation, inputs.count)
            return alone.value

        step.output("whitened", lambda: inputs.where_observed(innovation.whitened.__getitem__))
        store_loglik(step, loglik)

    def _hand_on_factors(
        self, step: Step, inputs: Inputs, innovation: Innovation, result: State
    ) -> None:
        state, variant = self._state, step.variant
        may_be_exact = step.run.has(Feature.EXACT) is not False
        if may_be_exact and variant.reduced and not variant.builder.uses(D):
            with when(step.run.has(Feature.EXACT)):
                exact = ExactMeasurements(step, inputs, state)
                for k in span(0, step.run.p):
                    has_variance = exact.has_variance(innovation.root, innovation.weights, k)
                    step.require(has_variance, Failure.SINGULAR_INNOVATION)
                exact.clear_residue(result.root, result.weights)
        _check_factors(step, innovation, result)
        for name in ("root", "weights", "inverse_root"):
            if name == "root" and not variant.array.is_dense:
                state.root.assign_lower(result.root)
            elif getattr(state, name) is not None:
                getattr(state, name).assign(getattr(result, name))
        if state.root is not None:
            self._steadiness.observe(step, inputs.has_gap, state)


def _check_factors(step: Step, innovation: Innovation, result: State) -> None:
    root = result.inverse_root if result.root is None else result.root
    least = Cell(math.inf)
    for k in span(0, step.run.p):
        least.value = minimum(innovation.root[k, k].real, least.value)
    step.require(negate(least.value < float(target().limits.tiny)), Failure.SINGULAR_INNOVATION)
    step.require(finite_probe(root, result.weights) + least.value * 0.0 == 0.0, Failure.OVERFLOW)
