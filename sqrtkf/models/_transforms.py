"""Maps from the free numbers of a search, which have no bounds, to valid parameters.

All are analytic, so that a complex step gives their derivatives.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array

COMPLEX_STEP = 1e-30j
"""f'(x) = Im f(x + ih) / h. Nothing is subtracted, so h can be too small to leave any error."""
MARGIN = 1e-8
"""A stationary prior needs the roots about this far from the unit circle."""
_KNEE = 0.03
"""Above this share of the scale, a standard deviation is searched for by its logarithm."""
_LEAST_GUESS = 0.01
"""As a share of the scale."""


def variance(free: Array, scale: Array) -> Array:
    """Zero is a smooth minimum of this, so the search can end there."""
    return (scale * _KNEE * np.sinh(free)) ** 2


def free_variance(share: Any) -> Any:
    """The inverse of `variance`, for a standard deviation that is this share of the scale."""
    return np.arcsinh(share / _KNEE)


def guessed_variance(uniform: Array) -> Array:
    """Free numbers for deviations up to the scale. None is zero, which a search cannot leave."""
    return free_variance(_LEAST_GUESS**uniform)  # type: ignore[no-any-return]


def scaled_variance(free: Array, factor: Array) -> Array:
    """The free numbers of deviations that are so many times as large."""
    return np.arcsinh(factor * np.sinh(free))


def fraction(free: Array) -> Array:
    """Between 0 and 1, and far enough from 1 for a stationary prior."""
    return (1 + np.tanh(free)) * (0.5 - MARGIN)


def free_fraction(share: Any) -> Any:
    """The inverse of `fraction`, but for its margin."""
    return np.arctanh(2 * share - 1)
