"""From free numbers to parameters and their covariance. Each problem has a row, and a scale."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array, identity
from ...models import Family
from ...models._family import by_part, capped_mask
from ...models._transforms import COMPLEX_STEP
from .finish import Minima

_AT_BOUND = 1e-5
"""A parameter that could reach its bound at less than this cost in log-likelihood is there."""
_LEAST_SHARE_OF_FLAT = 0.01
"""A flat direction moves the free numbers whose entries exceed this share of its largest."""
_NEAR_CAP = 2.5
"""A free number whose tanh is over 0.98."""
_LEAST_STD_AT_CAP = 10.0
"""Of such a number. The likelihood has levelled off, so its curvature is only that of tanh."""


class Estimates(NamedTuple):
    """The errors are NaN for a parameter at a bound, and infinite for an undetermined one."""

    params: Array
    cov: Array
    stderr: Array
    """Apart from `cov`, whose entries may leave the range of floating point."""


def stepped_params(family: Family, free: Array, scale: Array) -> Array:
    """(..., problems, k, k), whose row j has had a complex step in free number j."""
    stepped = free[..., None, :] + COMPLEX_STEP * identity(free.shape[-1])
    params = [part.constrained(own, scale[:, None]) for part, own in by_part(family, stepped)]
    return np.concatenate(params, -1)


def params_of(family: Family, free: Array, scale: Array) -> Array:
    return np.concatenate([part.constrained(own, scale) for part, own in by_part(family, free)], -1)


def estimates(family: Family, minima: Minima, scale: Array, factors: Array | None) -> Estimates:
    """By the delta method, for parameters that are multiplied by any `factors`."""
    stds = np.sqrt((minima.cov_root**2).sum(2))
    reach = math.sqrt(_AT_BOUND) * 10 * stds
    stepped = stepped_params(family, minima.x + np.multiply.outer([0, 1, -1], reach), scale)
    if factors is not None:
        stepped *= factors[:, None]
    jacobian, above, below = stepped.imag.swapaxes(2, 3) / COMPLEX_STEP.imag
    # A parameter turns back at its bound, so its derivative changes sign close by.
    at_bound = np.sign(above.diagonal(0, 1, 2)) * below.diagonal(0, 1, 2) < 0

    is_undetermined = np.zeros_like(at_bound)
    if minima.flat.any() or stds.max() > _LEAST_STD_AT_CAP:
        is_flat = _moved_by_flat(minima.flat)
        is_at_cap = _has_levelled_off(family, minima.x, is_flat | (stds > _LEAST_STD_AT_CAP))
        jacobian = jacobian * ~is_at_cap[:, None]
        at_bound |= is_at_cap & ~jacobian.any(2)
        is_undetermined = (jacobian * is_flat[:, None]).any(2) & ~at_bound

    root = jacobian @ minima.cov_root
    root[at_bound] = np.nan
    return Estimates(stepped[0, :, 0].real, *_errors(root, is_undetermined))


def _errors(root: Array, is_undetermined: Array) -> tuple[Array, Array]:
    """`cov` and `stderr`, from a factor of the former."""
    root[is_undetermined] = np.nan
    cov = root @ root.swapaxes(1, 2)
    stderr = np.hypot.reduce(root, 2, initial=0.0)
    rows, params = is_undetermined.nonzero()
    cov[rows, params, params] = stderr[rows, params] = np.inf
    return cov, stderr


def _has_levelled_off(family: Family, free: Array, is_level: Array) -> Array:
    """A mask of the roots that stand near their cap, where the likelihood no longer changes."""
    return np.asarray(is_level & (abs(free) > _NEAR_CAP) & capped_mask(family))


def _moved_by_flat(flat: Array) -> Array:
    """A mask of the free numbers."""
    sizes = abs(flat)
    return np.asarray((sizes > _LEAST_SHARE_OF_FLAT * sizes.max(1, keepdims=True)).any(2))
