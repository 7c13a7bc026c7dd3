"""Runs a nonlinear model as the linear one of its noises and prior, with f and h in the kernel."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.lazy import lazy
from .._base.numbers import Array, Numbers, no_data, read_numbers
from .._base.triangularize import lower_factor
from .._loop.variant import Role
from .._run.backward import smoothed_moments
from .._run.engine import engine_for
from .._run.launcher import Launcher
from .._run.options import Options, read_options
from .._run.runner import Runner
from .._run.state import StateArrays
from .._run.system import Prior
from .controls import Controls
from .functions import CallsFunctions, Functions, nonlinear_options
from .model import (
    NONLINEAR_OPTIONS,
    Method,
    NonlinearModel,
    checked_angles,
    first_estimate,
    prior_moments,
)
from .staged.description import About
from .staged.phase import NonlinearPhase


class NoData(NamedTuple):
    """Stands for a y that is all missing, before h has shown how many outputs there are."""

    lead: tuple[int, ...]
    """The lengths of its other axes."""


def common_options(given: Mapping[str, Any]) -> Options:
    """Those that a linear model has too."""
    return read_options({name: v for name, v in given.items() if name not in NONLINEAR_OPTIONS})


class NonlinearRunner(Runner):
    def __init__(
        self, model: NonlinearModel, y: Any, given: Mapping[str, Any], prior: Prior | None = None
    ) -> None:
        self._given_model, method = model, Method.read(given)
        inputs = None if given.get("inputs") is None else Controls.read(given["inputs"])
        mean, root = prior_moments(model) if prior is None else (prior.mean, prior.root)
        x, std = first_estimate(mean, root)
        f, h = model.functions(x, inputs and inputs.at(0, 0), with_slopes=method.sigma is None)
        samples = inputs.samples() if inputs else [None]
        form = inputs.form if inputs else None
        for g in (f, h):
            g.record(std, samples, form, is_live=False)
        if isinstance(y, NoData):
            y = no_data((*y.lead, h.size), np.dtype(float))
        data = read_numbers("y", y)
        if data.values.dtype.kind == "c":
            raise ModelError("a nonlinear model needs real data; got complex numbers")
        options = nonlinear_options(common_options(given), model.n + h.size)
        super().__init__(
            model.linear_part(h.size), Numbers(data.values, False), options, prior=prior
        )
        angles = model.state_angles, checked_angles("output_angles", model.output_angles, h.size)
        self._functions = Functions(f, h, *angles, method, form)
        self._more: dict[str, Any] = {
            "method": method.sigma or "ekf",
            "iterations": method.iterations,
        }
        arrays = self._functions.arrays(model.n)
        if inputs:
            inputs.check_length(self.plan.count, self.plan.steps)
            arrays["u"], self._more["inputs"] = inputs.stack, inputs.as_given()
        self._has_run = False
        self._has_inputs_per_step = True
        self.launcher = Launcher(self.plan, [CallsFunctions(self._functions, model.n)])
        self._use(arrays, is_given=False)

    def _use(self, arrays: dict[str, Array], is_given: bool) -> None:
        self.system = self.system._replace(inputs=self.system.inputs | arrays)
        problem, in_lanes = self.plan.engine.problem, not self._functions.needs_python
        phase = self._functions.phase(is_given)
        self.engine = engine_for(
            problem._replace(batched=problem.batched and in_lanes, phase=phase)
        )

    @property
    def given_model(self) -> Any:
        return self._given_model

    def more_options(self) -> dict[str, Any]:
        return self._more

    def new_state(self) -> StateArrays:
        if self._has_run:
            self._require_same_functions()
        self._has_run = True
        return super().new_state()

    def _require_same_functions(self) -> None:
        """A result computes some fields when they are read, and Python would call other ones."""
        for g in (self._functions.f, self._functions.h):
            if g and g.has_changed():
                raise ModelError(
                    f"{g.name} has changed since this result was made, so no further field can be "
                    'computed; read the fields before changing it, or give keep="all"'
                )

    def in_extended_precision(self) -> Runner:
        raise ModelError("digits() needs extended precision, which is for linear models")

    def with_srcf(self) -> Runner:
        return self._smoother if self._functions.method.iterations > 1 else self

    @lazy
    def _smoother(self) -> Runner:
        """Each further pass is linearised about the smoothed estimates of the one before."""
        runner: NonlinearRunner = self
        for _ in range(self._functions.method.iterations - 1):
            mean, root, weights = smoothed_moments(runner)
            root = np.ascontiguousarray(lower_factor(root, weights))
            runner = copy(self)
            runner._use({"about_mean": mean, "about_root": root}, is_given=True)  # noqa: SLF001
        return runner

    def observed(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """The mean and factor of y for states (series, steps, ...): the innovations of y = 0."""
        self._require_same_functions()
        lead, n, p = mean.shape[:2], self.model.n, self.model.p
        count = lead[0] * lead[1]

        def alone(stack: Array) -> Array:
            """A series of one step for each step of each series."""
            whole = np.broadcast_to(stack, lead + stack.shape[2:])
            return np.ascontiguousarray(whole).reshape(count, 1, *stack.shape[2:])

        arrays = {
            k: a if a.shape[:2] == (1, 1) else alone(a) for k, a in self.system.inputs.items()
        }
        arrays.update(
            mean=alone(mean).copy(), root=alone(root).copy(), weights=np.ones((count, 1, n))
        )
        y = self._zeros_where_defined(arrays["mean"], arrays["u"])
        arrays.update(y=y, loglik=np.zeros((count, 1)), members=np.arange(count)[:, None])
        e, weights = np.empty((count, 1, p)), np.ones((count, 1, p))
        factor = np.empty((count, 1, p, p)).swapaxes(2, 3)
        arrays.update(innovations=e, innovation_root=factor, innovation_weights=weights)
        phase = NonlinearPhase(
            replace(self._functions.linearisation(), f=None, about=About.ESTIMATE)
        )
        engine = engine_for(self.engine.problem._replace(batched=False, phase=phase))
        self.launcher.forward(engine.forward(Role.FILTER, records=True, sized=False), arrays)
        return -e.reshape(*lead, p), (factor * np.sqrt(weights)[..., None, :]).reshape(*lead, p, p)

    def _zeros_where_defined(self, mean: Array, u: Array) -> Array:
        """A y for series of one step. It is missing where NaN in the inputs leaves h undefined."""
        h, form = self._functions.h, self._functions.u_form
        y = np.zeros((len(mean), 1, self.model.p))
        if h and form:
            has_gap = np.broadcast_to(np.isnan(u).any((1, 2)), len(mean))
            for k in np.flatnonzero(has_gap).tolist():
                y[k, 0, np.isnan(h.value(mean[k, 0], Controls(u, form).at(k, 0)))] = np.nan
        return y
