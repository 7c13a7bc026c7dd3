"""The polynomials of an ARMA model in the lag operator B, and their partial autocorrelations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from ._transforms import MARGIN

_LARGEST_PARTIAL = 0.99
"""Estimates serve as starts, and a search could hardly leave one that is nearer to 1."""

_DIRECT_UNIT = 0.5
"""Of a free number that stands for a coefficient, so that a step of 1 seldom goes too far."""
_SHRINKAGE = 1 - 1e-6
"""Of inverse roots that are to give partial autocorrelations. Those of a fit may be all but 1."""


class Polynomial(NamedTuple):
    """1 + sign · (c[0] B^lags[0] + c[1] B^lags[1] + ...), without the values of c."""

    places: slice
    """Of c among the part's parameters."""
    lags: tuple[int, ...]
    is_autoregressive: bool
    is_direct: bool
    """Whether the free numbers are the coefficients, as they must be if any is absent or fixed."""

    @property
    def order(self) -> int:
        return len(self.lags)

    @property
    def sign(self) -> int:
        return -1 if self.is_autoregressive else 1

    def constrained(self, free: Array) -> Array:
        """The c that these free numbers stand for.

        This is Monahan's parametrisation, by partial autocorrelations between -1 and 1, so all
        roots lie outside the unit circle. The best moving average often lies at their very edge,
        which sin reaches and tanh does not. Direct coefficients may have any roots.
        """
        if self.is_direct:
            return free * (-self.sign * _DIRECT_UNIT)
        partials = np.tanh(free) if self.is_autoregressive else np.sin(free)
        return -self.sign * autoregression(partials * (1 - MARGIN))

    def free(self, partials: Array) -> Array:
        """The free numbers of these partial autocorrelations, as if no lag were absent."""
        if self.is_direct:
            return autoregression(partials) / _DIRECT_UNIT
        return np.arctanh(partials) if self.is_autoregressive else np.arcsin(partials)

    def unconstrained(self, c: Array) -> Array:
        """The inverse of `constrained`. It is not finite for c that are out of its reach."""
        if self.is_direct:
            return c / (-self.sign * _DIRECT_UNIT)
        shrunk = c * _SHRINKAGE ** np.arange(1, self.order + 1)
        return self.free(partials_of(-self.sign * shrunk))

    def written_out(self, c: Array) -> Array:
        """The whole polynomial, from B⁰ up."""
        whole = np.zeros((*c.shape[:-1], max(self.lags, default=0) + 1), c.dtype)
        whole[..., 0] = 1
        whole[..., self.lags] = self.sign * c
        return whole

    def has_roots_beyond(self, c: Array, radius: float) -> Array:
        """By Schur and Cohn's test, on the polynomial in B to the power of the lags' divisor."""
        stride = math.gcd(*self.lags) or 1
        stretched = self.written_out(c * radius ** np.array(self.lags))
        return np.asarray((abs(partials_of(-stretched[..., stride::stride])) < 1).all(-1))


class Polynomials(NamedTuple):
    """Of φ(B) Φ(B^s) w[t] = θ(B) Θ(B^s) e[t], in the order of the parameters."""

    ar: Polynomial
    ma: Polynomial
    seasonal_ar: Polynomial
    seasonal_ma: Polynomial


def product(plain: Polynomial, seasonal: Polynomial, params: Array, degree: int) -> Array:
    """The coefficients of the two polynomials' product, from B⁰ to B^degree."""
    first_factor = plain.written_out(params[..., plain.places])
    length = first_factor.shape[-1]
    whole = np.zeros((*params.shape[:-1], degree + 1), params.dtype)
    whole[..., :length] = first_factor
    c = seasonal.sign * params[..., seasonal.places]
    for k, lag in enumerate(seasonal.lags):
        whole[..., lag : lag + length] += first_factor * c[..., k : k + 1]
    return whole


def autoregression(partials: Array) -> Array:
    """The coefficients that have these partial autocorrelations, by Durbin and Levinson."""
    coefficients = partials.copy()
    for k in range(1, partials.shape[-1]):
        # φ[k, j] = φ[k-1, j] - φ[k, k] φ[k-1, k-j]
        coefficients[..., :k] -= partials[..., k : k + 1] * coefficients[..., k - 1 :: -1]
    return coefficients


def partials_of(coefficients: Array) -> Array:
    """The inverse of `autoregression`."""
    partials = coefficients.copy()
    for k in range(partials.shape[-1] - 1, 0, -1):
        last = partials[..., k : k + 1]
        partials[..., :k] = (partials[..., :k] + last * partials[..., k - 1 :: -1]) / (1 - last**2)
    return partials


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
