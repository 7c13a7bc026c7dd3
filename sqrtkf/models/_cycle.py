"""A cycle whose period is to be found."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array
from ._blocks import matrix
from ._family import Part
from ._reduced import ONE, Arma, ReducedForm, rotating_pair
from ._transforms import fraction, free_fraction, free_variance, guessed_variance, variance

_SLOW_FREQUENCIES = (0.05, 0.12, 0.3)
"""As shares of π. The changes in y hide slow cycles, so these are tried whatever they show."""


class Cycle(Part):
    """A damped rotation with noise. Its period is 2π / frequency."""

    states = ("cycle", "cycle*")
    is_diffuse = False

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.cycle", "frequency.cycle", "damping.cycle"]

    @property
    def guessed_starts(self) -> int:
        return 24

    def blocks(self, params: Array) -> dict[str, Array]:
        frequency = params[..., 1]
        damping = params[..., 2]
        c = damping * np.cos(frequency)
        s = damping * np.sin(frequency)
        Q = params[..., :1].repeat(2, -1)
        return {"F": matrix([[c, s], [-s, c]]), "G": np.eye(2), "H": np.eye(1, 2)[None], "Q": Q}

    def reduced_form(self, params: Array) -> ReducedForm:
        c, s = self.blocks(params)["F"][0]
        ar, shocks = rotating_pair(c, s, params[0])
        return ReducedForm(ONE, [Arma(shocks, ar)])

    def constrained(self, free: Array, scale: Array) -> Array:
        sigma2 = variance(free[..., :1], scale)
        frequency_and_damping = fraction(free[..., 1:]) * [np.pi, 1]
        return np.concatenate([sigma2, frequency_and_damping], -1)

    def unconstrained(self, params: Array, scale: Array) -> Array:
        free = super().unconstrained(params, scale)
        free[..., 1:] = free_fraction(params[..., 1:] / [np.pi, 1])
        return free

    def plain_starts(self) -> list[Any]:
        return [_start_at(frequency) for frequency in _SLOW_FREQUENCIES]

    def starts(self, y: Array, scale: Array) -> list[Any]:
        """The strongest frequency of the changes in y comes first."""
        return [_start_at(_strongest_frequency(y[..., 0]).clip(0.02, 0.98)), *self.plain_starts()]

    def guesses(self, uniform: Array) -> Array:
        noise = guessed_variance(uniform[:, 0])
        frequency = 0.01 + 0.98 * uniform[:, 1] ** 2
        damping = 0.5 + 2.5 * uniform[:, 0]
        return np.stack([noise, free_fraction(frequency), damping], -1)


def _start_at(frequency: Any) -> Array:
    noise = free_variance(0.4)
    damping = 1.2  # which `fraction` takes to 0.92
    return np.stack(np.broadcast_arrays(noise, free_fraction(frequency), damping), -1)


def _strongest_frequency(y: Array) -> Array:
    """The peak of the periodogram of each series' changes, as a share of π."""
    changes = np.diff(y)
    changes = np.nan_to_num(changes - np.nanmean(changes, 1, keepdims=True))
    padded_length = 4 * y.shape[1]  # for a finer grid of frequencies
    peak = abs(np.fft.rfft(changes, padded_length)).argmax(1)
    return peak / (padded_length // 2)
