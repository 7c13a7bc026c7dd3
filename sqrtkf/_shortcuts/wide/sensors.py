"""The outputs' noises, and which outputs may be collapsed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array, all_finite, converted, real_type
from ..._model.parts import Parts
from ..._run.system import System, pack

_MOST_DOMINANCE = 1e3
"""Of one output over the rest, in what they show of a state."""


class Sensors(NamedTuple):
    """Independent noises, as stacks (series, steps, p)."""

    std: Array
    scales: Array
    """1 / std, or zero for an output that is kept."""
    logs: Array
    """log std"""
    kept: Array
    """The outputs that stay as they are, and follow the collapsed ones."""

    def keeping(self, outputs: Array) -> Sensors:
        """With these outputs kept too."""
        scales = self.scales.copy()
        scales[..., outputs] = 0
        return self._replace(scales=scales, kept=np.union1d(self.kept, outputs))

    def collapsed_noise(self, n: int, dtype: np.dtype) -> Array:
        """The factor of R for the n collapsed outputs, which are white, and those that are kept."""
        std = self.std[..., self.kept] if len(self.kept) else self.std[:1, :1, :0]
        diagonal = np.concatenate([np.ones((*std.shape[:2], n), dtype), std], -1)
        return diagonal[..., None] * np.eye(diagonal.shape[-1], dtype=dtype)


def sensors_of(parts: Parts, dtype: np.dtype) -> Sensors:
    """Of a wide model, which keeps them for the next call."""
    key = Sensors, dtype
    if key not in parts.cache:
        sensors = _keeping_exact(parts.stacks["std"], dtype)
        if "flat" in parts.stacks:
            sensors = sensors.keeping(_dominant_outputs(parts.stacks["H"], parts.stacks["std"]))
        parts.cache[key] = sensors
    return parts.cache[key]  # type: ignore[no-any-return]


def _keeping_exact(std: Array, dtype: np.dtype) -> Sensors:
    std = converted("R", std, real_type(dtype))
    is_noisy = std.all((0, 1))
    with np.errstate(all="ignore"):
        scales = np.where(is_noisy, 1 / std, 0)
        logs = np.log(std, dtype=float)
    if not all_finite(scales):
        raise ModelError(f"R is out of range for {dtype}")
    return Sensors(std, scales, logs, kept=np.flatnonzero(~is_noisy))


def _dominant_outputs(H: Array, std: Array) -> Array:
    """Those that are far more precise than the rest.

    Under a diffuse start the collapse drops what is small beside a state's best measurement, as
    rounding. Such an output would take the others' share with it.
    """
    if not (H.size and std.size):
        return np.zeros(0, int)
    least_std = np.where(std.all((0, 1)), std.min((0, 1)), np.inf)
    shown = abs(H).max((0, 1)) / least_std[:, None]
    # No more outputs than there are states can each be far ahead of all the others.
    rest = np.sort(shown, 0)[-H.shape[-1] - 1]
    return np.flatnonzero(((rest > 0) & (shown / _MOST_DOMINANCE > rest)).any(1))


def collapsed_system(parts: Parts, dtype: np.dtype, reduced: bool, steps: int) -> System:
    """As `system_of`, with the R of the collapsed outputs. H and d are collapsed with the data."""
    key = System, dtype, reduced, steps if parts.form.extent.steps else None
    if key not in parts.cache:
        sensors = sensors_of(parts, dtype)
        stacks = {**parts.stacks, "R": sensors.collapsed_noise(parts.form.n, dtype)}
        system = pack(parts._replace(stacks=stacks), dtype, reduced, steps)
        # Among the inputs, these are cut into blocks of steps with the others.
        system.inputs.update(scales=sensors.scales, logs=sensors.logs)
        parts.cache[key] = system._replace(output_std=sensors.std)
    return parts.cache[key]  # type: ignore[no-any-return]
