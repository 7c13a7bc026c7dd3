"""The polynomials of an ARMA model in the lag operator B, and their partial autocorrelations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from ._transforms import MARGIN

_LARGEST_PARTIAL = 0.99
"""Estimates serve as starts, and a search could hardly leave one that is nearer to 1."""


class Polynomial(NamedTuple):
    """1 + sign · (c[0] B^spacing + c[1] B^(2 spacing) + ...), without the values of c."""

    places: slice
    """Of c among the part's parameters."""
    spacing: int
    is_autoregressive: bool

    @property
    def order(self) -> int:
        return self.places.stop - self.places.start  # type: ignore[no-any-return]

    @property
    def lags(self) -> list[int]:
        return [k * self.spacing for k in range(1, self.order + 1)]

    @property
    def sign(self) -> int:
        return -1 if self.is_autoregressive else 1

    def constrained(self, free: Array) -> Array:
        """The c that these free numbers stand for. All roots lie outside the unit circle.

        This is Monahan's parametrisation, by partial autocorrelations between -1 and 1. The best
        moving average often lies at their very edge, which sin reaches and tanh does not.
        """
        partials = np.tanh(free) if self.is_autoregressive else np.sin(free)
        return -self.sign * autoregression(partials * (1 - MARGIN))

    def free(self, partials: Array) -> Array:
        """The free numbers of these partial autocorrelations."""
        return np.arctanh(partials) if self.is_autoregressive else np.arcsin(partials)


class Polynomials(NamedTuple):
    """Of φ(B) Φ(B^s) w[t] = θ(B) Θ(B^s) e[t], in the order of the parameters."""

    ar: Polynomial
    ma: Polynomial
    seasonal_ar: Polynomial
    seasonal_ma: Polynomial


def product(plain: Array, seasonal: Array, period: int, degree: int) -> Array:
    """The coefficients of (1 + Σ plain B^k)(1 + Σ seasonal B^(k period)), from B⁰ to B^degree."""
    length = plain.shape[-1] + 1
    whole = np.zeros((*plain.shape[:-1], degree + 1), plain.dtype)
    whole[..., 0] = 1
    whole[..., 1:length] = plain
    first_factor = whole[..., :length].copy()
    for k in range(seasonal.shape[-1]):
        lag = (k + 1) * period
        whole[..., lag : lag + length] += first_factor * seasonal[..., k : k + 1]
    return whole


def autoregression(partials: Array) -> Array:
    """The coefficients that have these partial autocorrelations, by Durbin and Levinson."""
    coefficients = partials.copy()
    for k in range(1, partials.shape[-1]):
        # φ[k, j] = φ[k-1, j] - φ[k, k] φ[k-1, k-j]
        coefficients[..., :k] -= partials[..., k : k + 1] * coefficients[..., k - 1 :: -1]
    return coefficients


def partial_autocorrelations(correlations: Array) -> Array:
    """From each series' autocorrelations ρ[1], ρ[2], ..., by Durbin and Levinson."""
    partials = np.zeros_like(correlations)
    for k in range(correlations.shape[-1]):
        # φ[k, k] = (ρ[k] - Σ φ[k-1, j] ρ[k-j]) / Π (1 - φ[j, j]²)
        predicted = (autoregression(partials[:, :k]) * correlations[:, :k][:, ::-1]).sum(1)
        partial = (correlations[:, k] - predicted) / unexplained_share(partials)
        partials[:, k] = partial.clip(-_LARGEST_PARTIAL, _LARGEST_PARTIAL)
    return partials


def unexplained_share(partials: Array) -> Array:
    """The variance of an autoregression's noise, over that of the process."""
    return np.prod(1 - partials**2, 1)
