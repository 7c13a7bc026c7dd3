"""The reduced form of a family with one output: the differences Δ(B) y, as a sum of ARMA processes.

Δ removes all that the diffuse states add to y. So the likelihood of the differences is the diffuse
likelihood of y, but for a constant. A polynomial is its coefficients from B⁰ up.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array

ONE = np.ones(1)
DIFFERENCE = np.array([1.0, -1.0])


class Shock(NamedTuple):
    """θ(B) e[t], for white noise e of this variance."""

    variance: Any
    ma: Array = ONE


class Arma(NamedTuple):
    """φ(B) w[t] = a sum of independent shocks. φ is stationary, and begins with 1."""

    shocks: list[Shock]
    ar: Array = ONE


class ReducedForm(NamedTuple):
    differences: Array
    """Δ, which does not depend on the parameters."""
    processes: list[Arma]
    mean: Any = 0.0
    """Of the differences."""

    @property
    def ar(self) -> Array:
        """Of the whole sum."""
        return reduce(np.convolve, [process.ar for process in self.processes], ONE)

    @property
    def order(self) -> int:
        """The higher degree of the two polynomials of the whole sum, as one ARMA process."""
        excess = [
            len(shock.ma) - len(process.ar)
            for process in self.processes
            for shock in process.shocks
        ]
        return sum(len(process.ar) - 1 for process in self.processes) + max(0, *excess)


def summed(forms: Sequence[ReducedForm]) -> ReducedForm:
    """Each process also undergoes the differences of all the other forms."""
    processes = []
    mean = 0.0
    for k, form in enumerate(forms):
        others = _all_differences([*forms[:k], *forms[k + 1 :]])
        mean = mean + form.mean * others.sum()
        for shocks, ar in form.processes:
            differenced = [Shock(variance, np.convolve(ma, others)) for variance, ma in shocks]
            processes.append(Arma(differenced, ar))
    return ReducedForm(_all_differences(forms), processes, mean)


def _all_differences(forms: Sequence[ReducedForm]) -> Array:
    return reduce(np.convolve, [form.differences for form in forms], ONE)


def rotating_pair(c: Any, s: Any, variance: Any) -> tuple[Array, list[Shock]]:
    """det(I - F B) for F = [[c, s], [-s, c]], and the shocks that it leaves of the first state."""
    determinant = np.array([1.0, -2 * c, c * c + s * s])
    return determinant, [Shock(variance, np.array([1.0, -c])), Shock(variance, np.array([s]))]
