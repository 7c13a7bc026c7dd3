"""What `fit` gives."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.containers import Tags, has_labels, tags_of
from .._base.errors import InputWarning, ModelError, warn
from .._base.lazy import lazy
from .._base.numbers import Array, Numbers, read_numbers
from .._base.pickles import public_class
from .._base.tables import Summarised, Table
from .._calls.continuous import carried_to, without_times
from .._calls.filter import FilterResult
from .._calls.forecast import Forecast, forecast
from .._calls.kinds import kind_of, runner_for
from .._calls.smooth import SmoothResult
from .._continuous.times import times_for
from .._estimates.gaussian import Gaussian, unknown_for
from .._model.model import Model, parts_of
from .._run.runner import Runner
from ..models import Family, Fitted
from ..models._family import periods_of
from ..models._future import named_columns
from ..models._regression import regressions_of
from . import criteria
from .candidates import candidates_frame
from .history import (
    INCONCEIVABLE,
    Appended,
    End,
    FitData,
    is_inconceivable,
    joined_data,
    new_labels,
    shaped_like,
    step_axis,
)
from .request import checked_transform
from .summary import notes_on, plot_fit, table_of_estimates, table_of_quantiles


class _Counts(NamedTuple):
    """The arguments of `criteria.aicc`."""

    loglik: Any
    parameters: Any
    differences: Any
    values: Any


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Summarised):
    """What `fit` gives. Print it for a summary. With `each`, fields have an axis for the series.

    `stderr` and `cov` come from the curvature of the log-likelihood. They are NaN for a parameter
    that is fixed or at a bound, or without convergence, and infinite for one that the data does
    not determine.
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

    _fixed: tuple[int, ...] = ()
    """The places of such parameters."""
    _power: float | None = None
    _candidates: Array | None = None
    _appended: Appended | None = None
    """What `_data` and `_family` still lack after `extend`. `_whole` joins them."""

    def __post_init__(self) -> None:
        if self.model is None and self._family is not None:
            del vars(self)["model"]

    if not TYPE_CHECKING:  # a type checker would then accept any name

        def __getattr__(self, name: str) -> Model:
            """A family's model is built only when it is read, since a short fit would notice."""
            if name != "model":
                raise AttributeError(
                    f"'FitResult' object has no attribute {name!r}", name=name, obj=self
                )
            return vars(self).setdefault("model", self._whole[1].model())

    @property
    def _first_data(self) -> FitData:
        if self._data is None:
            raise ModelError("this result was stored without its data; use its model")
        return FitData(*self._data)

    @lazy
    def _whole(self) -> tuple[Any, Any]:
        """`_data` and `_family`, with all that has been appended."""
        if self._appended is None:
            return self._data, self._family
        links = self._appended.in_order()
        family = self._family and self._family.continued([link.regressors for link in links])
        first = self._first_data._replace(index=self._first_index)
        return tuple(joined_data(first, links)), family

    @property
    def _given(self) -> FitData:
        return self._first_data if self._appended is None else FitData(*self._whole[0])

    @property
    def _first_index(self) -> Any:
        """That of y. If y has no dates, a regression may."""
        regressions = regressions_of(self._family) if self._family else []
        indexes = [self._first_data.index, *(part.index for part in regressions)]
        return next(filter(has_labels, indexes), next(filter(_is_given, indexes), None))

    @property
    def _is_each(self) -> bool:
        return self.params.ndim > 1

    @property
    def _is_continuous(self) -> bool:
        return "times" in self._first_data.options

    @property
    def _has_failed(self) -> Any:
        """For each series of `each`: whether it has no fit at all."""
        return np.isnan(self.params).any(-1)

    @property
    def family(self) -> Family | None:
        """The one that was fitted, with the choice of an `AutoARIMA`. A function has none."""
        return self._family and self._whole[1].plain

    @property
    def candidates(self) -> Any:
        """A DataFrame of the models that an `AutoARIMA` tried, from the best down; or None."""
        return None if self._candidates is None else candidates_frame(self._candidates)

    @lazy
    def _counts(self) -> _Counts:
        """Any regression coefficients are taken at their estimates.

        Each diffuse state counts as a parameter, as in Durbin and Koopman.
        """
        model = self.model
        given = self._given
        if self._is_continuous and kind_of(model).is_linear:
            # It counts as the discrete model for the data's times.
            data = given._replace(options=without_times(given.options))
            discrete = self._runner(model)[0].model
            return replace(self, model=discrete, _data=tuple(data), _appended=None)._counts
        k = len(self.names) - len(self._fixed)
        values = (~np.isnan(given.y)).reshape(*np.shape(self.loglik), -1).sum(-1)
        if not isinstance(model, Model) or "flat" not in parts_of(model).stacks:
            return _Counts(self.loglik, k, 0, values)
        family = self._family
        b = criteria.varying_loadings(model) if family is None else family.is_coefficient
        found = criteria.comparable(self._filtered, given.y, b, given.options)
        loglik, diffuse, coefficients = found if self._is_each else map(np.sum, found)
        loglik = np.where(self._has_failed, np.nan, loglik)[()]
        return _Counts(loglik, k + diffuse, diffuse - coefficients, values)

    @property
    def aic(self) -> Any:
        return criteria.aic(self._counts.loglik, self._counts.parameters)

    @property
    def aicc(self) -> Any:
        """The AIC, corrected for a short series. It is infinite for one that is too short."""
        return criteria.aicc(*self._counts)

    @property
    def bic(self) -> Any:
        loglik, parameter_count, _, values = self._counts
        return -2 * loglik + np.log(np.maximum(values, 1)) * parameter_count

    def smooth(self) -> SmoothResult:
        """The data, smoothed under the fitted model."""
        return self._smoothed

    @lazy
    def _smoothed(self) -> SmoothResult:
        runner, tags = self._runner(self.model)
        # Coefficients that many series share take next to nothing from each.
        is_shared = not self._is_each and runner.plan.count > 1
        model_df = 0 if self._family is None or is_shared else self._estimated_arma_coefficients
        return SmoothResult(runner, None, tags, model_df=model_df)

    @property
    def _estimated_arma_coefficients(self) -> int:
        assert self._family is not None
        held = sum(self.names[place].startswith(("ar.", "ma.")) for place in self._fixed)
        return self._family.arma_coefficients - held

    @lazy
    def _filtered(self) -> FilterResult:
        return self._filtered_under(self.model)

    def _filtered_under(self, model: Model) -> FilterResult:
        """It keeps the last state alone."""
        runner, tags = self._runner(model)
        return FilterResult(runner, (), tags)

    def _runner(self, model: Model) -> tuple[Runner, Tags]:
        given = self._given
        runner = runner_for(model, Numbers(given.y, single=False), given.options)
        return runner, Tags(given.index, given.columns)

    @lazy
    def _end(self) -> End:
        y = self._given.y
        index = self._first_index if self._appended is None else self._given.index
        # A family's model is not kept for this, since those of many series are large.
        is_built = "model" in vars(self)
        out = self._filtered if is_built else self._filtered_under(self._whole[1].model())
        state = out.filtered[..., -1] if self._is_continuous else out.next_state
        return End(state, index, y.shape[step_axis(y)])  # type: ignore[arg-type]

    def _ahead(self, steps: int, X: Any, known: Any = None) -> tuple[Model, list[Array], Any]:
        """The model of the steps after the data, their regressors or inputs, and X's dates."""
        if self._family is not None:
            X, dates = self._family.regressors_ahead(steps, X, self._end.index, known)
            future = self._family.future(steps, X)
            return future.model(), [part.X for part in regressions_of(future)], dates
        model = self.model
        kind = kind_of(model)
        if not kind.is_linear:
            return model, [] if X is None else [read_numbers("X", X).values], None
        if X is not None or parts_of(kind.linear_part(model)).form.extent.steps:
            raise ModelError(
                "the model has matrices for the data's steps alone; "
                "give sqrtkf.forecast a model of the coming ones, and smooth().next_state"
            )
        return model, [], None

    def forecast(
        self, steps: int, X: Any = None, *, index: Any = None, times: Any = None
    ) -> Forecast:
        """The steps after the data. X has their regressors (a list for several) or inputs.

        A `ContinuousModel` needs their `times`.
        """
        first = self._first_data
        model, _, dates = self._ahead(steps, X)
        options: dict[str, Any] = {}
        if not kind_of(model).is_linear:
            options = {name: v for name, v in first.options.items() if name == "method"}
            options["inputs"] = X
        if times is not None:
            options["times"] = times
        state = self._end.labelled_state(first.columns)
        ahead = forecast(model, state, steps, index=dates if index is None else index, **options)
        states, observations = map(self._unknown_if_failed, (ahead.states, ahead.observations))
        return Forecast(states, observations, self._power)

    def extend(self, y: Any, X: Any = None, *, times: Any = None) -> FitResult:
        """The result with these steps after the data, and the same parameters.

        X has their regressors or inputs, and `times` is as in `fit`. Only the new steps are
        filtered.
        """
        first = self._first_data
        tags = tags_of(y)
        if first.columns and tags.columns and len(first.columns) > 1:
            y = named_columns(y, first.columns, "the new y")
        new = checked_transform(read_numbers("y", y).values, self._power, tags.index)
        new = shaped_like(first.y, new)
        if self._is_continuous:
            return _extended_in_time(self, new, X, tags.index, times_for(y, times))
        if times is not None:
            raise ModelError("times is for a ContinuousModel")
        periods = periods_of(self._family) if self._family else []
        index, fault = new_labels(self._end.index, tags.index, new.shape[step_axis(new)], periods)
        if fault:
            warn(fault, InputWarning)
        longer = extended(self, new, X, index, known=tags.index)
        if np.any(is_inconceivable(longer.loglik - self.loglik, new.shape[step_axis(new)])):
            warn(INCONCEIVABLE, InputWarning)
        return longer

    def _unknown_if_failed(self, gaussian: Gaussian) -> Gaussian:
        """The model of a series that failed only holds its place in the batch."""
        return unknown_for(gaussian, self._has_failed) if self._has_failed.any() else gaussian

    @lazy
    def components(self) -> dict[str, Gaussian]:
        """What each part of a family adds to y, given all the data. Together they are y."""
        if self._family is None:
            raise ModelError("components need a family from sqrtkf.models; use smooth() instead")
        parts = self._whole[1].components(self._smoothed)
        return {name: self._unknown_if_failed(part) for name, part in parts.items()}

    def plot(self, level: float = 0.95, series: int = 0, output: int = 0) -> Any:
        """Draw the data with its fitted band, and below it a family's components."""
        parts = self.components if self._family is not None else {}
        return plot_fit(
            self._smoothed,
            self._given.y,
            parts,
            self._power,
            level=level,
            series=series,
            output=output,
        )

    def _table(self) -> Table:
        notes = notes_on(self._power)
        if self._is_each:
            return table_of_quantiles(self, range(len(self.params)), notes)
        lines = [f"Maximum likelihood: {self.message}", *notes]
        if self._candidates is not None:
            lines.append(f"{self.family!r}, the best of {len(self._candidates)} candidates")
        lines.append(f"log-likelihood {self.loglik:.4f} after {self.evaluations} evaluations")
        if self._data is not None:
            lines.append(f"AIC {self.aic:.3f}, AICc {self.aicc:.3f}, BIC {self.bic:.3f}")
        rows = list(zip(self.names, self.params, self.stderr, strict=True))
        if self._family is not None:
            rows += self._whole[1].coefficients(
                lambda model: self._filtered_under(model).next_state, self.stderr
            )
        return table_of_estimates(lines, rows, self._fixed)

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in fields(self)]
        if self._family is not None:
            names.remove("model")
        state = {name: getattr(self, name) for name in names}
        state["_data"], state["_family"] = self._whole
        del state["_appended"]
        return state

    def __repr__(self) -> str:
        params = np.array2string(self.params, precision=6, threshold=8)
        verdict = self.converged
        if self._is_each:
            verdict = f"{self.converged.sum()} of {len(self.params)}"
        return (
            f"FitResult(params={params}, loglik={np.nansum(self.loglik):.7g}, converged={verdict})"
        )


def _is_given(value: Any) -> bool:
    return value is not None


def _changed(found: FitResult, end: End | None, **changes: Any) -> FitResult:
    """A family's model is built again when it is read."""
    model: Any = None if found._family else found.model
    result = replace(found, model=model, **changes)
    if end is not None:
        vars(result)["_end"] = end
    return result


def extended(found: FitResult, y: Array, X: Any, index: Any, known: Any = None) -> FitResult:
    """`extend`, for data that has the shape and the scale of the fit's. `known` labels X's rows."""
    steps = y.shape[step_axis(y)]
    if not steps:
        return found
    if found._is_each:
        y = np.where(found._has_failed[:, None, None], np.nan, y)
    end = found._end
    model, regressors, _ = found._ahead(steps, X, known)
    options = found._first_data.options
    if not kind_of(model).is_linear:
        options = options | {"inputs": X}
    runner = runner_for(model.replace(prior=end.state), Numbers(y, single=False), options)
    out = FilterResult(runner, (), Tags())
    return _changed(
        found,
        end.after(out.next_state, index, steps),  # type: ignore[arg-type]
        loglik=found.loglik + (out.loglik if found._is_each else float(np.sum(out.loglik))),
        _appended=Appended(found._appended, y, index, regressors),
    )


def _extended_in_time(found: FitResult, y: Array, X: Any, index: Any, times: Array) -> FitResult:
    """`extended` for a continuous model, whose last estimate is for the time of the last data."""
    steps = y.shape[step_axis(y)]
    if not steps:
        return found
    end = found._end
    model: Any = found._ahead(steps, X)[0]
    prior = carried_to(times[..., 0], model, end.state) if times.size else end.state
    options = found._first_data.options | {"times": times}
    runner = runner_for(model.replace(prior=prior), Numbers(y, single=False), options)
    out = FilterResult(runner, (), Tags())
    return _changed(
        found,
        End(out.filtered[..., -1], None, end.steps + steps),
        loglik=found.loglik + float(np.sum(out.loglik)),
        _appended=Appended(found._appended, y, index, [times]),
    )


def of_series(found: FitResult, series: int | Array, tags: Tags = Tags()) -> FitResult:  # noqa: B008
    """One or some of the series of a family's fit with `each`, with these labels."""
    data, family = FitData(*found._whole[0]), found._whole[1]
    end = vars(found).get("_end")
    is_one = isinstance(series, int)
    messages = np.array(found.message, object)[series]
    return _changed(
        found,
        end and End(end.state[series], tags.index, end.steps),
        params=found.params[series],
        stderr=found.stderr[series],
        cov=found.cov[series],
        loglik=found.loglik[series].item() if is_one else found.loglik[series],
        converged=found.converged[series].item() if is_one else found.converged[series],
        message=messages if is_one else tuple(messages),
        _data=tuple(FitData(data.y[series], *tags, data.options)),
        _family=family.for_series(series),
        _appended=None,
    )


def with_candidates(found: FitResult, candidates: Array | None) -> FitResult:
    return _changed(found, vars(found).get("_end"), _candidates=candidates)


def with_tags(found: FitResult, tags: Tags) -> FitResult:
    data = FitData(*found._whole[0])._replace(index=tags.index, columns=tags.columns)
    return _changed(found, None, _data=tuple(data), _family=found._whole[1], _appended=None)


def output_count(found: FitResult) -> int:
    """Of a batch."""
    return found._first_data.y.shape[-1]  # type: ignore[no-any-return]


def fitted_family(found: FitResult) -> Fitted:
    """As it was before any extension."""
    assert found._family is not None
    return found._family
