"""The forecasts of many groups, as one estimate."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._base.numbers import Array, identity
from ..._calls.forecast import Forecast
from ..._estimates.factored import FactoredCovariance
from ..._estimates.gaussian import Gaussian, estimate
from ..._estimates.labels import Labels
from ..result import output_count
from .groups import Grouping, regressors_key


def forecast_of(grouping: Grouping, steps: int, X: Any) -> Forecast:
    roster = grouping.roster
    tables = grouping.regressors(X)
    p = output_count(grouping.groups[0].fit) if grouping.groups else 1
    gathered = _Gathered(len(roster.names), steps, p)
    series = list(zip(roster.names, roster.indexes, roster.lengths, strict=True))
    faults: dict[int, str] = {}
    for group in grouping.split(lambda k: regressors_key(tables[k], roster.indexes[k])):
        places = group.places.tolist()
        first = places[0]
        try:
            own, dates = group.rows_ahead(steps, tables[first], roster.indexes[first])
            gathered.fill(group.places, group.fit.forecast(steps, own).observations)
        except ModelError as error:
            faults |= dict.fromkeys(places, str(error))
            continue
        if dates is not None:  # X may know of dates that no calendar tells
            for place in places:
                series[place] = roster.names[place], dates, 0
    grouping.report(faults, "it has no forecast, since ")

    labels = Labels(None, range(steps), roster.columns, tuple(series))
    observations = gathered.gaussian(labels, roster.columns and tuple(roster.columns))
    return Forecast(None, observations, roster.power)  # type: ignore[arg-type]


class _Gathered:
    """Estimates (series, steps, outputs). A series that is never filled in stays unknown."""

    def __init__(self, count: int, steps: int, p: int) -> None:
        self._mean = np.full((count, steps, p), np.nan)
        self._root = np.zeros((count, steps, p, p))
        self._is_unknown = np.ones((count, steps, p), bool)

    def fill(self, places: Array, observations: Gaussian) -> None:
        std = observations.std
        factor = std[..., None] if std.shape[-1] == 1 else observations.factor
        self._mean[places] = observations.mean
        self._root[places] = np.nan_to_num(factor, posinf=0)
        self._is_unknown[places] = np.isinf(std)

    def gaussian(self, labels: Labels, names: Any) -> Gaussian:
        is_unknown = self._is_unknown
        flat = is_unknown[..., None] * identity(is_unknown.shape[-1]) if is_unknown.any() else None
        return estimate(self._mean, FactoredCovariance(self._root, flat=flat), labels, names)
