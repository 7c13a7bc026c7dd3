"""Rough sizes of the states, by which a decision can be made independent of their units."""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array

_LEAST_GAIN = 100.0
"""A longer path counts only if it is this much stronger, or every loop of F would add to a size."""


def largest_over_steps(stack: Array) -> Array:
    """Each entry's size, for a stack (series, steps, ...)."""
    return abs(stack) if stack.shape[1] == 1 else abs(stack).max(1, keepdims=True)


def passed_on(sizes: Array, links: Array) -> Array:
    """Columns of `sizes`, carried along `links` such as abs(F) to the states that they reach.

    It works on sizes alone, so nothing cancels, and a size stays unless a path gives far more. The
    Schur form in `stationary.py` takes its units from the powers of F itself, signs and all.
    """
    for _ in range(links.shape[-1] - 1):
        further = links @ sizes
        gains = further > _LEAST_GAIN * sizes
        if not np.count_nonzero(gains):
            break
        sizes = np.where(gains, further, sizes)
    return sizes


def reciprocal(sizes: Array) -> Array:
    """1 / sizes, with zero for zero."""
    return 1 / np.where(sizes > 0, sizes, np.inf)


def powers_of_two(sizes: Array) -> Array:
    """A power of two near each size, by which scaling is exact. Zero stays zero."""
    return np.where(sizes > 0, np.ldexp(1.0, np.frexp(sizes)[1]), 0.0)
