"""What `fit` gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._base.containers import Tags
from .._base.errors import ModelError
from .._base.lazy import lazy
from .._base.numbers import Array, Numbers
from .._base.tables import MOST_ROWS, Summarised, Table
from .._calls.filter import FilterResult
from .._calls.forecast import Forecast, forecast
from .._calls.kinds import runner_for
from .._calls.smooth import SmoothResult
from .._estimates.gaussian import Gaussian, curve_of, unknown_for
from .._estimates.plots import draw, new_panels
from .._model.model import Model, parts_of
from .._run.runner import Runner
from .criteria import comparable, varying_loadings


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
    _data: Any = None
    """y, its index, its columns and the options, as plain data."""
    _family: Any = None
    """It gives the `future` model, the `components` and the regressions' `coefficients`."""

    def _given(self) -> tuple[Any, ...]:
        if self._data is None:
            raise ModelError("this result was stored without its data; use its model")
        return self._data  # type: ignore[no-any-return]

    @lazy
    def _comparable(self) -> tuple[Any, Any]:
        """The log-likelihood with any regression coefficients at their estimates, and the number
        of parameters. Each diffuse state counts as one, as in Durbin and Koopman."""
        model, (y, _, _, options) = self.model, self._given()
        if not isinstance(model, Model) or "flat" not in parts_of(model).stacks:
            return self.loglik, len(self.names)
        is_family = self._family is not None
        coefficients = self._family.is_coefficient if is_family else varying_loadings(model)
        loglik, diffuse_count = comparable(self._filtered, y, coefficients, options)
        if self.params.ndim == 1:
            return loglik.sum(), len(self.names) + diffuse_count.sum()
        return np.where(self._has_failed, np.nan, loglik), len(self.names) + diffuse_count

    def _penalised(self, cost: Callable[[Any], Any]) -> Any:
        loglik, parameters = self._comparable
        seen = ~np.isnan(self._given()[0])
        count = seen.reshape(*np.shape(self.loglik), -1).sum(-1)
        return -2 * loglik + cost(count) * parameters

    @property
    def _has_failed(self) -> Any:
        """For each series of `each`: whether it has no fit at all."""
        return np.isnan(self.params).any(-1)

    @property
    def aic(self) -> Any:
        return self._penalised(lambda count: 2)

    @property
    def bic(self) -> Any:
        return self._penalised(lambda count: np.log(np.maximum(count, 1)))

    def smooth(self) -> SmoothResult:
        """The data, smoothed under the fitted model."""
        return self._smoothed

    @lazy
    def _smoothed(self) -> SmoothResult:
        runner, tags = self._runner()
        # Coefficients that many series share take next to nothing from each.
        is_shared = self.params.ndim == 1 and runner.plan.count > 1
        fitted = 0 if self._family is None or is_shared else self._family.arma_coefficients
        return SmoothResult(runner, None, tags, model_df=fitted)

    @lazy
    def _filtered(self) -> FilterResult:
        """It keeps the last state alone."""
        runner, tags = self._runner()
        return FilterResult(runner, (), tags)

    def _runner(self) -> tuple[Runner, Tags]:
        y, index, columns, options = self._given()
        return runner_for(self.model, Numbers(y, False), options), Tags(index, columns)

    def forecast(self, steps: int, X: Any = None, *, index: Any = None) -> Forecast:
        """The steps after the data. X has their regressors (a list for several) or inputs."""
        model, (_, past, _, options) = self.model, self._given()
        if not isinstance(model, Model):
            more = {"method": options.get("method", "ukf"), "inputs": X}
            return forecast(model, self._filtered.next_state, steps, index=index, **more)
        if self._family is not None:
            X, dates = self._family.regressors_ahead(steps, X, past)
            model = self._family.future(steps, X)
            index = dates if index is None else index
        elif X is not None or parts_of(model).form.extent.steps:
            raise ModelError(
                "the model has matrices for the data's steps alone; "
                "give sqrtkf.forecast a model of the coming ones, and smooth().next_state"
            )
        ahead = forecast(model, self._filtered.next_state, steps, index=index)  # type: ignore[arg-type]
        return Forecast(*map(self._unknown_if_failed, (ahead.states, ahead.observations)))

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
            panels[0].set_xlabel("")
            draw(
                {name: curve_of(part[(series,) * (part.mean.ndim - 2)], level)},
                level,
                output,
                panel,
            )
            panel.set(ylabel=name, xlabel=panel.get_xlabel() * (panel is panels[-1]))
        return panels

    def _table(self) -> Table:
        if self.params.ndim > 1:
            count, done = len(self.params), np.count_nonzero(self.converged)
            lines = [f"Maximum likelihood for each of {count} series: {done} converged"]
            failed = np.flatnonzero(~self.converged)[:5]
            lines += [f"series {k} {self.message[k]}" for k in failed]
            spread: Any = (
                np.quantile(self.params[self.converged], [0.1, 0.5, 0.9], 0).T if done else []
            )
            cells = [
                (name, *(f"{x:.6g}" for x in row))
                for name, row in zip(self.names, spread, strict=False)
            ]
            return Table(
                lines,
                ("parameter", "10%", "median", "90%"),
                cells[:MOST_ROWS],
                len(cells) - MOST_ROWS,
            )
        lines = [
            f"Maximum likelihood: {self.message}",
            f"log-likelihood {self.loglik:.4f} after {self.evaluations} evaluations",
        ]
        lines += [] if self._data is None else [f"AIC {self.aic:.3f}, BIC {self.bic:.3f}"]
        rows = list(zip(self.names, self.params, self.stderr, strict=True))
        if self._family is not None:
            rows += self._family.coefficients(lambda: self._filtered)
        cells = [(name, f"{value:.6g}", f"{error:.4g}") for name, value, error in rows]
        return Table(lines, ("parameter", "estimate", "std. error"), cells)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        params = np.array2string(self.params, precision=6, threshold=8)
        verdict = (
            self.converged
            if self.params.ndim == 1
            else f"{self.converged.sum()} of {len(self.params)}"
        )
        return (
            f"FitResult(params={params}, loglik={np.nansum(self.loglik):.7g}, converged={verdict})"
        )
