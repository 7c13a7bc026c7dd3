"""Arithmetic on directions of infinite variance, where only exact zeros keep a state finite."""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array, adjoint
from .._loop.diffuse.flat import CANCELLATION_POWER
from .covariances import unit_rows


def without_cancellation(left: Array, right: Array) -> Array:
    """left @ right, with exact zeros where the terms cancel."""
    product, level = left @ right, np.finfo(right.dtype).eps ** CANCELLATION_POWER
    return np.where(abs(product) > level * (abs(left) @ abs(right)), product, 0)


def seen_by(H: Array, flat: Array) -> Array:
    """H @ flat, with exact zeros where it is rounding.

    An entry of a direction may be no more than the rounding of the others in its state.
    """
    sizes = abs(flat).max(-2, keepdims=True)
    states = (abs(flat) / np.where(sizes > 0, sizes, 1)).max(-1, keepdims=True)
    level = np.finfo(flat.dtype).eps ** CANCELLATION_POWER * sizes
    product = H @ flat
    return np.where(abs(product) > level * (abs(H) @ (states * (flat != 0))), product, 0)


def with_infinite_part(finite: Array, left: Array, right: Array) -> Array:
    """finite + ∞ · left · right'."""
    product = without_cancellation(unit_rows(left)[0], adjoint(unit_rows(right)[0]))
    return np.where(product != 0, np.copysign(np.inf, product.real), finite)
