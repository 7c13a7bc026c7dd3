"""The gradient of a model whose outputs are collapsed, in time that is linear in their number.

The states' side is that of the collapsed model, and the outputs' side follows from the smoother.
An output that is exact, or nearly, has no digits left in its smoothed noise. It stays an output
of the collapsed model, and takes its slopes from there.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from .._base.numbers import Array
from .._model.covariances import Factor
from .._model.model import parts_of
from .._run.backward import smoothed_moments
from .._run.data import in_working_type
from .._run.runner import Runner
from .._shortcuts.wide.collapse import collapse
from .._shortcuts.wide.sensors import Sensors, sensors_of
from .chain import Gradients, gradients_by_adjoint

_MOST_LEVERAGE = 1 - 1e-3
"""An output's slopes rest on 1 less its leverage, and lose the digits which that cancels."""
_MOST_CANCELLATION = 1e11
"""The spread in the terms of H x over an output's noise, beyond which the leverage is in doubt."""


def gradients_of_many_outputs(runner: Runner, names: Collection[str]) -> Gradients:
    plan, inputs, kept = runner.plan, runner.system.inputs, _sensors(runner).kept
    y = in_working_type(runner.y, plan.dtype)
    small, rest = _collapsed_run(runner, y, kept)
    of_outputs = [name for name in names if name in ("H", "R", "d")]
    by_step = {}
    if of_outputs:
        noises = _SmoothedNoises(inputs, y, *_smoothed_states(small))
        if len(precise := noises.precise_outputs()):
            # Their weight has cost the collapsed outputs digits, and the smoother with them.
            kept = np.union1d(kept, precise)
            small, rest = _collapsed_run(runner, y, kept)
            noises = _SmoothedNoises(inputs, y, *_smoothed_states(small))
        by_step = {name: noises.slopes(name) for name in of_outputs}
    of_states = [name for name in names if name not in ("H", "R", "d", "S")]
    found = gradients_by_adjoint(small, of_states + of_outputs if len(kept) else of_states)
    for name, values in by_step.items():
        if name not in plan.form.extent.steps:
            values = values.sum(1, keepdims=True)
        if len(kept):
            own = found.stacks[name].diagonal(0, 2, 3) if name == "R" else found.stacks[name]
            own = own if values.shape[1] > 1 else own.sum(1, keepdims=True)
            values[:, :, kept] = own[:, :, plan.form.n :]
        found.stacks[name] = values
    return found._replace(loglik=found.loglik + rest.sum(1))


def _sensors(runner: Runner) -> Sensors:
    return sensors_of(parts_of(runner.model), runner.plan.dtype)


def _collapsed_run(runner: Runner, y: Array, kept: Array) -> tuple[Runner, Array]:
    """One of n outputs and then those `kept`, and what each step adds to its log-likelihood."""
    plan, sensors = runner.plan, _sensors(runner).keeping(kept)
    arrays = {
        **runner.system.inputs,
        "scales": sensors.scales,
        "y": y,
        "members": np.arange(plan.count)[:, None],
    }
    few = collapse(arrays, plan.count, plan.rotator, kept, is_constant=False, diffuse=runner.d > 0)
    outputs: dict[str, Any] = {"H": few.H, "R": 1, "d": None}
    if len(kept):  # R and d for each step, so that their slopes are too
        noise = sensors.collapsed_noise(plan.form.n, plan.dtype)
        outputs["R"] = Factor(np.broadcast_to(noise, few.y.shape[:2] + noise.shape[2:]))
        outputs["d"] = np.zeros_like(few.y)
    small = runner.model.replace(**outputs, S=None, output_names=None)
    shortcuts = not parts_of(small).form.is_wide
    options = plan.options._replace(rotator=plan.rotator, shortcuts=shortcuts)
    return runner.related(small, few.y, options), few.rest


def _smoothed_states(runner: Runner) -> tuple[Array, Array]:
    """The means, and factors without weights."""
    mean, root, weights = smoothed_moments(runner)
    return mean, root if weights is None else root * np.sqrt(weights)[..., None, :]


class _SmoothedNoises:
    """R⁻¹ v given all of y has the mean u. The leverage is the variance of v given y, over R."""

    def __init__(self, inputs: dict[str, Array], y: Array, x: Array, root: Array) -> None:
        self._H, self._Qh, self._x, self._root = inputs["H"], inputs["Q"], x, root
        self._scales = ~np.isnan(y) * inputs["scales"]
        residuals = np.nan_to_num(y - inputs["d"] - (self._H @ x[..., None])[..., 0])
        self._u = residuals * self._scales**2
        self._whitened = self._H @ root * self._scales[..., None]
        self._leverage = np.einsum("...i,...i", self._whitened, self._whitened)

    def slopes(self, name: str) -> Array:
        """By H, R or d, in each step."""
        u, scales = self._u, self._scales
        if name == "d":
            return u
        if name == "R":
            return (u * u - (1 - self._leverage) * scales**2) / 2
        spread = self._whitened * scales[..., None]
        return u[..., None] * self._x[..., None, :] - spread @ self._root.swapaxes(-1, -2)

    def precise_outputs(self) -> Array:
        """Those that all but fix their own fit in some step, which at most n can do at once."""
        spread = abs(self._root).sum(-1, keepdims=True) + abs(self._Qh).sum(-1, keepdims=True)
        terms = (abs(self._H) @ spread)[..., 0]
        is_in_doubt = terms * self._scales > _MOST_CANCELLATION
        return np.flatnonzero(((self._leverage > _MOST_LEVERAGE) | is_in_doubt).any((0, 1)))
