"""Runs a nonlinear model as the linear one of its noises and prior, with f and h in the kernel."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.lazy import lazy
from .._base.numbers import Array, Numbers, read_finite, read_numbers
from .._base.triangularize import lower_factor
from .._model.nonlinear import NONLINEAR_OPTIONS, Method, NonlinearModel, checked_angles
from .backward import smoothed
from .engine import engine_for
from .functions import Functions, nonlinear_options
from .options import Options, read_options
from .plan import Purpose
from .runner import Runner
from .system import Prior


def linear_options(model: Any, given: Mapping[str, Any]) -> Options:
    if isinstance(model, NonlinearModel):
        given = {name: value for name, value in given.items() if name not in NONLINEAR_OPTIONS}
    return read_options(given)  # type: ignore[arg-type]


def runner_for(
    model: Any,
    y: Any,
    given: Mapping[str, Any],
    purpose: Purpose = "other",
    prior: Prior | None = None,
) -> Runner:
    """For either kind of model, from the options as a user gave them."""
    if type(model) is NonlinearModel:
        return NonlinearRunner(model, y, given, prior)
    return Runner(model, y, read_options(given), purpose, prior)  # type: ignore[arg-type]


def read_inputs(inputs: Any) -> tuple[Array | None, Any]:
    """The inputs as (series, steps, k), and those of the first step as a function gets them."""
    if inputs is None:
        return None, None
    values = read_finite("inputs", inputs).values
    if values.ndim not in (1, 2, 3) or not values.size or values.dtype.kind == "c":
        raise ModelError(
            f"inputs must be real, of shape (T,), (T, k) or (B, T, k); got {values.shape}"
        )
    stack = np.array(values[:, None] if values.ndim == 1 else values, ndmin=3)
    return stack, values[0] if values.ndim == 1 else stack[0, 0].copy()


class NonlinearRunner(Runner):
    def __init__(
        self, model: NonlinearModel, y: Any, given: Mapping[str, Any], prior: Prior | None
    ) -> None:
        self._given_model, method = model, Method.read(given)
        u, first = read_inputs(given.get("inputs"))
        start = (model.x0 if prior is None else prior.mean).reshape(-1, model.n)
        f, h = model.functions(
            start[0] if len(start) else np.zeros(model.n), first, method.sigma is None
        )
        data = y(h.size) if callable(y) else read_numbers("y", y)
        if data.values.dtype.kind == "c":
            raise ModelError("a nonlinear model needs real data; got complex numbers")
        options = nonlinear_options(linear_options(model, given), model.n + h.size)
        super().__init__(
            model.linear_part(h.size), Numbers(data.values, False), options, prior=prior
        )
        angles = model.state_angles, checked_angles("output_angles", model.output_angles, h.size)
        self._functions = Functions(f, h, *angles, method, None if u is None else np.shape(first))
        self._more: dict[str, Any] = {
            "method": method.sigma or "ekf",
            "iterations": method.iterations,
        }
        arrays = self._functions.arrays(model.n)
        if u is not None:
            if u.shape[1] != self.plan.steps or len(u) not in (1, self.plan.count):
                raise ModelError(
                    f"inputs must have an entry for each of {self.plan.steps} steps; "
                    f"got shape {np.shape(given['inputs'])}"
                )
            arrays["u"], self._more["inputs"] = u, np.array(given["inputs"], float)
        self.launcher.functions, self.is_timed = self._functions, True
        self._use(arrays, is_given=False)

    def _use(self, arrays: dict[str, Array], is_given: bool) -> None:
        self.system = self.system._replace(inputs=self.system.inputs | arrays)
        problem, in_lanes = self.plan.engines[0].problem, not self._functions.needs_python
        variant = self._functions.variant(is_given)
        self.engine = engine_for(
            problem._replace(batched=problem.batched and in_lanes, nonlinear=variant)
        )

    @property
    def given_model(self) -> Any:
        return self._given_model

    def more_options(self) -> dict[str, Any]:
        return self._more

    def in_extended_precision(self) -> Runner:
        raise ModelError("digits() needs extended precision, which is for linear models")

    def with_srcf(self) -> Runner:
        return self._smoother if self._functions.method.iterations > 1 else self

    @lazy
    def _smoother(self) -> Runner:
        """Each further pass is linearised about the smoothed estimates of the one before."""
        runner: NonlinearRunner = self
        names = ["smoothed_mean", "smoothed_root"] + [
            "smoothed_weights"
        ] * self.plan.rotator.weighted
        for _ in range(self._functions.method.iterations - 1):
            mean, *spread = smoothed(runner, names)[1].values()
            root = np.ascontiguousarray(lower_factor(*spread))
            runner = copy(self)
            runner._use({"about_mean": mean, "about_root": root}, is_given=True)  # noqa: SLF001
        return runner

    def observed(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """The mean and factor of y for states (series, steps, ...): the innovations of y = 0."""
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
        arrays.update(
            y=np.zeros((1, 1, p)), loglik=np.zeros((count, 1)), members=np.arange(count)[:, None]
        )
        e, weights = np.empty((count, 1, p)), np.ones((count, 1, p))
        factor = np.empty((count, 1, p, p)).swapaxes(2, 3)
        arrays.update(innovations=e, innovation_root=factor, innovation_weights=weights)
        variant = replace(self._functions.variant(), f=None, about="estimate")
        engine = engine_for(self.engine.problem._replace(batched=False, nonlinear=variant))
        self.launcher.forward(engine.forward("filter", True, False), arrays)
        return -e.reshape(*lead, p), (factor * np.sqrt(weights)[..., None, :]).reshape(*lead, p, p)
