"""Forecasts: the filter, run on no data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Unpack

import numpy as np

from .._base.containers import Tags, is_pandas
from .._base.errors import ModelError, check_count, optional_module
from .._base.lazy import late_import
from .._base.memory import within_memory
from .._base.numbers import Array
from .._base.tables import Summarised, Table
from .._estimates.frames import long_frame
from .._estimates.gaussian import Gaussian, covariance_of, curve_of, estimate, frame_of, labels_of
from .._estimates.labels import Labels, place_of
from .._estimates.plots import draw
from .._estimates.regularity import written
from .._model.model import Model, parts_of
from .._model.shapes import Extent
from .._run.options import OptionArguments
from .dask import LazyGaussian, lazy_forecast
from .filter import FilterResult
from .kinds import kind_of

_MOST_ROWS_PRINTED = 60
_LEVEL = 0.95


@dataclass(frozen=True, repr=False)
class Forecast(Summarised):
    """What `forecast` gives: the `states` and `observations` of the coming steps.

    After a fit with a `transform`, those are on its scale, and `table` and `plot` on that of y.
    """

    states: Gaussian
    """None for a `ManyFits`, whose series need not have the same ones."""
    observations: Gaussian
    _power: float | None = None

    @within_memory
    def table(self, level: float = _LEVEL) -> Any:
        """A pandas DataFrame of `forecast`, `lower` and `upper`, by series, output and date."""
        shown = self.observations
        if isinstance(shown, LazyGaussian):
            raise ModelError("a table needs the numbers; call compute() on the state first")
        return long_frame(bounded(shown, level, self._power), labels_of(shown), shown.names)

    @within_memory
    def to_frame(self, names: bool = False) -> Any:
        """A pandas DataFrame of all means and deviations, whose index continues that of the data.

        With `names` its columns have two levels, (field, name).
        """
        states = {} if self.states is None else {"state_": self.states}
        return frame_of({**states, "observation_": self.observations}, names)

    def plot(
        self, level: float = _LEVEL, components: Any = None, ax: Any = None, series: Any = None
    ) -> Any:
        """Draw the observations with their bands, and give the matplotlib axes.

        Of a batch it draws one `series`, by name or number. That is the first by default.
        """
        shown = self.observations
        if shown.mean.ndim == 3:
            shown = shown[0 if series is None else place_of(series, self._series_names)]
        curve = curve_of(shown, level, self._power)
        return draw({"forecast": curve}, level, components, ax, "output")

    @property
    def _series_names(self) -> Sequence[Any]:
        labels = labels_of(self.observations)
        if labels is None or labels.series is None:
            return range(len(self.observations))
        return [name for name, _, _ in labels.series]

    def _table(self) -> Table:
        shown = self.observations
        if isinstance(shown, LazyGaussian):
            return Table([repr(self)])
        rows = list(islice(self._printed_rows(), _MOST_ROWS_PRINTED))
        header = ["", "forecast", "lower", "upper"]
        if shown.mean.shape[-1] > 1:
            header.insert(0, "output")
        if shown.mean.ndim == 3:
            header.insert(0, "series")
        title = f"Forecast with {_LEVEL:.0%} bounds"
        return Table([title], header, rows, left_out=shown.mean.size - len(rows))

    def _printed_rows(self) -> Iterator[tuple[str, ...]]:
        if self.observations.mean.ndim < 3:
            yield from _printed_rows(self.observations, self._power)
            return
        for place, name in enumerate(self._series_names):
            for row in _printed_rows(self.observations[place], self._power):
                yield str(name), *row

    def __repr__(self) -> str:
        return f"Forecast(states={self.states}, observations={self.observations})"


def bounded(observations: Gaussian, level: float, power: float | None) -> dict[str, Array]:
    """The columns of a table. What the data does not determine has no forecast."""
    curve = curve_of(observations, level, power)
    median = np.where(np.isinf(observations.std), np.nan, curve.mean)
    return {"forecast": median, "lower": curve.lower, "upper": curve.upper}


def _printed_rows(observations: Gaussian, power: float | None) -> Iterator[tuple[str, ...]]:
    """For one series. It needs no pandas, unless the data came from there."""
    steps, count = observations.mean.shape
    columns = bounded(observations, _LEVEL, power).values()
    labels = labels_of(observations)
    dates = range(steps) if labels is None else labels.values()
    for k, name in enumerate(observations.names or range(count)):
        output = [str(name)] if count > 1 else []
        for step, date in enumerate(dates):
            yield *output, written(date), *(f"{column[step, k]:.7g}" for column in columns)


@within_memory
def forecast(
    model: Any,
    state: Gaussian,
    steps: int,
    *,
    index: Any = None,
    **options: Unpack[OptionArguments],
) -> Forecast:
    """Carry `state` forward. The first entry is `state` itself, so pass a result's `next_state`.

    Per-step matrices of the model are those of the forecast's steps. `state` may be a batch.
    `index` labels the steps, which otherwise continue the labels of the data. With nothing to
    measure, it runs on `srcf` whatever the `algorithm`.

    A `ContinuousModel` takes the `times=` of the steps. An estimate from one of its results, such
    as `filtered[-1]`, is first carried from its own time to the first of them.
    """
    kind = kind_of(model)
    steps = check_count("steps", steps)
    extent = parts_of(kind.linear_part(model)).form.extent
    precision = kind.read_options(options).precision
    _check_state(state, model.n)
    _check_extent(extent, state, steps)
    if isinstance(state, LazyGaussian):
        dtype = kind.forecast_type(model, state.mean.dtype, precision)
        return Forecast(*lazy_forecast(forecast, model, state, steps, dtype, options))

    runner = kind.forecast_runner(model, state, steps, {**options, "algorithm": "srcf"})
    result = FilterResult(runner, keep="predicted", tags=Tags())
    predicted = result.predicted
    fitted = result.fitted
    labels = _labels(labels_of(state), steps, index, options.get("times"))
    state_names = model.state_names or state.names
    output_names = _output_names(runner.model, labels)
    return Forecast(
        states=estimate(predicted.mean, covariance_of(predicted), labels, state_names),
        observations=estimate(fitted.mean, partial(covariance_of, fitted), labels, output_names),
    )


def _check_state(state: Any, n: int) -> None:
    if not isinstance(state, Gaussian | LazyGaussian):
        message = f"state must be a sqrtkf.Gaussian; got {type(state).__name__}"
        if state is None:
            message += "; next_state is None when a stack is one step short"
            message += ", and after times=, where filtered[-1] serves"
        raise ModelError(message)
    shape = state.mean.shape
    if len(shape) > 2 or shape[-1] != n:
        raise ModelError(f"state must have shape ({n},) or (B, {n}); got {shape}")


def _check_extent(extent: Extent, state: Gaussian, steps: int) -> None:
    """The model's stacks must have these steps, and as many series as the state."""
    extent.check_steps(steps, "the forecast")
    series = state.mean.shape[0] if state.mean.ndim == 2 else None
    extent.batch_size(series, "state")


def _output_names(model: Model, labels: Labels) -> tuple[Any, ...] | None:
    """The model's, or else the columns of the data, if that had as many outputs."""
    if model.output_names:
        return model.output_names
    columns = tuple(labels.columns or ())
    return columns if len(columns) == model.p else None


def _labels(start: Labels | None, steps: int, index: Any, times: Any) -> Labels:
    """Those of the forecast's steps, from the `index`, the `times` or else the state's own."""
    if times is not None:
        if index is None and is_pandas(times) and times.ndim == 1:
            index = times  # which keeps its time zone
        columns_only = Labels(None, range(steps), start.columns if start else None)
        stamps = late_import("_continuous.times").read_times(times)
        return _labels(columns_only, steps, index, times=None)._replace(times=stamps)
    columns = start.columns if start else None
    if index is not None:
        if np.ndim(index) != 1 or len(index) != steps:
            raise ModelError(
                f"index must have a label for each of {steps} steps; got {index!r:.80}"
            )
        pandas = optional_module("pandas")
        own = index if isinstance(index, pandas.Index) else pandas.Index(index)
        return Labels(own, range(steps), columns)
    if start and isinstance(start.positions, int):
        positions = range(start.positions, start.positions + steps)
        return start._replace(positions=positions, times=None)
    return Labels(None, range(steps), columns)
