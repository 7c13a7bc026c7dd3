"""Tests of the standardised innovations, which a right model leaves white and Gaussian."""

from __future__ import annotations

from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, check_count, optional_module
from .._base.numbers import Array
from .._base.tables import MOST_ROWS, Summarised, Table
from .._estimates.labels import Labels
from .._estimates.plots import chosen_components, new_panels

_LEAST_FREEDOM = 3
_TITLES = {
    "ljung_box": "Ljung-Box",
    "jarque_bera": "Jarque-Bera",
    "heteroskedasticity": "variance ratio",
    "nis": "NIS",
}


class Outcome(NamedTuple):
    """One of each for every output, after the series of a batch."""

    statistics: Array
    pvalues: Array


class Diagnostics(Summarised):
    """What `out.diagnostics()` gives. Print it for a table.

    The tests leave out missing values and the diffuse phase. They are NaN for too few values.
    """

    def __init__(
        self,
        residuals: Array,
        starts: Array,
        lags: int | None,
        labels: Labels,
        names: Any,
        model_df: int = 0,
    ) -> None:
        """`residuals` (..., T, p) count from the step in `starts` (...), and not where NaN."""
        steps = np.arange(residuals.shape[-2])[:, None]
        self._starts, starts = starts, np.asarray(starts)[..., None, None]
        self._residuals = np.where(steps >= starts, residuals, np.nan)
        self._labels, self._names = labels, names
        lengths = len(steps) - starts
        shortest = int(lengths.min(initial=len(steps)))
        self.model_df = model_df
        """The fitted coefficients, which Ljung-Box takes from its degrees of freedom."""
        usual = max(1, min(10, shortest // 5))
        if model_df:
            usual = max(usual, min(model_df + _LEAST_FREEDOM, shortest - 1))
        self.lags = usual if lags is None else check_count("lags", lags, 1)
        if lags is not None and self.lags >= max(len(steps), 2):
            raise ModelError(f"lags must be below the {len(steps)} steps of y; got {lags}")
        self._special = optional_module("scipy.special", "fit")
        self._seen = ~np.isnan(self._residuals)
        self._counts = self._seen.sum(-2)
        # A complex innovation is two real ones, of half the variance each.
        self._parts = 2 if np.iscomplexobj(residuals) else 1
        values = np.where(self._seen, self._residuals, 0).astype(np.result_type(residuals, float))
        squares, third = abs(values) ** 2, np.round(lengths / 3)
        with np.errstate(all="ignore"):
            centred = (values - (values.sum(-2) / self._counts)[..., None, :]) * self._seen
            self.ljung_box = self._ljung_box(centred)
            """Of serial correlation, up to `lags`."""
            self.jarque_bera = self._jarque_bera(centred)
            """Of skewness and kurtosis."""
            thirds = steps >= len(steps) - third, steps < starts + third
            self.heteroskedasticity = self._variance_ratio(squares, *thirds)
            """The sum of squares of the last third over that of the first; two-sided."""
            self.nis = self._nis(squares.sum(-2))
            """The sum of squares, whose mean is the number of values; two-sided."""

    def _ljung_box(self, centred: Array) -> Outcome:
        lags, seen, counts = range(1, self.lags + 1), self._seen, self._counts
        products = [(centred[..., k:, :] * centred[..., :-k, :].conj()).sum(-2) for k in lags]
        pairs = np.array([(seen[..., k:, :] & seen[..., :-k, :]).sum(-2) for k in lags])
        self._correlations = np.array(products) / (abs(centred) ** 2).sum(-2)
        terms = np.where(pairs > 0, abs(self._correlations) ** 2 / pairs, 0)
        freedom = self._parts * (pairs > 0).sum(0)
        value = np.where(freedom > 0, self._parts * counts * (counts + 2) * terms.sum(0), np.nan)
        freedom = freedom - self._parts * self.model_df
        return Outcome(value, self._special.chdtrc(np.where(freedom > 0, freedom, np.nan), value))

    def _jarque_bera(self, centred: Array) -> Outcome:
        values = np.concatenate([centred.real, centred.imag][: self._parts], -2)
        count = self._parts * self._counts
        second, third, fourth = ((values**power).sum(-2) / count for power in (2, 3, 4))
        value = count / 6 * (third**2 / second**3 + (fourth / second**2 - 3) ** 2 / 4)
        return Outcome(value, self._special.chdtrc(2, value))

    def _variance_ratio(self, squares: Array, late: Array, early: Array) -> Outcome:
        top, bottom = ((self._seen & part).sum(-2) for part in (late, early))
        value = (squares * late).sum(-2) / (squares * early).sum(-2)
        value = np.where(np.minimum(top, bottom) >= 2, value, np.nan)
        tails = (
            tail(self._parts * top, self._parts * bottom, value * bottom / top)
            for tail in (self._special.fdtr, self._special.fdtrc)
        )
        return Outcome(value, 2 * np.minimum(*tails))

    def _nis(self, total: Array) -> Outcome:
        value = np.where(self._counts > 0, total, np.nan)
        tails = (
            tail(self._parts * self._counts, self._parts * value)
            for tail in (self._special.chdtr, self._special.chdtrc)
        )
        return Outcome(value, 2 * np.minimum(*tails))

    def __getstate__(self) -> dict[str, Any]:
        given = self._residuals, self._starts, self.lags, tuple(self._labels), self._names
        state = dict(zip(("residuals", "starts", "lags", "labels", "names"), given, strict=True))
        return state | {"model_df": self.model_df}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Diagnostics.__init__(self, **{**state, "labels": Labels(*state["labels"])})

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each output, and columns (test, statistic or p)."""
        pandas, (*series, p) = optional_module("pandas"), self._counts.shape
        index = pandas.Index(self._names or range(p), name="output", tupleize_cols=False)
        if series:
            index = pandas.MultiIndex.from_product(
                [range(*series), index], names=["series", "output"]
            )
        columns = {
            (test, part): values.reshape(-1)
            for test in _TITLES
            for part, values in zip(("statistic", "p"), getattr(self, test), strict=True)
        }
        return pandas.DataFrame(columns, index=index)

    def _table(self) -> Table:
        rows = []
        for place in islice(np.ndindex(self._counts.shape), MOST_ROWS):
            name = f"{self._names[place[-1]]}" if self._names else f"output {place[-1]}"
            cells = (f"{a[place]:.4g} ({b[place]:.3f})" for a, b in map(vars(self).get, _TITLES))  # type: ignore[misc]
            rows.append(
                [f"series {place[0]}, " * (len(place) > 1) + name, f"{self._counts[place]}", *cells]
            )
        line = f"Tests of the standardised innovations, with p-values; lags = {self.lags}"
        line += f", less {self.model_df} for fitted coefficients" if self.model_df else ""
        return Table([line], ["", "values", *_TITLES.values()], rows, self._counts.size - len(rows))

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, components: Any = None, series: int = 0) -> Any:
        """For each output, the innovations, their quantiles and their autocorrelations."""
        one = (series,) * (self._counts.ndim - 1)
        chosen = chosen_components(components, self._counts.shape[-1], self._names)
        panels, steps = new_panels(len(chosen), 3, squeeze=False), self._labels.places(False)[0]
        for (course, quantiles, lags), k in zip(panels, chosen, strict=True):
            values = self._residuals[one][:, k].real * self._parts**0.5
            ranked = np.sort(values[~np.isnan(values)])
            course.plot(steps, values, linewidth=0.8)
            course.set_ylabel(str(self._names[k]) if self._names else f"output {k}")
            course.tick_params("x", labelrotation=30)
            normal = self._special.ndtri((np.arange(len(ranked)) + 0.5) / len(ranked))
            quantiles.plot(normal, ranked, ".")
            quantiles.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
            lags.bar(np.arange(1, self.lags + 1), self._correlations[(..., *one, k)].real, 0.4)
            reach = 1.96 / max(self._parts * len(ranked), 1) ** 0.5
            lags.axhspan(-reach, reach, color="0.9", zorder=0)
        titles = "standardised innovation", "against normal quantiles", "autocorrelation by lag"
        for panel, title in zip(panels[0], titles, strict=True):
            panel.set_title(title)
        return panels
