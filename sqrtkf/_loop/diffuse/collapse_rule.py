"""When to collapse the augmented state. The values of y play no part.

Too early, and an ill-determined δ spoils every later step. Too late, and the steps cost more than
they need, while Φ drifts and gathers rounding.
"""

from __future__ import annotations

from collections.abc import Callable

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    negate,
    select,
    span,
    target,
    when,
)

from .augmented import AugmentedState
from .balancing import scaled_size
from .conditioning import is_out_of_range
from .flat import column_size
from .gls import WELL_DETERMINED_POWER
from .layout import Header

_MOST_DRIFT = 1e3
"""Once Φ has grown or shrunk by this factor, its rounding begins to matter."""
_STEPS_PER_UNKNOWN = 2.0
"""How long the seen directions wait for the others, which may never be seen."""
_SPARE_STEPS = 8.0
"""They wait this much longer, however few the unknowns."""
_CHECK_SPACING = 1.125
"""Each check solves for δ, so the age must grow by this factor from one to the next."""
_LEAST_PROGRESS = 4.0
"""The factor by which twice the rows must raise the least squared pivot. Repeats would give 2."""


def should_collapse(
    state: AugmentedState,
    next_directions: Matrix,
    is_forced: Condition,
    is_allowed: Condition,
    noise_dominates: Callable[[], Condition],
) -> Condition:
    """Ask once at the end of each step, since this also counts the state's age.

    `noise_dominates` tells whether δ adds less to the state's variances than the noise does.
    """
    # Without rows a collapse loses nothing, and it reconditions Φ.
    collapses = Cell(is_forced | state.has_no_rows)
    has_drifted = Cell(False)
    with when(state.has_rows):
        has_drifted.value = _has_drifted(state, next_directions)
    for j in span(0, next_directions.columns):
        collapses.value |= is_out_of_range(column_size(next_directions, j))

    age = select(state.has_no_rows, 0.0, state[Header.AGE] + 1.0)
    state[Header.AGE] = age
    unknowns = state.active_count
    is_overdue = has_drifted.value | (age >= unknowns * _STEPS_PER_UNKNOWN + _SPARE_STEPS)
    has_enough_rows = state[Header.ROWS] >= unknowns
    is_check_due = (age >= state[Header.NEXT_CHECK_AGE]) & (is_overdue | has_enough_rows)

    with when(negate(collapses.value) & is_allowed & is_check_due):
        estimate = state.estimate()
        state[Header.NEXT_CHECK_AGE] = age * _CHECK_SPACING
        has_full_rank = estimate.nullity == 0.0
        is_well_determined = estimate.min_squared_pivot > target().eps ** WELL_DETERMINED_POWER
        collapses.value = is_well_determined & (has_full_rank | is_overdue)
        with when(has_full_rank & negate(is_well_determined)):
            waiting_harms = _stagnates(state, estimate.min_squared_pivot) & has_drifted.value
            collapses.value = waiting_harms | noise_dominates()
    return collapses.value


def _has_drifted(state: AugmentedState, next_directions: Matrix) -> Condition:
    """Whether the next Φ has a column that is far from its size at the first row."""
    has_drifted = Cell(False)
    for j in span(0, next_directions.columns):
        next_size = column_size(next_directions, j)
        size = column_size(state.directions, j)
        next_scaled = scaled_size(next_directions, j, state.scales)
        scaled = scaled_size(state.directions, j, state.scales)

        # The first size is restated so that the ratio to it is the growth in F's units.
        first = state.first_sizes[j]
        restated = first * (next_size / size) * (scaled / next_scaled)
        first = select((next_scaled > 0.0) & (scaled > 0.0), restated, first)
        first = select(state[Header.AGE] > 0.0, first, next_size)
        state.first_sizes[j] = first

        has_grown = next_size > first * _MOST_DRIFT
        has_shrunk = next_size * _MOST_DRIFT < first
        has_drifted.value |= has_grown | has_shrunk
    return has_drifted.value


def _stagnates(state: AugmentedState, min_squared_pivot: Number) -> Condition:
    """Whether twice the rows have hardly helped, so that waiting gains nothing."""
    has_doubled = state[Header.ROWS] >= state[Header.EARLIER_ROWS] * 2.0
    earlier = state[Header.EARLIER_SQUARED_PIVOT]
    with when(has_doubled):
        state[Header.EARLIER_ROWS] = state[Header.ROWS]
        state[Header.EARLIER_SQUARED_PIVOT] = min_squared_pivot
    return has_doubled & (min_squared_pivot < earlier * _LEAST_PROGRESS)
