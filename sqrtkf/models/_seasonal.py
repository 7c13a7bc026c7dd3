"""Seasons."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from ._family import check_states
from ._part import Part, free_variance, variance


class Seasonal(Part):
    """Dummies that sum to noise over a `period`, or that many `harmonics` of any real period.

    A period that is no whole number takes all its harmonics by default.
    """

    def __init__(self, period: float, harmonics: int | None = None) -> None:
        super().__init__()
        if not (isinstance(period, Real) and 2 <= float(period) < math.inf):
            raise ModelError(f"period must be a number, at least 2; got {period!r}")
        if harmonics is None and period != int(period):
            harmonics = int(period / 2)
        self.period: float = period
        self.harmonics: int | None = harmonics
        self._blocks: dict[str, Array]
        if harmonics is None:
            n = int(period) - 1
            check_states(n, f"Seasonal({period})")
            self.states = ["seasonal"] + [f"seasonal.L{k}" for k in range(1, n)]
            F = np.eye(n, k=-1) - np.eye(n, 1)
            self._blocks = {"F": F, "G": np.eye(n, 1), "H": np.eye(1, n)[None]}
            return
        if 2 * check_count("harmonics", harmonics, 1) > period:
            raise ModelError(
                f"a period of {period} has {int(period / 2)} harmonics; got {harmonics}"
            )
        # The last harmonic of an even period only changes its sign, and needs no second state.
        n = 2 * harmonics - (2 * harmonics == period)
        check_states(n, f"Seasonal({period}) with {harmonics} harmonics")
        F = np.zeros((2 * harmonics,) * 2)
        for k in range(harmonics):
            c, s = (turn(2 * math.pi * (k + 1) / period) for turn in (math.cos, math.sin))
            F[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[c, s], [-s, c]]
        self.states = [f"harmonic.{k // 2 + 1}{'*' * (k % 2)}" for k in range(n)]
        self._blocks = {"F": F[:n, :n], "G": np.eye(n), "H": 1.0 - np.arange(n)[None, None] % 2}

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.seasonal"]

    @property
    def periods(self) -> list[float]:
        return [self.period]

    def blocks(self, params: Array) -> dict[str, Array]:
        return {**self._blocks, "Q": params.repeat(self._blocks["G"].shape[1], -1)}

    def constrained(self, free: Array, scale: Array) -> Array:
        return variance(free, scale / (self.harmonics or 1))

    def starts(self, y: Array, scale: Array) -> list[Any]:
        return [[free_variance(share)] for share in (0.1, 0.3)]
