"""Where the search for an ARMA model starts.

A start has a row of free numbers for each series: those of the polynomials, then that of σ².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from ._polynomials import Polynomial, Polynomials, partial_autocorrelations, unexplained_share
from ._transforms import free_variance

_LEAST_VARIANCE = 1e-6
"""As a share of the squared scale, for a series that differencing leaves all zero."""
_LARGEST_GUESS = 0.95
"""Of a partial autocorrelation."""
_SHARE_THAT_CANCEL = 0.6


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


def root_guesses(polynomials: Polynomials, uniform: Array) -> Array:
    """`Part.guesses`. Most of those for a mixed model have roots that nearly cancel.

    Such roots make a narrow peak or trough in the spectrum, and a local maximum wherever the
    periodogram has one.
    """
    partials = _LARGEST_GUESS * (2 * uniform - 1)
    kind = uniform[:, -1]  # σ² needs no guess
    cancels = kind < _SHARE_THAT_CANCEL
    for ar, ma in (
        (polynomials.ar, polynomials.ma),
        (polynomials.seasonal_ar, polynomials.seasonal_ma),
    ):
        if not (ar.order and ma.order):
            continue
        angle = np.pi * uniform[cancels, ar.places.start]
        outer = 1 - 0.03 * 0.1 ** uniform[cancels, ma.places.start]
        inner = 1 - 0.3 * 0.15 ** uniform[cancels, ma.places.stop - 1]
        is_peak = kind[cancels] < _SHARE_THAT_CANCEL / 2
        count = min(ar.order, ma.order, 2)
        for polynomial, is_outer in ((ar, is_peak), (ma, ~is_peak)):
            own = partials[:, polynomial.places]
            own[cancels] *= 0.5
            own[cancels, :count] = _partials_of_roots(
                np.where(is_outer, outer, inner), angle, count
            )

    free = np.zeros_like(uniform)
    for polynomial in polynomials:
        free[:, polynomial.places] = polynomial.free(partials[:, polynomial.places])
    free[:, -1] = free_variance(0.7)
    return free


def _partials_of_roots(radius: Array, angle: Array, count: int) -> Array:
    """Of a polynomial with a complex pair of inverse roots, or with the nearest real one."""
    if count == 1:
        return (radius * np.sign(np.cos(angle)))[:, None]
    return np.stack([2 * radius * np.cos(angle) / (1 + radius**2), -(radius**2)], -1)
