"""How the public calls run a `ContinuousModel`: as the `Model` for their times. See kinds.py."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array, Numbers, read_numbers
from .._continuous.model import ContinuousModel
from .._continuous.steps import transitions
from .._continuous.times import interval_between, intervals_of, read_times, times_for
from .._estimates.factored import FactoredCovariance, with_weights_folded_in
from .._estimates.gaussian import Gaussian, covariance_of, estimate, labels_of
from .._model.covariances import side_by_side
from .._model.flat import without_cancellation
from .._model.model import Model, for_series, parts_of
from .._run.data import data_shape
from .._run.options import Options, read_options
from .._run.plan import Plan, Purpose
from .._run.runner import Runner
from .._shortcuts import SHORTCUTS
from .linear import LinearKind


class ContinuousRunner(Runner):
    """Its `model` is the discrete one."""

    def __init__(
        self, model: ContinuousModel, y: Numbers, times: Array, options: Options, purpose: Purpose
    ) -> None:
        discrete = model.at(intervals_for(model, y.values.shape, times))
        super().__init__(discrete, y, options, purpose, shortcuts=SHORTCUTS)
        self._continuous = model
        self._times = times

    @property
    def given_model(self) -> ContinuousModel:
        return self._continuous

    def more_options(self) -> dict[str, Any]:
        return {"times": self._times}


class ContinuousKind(LinearKind):
    def linear_part(self, model: Any) -> Model:
        return model.at(0.0)  # type: ignore[no-any-return]

    def read_options(self, given: Mapping[str, Any]) -> Options:
        return read_options(without_times(given))

    def own_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"times": given.get("times")}

    def runner(self, model: Any, y: Any, options: Mapping[str, Any], purpose: Purpose) -> Runner:
        times = times_for(y, options.get("times"))
        chosen = self.read_options(options)
        return ContinuousRunner(model, read_numbers("y", y), times, chosen, purpose)

    def plan(self, model: Any, y: Numbers, options: Mapping[str, Any]) -> Plan:
        times = times_for(None, options.get("times"))
        discrete = model.at(intervals_for(model, y.values.shape, times))
        return super().plan(discrete, y, without_times(options))

    def for_series(
        self, model: Any, options: Mapping[str, Any], series: slice
    ) -> tuple[Any, Mapping[str, Any]]:
        at_rest = model.at(0.0)
        if names := parts_of(at_rest).form.extent.series:
            own = for_series(at_rest, series)
            if parts_of(own).form.has_directions:
                raise ModelError("a prior that is partly diffuse cannot be cut into chunks")
            model = model.replace(**{name: getattr(own, name) for name in names})
        times = times_for(None, options.get("times"))
        return model, {**options, "times": times[series] if times.ndim == 2 else times}

    def forecast_type(self, model: Any, state_type: np.dtype, precision: str) -> np.dtype:
        discrete = model if isinstance(model, Model) else model.at(0.0)
        return super().forecast_type(discrete, state_type, precision)

    def forecast_runner(
        self, model: Any, state: Gaussian, steps: int, options: Mapping[str, Any]
    ) -> Runner:
        times = times_for(None, options.get("times"))
        discrete = model.at(intervals_of(times, steps, "the forecast"))
        _check_series(times, len(state) if state.mean.ndim == 2 else None, "the state")
        start = carried_to(times[..., 0], model, state) if steps else state
        return super().forecast_runner(discrete, start, steps, without_times(options))

    def simulate(self, model: Any, steps: int, rng: Any, inputs: Any) -> tuple[Array, Array]:
        raise ModelError("a ContinuousModel needs times=, with the time of each step")


def without_times(options: Mapping[str, Any]) -> Any:
    return {name: value for name, value in options.items() if name != "times"}


def intervals_for(model: ContinuousModel, y_shape: tuple[int, ...], times: Array) -> Array:
    """Between the checked times, which must suit a y of this shape."""
    shape = data_shape(parts_of(model.at(0.0)).form, y_shape)
    _check_series(times, shape.series if shape.batched else None, "the batch")
    return intervals_of(times, shape.steps)


def _check_series(times: Array, series: int | None, what: str) -> None:
    if times.ndim == 2 and series not in (None, len(times)):
        raise ModelError(f"times has {len(times)} series, but {what} has {series}")


def model_to_simulate(model: Any, steps: int, times: Any) -> Model:
    if not isinstance(model, ContinuousModel):
        advice = ", so give its continuous modes as .at(dt)" if hasattr(model, "models") else ""
        raise ModelError(f"times is for a ContinuousModel; got {type(model).__name__}{advice}")
    return model.at(intervals_of(read_times(times), check_count("steps", steps), "the simulation"))


def carried_to(time: Array, model: ContinuousModel, state: Gaussian) -> Gaussian:
    """The prediction for that time. An estimate that knows no time of its own is for that one."""
    labels = labels_of(state)
    if labels is None or labels.times is None:
        return state
    dt = interval_between(labels.times[..., labels.positions], time)
    if not dt.any():
        return state

    # x ← F x + c, and P ← F P F' + Q as the factor [F L, Qh]
    F, Qh, c = transitions(model, dt)
    root, weights, flat = covariance_of(state).with_dense_root()
    dtype = state.mean.dtype if F.dtype.kind == "f" else np.result_type(state.mean, 1j)
    mean = (F @ state.mean[..., None])[..., 0] + c
    wide_root = side_by_side(F @ with_weights_folded_in(root, weights), Qh)
    if flat is not None:
        flat = without_cancellation(F, flat).astype(dtype)
    return estimate(mean.astype(dtype), FactoredCovariance(wide_root.astype(dtype), None, flat))
