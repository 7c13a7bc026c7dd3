"""The smoothed means and factors of all steps.

E z z' is the outer product of the mean, plus those of the factor's columns. So each of these
vectors is one row of a scatter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array
from ..._estimates.factored import with_weights_folded_in
from ..._run.backward import smoothed
from ..._run.runner import Runner
from .scatter import Block, blocks, triangle_of

_ROUNDINGS = 8
"""Rounding alone moves an entry of a steady factor by this many ε of its variable's size."""


class Moments(NamedTuple):
    """Stacks (series, steps, ...). The factors are lower triangular."""

    mean: Array
    root: Array
    weights: Array | None

    def leading(self, count: int) -> Moments:
        """Of the first variables, which have entries in as many columns and no more."""
        weights = None if self.weights is None else self.weights[..., :count]
        return Moments(self.mean[..., :count], self.root[..., :count, :count], weights)

    def part(self, block: Block) -> Moments:
        weights = None if self.weights is None else self.weights[block]
        return Moments(self.mean[block], self.root[block], weights)

    def factor_rows(self) -> Array:
        """The columns of each factor, as rows."""
        return with_weights_folded_in(self.root, self.weights).swapaxes(-1, -2)


def smoothed_with_loglik(runner: Runner) -> tuple[Moments, float]:
    """The log-likelihood of all series comes from the smoother's own forward pass."""
    names = ["smoothed_mean", "smoothed_root"]
    if runner.plan.rotator.weighted:
        names.append("smoothed_weights")
    final, found = smoothed(runner, names)
    moments = Moments(found["smoothed_mean"], found["smoothed_root"], found.get("smoothed_weights"))
    return moments, final["loglik"].sum()


def pooled_factor(moments: Moments, is_counted: Array) -> Array:
    """A few rows with the scatter of all the factors, for the steps that are counted."""
    series, steps, size = moments.mean.shape
    if series > 1 and all(map(_is_shared, (is_counted, moments.root, moments.weights))):
        first = slice(1), slice(None)
        return pooled_factor(moments.part(first), is_counted[first]) * series**0.5

    triangle = np.zeros((0, size), moments.root.dtype)
    for block in blocks(series, steps, step_entries=size**2):
        factors = counted(moments.part(block).factor_rows(), is_counted[block])
        if len(factors) > 1 and _is_steady(factors):
            factors = factors[0] * len(factors) ** 0.5
        triangle = triangle_of(triangle, factors.reshape(-1, size))
    return triangle


def counted(stack: Array, is_counted: Array) -> Array:
    """The items of a stack that are counted, along one axis."""
    return stack.reshape(-1, *stack.shape[2:]) if is_counted.all() else stack[is_counted]


def _is_shared(stack: Array | None) -> bool:
    """Whether all series have the same, as they do with one model and the same gaps."""
    return stack is None or bool((stack[1:] == stack[0]).all())


def _is_steady(factors: Array) -> bool:
    """Whether all are the first, to within the error that rotating them would make."""
    first = factors[0]
    rounding = _ROUNDINGS * np.finfo(first.dtype).eps * abs(first).sum(0)
    if (abs(factors[-1] - first) > rounding).any():  # most that are not show it here, at no cost
        return False
    return bool((abs(factors - first) <= rounding).all())
