"""The gradient of a model whose outputs are collapsed, in time that is linear in their number.

The states' side is that of the collapsed model, and the outputs' side follows from the smoother.
An output that is exact, or nearly, has no digits left in its smoothed noise. It stays an output
of the collapsed model, and takes its gradient from there.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array
from .._estimates.factored import with_weights_folded_in
from .._model.covariances import Factor
from .._model.model import parts_of
from .._run.backward import smoothed_moments
from .._run.data import in_working_type
from .._run.runner import Runner
from .._shortcuts.wide.collapse import collapse
from .._shortcuts.wide.sensors import Sensors, sensors_of
from .chain import Gradients, gradients_by_adjoint

_OF_OUTPUTS = ("H", "R", "d")
"""The arguments that have a row for each output."""

_MOST_LEVERAGE = 1 - 1e-3
"""An output's gradient rests on 1 less its leverage, and loses the digits which that cancels."""
_MOST_CANCELLATION = 1e11
"""With terms of H x that vary by more times an output's noise, its leverage is in doubt."""


class _CollapsedRun(NamedTuple):
    runner: Runner
    """For the model that has n white outputs, and then those that are `kept`."""
    kept: Array
    rest: Array
    """(series, steps): what each step adds to that model's log-likelihood."""


def gradients_of_wide(runner: Runner, names: Collection[str]) -> Gradients:
    plan = runner.plan
    y = in_working_type(runner.y, plan.dtype)
    of_outputs = [name for name in names if name in _OF_OUTPUTS]
    of_states = [name for name in names if name not in (*_OF_OUTPUTS, "S")]

    collapsed = _collapsed_run(runner, y, _sensors(runner).kept)
    by_step = {}
    if of_outputs:
        noises = _SmoothedNoises(runner, y, collapsed)
        precise = noises.precise_outputs()
        if len(precise):
            # Their weight has cost the collapsed outputs digits, and the smoother with them.
            collapsed = _collapsed_run(runner, y, np.union1d(collapsed.kept, precise))
            noises = _SmoothedNoises(runner, y, collapsed)
        by_step = {name: noises.gradient(name) for name in of_outputs}

    keeps_some = len(collapsed.kept) > 0
    found = gradients_by_adjoint(
        collapsed.runner, of_states + of_outputs if keeps_some else of_states
    )
    for name, stack in by_step.items():
        if name not in plan.form.extent.steps:
            stack = stack.sum(1, keepdims=True)
        if keeps_some:
            rows = _by_output(found, name, summed=stack.shape[1] == 1)
            stack[:, :, collapsed.kept] = rows[:, :, plan.form.n :]
        found.stacks[name] = stack
    return found._replace(loglik=found.loglik + collapsed.rest.sum(1))


def _by_output(found: Gradients, name: str, summed: bool) -> Array:
    """The collapsed model's gradient by H, d or the diagonal of R, `summed` over steps or not."""
    stack = found.stacks[name]
    if name == "R":
        stack = stack.diagonal(0, 2, 3)
    return stack.sum(1, keepdims=True) if summed else stack


def _sensors(runner: Runner) -> Sensors:
    return sensors_of(parts_of(runner.model), runner.plan.dtype)


def _collapsed_run(runner: Runner, y: Array, kept: Array) -> _CollapsedRun:
    plan = runner.plan
    sensors = _sensors(runner).keeping(kept)
    arrays = {
        **runner.system.inputs,
        "scales": sensors.scales,
        "y": y,
        "members": np.arange(plan.count, dtype=np.int64)[:, None],
    }
    few = collapse(
        arrays,
        plan.count,
        plan.rotator,
        kept,
        is_constant=False,
        diffuse=runner.d > 0,
        optimised=plan.options.specialize is True,
    )

    outputs: dict[str, Any] = {"H": few.H, "R": 1, "d": None}
    if len(kept):  # R and d for each step, so that their gradients are too
        Rh = sensors.collapsed_noise(plan.form.n, plan.dtype)
        series, steps, p = few.y.shape
        outputs["R"] = Factor(np.broadcast_to(Rh, (series, steps, p, p)))
        outputs["d"] = np.zeros_like(few.y)
    model = runner.model.replace(**outputs, S=None, output_names=None)
    would_collapse_again = parts_of(model).form.is_wide
    options = plan.options._replace(rotator=plan.rotator, shortcuts=not would_collapse_again)
    return _CollapsedRun(runner.related(model, few.y, options), kept, few.rest)


class _SmoothedNoises:
    """The outputs' noises v given all of y, from the smoothed state xs and its covariance Ps.

    u is the mean of R⁻¹ v. An output's leverage is the variance of its v given y, over its R.
    Outputs that are missing or exact have zeros.
    """

    def __init__(self, runner: Runner, y: Array, collapsed: _CollapsedRun) -> None:
        inputs = runner.system.inputs
        self._H = inputs["H"]
        self._Qh = inputs["Q"]
        self._xs, self._Psh = _smoothed_states(collapsed.runner)
        is_observed = ~np.isnan(y)
        self._scales = is_observed * inputs["scales"]  # the diagonal of Rh⁻¹

        residuals = np.nan_to_num(y - inputs["d"] - (self._H @ self._xs[..., None])[..., 0])
        self._u = residuals * self._scales**2  # R⁻¹ (y - d - H xs)
        self._whitened = self._H @ self._Psh * self._scales[..., None]  # Rh⁻¹ H Psh
        self._leverage = np.einsum("...i,...i", self._whitened, self._whitened)

    def gradient(self, name: str) -> Array:
        """By H, R or d, in each step."""
        u = self._u
        if name == "d":
            return u
        if name == "R":  # (u² - (1 - leverage) / R) / 2
            return (u * u - (1 - self._leverage) * self._scales**2) / 2
        # u xs' - R⁻¹ H Ps
        from_mean = u[..., None] * self._xs[..., None, :]
        from_covariance = (self._whitened * self._scales[..., None]) @ self._Psh.swapaxes(-1, -2)
        return from_mean - from_covariance

    def precise_outputs(self) -> Array:
        """Those that all but fix their own fit in some step, which at most n can do at once."""
        state_sizes = abs(self._Psh).sum(-1, keepdims=True) + abs(self._Qh).sum(-1, keepdims=True)
        term_sizes = (abs(self._H) @ state_sizes)[..., 0]
        is_in_doubt = term_sizes * self._scales > _MOST_CANCELLATION
        is_precise = (self._leverage > _MOST_LEVERAGE) | is_in_doubt
        return np.flatnonzero(is_precise.any((0, 1)))


def _smoothed_states(runner: Runner) -> tuple[Array, Array]:
    """The means, and factors without weights."""
    mean, root, weights = smoothed_moments(runner)
    return mean, with_weights_folded_in(root, weights)
