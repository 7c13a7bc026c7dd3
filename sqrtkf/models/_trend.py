"""A level that wanders, with or without a slope."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array
from ._blocks import matrix
from ._family import Part
from ._reduced import DIFFERENCE, Arma, ReducedForm, Shock
from ._transforms import fraction, free_fraction, free_variance, guessed_variance, variance


class Level(Part):
    """A random walk."""

    states = ("level",)

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.level"]

    def blocks(self, params: Array) -> dict[str, Array]:
        return {"F": np.eye(1), "G": np.eye(1), "H": np.ones((1, 1, 1)), "Q": params}

    def reduced_form(self, params: Array) -> ReducedForm:
        return ReducedForm(DIFFERENCE, [Arma([Shock(params[0])])])


class Trend(Part):
    """A level and a slope, each with its own noise. A `damped` slope dies away."""

    states = ("level", "slope")

    def __init__(self, damped: bool = False) -> None:
        super().__init__()
        self.damped = bool(damped)
        self.is_diffuse = (True, not damped)

    @property
    def parameters(self) -> list[str]:
        variances = ["sigma2.level", "sigma2.trend"]
        return [*variances, "damping.trend"] if self.damped else variances

    @property
    def settings(self) -> tuple[bool]:
        return (self.damped,)

    def blocks(self, params: Array) -> dict[str, Array]:
        damping = params[..., 2] if self.damped else 1.0
        F = matrix([[1.0, 1.0], [0.0, damping]])
        return {"F": F, "G": np.eye(2), "H": np.eye(1, 2)[None], "Q": params[..., :2]}

    def reduced_form(self, params: Array) -> ReducedForm:
        if self.damped:
            slope = Arma([Shock(params[1])], ar=np.array([1.0, -params[2]]))
            return ReducedForm(DIFFERENCE, [Arma([Shock(params[0])]), slope])
        shocks = [Shock(params[0], DIFFERENCE), Shock(params[1])]
        return ReducedForm(np.convolve(DIFFERENCE, DIFFERENCE), [Arma(shocks)])

    def constrained(self, free: Array, scale: Array) -> Array:
        # A slope's noise adds up, and so matters while it is much smaller.
        variances = variance(free[..., :2], scale * [1, 0.1])
        return np.concatenate([variances, fraction(free[..., 2:])], -1)

    def unconstrained(self, params: Array, scale: Array) -> Array:
        free = super().unconstrained(params, scale)
        free[..., 2:] = free_fraction(params[..., 2:])
        return free

    def plain_starts(self) -> list[Any]:
        damping = [1.0] if self.damped else []  # which `fraction` takes to 0.88
        rough_level = [free_variance(0.5), free_variance(0.1), *damping]
        rough_slope = [free_variance(0.1), free_variance(3), *damping]
        return [rough_level, rough_slope]

    def guesses(self, uniform: Array) -> Array:
        free = guessed_variance(uniform)
        free[:, 1] = guessed_variance(1.5 * uniform[:, 1] - 0.5)  # its unit is a tenth of the scale
        free[:, 2:] = 2.5 * uniform[:, 2:] - 0.5  # a damping from 0.27 to 0.98
        return free
