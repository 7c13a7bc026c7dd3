"""What is wrong with the data that a family is fitted to, or may be."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np

from ..._base.errors import InputWarning, ModelError, warn
from ..._base.numbers import Array
from ..._estimates.regularity import irregularity
from ...models import Family, Regression
from ...models._family import Part, diffuse_mask, parameter_count, periods_of, state_names

_LARGEST = 1e150
"""Beyond this the variance of y would overflow."""


def check_family(family: Family, y: Array, index: Any) -> None:
    """Refuse what suits no series of y (B, T, p), and warn of uneven dates in its `index`."""
    if not parameter_count(family):
        raise ModelError("the family has no noise, and so no parameters; add Noise()")
    for part in family.parts:
        part.check_data(y, index)
    if any(map(_has_memory, family.parts)):
        fault = irregularity(index, periods_of(family))
        if fault:
            warn(fault, InputWarning)


def _has_memory(part: Part) -> bool:
    """Whether the order of the rows matters, as it does not for a plain regression."""
    return part.varying if isinstance(part, Regression) else bool(part.states)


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
    is_constant = ~(highest > lowest).all(1)
    is_short = spare_values <= count
    is_huge = size > _LARGEST

    reasons = np.full(len(y), "", object)
    if not (is_constant | is_short | is_huge).any():
        return reasons
    for problem in np.flatnonzero(is_constant).tolist():
        reasons[problem] = _describe_constant(highest[problem], lowest[problem])
    reasons[is_short] = f"y is too short for {diffuse_count} diffuse states and {count} parameters"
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


def warn_of_collinear_regressors(family: Family, is_undetermined: Array, each: bool) -> None:
    """`is_undetermined` has an entry for each problem and diffuse state."""
    if not is_undetermined.any():
        return
    is_regressor = np.concatenate([_nonzero_regressors(part) for part in family.parts])
    is_collinear = (is_undetermined & is_regressor[diffuse_mask(family)]).any(1)
    if not is_collinear.any():
        return
    first = is_collinear.argmax()
    subject = f"series {first}" if each else "y"
    names = ", ".join(compress(_diffuse_states(family), is_undetermined[first]))
    warn(
        f"{subject} cannot tell apart, or never sees, the states "
        f"{names}: they are collinear, so only some sums of them are estimated",
        InputWarning,
    )


def _nonzero_regressors(part: Part) -> Array:
    """A mask of its states. A regressor that is still zero is not collinear with anything."""
    if isinstance(part, Regression):
        return np.asarray(np.nan_to_num(part.X).any(0))
    return np.zeros(len(part.states), bool)


def _diffuse_states(family: Family) -> list[str]:
    return list(compress(state_names(family), diffuse_mask(family)))
