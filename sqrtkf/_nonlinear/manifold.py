"""⊞ and ⊟ in NumPy, for stacks (..., n) that broadcast. staged/manifold.py has the kernel's.

`rotations` lists the first component of each rotation vector. The others add and subtract.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base.numbers import Array
from .rotations import compose, right_jacobian


def plus(x: Array, delta: Array, rotations: Sequence[int]) -> Array:
    """x ⊞ δ, which for a rotation is Exp(x) Exp(δ)."""
    result: Array = np.add(x, delta, dtype=float)
    for rows in slices_of(rotations):
        result[..., rows] = compose(x[..., rows], delta[..., rows])
    return result


def minus(a: Array, b: Array, rotations: Sequence[int]) -> Array:
    """a ⊟ b, the δ for which b ⊞ δ is a."""
    result: Array = np.subtract(a, b, dtype=float)
    for rows in slices_of(rotations):
        result[..., rows] = compose(-b[..., rows], a[..., rows])
    return result


def seen_from(x: Array, mean: Array, root: Array, rotations: Sequence[int]) -> Array:
    """A factor of the errors from `mean`, as one of the errors from x, to first order at x."""
    away = minus(x, mean, rotations)
    moved = np.broadcast_to(root, away.shape + root.shape[-1:]).copy()
    for rows in slices_of(rotations):
        moved[..., rows, :] = right_jacobian(away[..., rows]) @ moved[..., rows, :]
    return moved


def slices_of(rotations: Sequence[int]) -> list[slice]:
    return [slice(first, first + 3) for first in rotations]
