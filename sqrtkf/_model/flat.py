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
    product = left @ right
    level = np.finfo(right.dtype).eps ** power
    return np.where(abs(product) > level * (abs(left) @ abs(right)), product, 0)


def seen_by(H: Array, flat: Array) -> Array:
    """H @ flat, with exact zeros where it is no more than the rounding that a run gathers."""
    return without_cancellation(H, flat, _DOUBT_POWER)


def without_residue(unseen: Array, F: Array, H: Array) -> Array:
    """Directions that y never sees, with exact zeros for the entries that are only rounding.

    The terms of such a direction cancel in y, and an entry whose term is far below the others in
    every output is what that cancellation left. All three are stacks (series, steps, ...).
    """
    # Entry (i, k) is how strongly state i shows in output k, at once or by way of F.
    F_transposed = largest_over_steps(F).swapaxes(2, 3)
    H_transposed = largest_over_steps(H).swapaxes(2, 3)
    influence = passed_on(H_transposed, F_transposed)

    level = np.finfo(unseen.dtype).eps ** CANCELLATION_POWER
    cleaned = unseen.copy()
    for j in np.flatnonzero(rounded(unseen).any((0, 1, 2))).tolist():
        terms = influence * abs(rounded(unseen)[..., j, None])  # (series, steps, states, outputs)
        is_slight = terms <= level * terms.sum(2, keepdims=True)
        is_residue = is_slight.all(3) & terms.any(3)
        cleaned[..., j] = unseen[..., j] * ~is_residue
    return cleaned


def with_infinite_part(finite: Array, left: Array, right: Array) -> Array:
    """finite + ∞ · left · right'."""
    # Only the product's zeros and signs matter, and unit rows keep it in range.
    left, _ = unit_rows(left)
    right, _ = unit_rows(right)
    product = without_cancellation(left, adjoint(right))
    return np.where(product != 0, np.copysign(np.inf, product.real), finite)
