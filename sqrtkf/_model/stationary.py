"""The long-run distribution of a stable model."""

from __future__ import annotations

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, all_finite
from .._base.triangularize import lower_factor
from .covariances import side_by_side

_EPS = float(np.finfo("f8").eps)


def stationary_factor(F: Array, noise: Array) -> Array:
    """The factor of P = F P F' + noise · noise', by doubling the number of terms of its series."""
    radius = abs(np.linalg.eigvals(F)).max(initial=0.0)
    root, power = lower_factor(noise), F
    if radius < 1 - 4 * _EPS:
        for _ in range(64):
            with np.errstate(all="ignore"):
                more, power = power @ root, power @ power
            if not all_finite(more):
                break
            root = lower_factor(side_by_side(root, more))
            if (abs(more).max(-1) <= _EPS * abs(root).max(-1)).all():
                return root
    raise ModelError(
        f'P0="stationary" needs a stable F, and F has an eigenvalue of size {radius:.6g}; '
        "mark the states that wander as diffuse"
    )
