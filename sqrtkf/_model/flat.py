"""Arithmetic on directions of infinite variance, where only exact zeros keep a state finite."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.numbers import Array, adjoint
from .._loop.diffuse.flat import CANCELLATION_POWER
from .covariances import unit_rows
from .units import largest_over_steps, passed_on

_DOUBT_POWER = 2 / 3
"""Below ε to this power, the filter too doubts that a direction has been seen."""


def without_cancellation(left: Array, right: Array, power: float = CANCELLATION_POWER) -> Array:
    """left @ right, with exact zeros where the terms cancel to ε to this `power`."""
    product, level = left @ right, np.finfo(right.dtype).eps ** power
    return np.where(abs(product) > level * (abs(left) @ abs(right)), product, 0)


def seen_by(H: Array, flat: Array) -> Array:
    """H @ flat, with exact zeros where it is rounding, which a run's directions have gathered."""
    return without_cancellation(H, flat, _DOUBT_POWER)


def without_residue(unseen: Array, F: Array, H: Array) -> Array:
    """For stacks, and directions whose terms cancel in y. An entry far below those is rounding."""
    F, H = (largest_over_steps(stack).swapaxes(2, 3) for stack in (F, H))
    shown, level = passed_on(H, F), np.finfo(unseen.dtype).eps ** CANCELLATION_POWER
    cleaned = unseen.copy()
    for j in np.flatnonzero(rounded(unseen).any((0, 1, 2))).tolist():
        terms = shown * abs(rounded(unseen)[..., j, None])
        is_slight = terms <= level * terms.sum(2, keepdims=True)
        is_residue = is_slight.all(3) & terms.any(3)
        cleaned[..., j] = unseen[..., j] * ~is_residue
    return cleaned


def with_infinite_part(finite: Array, left: Array, right: Array) -> Array:
    """finite + ∞ · left · right'."""
    product = without_cancellation(unit_rows(left)[0], adjoint(unit_rows(right)[0]))
    return np.where(product != 0, np.copysign(np.inf, product.real), finite)
