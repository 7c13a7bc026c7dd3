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

_USUAL_LAGS = 10
_STEPS_PER_LAG = 5
"""A short series gets fewer lags, as its later autocorrelations rest on too few pairs."""
_LEAST_FREEDOM = 3
"""The degrees of freedom that the default lags leave to Ljung-Box after a fit."""
_NORMAL_95 = 1.96
"""A standard normal number is within this of zero with probability 0.95."""
_TITLES = {
    "ljung_box": "Ljung-Box",
    "jarque_bera": "Jarque-Bera",
    "heteroskedasticity": "variance ratio",
    "nis": "NIS",
}
"""The attribute that holds each test, and its heading."""


class HypothesisTest(NamedTuple):
    """A test's statistic and p-value for each output: (p,), or (B, p) for a batch."""

    statistics: Array
    pvalues: Array


Outcome = HypothesisTest
"""A pickle of a single test, such as `diagnostics.nis`, may name its class so."""


def without_diffuse_phase(residuals: Array, flat: Array) -> tuple[Array, Array]:
    """The residuals with NaN where their variance is infinite, and the step to start tests at.

    `flat` has the diffuse directions of each step's prediction.
    """
    steps = residuals.shape[-2]
    is_diffuse: Any = flat.any((-1, -2))
    is_infinite = is_diffuse[..., None] & (residuals == 0)  # e / ∞
    stops = np.where(is_infinite.any(-1), np.arange(1, steps + 1), 0)
    # A state that is first seen late should not cost the tests most of their data.
    starts = np.where(stops <= steps / 2, stops, 0).max(-1)
    return np.where(is_infinite, np.nan, residuals), starts


def _chosen_lags(lags: int | None, steps: int, shortest: int, model_df: int) -> int:
    """`shortest` counts the steps that are tested in the series with the fewest."""
    if lags is None:
        usual = max(1, min(_USUAL_LAGS, shortest // _STEPS_PER_LAG))
        if model_df:
            return max(usual, min(model_df + _LEAST_FREEDOM, shortest - 1))
        return usual
    count = check_count("lags", lags, 1)
    if count >= max(steps, 2):
        raise ModelError(f"lags must be below the {steps} steps of y; got {lags}")
    return count


def _lagged_sums(values: Array, lags: int) -> Array:
    """Σ values[t] · conj(values[t - k]) over the steps, with a first axis for k = 1, ..., lags."""
    products = (values[..., k:, :] * values[..., :-k, :].conj() for k in range(1, lags + 1))
    return np.array([product.sum(-2) for product in products])


def _two_sided(lower_tail: Array, upper_tail: Array) -> Array:
    return 2 * np.minimum(lower_tail, upper_tail)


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
        steps = residuals.shape[-2]
        step = np.arange(steps)[:, None]
        start = np.asarray(starts)[..., None, None]
        self._residuals = np.where(step >= start, residuals, np.nan)
        self._starts = starts
        self._labels = labels
        self._names = names
        self.model_df = model_df
        """The fitted coefficients, which Ljung-Box takes from its degrees of freedom."""
        lengths = steps - start
        shortest = int(lengths.min(initial=steps))
        self.lags = _chosen_lags(lags, steps, shortest, model_df)
        self._special = optional_module("scipy.special", "fit")
        self._seen = ~np.isnan(self._residuals)
        self._counts = self._seen.sum(-2)
        self._reals = 2 if np.iscomplexobj(residuals) else 1
        """The real numbers in an innovation. A complex one has two, of half the variance each."""

        values = np.where(self._seen, self._residuals, 0).astype(np.result_type(residuals, float))
        squares = abs(values) ** 2
        third = np.round(lengths / 3)
        with np.errstate(all="ignore"):
            means = values.sum(-2) / self._counts
            centred = (values - means[..., None, :]) * self._seen
            self._correlations = _lagged_sums(centred, self.lags) / (abs(centred) ** 2).sum(-2)
            self.ljung_box = self._ljung_box()
            """Of serial correlation, up to `lags`."""
            self.jarque_bera = self._jarque_bera(centred)
            """Of skewness and kurtosis."""
            self.heteroskedasticity = self._variance_ratio(
                squares, is_late=step >= steps - third, is_early=step < start + third
            )
            """The sum of squares of the last third over that of the first; two-sided."""
            self.nis = self._nis(squares.sum(-2))
            """The sum of squares, whose mean is the number of values; two-sided."""

    def _ljung_box(self) -> HypothesisTest:
        """N (N + 2) Σ |r[k]|² / pairs[k] is χ², for the correlations r of N values.

        Without gaps there are N - k pairs at lag k.
        """
        N = self._counts
        seen = self._seen
        lags = range(1, self.lags + 1)
        pairs = np.array([(seen[..., k:, :] & seen[..., :-k, :]).sum(-2) for k in lags])
        terms = np.where(pairs > 0, abs(self._correlations) ** 2 / pairs, 0)
        usable_lags = (pairs > 0).sum(0)
        statistic = np.where(usable_lags > 0, self._reals * N * (N + 2) * terms.sum(0), np.nan)
        freedom = self._reals * (usable_lags - self.model_df)
        freedom = np.where(freedom > 0, freedom, np.nan)
        return HypothesisTest(statistic, self._special.chdtrc(freedom, statistic))

    def _jarque_bera(self, centred: Array) -> HypothesisTest:
        """N / 6 · (skewness² + (kurtosis - 3)² / 4) is χ² with 2 degrees of freedom."""
        parts = [centred.real, centred.imag] if np.iscomplexobj(centred) else [centred]
        values = np.concatenate(parts, -2)
        N = self._reals * self._counts
        second, third, fourth = ((values**power).sum(-2) / N for power in (2, 3, 4))
        skewness_squared = third**2 / second**3
        kurtosis = fourth / second**2
        statistic = N / 6 * (skewness_squared + (kurtosis - 3) ** 2 / 4)
        return HypothesisTest(statistic, self._special.chdtrc(2, statistic))

    def _variance_ratio(self, squares: Array, is_late: Array, is_early: Array) -> HypothesisTest:
        """The ratio of the two mean squares has the F distribution."""
        late_count = (self._seen & is_late).sum(-2)
        early_count = (self._seen & is_early).sum(-2)
        statistic = (squares * is_late).sum(-2) / (squares * is_early).sum(-2)
        statistic = np.where(np.minimum(late_count, early_count) >= 2, statistic, np.nan)
        ratio = statistic * early_count / late_count
        late_freedom = self._reals * late_count
        early_freedom = self._reals * early_count
        lower_tail = self._special.fdtr(late_freedom, early_freedom, ratio)
        upper_tail = self._special.fdtrc(late_freedom, early_freedom, ratio)
        return HypothesisTest(statistic, _two_sided(lower_tail, upper_tail))

    def _nis(self, sum_of_squares: Array) -> HypothesisTest:
        """The normalised innovations squared are χ², with a degree of freedom for each value."""
        statistic = np.where(self._counts > 0, sum_of_squares, np.nan)
        freedom = self._reals * self._counts
        lower_tail = self._special.chdtr(freedom, self._reals * statistic)
        upper_tail = self._special.chdtrc(freedom, self._reals * statistic)
        return HypothesisTest(statistic, _two_sided(lower_tail, upper_tail))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "residuals": self._residuals,
            "starts": self._starts,
            "lags": self.lags,
            "labels": tuple(self._labels),
            "names": self._names,
            "model_df": self.model_df,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Diagnostics.__init__(self, **{**state, "labels": Labels(*state["labels"])})

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each output, and columns (test, statistic or p)."""
        pandas = optional_module("pandas")
        *series, p = self._counts.shape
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

    def _output_name(self, output: int) -> str:
        return f"{self._names[output]}" if self._names else f"output {output}"

    def _table(self) -> Table:
        places = islice(np.ndindex(self._counts.shape), MOST_ROWS)
        rows = [self._row(place) for place in places]
        line = f"Tests of the standardised innovations, with p-values; lags = {self.lags}"
        if self.model_df:
            line += f", less {self.model_df} for fitted coefficients"
        return Table([line], ["", "values", *_TITLES.values()], rows, self._counts.size - len(rows))

    def _row(self, place: tuple[int, ...]) -> list[str]:
        """`place` is (output,), or (series, output)."""
        name = self._output_name(place[-1])
        if len(place) > 1:
            name = f"series {place[0]}, {name}"
        tests = [getattr(self, test) for test in _TITLES]
        cells = [f"{test.statistics[place]:.4g} ({test.pvalues[place]:.3f})" for test in tests]
        return [name, f"{self._counts[place]}", *cells]

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, components: Any = None, series: int = 0) -> Any:
        """For each output, the innovations, their quantiles and their autocorrelations."""
        one = (series,) if self._counts.ndim > 1 else ()
        chosen = chosen_components(components, self._counts.shape[-1], self._names)
        panels = new_panels(len(chosen), 3, squeeze=False)
        steps = self._labels.places(False)[0]
        for (left, middle, right), output in zip(panels, chosen, strict=True):
            values = self._residuals[one][:, output].real * self._reals**0.5
            seen = values[~np.isnan(values)]
            left.plot(steps, values, linewidth=0.8)
            left.set_ylabel(self._output_name(output))
            left.tick_params("x", labelrotation=30)
            self._plot_quantiles(middle, seen)
            correlations = self._correlations[(..., *one, output)].real
            _plot_correlations(right, correlations, count=self._reals * len(seen))
        titles = "standardised innovation", "against normal quantiles", "autocorrelation by lag"
        for panel, title in zip(panels[0], titles, strict=True):
            panel.set_title(title)
        return panels

    def _plot_quantiles(self, panel: Any, values: Array) -> None:
        normal = self._special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        panel.plot(normal, np.sort(values), ".")
        panel.axline((0, 0), slope=1, color="0.4", linewidth=0.8)


def _plot_correlations(panel: Any, correlations: Array, count: int) -> None:
    """With the band that holds 95% of those of `count` white numbers."""
    panel.bar(np.arange(1, len(correlations) + 1), correlations, width=0.4)
    reach = _NORMAL_95 / max(count, 1) ** 0.5
    panel.axhspan(-reach, reach, color="0.9", zorder=0)
