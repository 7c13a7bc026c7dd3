"""Where the search for an ARMA model starts.

A start has a row of free numbers for each series: those of the polynomials, then that of σ².
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from ._polynomials import Polynomial, Polynomials, partial_autocorrelations, unexplained_share
from ._transforms import COMPLEX_STEP, free_variance

_LEAST_VARIANCE = 1e-6
"""As a share of the squared scale, for a series that differencing leaves all zero."""
_SCORING_ROUNDS = 3
"""Whittle's likelihood is only approximate, so its exact maximum is not worth having."""
_LONGEST_MOVE = 0.3
"""Of a free number in one round, since nothing checks that the round gains."""
_LARGEST_FREE = 1.3
"""Short of π/2, where sin is flat and the search could not leave the start."""


class Sample(NamedTuple):
    """The differenced series of a batch."""

    w: Array
    """(B, T), with zeros for what is missing."""
    counts: Array
    """(B,), of the values that are there, and at least 1."""
    scale: Array
    """(B, 1), as `Part.constrained` takes it."""

    @classmethod
    def of(cls, differenced: Array, scale: Array) -> Sample:
        counts = np.maximum((~np.isnan(differenced)).sum(1), 1)
        return cls(np.nan_to_num(differenced), counts, scale)


def yule_walker_start(polynomials: Polynomials, sample: Sample) -> Array:
    """Each polynomial from the sample's partial autocorrelations at its own lags.

    For an autoregression this is Yule and Walker's estimate. For a moving average it is right to
    first order, and one that shares its lags with an autoregression starts at zero.
    """
    w = sample.w
    floor = _LEAST_VARIANCE * sample.counts * sample.scale[:, 0] ** 2
    sum_of_squares = np.maximum((w * w).sum(1), floor)

    def partials(polynomial: Polynomial) -> Array:
        products = [(w[:, lag:] * w[:, :-lag]).sum(1) for lag in polynomial.lags]
        by_series = np.reshape(products, (polynomial.order, len(w))).T
        return partial_autocorrelations(by_series / sum_of_squares[:, None])

    ar = partials(polynomials.ar)
    ma = -partials(polynomials.ma)
    seasonal_ar = partials(polynomials.seasonal_ar)
    seasonal_ma = -partials(polynomials.seasonal_ma)
    if polynomials.ar.order:
        ma *= 0
    if polynomials.seasonal_ar.order:
        seasonal_ma *= 0

    unexplained = unexplained_share(np.hstack([ar, ma, seasonal_ar, seasonal_ma]))
    noise_std = np.sqrt(sum_of_squares / sample.counts * unexplained)
    noise = free_variance(noise_std[:, None] / sample.scale)
    return np.hstack([np.arctanh(ar), ma, np.arctanh(seasonal_ar), seasonal_ma, noise])


def cancelling_starts(polynomials: Polynomials, start: Array) -> list[Array]:
    """More starts for a mixed model, and none for a pure one.

    An AR root and an MA root that nearly cancel make a local maximum. They may lie at either end
    of the spectrum, or in between.
    """
    common_root = np.zeros(start.shape[1])
    for ar, ma in (
        (polynomials.ar, polynomials.ma),
        (polynomials.seasonal_ar, polynomials.seasonal_ma),
    ):
        if ar.order and ma.order:
            common_root[[ar.places.start, ma.places.start]] = 1
    if not common_root.any():
        return []
    white_noise = start.copy()
    white_noise[:, :-1] *= 0
    return [white_noise + common_root, white_noise - common_root, start + 0.5 * common_root]


def whittle_start(
    polynomials: Polynomials,
    sample: Sample,
    start: Array,
    constrained: Callable[[Array, Array], Array],
) -> Array:
    """A better start for moving averages, by Fisher's scoring on Whittle's likelihood.

    With the periodogram I and the model's spectrum σ² g, that is -Σ (log σ² g + I / (σ² g)) over
    the frequencies from 0 to π. `constrained` is the part's map from free numbers to parameters.
    """
    spectrum = _Spectrum(polynomials, sample)
    free = start.copy()
    k = free.shape[1] - 1

    def stepped_params() -> Array:
        """(B, k, k + 1), with a complex step in each coefficient's free number."""
        return constrained(free[:, None] + COMPLEX_STEP * np.eye(k, k + 1), sample.scale[:, None])

    for _ in range(_SCORING_ROUNDS):
        params = stepped_params()
        ratios, by_coefficients = spectrum.compared(params[:, 0].real)
        sigma2 = ratios.mean(1, keepdims=True)
        # J = ∂ log g / ∂ free, by the chain rule. The identity damps the move.
        J = params[..., :k].imag / COMPLEX_STEP.imag @ by_coefficients.swapaxes(1, 2)
        information = J @ J.swapaxes(1, 2) + np.eye(k)
        score = J @ (ratios / sigma2 - 1)
        move = np.linalg.solve(information, score)[..., 0].clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        free[:, :k] = (free[:, :k] + move).clip(-_LARGEST_FREE, _LARGEST_FREE)

    ratios, _ = spectrum.compared(stepped_params()[:, 0].real)
    free[:, k:] = free_variance(np.sqrt(ratios.mean(1)) / sample.scale)
    return free


class _Spectrum:
    """The periodogram I of a sample, and g = |θ Θ|² / |φ Φ|², at the Fourier frequencies ω > 0."""

    def __init__(self, polynomials: Polynomials, sample: Sample) -> None:
        self._polynomials = [polynomial for polynomial in polynomials if polynomial.order]
        steps = sample.w.shape[1]
        # Without a taper, leakage would fill the troughs. This one halves the power.
        taper = np.sin(np.pi * (np.arange(steps) + 0.5) / steps)
        transform = np.fft.rfft(sample.w * taper)[:, 1:, None]
        self._periodogram = abs(transform) ** 2 * (2 / sample.counts[:, None, None])
        bins = np.arange(1, transform.shape[1] + 1)
        lags = [lag for polynomial in polynomials for lag in polynomial.lags]
        self._waves = np.exp(np.outer(bins, lags) * (2j * np.pi / steps))
        """exp(i ω lag), for each frequency and coefficient."""

    def compared(self, params: Array) -> tuple[Array, Array]:
        """I / g (B, frequencies, 1), and ∂ log g / ∂ coefficients (B, frequencies, k)."""
        ratios = self._periodogram
        derivatives = np.empty((len(ratios), *self._waves.shape))
        for polynomial in self._polynomials:
            waves = self._waves[:, polynomial.places]
            response = 1 + polynomial.sign * waves @ params[:, polynomial.places, None]
            ratios = ratios / abs(response) ** (2 * polynomial.sign)
            derivatives[..., polynomial.places] = 2 * (waves / response).real
        return ratios, derivatives
