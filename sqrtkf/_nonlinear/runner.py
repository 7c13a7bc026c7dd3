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
from .._estimates.factored import with_weights_folded_in
from .._loop.variant import Role
from .._run.backward import smoothed_moments
from .._run.engine import LoopCode, engine_for
from .._run.launcher import Launcher
from .._run.runner import Runner
from .._run.state import StateArrays
from .._run.system import Prior
from .callback import CallsFunctions
from .controls import Controls
from .function_pair import FunctionPair
from .input_noise import check_extent
from .manifold import plus, seen_from
from .method import Method
from .model import NonlinearModel, prior_moments
from .options import common_options, nonlinear_options
from .staged.description import About
from .staged.phase import NonlinearPhase
from .trials import first_estimate
from .user_function import UserFunction


class NoData(NamedTuple):
    """Stands for a y that is all missing, before h has shown how many outputs there are."""

    lead: tuple[int, ...]
    """The lengths of its other axes."""


class NonlinearRunner(Runner):
    def __init__(
        self, model: NonlinearModel, y: Any, given: Mapping[str, Any], prior: Prior | None = None
    ) -> None:
        method = Method.read(given)
        inputs = model.read_inputs(given.get("inputs"))
        input_root = model.input_root(inputs.form if inputs else None)
        f, h = _recorded_functions(model, prior, method, inputs)

        data = _read_data(y, p=h.size)
        options = nonlinear_options(common_options(given), rows=model.n + h.size)
        super().__init__(model.linear_part(h.size), data, options, prior=prior)
        self._given_model = model
        self._has_inputs_per_step = True
        self._has_run = False

        self._functions = FunctionPair(
            f=f,
            h=h,
            states=model.state_space,
            outputs=model.output_space(h.size),
            method=method,
            u_form=inputs.form if inputs else None,
            input_root=input_root,
        )
        if input_root is not None:
            check_extent(input_root, self.plan.count, self.plan.steps)
        if model.state_rotations:
            self.more_on_tape = ("filtered_mean",)
        self._more_options: dict[str, Any] = {
            "method": method.sigma or "ekf",
            "iterations": method.iterations,
        }
        arrays = self._functions.arrays(model.n)
        if inputs:
            inputs.check_length(self.plan.count, self.plan.steps)
            arrays["u"] = inputs.stack
            self._more_options["inputs"] = inputs.as_given()
        self.launcher = Launcher(self.plan, [CallsFunctions(self._functions, model.n)])
        self._use_phase(self._functions.phase(), arrays)

    def _use_phase(self, phase: NonlinearPhase, arrays: dict[str, Array]) -> None:
        """Run this phase in place of the linear one, with these further arguments."""
        self.system = self.system._replace(inputs=self.system.inputs | arrays)
        problem = self.plan.engine.problem
        in_lanes = problem.batched and not self._functions.needs_python
        self.engine = engine_for(problem._replace(batched=in_lanes, phase=phase))

    @property
    def given_model(self) -> Any:
        return self._given_model

    def more_options(self) -> dict[str, Any]:
        return self._more_options

    def new_state(self) -> StateArrays:
        if self._has_run:
            self._require_same_functions()
        self._has_run = True
        return super().new_state()

    def _require_same_functions(self) -> None:
        """A result computes some fields when they are read, and Python would call other ones."""
        for g in self._functions.present:
            if g.has_changed():
                raise ModelError(
                    f"{g.name} has changed since this result was made, so no further field can be "
                    'computed; read the fields before changing it, or give keep="all"'
                )

    def finish_states(self, states: Array, tape: Mapping[str, Array]) -> None:
        """The backward pass gives a rotation as its error from the one that the tape has."""
        space = self._functions.states
        if space.rotations:
            rows = list(space.rotation_rows)
            states[..., rows] = plus(tape["filtered_mean"], states, space.rotations)[..., rows]

    def in_extended_precision(self) -> Runner:
        raise ModelError("digits() needs extended precision, which is for linear models")

    def with_srcf(self) -> Runner:
        return self._smoother if self._functions.method.iterations > 1 else self

    @lazy
    def _smoother(self) -> Runner:
        """The last pass of the iterated smoother.

        Each pass after the first is linearised about the smoothed estimates of the one before.
        """
        phase = self._functions.phase(is_given=True)
        runner: NonlinearRunner = self
        for _ in range(self._functions.method.iterations - 1):
            mean, root, weights = smoothed_moments(runner)
            root = np.ascontiguousarray(lower_factor(root, weights))
            runner = copy(self)
            runner._use_phase(phase, {"about_mean": mean, "about_root": root})  # noqa: SLF001
            if self._functions.states.rotations and self.plan.steps:
                runner.prior = self._prior_seen_from(mean[:, :1])
        return runner

    def _prior_seen_from(self, x: Array) -> Prior:
        """A pass takes the prior's covariance to be that of the errors from its first estimate."""
        root = seen_from(x, self.prior.mean, self.prior.root, self._functions.states.rotations)
        return self.prior._replace(root=np.ascontiguousarray(lower_factor(root)))

    def observed(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """The mean and factor of y, for states of shape (series, steps, ...).

        Each state is updated by y = 0, whose innovation is -E[y] and has the covariance of y.
        """
        self._require_same_functions()
        lead = mean.shape[:2]
        count = lead[0] * lead[1]
        p = self.model.p
        innovations = np.empty((count, 1, p))
        factor = np.empty((count, 1, p, p)).swapaxes(2, 3)  # the kernel stores it by columns
        weights = np.ones((count, 1, p))

        arrays = self._one_step_from_each(mean, root)
        arrays.update(innovations=innovations, innovation_root=factor, innovation_weights=weights)
        self.launcher.forward(self._measurement_code(), arrays)

        unweighted = with_weights_folded_in(factor, weights)
        return -innovations.reshape(*lead, p), unweighted.reshape(*lead, p, p)

    def _measurement_code(self) -> LoopCode:
        """A loop that makes the measurement update alone, and does not iterate it."""
        how = replace(self._functions.linearisation(), f=None, about=About.ESTIMATE)
        problem = self.engine.problem._replace(batched=False, phase=NonlinearPhase(how))
        return engine_for(problem).forward(Role.FILTER, records=True, sized=False)

    def _one_step_from_each(self, mean: Array, root: Array) -> dict[str, Array]:
        """The kernel's arguments, with a series of one step for each step of each series."""
        lead = mean.shape[:2]
        count = lead[0] * lead[1]

        def as_series(stack: Array) -> Array:
            entry_shape = stack.shape[2:]
            whole = np.broadcast_to(stack, lead + entry_shape)
            return np.ascontiguousarray(whole).reshape(count, 1, *entry_shape)

        arrays = {}
        for name, stack in self.system.inputs.items():
            is_constant = stack.shape[:2] == (1, 1)
            arrays[name] = stack if is_constant else as_series(stack)
        arrays["mean"] = as_series(mean).copy()  # the kernel writes over the state
        arrays["root"] = as_series(root).copy()
        arrays["weights"] = np.ones((count, 1, self.model.n))
        arrays["y"] = self._zeros_where_defined(arrays["mean"], arrays["u"])
        arrays["loglik"] = np.zeros((count, 1))
        arrays["members"] = np.arange(count, dtype=np.int64)[:, None]
        return arrays

    def _zeros_where_defined(self, mean: Array, u: Array) -> Array:
        """A y for series of one step. It is missing where NaN in the inputs leaves h undefined."""
        h = self._functions.h
        form = self._functions.u_form
        y = np.zeros((len(mean), 1, self.model.p))
        if h and form:
            inputs = Controls(u, form)
            has_gap = np.broadcast_to(np.isnan(u).any((1, 2)), len(mean))
            for series in np.flatnonzero(has_gap).tolist():
                value = h.value(mean[series, 0], inputs.at(series, 0))
                y[series, 0, np.isnan(value)] = np.nan
        return y


def _recorded_functions(
    model: NonlinearModel, prior: Prior | None, method: Method, inputs: Controls | None
) -> tuple[UserFunction, UserFunction]:
    """f and h, tried at the start of the first series, and recorded if they can be."""
    mean, root = prior_moments(model) if prior is None else (prior.mean, prior.root)
    x, std = first_estimate(mean, root)
    f, h = model.functions(x, inputs.at(0, 0) if inputs else None, with_slopes=method.sigma is None)
    samples = inputs.samples() if inputs else [None]
    form = inputs.form if inputs else None
    for g in (f, h):
        g.record(std, samples, form, is_live=False)
    return f, h


def _read_data(y: Any, p: int) -> Numbers:
    """Real data, which lead to a run in double precision whatever their type."""
    if isinstance(y, NoData):
        y = no_data((*y.lead, p), np.dtype(float))
    values = read_numbers("y", y).values
    if values.dtype.kind == "c":
        raise ModelError("a nonlinear model needs real data; got complex numbers")
    return Numbers(values, single=False)
