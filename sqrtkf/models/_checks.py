"""What is wrong with the data that a family is fitted to, or may be."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np

from .._base.errors import InputWarning, warn
from .._base.numbers import Array
from .._estimates.regularity import irregularity
from ._family import Family, diffuse_mask, periods_of, state_names
from ._regression import Regression

_LARGEST = 1e150
"""Beyond this its variance would overflow."""


def warn_of_uneven_dates(family: Family, index: Any) -> None:
    if _has_memory(family) and (fault := irregularity(index, periods_of(family))):
        warn(fault, InputWarning)


def _has_memory(family: Family) -> bool:
    """Whether the order of the rows matters, as it does not for a plain regression."""
    return any(
        part.varying if isinstance(part, Regression) else part.states for part in family.parts
    )


def warn_of_collinear_regressors(family: Family, is_undetermined: Array, each: bool) -> None:
    """One that is still zero is not collinear with anything."""
    is_regressor = np.concatenate([
        np.nan_to_num(part.X).any(0) if isinstance(part, Regression) else [False] * len(part.states)
        for part in family.parts
    ]).astype(bool)  # fmt: skip
    is_collinear = (is_undetermined & is_regressor[diffuse_mask(family)]).any(1)
    for series in np.flatnonzero(is_collinear)[:1]:
        names = ", ".join(compress(_diffuse_states(family), is_undetermined[series]))
        warn(
            f"{f'series {series}' if each else 'y'} cannot tell apart, or never sees, the states "
            f"{names}: they are collinear, so only some sums of them are estimated",
            InputWarning,
        )


def _diffuse_states(family: Family) -> list[str]:
    return list(compress(state_names(family), diffuse_mask(family)))


def refusals_of(family: Family, y: Array, shared: bool) -> Array:
    """For each problem, what is wrong with its data."""
    needs, flat = len(family.names), len(_diffuse_states(family))
    axes = (0, 1) if shared else (1,)
    counts = (~np.isnan(y)).sum((*axes, 2)).reshape(-1) - flat * (len(y) if shared else 1)
    varies = np.fmax.reduce(y, axes) > np.fmin.reduce(y, axes)
    reasons = np.full(len(counts), "", object)
    reasons[~varies.all(-1).reshape(-1)] = "y is constant, so the likelihood has no maximum"
    reasons[counts <= needs] = f"y is too short for {flat} diffuse states and {needs} parameters"
    is_huge = (abs(y) > _LARGEST).any((*axes, 2)).reshape(-1)
    reasons[is_huge] = f"y exceeds {_LARGEST:g}; rescale it, and mark a missing value by NaN"
    reasons[np.isinf(y).any((*axes, 2)).reshape(-1)] = "y is infinite; mark a missing value by NaN"
    return reasons
