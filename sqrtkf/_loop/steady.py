"""Notices when the factor of a constant model has stopped changing."""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    negate,
    rolled,
    select,
    span,
    target,
    when,
)
from sqrtkf_kernels.weights import UNIT

from ..arrays import D
from .context import Run, Step
from .state import State
from .triangles import rough_root, row_sizes
from .variant import Feature, Role

_EARLY_STEPS, _EARLY_INTERVAL, _INTERVAL = 128, 4, 16


class Steadiness:
    """The factor must match itself across an interval, and then across one step.

    The first test defeats slow creep, the second a cycle whose period divides the interval.
    """

    def __init__(self, run: Run) -> None:
        possible = target().lanes == 1 and not run.variant.builder.uses(D)
        self._allowed = possible and run.has(Feature.STEADY)
        # The smoother's variables are tied to the scale of the factor's columns.
        self._may_rescale = run.variant.link.weighted and run.variant.role is not Role.SMOOTH
        self._matches = Cell(0)
        self._root = Matrix.new(run.n, run.n, cold=True)
        self._weights = run.rotate.weights(run.n, cold=True)
        with when(self._allowed), rolled():
            self._root.fill(math.nan)
            self._weights.fill(1.0)

    def holds(self, has_gap: Condition) -> Condition:
        if self._allowed is False:
            return False
        self._matches.value = select(has_gap, 0, self._matches.value)
        return self._matches.value == 2

    def observe(self, step: Step, has_gap: Condition, state: State) -> None:
        if self._allowed is False:
            return
        early = (step.index < _EARLY_STEPS) & (step.index % _EARLY_INTERVAL == 0)
        due = early | (step.index % _INTERVAL == 0) | (self._matches.value == 1)
        with when(self._allowed & due & negate(has_gap)), rolled():
            self._matches.value = select(self._unchanged(state), self._matches.value + 1, 0)
            self._root.assign(state.root)
            self._weights.assign(state.weights)

    def _unchanged(self, state: State) -> Condition:
        L, old, eps = state.root, self._root, target().eps
        sizes, same = row_sizes(L, state.weights), Cell(True)
        for j in span(0, L.columns):
            rescale, unit = 1.0, rough_root(self._weights, j)
            if self._may_rescale:
                # One Newton step towards √(w / old w), exact when the column is unchanged.
                guess = select(L[j, j].real > 0.0, old[j, j].real / L[j, j].real, 1.0)
                rescale = 0.5 * (guess + state.weights[j] / (guess * self._weights[j]))
            elif state.weights is not UNIT:
                same.value &= (
                    state.weights[j] - self._weights[j]
                ).abs1() <= 8 * eps * state.weights[j]
            for i in span(j, L.rows):
                same.value &= (L[i, j] * rescale - old[i, j]).abs1() * unit <= 4 * eps * sizes[i]
            # A small conditional variance can still be shrinking below its row's rounding level.
            pivot = old[j, j].real
            still = (L[j, j].real * rescale - pivot).abs1() <= eps**0.5 * pivot
            same.value &= still | (pivot * unit <= eps * sizes[j])
        return same.value
