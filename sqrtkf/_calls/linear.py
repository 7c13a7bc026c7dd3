"""How the public calls run, observe and simulate a `Model`. See kinds.py."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, no_data, number_type_of, type_for
from .._estimates.gaussian import Gaussian
from .._model.model import Model, for_series, parts_of
from .._run.options import Options, read_options
from .._run.plan import Plan, Purpose
from .._run.runner import Runner
from .._run.setup import Setup
from .._run.simulation import simulate_linear
from .._run.system import prior_of
from .._shortcuts import SHORTCUTS, linear_runner
from .outputs import outputs_of


class LinearKind:
    is_linear = True
    live_filter = "OnlineFilter"

    def linear_part(self, model: Model) -> Model:
        return model

    def read_options(self, given: Mapping[str, Any]) -> Options:
        return read_options(given)

    def own_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {}

    def runner(self, model: Model, y: Any, options: Mapping[str, Any], purpose: Purpose) -> Runner:
        return linear_runner(model, y, read_options(options), purpose)

    def plan(self, model: Model, y: Numbers, options: Mapping[str, Any]) -> Plan:
        parts = parts_of(model)
        chosen = read_options(options)
        setup = Setup(parts, y, chosen, Purpose.OTHER, prior=None, shortcuts=SHORTCUTS)
        _ = setup.system  # a model that does not fit the working type is refused at once
        return setup.plan

    def for_series(
        self, model: Model, options: Mapping[str, Any], series: slice
    ) -> tuple[Model, Mapping[str, Any]]:
        return for_series(model, series), options

    def forecast_type(self, model: Model, state_type: np.dtype, precision: str) -> np.dtype:
        of_state = number_type_of(no_data((), state_type))
        return type_for(precision, parts_of(model).form.number_type, of_state)

    def forecast_runner(
        self, model: Model, state: Gaussian, steps: int, options: Mapping[str, Any]
    ) -> Runner:
        chosen = read_options(options)
        prior = prior_of(state, self.forecast_type(model, state.mean.dtype, chosen.precision))
        nothing = no_data((*state.mean.shape[:-1], steps, model.p), state.mean.dtype)
        return linear_runner(model, nothing, chosen, prior=prior)

    def observe(
        self, runner: Runner, states: Gaussian, names: Any, with_noise: bool, unrounded: Any
    ) -> Gaussian:
        return outputs_of(runner, states, names, with_noise, unrounded)

    def simulate(self, model: Model, steps: int, rng: Any, inputs: Any) -> tuple[Array, Array]:
        if inputs is not None:
            raise ModelError("inputs are for a NonlinearModel; a Model takes them as c and d")
        return simulate_linear(model, steps, rng)
