"""What is wrong with the data that a family is fitted to, or may be."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._estimates.regularity import irregularity
from ...models import Family, Noise, Regression
from ...models._family import Part, diffuse_mask, parameter_count, periods_of, state_names

_LARGEST = 1e150
"""Beyond this the variance of y would overflow."""


def check_family(family: Family, y: Array, index: Any) -> None:
    """Refuse what suits no series of y (B, T, p), whose steps have this `index`."""
    if not parameter_count(family):
        raise ModelError("the family has no noise, and so no parameters; add Noise()")
    for part in family.parts:
        part.check_data(y, index)


def fault_in_dates(family: Family, index: Any) -> str | None:
    if not any(map(_has_memory, family.parts)):
        return None
    return irregularity(index, periods_of(family))


def _has_memory(part: Part) -> bool:
    """Whether the order of the rows matters, as it does not for a plain regression."""
    return part.varying if isinstance(part, Regression) else not isinstance(part, Noise)


def refusals_of(family: Family, y: Array, shared: bool) -> Array:
    """For each problem, why its data cannot be fitted, or "". A later reason hides an earlier."""
    count = parameter_count(family)
    diffuse_count = np.count_nonzero(diffuse_mask(family))
    # Each series spends a value on each diffuse state.
    spare_values = (~np.isnan(y)).sum((1, 2)) - diffuse_count
    if shared:  # one that is too short adds nothing, but takes nothing from the others
        spare_values = np.maximum(spare_values, 0).sum(keepdims=True)
        y = y.reshape(1, -1, y.shape[2])
    highest = np.fmax.reduce(y, 1)
    lowest = np.fmin.reduce(y, 1)
    size = np.fmax.reduce(np.fmax(highest, -lowest), 1)
    # Where every parameter is fixed, there is no maximum to seek.
    is_constant = ~(highest > lowest).all(1) & (count > 0)
    is_short = (spare_values <= count) & (count > 0)
    is_huge = size > _LARGEST
    is_empty = np.isnan(size)

    reasons = np.full(len(y), "", object)
    if not (is_constant | is_short | is_empty | is_huge).any():
        return reasons
    for problem in np.flatnonzero(is_constant).tolist():
        reasons[problem] = _describe_constant(highest[problem], lowest[problem])
    reasons[is_short] = f"y is too short for {diffuse_count} diffuse states and {count} parameters"
    reasons[is_empty] = "y is too short: it has no values"
    reasons[is_huge] = f"y exceeds {_LARGEST:g}; rescale it, and mark a missing value by NaN"
    reasons[size == np.inf] = "y is infinite; mark a missing value by NaN"
    return reasons


def _describe_constant(highest: Array, lowest: Array) -> str:
    """From the range of each output."""
    output = (highest > lowest).argmin()
    subject = "y" if len(highest) == 1 else f"output {output} of y"
    if np.isnan(highest[output]):
        return f"{subject} has no values"
    return f"{subject} is constant, so the likelihood has no maximum"


def collinearities(family: Family, is_undetermined: Array) -> dict[int, str]:
    """What to say of the problems with collinear regressors, after the name of their data.

    `is_undetermined` has an entry for each problem and diffuse state.
    """
    if not is_undetermined.any():
        return {}
    is_regressor = np.concatenate([_nonzero_regressors(part) for part in family.parts])
    is_collinear = (is_undetermined & is_regressor[diffuse_mask(family)]).any(1)
    states = _diffuse_states(family)
    return {
        problem: "cannot tell apart, or never sees, the states "
        f"{', '.join(compress(states, is_undetermined[problem]))}: "
        "they are collinear, so only some sums of them are estimated"
        for problem in np.flatnonzero(is_collinear).tolist()
    }


def _nonzero_regressors(part: Part) -> Array:
    """A mask of its states. A regressor that is still zero is not collinear with anything."""
    if isinstance(part, Regression):
        return np.asarray(np.nan_to_num(part.X).any(0))
    return np.zeros(len(part.states), bool)


def _diffuse_states(family: Family) -> list[str]:
    return list(compress(state_names(family), diffuse_mask(family)))
