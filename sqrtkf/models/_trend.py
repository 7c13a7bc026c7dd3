"""A level that wanders, with or without a slope."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array
from ._part import Part, fraction, free_variance, matrix, variance


class Level(Part):
    """A random walk."""

    states = ("level",)

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.level"]

    def blocks(self, params: Array) -> dict[str, Array]:
        return {"F": np.eye(1), "G": np.eye(1), "H": np.ones((1, 1, 1)), "Q": params}


class Trend(Part):
    """A level and a slope, each with its own noise. A `damped` slope dies away."""

    states = ("level", "slope")

    def __init__(self, damped: bool = False) -> None:
        super().__init__()
        self.damped = bool(damped)
        self.is_diffuse = True, not damped

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.level", "sigma2.trend"] + ["damping.trend"] * self.damped

    def blocks(self, params: Array) -> dict[str, Array]:
        F = matrix([[1.0, 1.0], [0.0, params[..., 2] if self.damped else 1.0]])
        return {"F": F, "G": np.eye(2), "H": np.eye(1, 2)[None], "Q": params[..., :2]}

    def constrained(self, free: Array, scale: Array) -> Array:
        # A slope's noise adds up, and so matters while it is much smaller.
        variances = variance(free[..., :2], scale * [1, 0.1])
        return np.concatenate([variances, fraction(free[..., 2:])], -1)

    def starts(self, y: Array, scale: Array) -> list[Any]:
        shares = (0.5, 0.1), (0.1, 3)
        return [[*map(free_variance, pair)] + [1.0] * self.damped for pair in shares]
