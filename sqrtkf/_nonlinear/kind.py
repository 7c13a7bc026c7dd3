"""How the public calls run, observe and simulate a `NonlinearModel`. See `_calls/kinds.py`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, estimate, labels_of
from .._model.model import Model
from .._run.options import Options
from .._run.plan import Plan, Purpose
from .._run.runner import Runner
from .._run.system import prior_of
from .model import NonlinearModel
from .options import NONLINEAR_OPTIONS, common_options
from .runner import NoData, NonlinearRunner
from .simulation import simulate_nonlinear


class NonlinearKind:
    is_linear = False
    live_filter = "NonlinearFilter"

    def linear_part(self, model: NonlinearModel) -> Model:
        return model.linear_part(0)

    def read_options(self, given: Mapping[str, Any]) -> Options:
        return common_options(given)

    def own_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in given.items() if name in NONLINEAR_OPTIONS}

    def runner(
        self, model: NonlinearModel, y: Any, options: Mapping[str, Any], purpose: Purpose
    ) -> Runner:
        return NonlinearRunner(model, y, options)

    def plan(self, model: NonlinearModel, y: Numbers, options: Mapping[str, Any]) -> Plan:
        return NonlinearRunner(model, y, options).plan

    def for_series(
        self, model: NonlinearModel, options: Mapping[str, Any], series: slice
    ) -> tuple[NonlinearModel, Mapping[str, Any]]:
        inputs = options.get("inputs", 0)
        if np.ndim(inputs) == 3 and len(inputs) > 1:
            options = {**options, "inputs": inputs[series]}
        return model.for_series(series), options

    def forecast_type(
        self, model: NonlinearModel, state_type: np.dtype, precision: str
    ) -> np.dtype:
        return np.dtype(float)

    def forecast_runner(
        self, model: NonlinearModel, state: Gaussian, steps: int, options: Mapping[str, Any]
    ) -> Runner:
        prior = None if state.mean.dtype.kind == "c" else prior_of(state, np.dtype(float))
        if prior is None or prior.flat is not None:
            raise ModelError("a nonlinear model needs a real state that is not diffuse")
        return NonlinearRunner(model, NoData((*state.mean.shape[:-1], steps)), options, prior)

    def observe(
        self, runner: Runner, states: Gaussian, names: Any, with_noise: bool, unrounded: Any
    ) -> Gaussian:
        assert isinstance(runner, NonlinearRunner)
        if not with_noise:
            raise ModelError("the signal and the smoothed noises are for linear models; see fitted")
        if runner.plan.batched:
            mean, root = runner.observed(states.mean, states.factor)
        else:
            (mean,), (root,) = runner.observed(states.mean[None], states.factor[None])
        return estimate(mean, FactoredCovariance(root), labels_of(states), names)

    def simulate(
        self, model: NonlinearModel, steps: int, rng: Any, inputs: Any
    ) -> tuple[Array, Array]:
        return simulate_nonlinear(model, steps, rng, inputs)
