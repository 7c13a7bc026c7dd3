"""The search, with fixed parameters and constants taken out before it and put back after it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._base.numbers import Array
from ...models import Family
from ...models._family import parameter_count
from ..request import free_places, with_fixed
from .constants import centred
from .held import holding, sets_the_scale
from .search import Settings, Solutions, search


def solve(
    y: Array, family: Family, settings: Settings, fixed: Mapping[int, float], start: Array | None
) -> Solutions:
    """For y (B, T, p). `start` has a row for each problem, with NaN for what is not given."""
    centres = None
    with np.errstate(all="ignore"):
        shifted = centred(family, y, settings.shared, fixed)
    if shifted is not None:
        family, y, centres = shifted
        start = None if start is None else start - centres

    if fixed:
        solutions = _search_the_rest(y, family, settings, fixed, start)
    else:
        solutions = search(y, family, settings, start)
    return solutions if centres is None else solutions._replace(params=solutions.params + centres)


def _search_the_rest(
    y: Array, family: Family, settings: Settings, fixed: Mapping[int, float], start: Array | None
) -> Solutions:
    free = free_places(fixed, parameter_count(family))
    settings = settings._replace(may_rescale=not sets_the_scale(family, fixed, y.shape[2]))
    found = search(y, holding(family, fixed), settings, None if start is None else start[:, free])
    params, cov, stderr = with_fixed(found.params, found.cov, found.stderr, fixed)
    return found._replace(params=params, stderr=stderr, cov=cov)
