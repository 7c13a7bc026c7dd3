"""The kinds of model. The public calls ask a model's kind, and do not test its type."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from .._base.lazy import late_import
from .._base.numbers import Array, Numbers
from .._estimates.gaussian import Gaussian
from .._model.model import Model
from .._run.options import Options
from .._run.plan import Plan, Purpose
from .._run.runner import Runner
from .linear import LinearKind

if TYPE_CHECKING:
    from .._continuous.model import ContinuousModel
    from .._nonlinear.kind import NonlinearKind
    from .._nonlinear.model import NonlinearModel

    AnyModel: TypeAlias = "Model | ContinuousModel | NonlinearModel | Composite"
    _NONLINEAR: ModelKind = NonlinearKind()  # so that its methods are checked
else:
    AnyModel = Any  # a program with linear models imports no other kind


class ModelKind(Protocol):
    """What the public calls need of a model. `options` are as the user wrote them."""

    is_linear: bool
    """Only then are there a signal, smoothed noises and a gradient."""
    live_filter: str
    """The public name of the class that `OnlineFilter(model)` makes."""

    def linear_part(self, model: Any) -> Model:
        """A model with the same states, noises and prior, and so the same steps and series."""

    def read_options(self, given: Mapping[str, Any]) -> Options:
        """Those that all kinds have."""

    def own_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The rest."""

    def runner(
        self, model: Any, y: Any, options: Mapping[str, Any], purpose: Purpose
    ) -> Runner: ...

    def plan(self, model: Any, y: Numbers, options: Mapping[str, Any]) -> Plan:
        """The runner's, for a y of which only the shape and the type are known."""

    def for_series(
        self, model: Any, options: Mapping[str, Any], series: slice
    ) -> tuple[Any, Mapping[str, Any]]:
        """The model and the options of some of the series of a batch."""

    def forecast_type(self, model: Any, state_type: np.dtype, precision: str) -> np.dtype: ...

    def forecast_runner(
        self, model: Any, state: Gaussian, steps: int, options: Mapping[str, Any]
    ) -> Runner:
        """A run from this state, on data that is all missing."""

    def observe(
        self, runner: Runner, states: Gaussian, names: Any, with_noise: bool, unrounded: Any
    ) -> Gaussian:
        """Estimates of the outputs, from those of a run's states.

        An extended run gives the states' `unrounded` mean and factor too.
        """

    def simulate(self, model: Any, steps: int, rng: Any, inputs: Any) -> tuple[Array, Array]: ...


class Composite:
    """A model made of others. No one time loop runs it, so its kind has `filter` and `loglik`."""

    _kind: Any


def composite_kind(model: Composite) -> Any:
    return model._kind  # noqa: SLF001


_LINEAR: ModelKind = LinearKind()


@cache
def _other_kinds() -> dict[type, ModelKind]:
    nonlinear = late_import("_nonlinear.kind")
    continuous = late_import("_calls.continuous")
    return {
        nonlinear.NonlinearModel: nonlinear.NonlinearKind(),
        continuous.ContinuousModel: continuous.ContinuousKind(),
    }


def kind_of(model: Any) -> ModelKind:
    """What is no model at all counts as linear, and is refused when it is read."""
    if not isinstance(model, Model):
        if isinstance(model, Composite):
            return composite_kind(model)
        for model_class, kind in _other_kinds().items():
            if isinstance(model, model_class):
                return kind
    return _LINEAR


def runner_for(
    model: Any, y: Any, options: Mapping[str, Any], purpose: Purpose = Purpose.OTHER
) -> Runner:
    return kind_of(model).runner(model, y, options, purpose)
