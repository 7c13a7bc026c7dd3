"""Some steps of one series, seen as a batch of pieces, and whether two states have met."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sqrtkf_kernels.double_double import DoubleDouble, eps_of, rounded, with_low_part

from ..._base.numbers import Array
from ..._base.triangularize import lower_factor
from ..._run.segment import Arrays

_ROUNDING = 32
"""In units of ε: how far two runs of one recursion may stay apart for ever."""


class EstimateNames(NamedTuple):
    """Of the arrays in a state."""

    mean: str
    root: str
    weights: str


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """Offsets count in the order of the pass, and so from the end if it goes `backward`."""

    inputs: Arrays
    outputs: Arrays
    state: Arrays
    steps: int
    estimate: EstimateNames
    backward: bool = False

    def first_step(self, offset: int, length: int) -> int:
        """Of a piece, in the order of time."""
        return self.steps - offset - length if self.backward else offset

    def cut(
        self, arrays: Arrays, offset: int, length: int, count: int = 1, apart: int = 0
    ) -> Arrays:
        """Views with a series for each of `count` pieces, which begin `apart` steps apart."""
        first = self.first_step(offset, length)

        def view(stream: Array) -> Array:
            if stream.shape[1] != self.steps:
                return stream
            between_pieces = stream.strides[1] * (-apart if self.backward else apart)
            shape = (count, length, *stream.shape[2:])
            return as_strided(stream[:, first:], shape, (between_pieces, *stream.strides[1:]))

        return {name: view(stream) for name, stream in arrays.items()}

    def agree(self, states: Arrays, others: Arrays) -> Any:
        """For each pair of states, whether they differ by no more than either's own rounding."""
        with np.errstate(all="ignore"):
            return _agree(self._estimate_in(states), self._estimate_in(others))

    def _estimate_in(self, state: Arrays) -> _Estimate:
        mean, root, weights = (with_low_part(state, name)[:, 0] for name in self.estimate)
        if isinstance(weights, DoubleDouble):
            return _Estimate(mean, lower_factor(root, weights), weights)  # type: ignore[arg-type]
        return _Estimate(mean, root * np.sqrt(weights)[:, None], weights)


class _Estimate(NamedTuple):
    """Of each of some series, perhaps in double-double."""

    mean: Any
    factor: Any
    """With the weights multiplied in."""
    weights: Any


def _agree(one: _Estimate, other: _Estimate) -> Any:
    level = _ROUNDING * eps_of(one.weights)
    gap = _Estimate(*(abs(rounded(a - b)) for a, b in zip(one, other, strict=True)))
    size = _Estimate(*(abs(rounded(part)) for part in one))
    deviations = size.factor.sum(-1)

    # The rounding of the largest mean, in units of its deviation, reaches all the others.
    ratios = size.mean / deviations
    largest_mean = np.where(np.isfinite(ratios), ratios, 0).max(-1, keepdims=True) + 1
    same = gap.mean <= level * np.maximum(deviations * largest_mean, size.mean)
    same &= (gap.factor <= level * deviations[..., None]).all(-1)

    # A small conditional variance has digits of its own; the smoother needs equal weights.
    pivots = size.factor.diagonal(0, 1, 2)
    other_pivots = abs(rounded(other.factor).diagonal(0, 1, 2))
    is_significant = np.maximum(pivots, other_pivots) > level * deviations
    same &= ~is_significant | (gap.weights <= level**0.5 * size.weights)
    same &= ~is_significant | (gap.factor.diagonal(0, 1, 2) <= level**0.5 * pivots)
    return same.all(-1)
