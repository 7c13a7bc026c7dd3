"""From free numbers to parameters and their covariance. Each problem has a row, and a scale."""

from __future__ import annotations

import numpy as np

from ..._base.numbers import Array, identity
from ...models import Family
from ...models._family import by_part
from ...models._transforms import COMPLEX_STEP
from .finish import Minima

_AT_BOUND = 1e-5
"""A parameter that could reach its bound at less than this cost in log-likelihood is there."""
_LEAST_SHARE_OF_FLAT = 0.01
"""A flat direction moves the free numbers whose entries exceed this share of its largest."""


def stepped_params(family: Family, free: Array, scale: Array) -> Array:
    """(..., problems, k, k), whose row j has had a complex step in free number j."""
    stepped = free[..., None, :] + COMPLEX_STEP * identity(free.shape[-1])
    params = [part.constrained(own, scale[:, None]) for part, own in by_part(family, stepped)]
    return np.concatenate(params, -1)


def params_of(family: Family, free: Array, scale: Array) -> Array:
    return np.concatenate([part.constrained(own, scale) for part, own in by_part(family, free)], -1)


def estimates(family: Family, minima: Minima, scale: Array) -> tuple[Array, Array]:
    """The parameters, and their covariance by the delta method.

    That is NaN for a parameter at a bound, and infinite for one that a flat direction moves.
    """
    reach = np.sqrt(_AT_BOUND * (minima.cov_root**2).sum(2)) * 10
    stepped = stepped_params(family, minima.x + np.multiply.outer([0, 1, -1], reach), scale)
    jacobian, above, below = stepped.imag.swapaxes(2, 3) / COMPLEX_STEP.imag
    root = jacobian @ minima.cov_root
    cov = root @ root.swapaxes(1, 2)

    # A parameter turns back at its bound, so its derivative changes sign close by.
    is_unknown = at_bound = above.diagonal(0, 1, 2) * below.diagonal(0, 1, 2) < 0
    is_undetermined = np.zeros_like(at_bound)
    if minima.flat.any():
        flat = abs(minima.flat)
        is_moved = flat > _LEAST_SHARE_OF_FLAT * flat.max(1, keepdims=True)
        is_undetermined = (abs(jacobian) @ is_moved).any(2) & ~at_bound
        is_unknown = at_bound | is_undetermined
    cov[is_unknown[:, :, None] | is_unknown[:, None]] = np.nan
    rows, params = np.nonzero(is_undetermined)
    cov[rows, params, params] = np.inf
    return stepped[0, :, 0].real, cov
