"""What `fit` gives for many series with names, dates or orders of their own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.containers import Tags
from ..._base.errors import ModelError, check_count, optional_module
from ..._base.lazy import lazy
from ..._base.numbers import Array
from ..._base.pickles import public_class
from ..._base.tables import Summarised, Table
from ..._calls.forecast import Forecast
from ..._estimates.frames import stacked_index
from ..._estimates.labels import place_of
from ...models import Family
from ..answer import message_for
from ..candidates import candidates_frame
from ..result import (
    FitResult,
    of_series,
    with_candidates,
    with_tags,
)
from ..summary import notes_on, table_of_quantiles
from .extend import extended_grouping
from .forecast import forecast_of
from .groups import Group, Grouping, Roster


@public_class
class ManyFits(Summarised):
    """Separate fits of many series. `found[name]` is one series' `FitResult`.

    Arrays have a first axis for the `series`, and are NaN for one that has no fit. `names` has
    the parameters of all, and those that a series' model lacks are NaN too.
    """

    def __init__(self, grouping: Grouping, candidates: dict[int, Array] | None) -> None:
        self._grouping = grouping
        self._roster = grouping.roster
        self._groups = grouping.groups
        self._candidates = candidates

    # The series.

    @property
    def series(self) -> tuple[Any, ...]:
        """Their names, or their numbers if they have none."""
        return self._roster.names

    def __len__(self) -> int:
        return len(self.series)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.series)

    def __getitem__(self, series: Any) -> FitResult:
        places = self._grouping.places
        place = places[series] if series in places else place_of(series, self.series)
        if np.isnan(self.loglik[place]):
            raise ModelError(f"series {self.series[place]!r} {self.message[place]}")
        fit, position = self._grouping.homes[place]
        one = of_series(fit, position, Tags(self._roster.indexes[place], self._roster.columns))
        return with_candidates(one, self._candidates[place]) if self._candidates else one

    # The fields of a `FitResult`.

    def _for_each(self, field: str, absent: Any = np.nan) -> Array:
        values = np.full(len(self), absent)
        for places, fit in self._groups:
            values[places] = getattr(fit, field)
        return values

    def _by_parameter(self, field: str, axes: int) -> Array:
        values = np.full((len(self), *[len(self.names)] * axes), np.nan)
        for places, fit in self._groups:
            own = np.array([self.names.index(name) for name in fit.names])
            values[np.ix_(places, *[own] * axes)] = getattr(fit, field)
        return values

    @lazy
    def names(self) -> tuple[str, ...]:
        lists = list(dict.fromkeys(fit.names for _, fit in self._groups))
        names = dict.fromkeys(name for own in lists for name in own)
        return tuple(names if self._candidates is None else sorted(names, key=_as_in_arima))

    @lazy
    def params(self) -> Array:
        return self._by_parameter("params", axes=1)

    @lazy
    def stderr(self) -> Array:
        return self._by_parameter("stderr", axes=1)

    @lazy
    def cov(self) -> Array:
        return self._by_parameter("cov", axes=2)

    @lazy
    def loglik(self) -> Array:
        return self._for_each("loglik")

    @lazy
    def aic(self) -> Array:
        return self._for_each("aic")

    @lazy
    def aicc(self) -> Array:
        return self._for_each("aicc")

    @lazy
    def bic(self) -> Array:
        return self._for_each("bic")

    @lazy
    def converged(self) -> Array:
        return self._for_each("converged", absent=False)

    @lazy
    def message(self) -> tuple[str, ...]:
        messages = self._for_each("message", absent=None)
        for place, fault in self._roster.faults.items():
            messages[place] = message_for(fault)
        return tuple(messages)

    @property
    def evaluations(self) -> int:
        return sum(fit.evaluations for _, fit in self._groups)

    @lazy
    def family(self) -> tuple[Family | None, ...]:
        """Each series' own, with its regressors and its choice of orders."""
        families: list[Family | None] = [None] * len(self)
        for places, fit in self._groups:
            own = fit.family
            for place in places.tolist():
                families[place] = own
        return tuple(families)

    @property
    def candidates(self) -> Any:
        """A DataFrame of the models that an `AutoARIMA` tried, by series and rank; or None."""
        if not self._candidates:
            return None
        tables = {place: candidates_frame(rows) for place, rows in sorted(self._candidates.items())}
        ranks = [table.index.rename("rank") for table in tables.values()]
        index = stacked_index([self.series[place] for place in tables], ranks)
        return optional_module("pandas").concat(tables.values()).set_axis(index)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each series: its model, parameters and verdict."""
        pandas = optional_module("pandas")
        columns = {
            "family": [family and repr(family) for family in self.family],
            **dict(zip(self.names, self.params.T, strict=True)),
            **{name: getattr(self, name) for name in ("loglik", "aicc", "converged", "message")},
        }
        return pandas.DataFrame(
            columns, pandas.Index(self.series, name="series", tupleize_cols=False)
        )

    # What only series with one model and the same dates have together.

    @lazy
    def _as_batch(self) -> FitResult:
        first, *others = self._roster.indexes
        is_one_batch = len(self._groups) == 1 and not self._roster.faults
        if not (is_one_batch and all(index is first for index in others)):
            raise ModelError(
                "the series are not one batch; take this from each one, as found[name]"
            )
        return with_tags(self._groups[0].fit, Tags(first, self._roster.columns))

    @property
    def model(self) -> Any:
        return self._as_batch.model

    @property
    def components(self) -> Any:
        return self._as_batch.components

    def smooth(self) -> Any:
        return self._as_batch.smooth()

    def plot(self, level: float = 0.95, series: Any = None, output: int = 0) -> Any:
        """Draw the fit of one series, which is the first by default."""
        return self[self.series[0] if series is None else series].plot(level, output=output)

    # Going on.

    def forecast(self, steps: int, X: Any = None) -> Forecast:
        """The steps after each series' own end. X has their regressors, shared or for each."""
        return forecast_of(self._grouping, check_count("steps", steps), X)

    def extend(self, y: Any, X: Any = None) -> ManyFits:
        """With these steps after the data, and the same parameters. y may lack some series."""
        return ManyFits(extended_grouping(self._grouping, y, X), self._candidates)

    def _table(self) -> Table:
        return table_of_quantiles(self, self.series, notes_on(self._roster.power))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "roster": tuple(self._roster),
            "groups": [tuple(group) for group in self._groups],
            "candidates": self._candidates,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        grouping = Grouping(Roster(*state["roster"]), [Group(*group) for group in state["groups"]])
        ManyFits.__init__(self, grouping, state["candidates"])

    def __repr__(self) -> str:
        return f"ManyFits(series={len(self)}, converged={self.converged.sum()})"


def _as_in_arima(name: str) -> tuple[int, int]:
    """A key that sorts the parameters of several orders."""
    kind, _, lag = name.partition("L")
    kinds = ("mean", "drift", "ar.", "ma.", "ar.S.", "ma.S.", "sigma2")
    return kinds.index(kind), int(lag or 0)
