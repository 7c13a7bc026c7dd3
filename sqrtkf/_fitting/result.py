"""What `fit` gives."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.containers import Tags
from .._base.errors import ModelError
from .._base.lazy import lazy
from .._base.numbers import Array, Numbers
from .._base.pickles import public_class
from .._base.tables import MOST_ROWS, Summarised, Table
from .._calls.filter import FilterResult
from .._calls.forecast import Forecast, forecast
from .._calls.kinds import kind_of, runner_for
from .._calls.smooth import SmoothResult
from .._estimates.gaussian import Gaussian, curve_of, unknown_for
from .._estimates.plots import draw, new_panels
from .._model.model import Model, parts_of
from .._run.runner import Runner
from ..models import Fitted
from .criteria import comparable, varying_loadings

_MOST_FAILURES_SHOWN = 5
"""In the summary of a batch. `message` has them all."""


class FitData(NamedTuple):
    """What a fit was given."""

    y: Array
    index: Any  # type: ignore[assignment]
    columns: list[Any] | None
    options: dict[str, Any]


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Summarised):
    """What `fit` gives. Print it for a summary. With `each`, fields have an axis for the series.

    `stderr` and `cov` come from the curvature of the log-likelihood. They are NaN for a parameter
    at a bound or without convergence, and infinite for one that the data does not determine.
    """

    params: Array
    stderr: Array
    model: Model
    loglik: Any
    converged: Any
    message: Any
    names: tuple[str, ...]
    evaluations: int
    cov: Any = None
    _data: tuple[Any, ...] | None = None
    """A `FitData` as a plain tuple, so that a pickle names no private class."""
    _family: Fitted | None = None

    def __post_init__(self) -> None:
        if self.model is None and self._family is not None:
            del vars(self)["model"]

    if not TYPE_CHECKING:  # a type checker would then accept any name

        def __getattr__(self, name: str) -> Model:
            """A family's model is built when it is first read, which a short fit would notice."""
            if name != "model":
                raise AttributeError(
                    f"'FitResult' object has no attribute {name!r}", name=name, obj=self
                )
            return vars(self).setdefault("model", self._family.model())

    @property
    def _given(self) -> FitData:
        if self._data is None:
            raise ModelError("this result was stored without its data; use its model")
        return FitData(*self._data)

    @property
    def _is_each(self) -> bool:
        return self.params.ndim > 1

    @property
    def _has_failed(self) -> Any:
        """For each series of `each`: whether it has no fit at all."""
        return np.isnan(self.params).any(-1)

    @lazy
    def _loglik_and_parameter_count(self) -> tuple[Any, Any]:
        """For AIC and BIC. Any regression coefficients are taken at their estimates.

        Each diffuse state counts as a parameter, as in Durbin and Koopman.
        """
        model = self.model
        given = self._given
        if not isinstance(model, Model) or "flat" not in parts_of(model).stacks:
            return self.loglik, len(self.names)
        family = self._family
        coefficients = varying_loadings(model) if family is None else family.is_coefficient
        loglik, diffuse_count = comparable(self._filtered, given.y, coefficients, given.options)
        if self._is_each:
            return np.where(self._has_failed, np.nan, loglik), len(self.names) + diffuse_count
        return loglik.sum(), len(self.names) + diffuse_count.sum()

    @property
    def aic(self) -> Any:
        loglik, parameter_count = self._loglik_and_parameter_count
        return -2 * loglik + 2 * parameter_count

    @property
    def bic(self) -> Any:
        loglik, parameter_count = self._loglik_and_parameter_count
        is_seen = ~np.isnan(self._given.y)
        value_count = is_seen.reshape(*np.shape(self.loglik), -1).sum(-1)
        return -2 * loglik + np.log(np.maximum(value_count, 1)) * parameter_count

    def smooth(self) -> SmoothResult:
        """The data, smoothed under the fitted model."""
        return self._smoothed

    @lazy
    def _smoothed(self) -> SmoothResult:
        runner, tags = self._runner()
        # Coefficients that many series share take next to nothing from each.
        is_shared = not self._is_each and runner.plan.count > 1
        model_df = 0 if self._family is None or is_shared else self._family.arma_coefficients
        return SmoothResult(runner, None, tags, model_df=model_df)

    @lazy
    def _filtered(self) -> FilterResult:
        """It keeps the last state alone."""
        runner, tags = self._runner()
        return FilterResult(runner, (), tags)

    def _runner(self) -> tuple[Runner, Tags]:
        given = self._given
        runner = runner_for(self.model, Numbers(given.y, single=False), given.options)
        return runner, Tags(given.index, given.columns)

    def forecast(self, steps: int, X: Any = None, *, index: Any = None) -> Forecast:
        """The steps after the data. X has their regressors (a list for several) or inputs."""
        model = self.model
        given = self._given
        if not kind_of(model).is_linear:
            method = {name: v for name, v in given.options.items() if name == "method"}
            state: Any = self._filtered.next_state
            return forecast(model, state, steps, index=index, inputs=X, **method)
        if self._family is not None:
            X, dates = self._family.regressors_ahead(steps, X, past=given.index)
            model = self._family.future(steps, X)
            index = dates if index is None else index
        elif X is not None or parts_of(model).form.extent.steps:
            raise ModelError(
                "the model has matrices for the data's steps alone; "
                "give sqrtkf.forecast a model of the coming ones, and smooth().next_state"
            )
        ahead = forecast(model, self._filtered.next_state, steps, index=index)  # type: ignore[arg-type]
        return Forecast(
            self._unknown_if_failed(ahead.states), self._unknown_if_failed(ahead.observations)
        )

    def _unknown_if_failed(self, gaussian: Gaussian) -> Gaussian:
        """The model of a series that failed only holds its place in the batch."""
        return unknown_for(gaussian, self._has_failed) if self._has_failed.any() else gaussian

    @lazy
    def components(self) -> dict[str, Gaussian]:
        """What each part of a family adds to y, given all the data. Together they are y."""
        if self._family is None:
            raise ModelError("components need a family from sqrtkf.models; use smooth() instead")
        parts = self._family.components(self._smoothed)
        return {name: self._unknown_if_failed(part) for name, part in parts.items()}

    def plot(self, level: float = 0.95, series: int = 0, output: int = 0) -> Any:
        """Draw the data with its fitted band, and below it a family's components."""
        parts = self.components if self._family is not None else {}
        panels = new_panels(1 + len(parts), sharex=True, squeeze=False)[:, 0]
        self._smoothed.plot(level, output, panels[0], series, data=True)
        for panel, (name, part) in zip(panels[1:], parts.items(), strict=True):
            shown = part[series] if part.mean.ndim == 3 else part
            draw({name: curve_of(shown, level)}, level, output, panel)
            panel.set_ylabel(name)
        for panel in panels[:-1]:
            panel.set_xlabel("")
        return panels

    def _table(self) -> Table:
        return self._table_of_quantiles() if self._is_each else self._table_of_estimates()

    def _table_of_estimates(self) -> Table:
        lines = [
            f"Maximum likelihood: {self.message}",
            f"log-likelihood {self.loglik:.4f} after {self.evaluations} evaluations",
        ]
        if self._data is not None:
            lines.append(f"AIC {self.aic:.3f}, BIC {self.bic:.3f}")
        rows = list(zip(self.names, self.params, self.stderr, strict=True))
        if self._family is not None:
            rows += self._family.coefficients(lambda: self._filtered)
        cells = [(name, f"{value:.6g}", f"{error:.4g}") for name, value, error in rows]
        return Table(lines, ("parameter", "estimate", "std. error"), cells)

    def _table_of_quantiles(self) -> Table:
        """Of each parameter, over the series that converged."""
        done = np.count_nonzero(self.converged)
        lines = [f"Maximum likelihood for each of {len(self.params)} series: {done} converged"]
        failed = np.flatnonzero(~self.converged)
        lines += [f"series {k} {self.message[k]}" for k in failed[:_MOST_FAILURES_SHOWN]]
        cells = []
        if done:
            quantiles = np.quantile(self.params[self.converged], [0.1, 0.5, 0.9], axis=0)
            for name, row in zip(self.names, quantiles.T, strict=True):
                cells.append((name, *(f"{value:.6g}" for value in row)))
        header = ("parameter", "10%", "median", "90%")
        return Table(lines, header, cells[:MOST_ROWS], left_out=len(cells) - MOST_ROWS)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        params = np.array2string(self.params, precision=6, threshold=8)
        verdict = self.converged
        if self._is_each:
            verdict = f"{self.converged.sum()} of {len(self.params)}"
        return (
            f"FitResult(params={params}, loglik={np.nansum(self.loglik):.7g}, converged={verdict})"
        )
