"""Notices when the factor of a constant model has stopped changing."""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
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

_INTERVAL = 16
"""The steps between comparisons, each of which takes a pass over the factor."""
_EARLY_STEPS = 128
"""Most factors settle within this many steps, so these are watched more closely."""
_EARLY_INTERVAL = 4
"""The steps between comparisons in that time."""

_ENTRY_ROUNDINGS = 4
"""Rounding alone may move an entry by this many ε of its row's size."""
_WEIGHT_ROUNDINGS = 8
"""The same for a weight, which is a square and so moves twice as far."""

_MATCHED_ACROSS_INTERVAL = 1
"""After this many matches in a row, the very next step is compared."""
_SETTLED = 2
"""After this many, the factor is reused until y has a gap."""


class Steadiness:
    """The factor must match itself across an interval, and then across one step.

    The first test defeats slow creep, the second a cycle whose period divides the interval.
    """

    def __init__(self, run: Run) -> None:
        # Series in lanes would settle at different steps, and row D is rotated with each new y.
        is_possible = target().lanes == 1 and not run.variant.builder.uses(D)
        self._allowed: Condition = run.has(Feature.STEADY) if is_possible else False
        # The smoother's variables are tied to the scale of the factor's columns.
        self._may_rescale = run.variant.link.weighted and run.variant.role is not Role.SMOOTH
        """A column counts as unchanged if its weight makes up for a change in its scale."""
        self._matches = Cell(0)
        self._old_root = Matrix.new(run.n, run.n, cold=True)
        self._old_weights = run.rotate.weights(run.n, cold=True)
        with when(self._allowed), rolled():
            self._old_root.fill(math.nan)  # which matches nothing
            self._old_weights.fill(1.0)

    def holds(self, has_gap: Condition) -> Condition:
        """Whether this step may reuse the factors of the last. A gap starts the count again."""
        if self._allowed is False:
            return False
        self._matches.value = select(has_gap, 0, self._matches.value)
        return self._matches.value == _SETTLED

    def observe(self, step: Step, has_gap: Condition, state: State) -> None:
        """If a comparison is due, compare the state's factor with the old one, and keep it."""
        if self._allowed is False:
            return
        is_due = (step.index < _EARLY_STEPS) & (step.index % _EARLY_INTERVAL == 0)
        is_due |= step.index % _INTERVAL == 0
        is_due |= self._matches.value == _MATCHED_ACROSS_INTERVAL
        with when(self._allowed & is_due & negate(has_gap)), rolled():
            self._matches.value = select(self._is_unchanged(state), self._matches.value + 1, 0)
            self._old_root.assign(state.root)
            self._old_weights.assign(state.weights)

    def _is_unchanged(self, state: State) -> Condition:
        L, old = state.root, self._old_root
        eps = target().eps
        sizes = row_sizes(L, state.weights)
        same = Cell(True)
        for j in span(0, L.columns):
            unit = rough_root(self._old_weights, j)
            rescale = 1.0
            if self._may_rescale:
                rescale = self._rescaling(state, j)
            elif state.weights is not UNIT:
                same.value &= self._keeps_weight(state, j)
            level = _ENTRY_ROUNDINGS * eps
            for i in span(j, L.rows):
                same.value &= (L[i, j] * rescale - old[i, j]).abs1() * unit <= level * sizes[i]
            # A small conditional variance can still be shrinking below its row's rounding level.
            # So a pivot must keep half its own digits too, unless it is negligible.
            pivot = old[j, j].real
            keeps_digits = (L[j, j].real * rescale - pivot).abs1() <= eps**0.5 * pivot
            same.value &= keeps_digits | (pivot * unit <= eps * sizes[j])
        return same.value

    def _rescaling(self, state: State, j: Size) -> Number:
        """√(w / old w), which brings column j to its old scale, without a square root.

        This is one Newton step from the ratio of the pivots, and exact if the column is unchanged.
        """
        L, old = state.root, self._old_root
        guess = select(L[j, j].real > 0.0, old[j, j].real / L[j, j].real, 1.0)
        return 0.5 * (guess + state.weights[j] / (guess * self._old_weights[j]))

    def _keeps_weight(self, state: State, j: Size) -> Condition:
        change = (state.weights[j] - self._old_weights[j]).abs1()
        return change <= _WEIGHT_ROUNDINGS * target().eps * state.weights[j]
