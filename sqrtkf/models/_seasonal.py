"""Seasons."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from ._family import Part, check_states
from ._reduced import Arma, ReducedForm, Shock, rotating_pair, summed
from ._transforms import free_variance, variance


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
            self.states, self._blocks = _dummies(period)
        else:
            self.states, self._blocks = _harmonics(period, harmonics)

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.seasonal"]

    @property
    def settings(self) -> tuple[float, int | None]:
        return self.period, self.harmonics

    @property
    def periods(self) -> list[float]:
        return [self.period]

    def blocks(self, params: Array) -> dict[str, Array]:
        noise_count = self._blocks["G"].shape[1]
        return {**self._blocks, "Q": params.repeat(noise_count, -1)}

    def reduced_form(self, params: Array) -> ReducedForm:
        if self.harmonics is None:
            return ReducedForm(np.ones(int(self.period)), [Arma([Shock(params[0])])])
        F = self._blocks["F"]
        forms = []
        for k in range(0, len(F) - 1, 2):
            differences, shocks = rotating_pair(F[k, k], F[k, k + 1], params[0])
            forms.append(ReducedForm(differences, [Arma(shocks)]))
        if len(F) % 2:  # the last harmonic only changes its sign
            forms.append(ReducedForm(np.ones(2), [Arma([Shock(params[0])])]))
        return summed(forms)

    def constrained(self, free: Array, scale: Array) -> Array:
        return variance(free, scale / (self.harmonics or 1))

    def plain_starts(self) -> list[Any]:
        return [[free_variance(share)] for share in (0.1, 0.3)]


def _dummies(period: float) -> tuple[list[str], dict[str, Array]]:
    """The states and blocks of γ[t+1] = -(γ[t] + ... + γ[t-period+2]) + noise."""
    n = int(period) - 1
    check_states(n, f"Seasonal({period})")
    F = np.eye(n, k=-1)
    F[0] = -1
    states = ["seasonal"] + [f"seasonal.L{k}" for k in range(1, n)]
    return states, {"F": F, "G": np.eye(n, 1), "H": np.eye(1, n)[None]}


def _harmonics(period: float, count: int) -> tuple[list[str], dict[str, Array]]:
    """The states and blocks of pairs that turn by 2πk / period. y sees the first of each pair."""
    if 2 * check_count("harmonics", count, 1) > period:
        raise ModelError(f"a period of {period} has {int(period / 2)} harmonics; got {count}")
    n = 2 * count
    if n == period:
        n -= 1  # the last harmonic only changes its sign, and needs no second state
    check_states(n, f"Seasonal({period}) with {count} harmonics")

    F = np.zeros((2 * count, 2 * count))
    states = []
    for k in range(1, count + 1):
        angle = 2 * math.pi * k / period
        c, s = math.cos(angle), math.sin(angle)
        pair = slice(2 * k - 2, 2 * k)
        F[pair, pair] = [[c, s], [-s, c]]
        states += [f"harmonic.{k}", f"harmonic.{k}*"]
    H = np.zeros((1, 1, n))
    H[..., ::2] = 1
    return states[:n], {"F": F[:n, :n], "G": np.eye(n), "H": H}
