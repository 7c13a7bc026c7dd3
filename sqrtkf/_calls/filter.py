"""The filter and its result."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, partial
from typing import Any, ClassVar, Unpack

import numpy as np

from .._base.containers import Tags, is_dask, tags_of
from .._base.errors import check_count
from .._base.lazy import late_import, lazy
from .._base.memory import within_memory
from .._base.numbers import Array, Numbers
from .._base.tables import MOST_ROWS, Summarised, Table
from .._estimates.factored import Deferred, FactoredCovariance, Source, bytes_held, for_each_series
from .._estimates.gaussian import Gaussian, curve_of, estimate, frame_of
from .._estimates.labels import Labels
from .._estimates.plots import draw
from .._run.forward import forward
from .._run.options import OptionArguments, written_options
from .._run.plan import Purpose
from .._run.runner import Runner
from .._run.state import StateArrays
from .dask import lazy_loglik, lazy_result
from .diagnostics import Diagnostics, without_diffuse_phase
from .digits import digits_against
from .fields import FILTER_FIELDS, Fields, Store, kept_outputs
from .kinds import AnyModel, Composite, composite_kind, kind_of, runner_for

_LIKELIHOOD = Purpose.LIKELIHOOD
"""Looking up a member of an enum takes long enough for a short series to notice."""


class FilterResult(Summarised):
    """What `filter` gives. Arrays have leading axes (B,) T.

    A field that was not kept is computed on first use, by running the filter again on a copy of y.
    """

    _FIELDS: ClassVar[Fields] = FILTER_FIELDS
    _MAIN: ClassVar[str] = "filtered"
    """The estimate that is kept by default, and shown."""

    def __init__(
        self, runner: Runner, keep: str | Iterable[str] | None, tags: Tags, model_df: int = 0
    ) -> None:
        self._runner = runner
        self._plan = runner.plan
        self._tags = tags
        self._model_df = model_df
        self._store = Store(runner, self._FIELDS)
        self._state = self._store.start(kept_outputs(self._FIELDS, self._MAIN, keep))
        self._shortcuts = runner.launcher.shortcuts

    def _gaussian(self, name: str) -> Gaussian:
        store = self._store
        covariance: Source
        if f"{self._MAIN}_root" in store.outputs:
            mean, root, weights, flat = store.get(name)
            covariance = FactoredCovariance(root, weights, flat)
        else:  # memory is being spared, so a covariance is computed only for the steps read
            (mean,) = store.get(f"{name}.mean")
            lead = mean.shape[:-1]
            everything = tuple(map(range, lead))
            covariance = Deferred(partial(store.covariance, name), lead, everything)
        names = self._runner.model.state_names
        sized = self._runner.was_sized
        return estimate(mean, covariance, self._labels, names, sized, self._plan.options.threads)

    @property
    def _labels(self) -> Labels:
        steps = range(self._plan.steps)
        return Labels(self._tags.index, steps, self._tags.columns, times=self._times)

    @property
    def _times(self) -> Array | None:
        return self._runner.more_options().get("times")

    @property
    def _leads_on(self) -> bool:
        """Whether there is a step after the last."""
        return self._plan.y_shape.leads_on and self._times is None

    @property
    def _y(self) -> Array:
        """With the leading axes of the other fields."""
        plan = self._plan
        y = np.broadcast_to(self._runner.y, (plan.count, plan.steps, plan.form.p))
        return y if plan.batched else y[0]

    @property
    def output_names(self) -> tuple[Any, ...] | None:
        """The model's, or else the columns of y."""
        return self._runner.model.output_names or tuple(self._tags.columns or ()) or None

    @lazy
    def filtered(self) -> Gaussian:
        """x[t] given y[:t+1]."""
        return self._gaussian("filtered")

    @lazy
    def predicted(self) -> Gaussian:
        """x[t] given y[:t]."""
        return self._gaussian("predicted")

    @lazy
    def next_state(self) -> Gaussian | None:
        """x[T] given all of y, or None when the model's stacks, or the times, end before it."""
        if not self._leads_on:
            return None
        labels = Labels(self._tags.index, self._plan.steps, self._tags.columns)
        states = gaussian_of(self._state, labels, self._runner.model.state_names)
        return states if self._plan.batched else states[0]

    @lazy
    def fitted(self) -> Gaussian:
        """y[t] given y[:t], for every output, whether it was seen or not."""
        return self._outputs("predicted", with_noise=True)

    def _outputs(self, field: str, with_noise: bool) -> Gaussian:
        states = getattr(self, field)
        unrounded = self._store.unrounded(field)
        return kind_of(self.model).observe(
            self._runner, states, self.output_names, with_noise, unrounded
        )

    @lazy
    def innovations(self) -> Array:
        """e = y - H x - d for the predicted x; NaN where y is missing."""
        return self._store.get("innovations")[0]

    @lazy
    def standardized(self) -> Array:
        """Reh⁻¹ e over the observed components, which is white with variance 1; NaN elsewhere."""
        whitened, weights = self._store.get("standardized")
        return whitened if weights is None else whitened / np.sqrt(weights)

    @lazy
    def gain(self) -> Array:
        """P H' Re⁻¹, with a zero column for a missing component."""
        (gain,) = self._store.get("gain")
        return for_each_series(gain, (self._plan.count,)) if self._plan.batched else gain

    @lazy
    def logliks(self) -> Array:
        """log p(y[t] | y[:t])."""
        return self._store.get("logliks")[0]

    @property
    def loglik(self) -> Any:
        """log p(y): a float, or one for each series."""
        return _loglik(self._runner, self._state)

    @property
    def model(self) -> Any:
        return self._runner.given_model

    @property
    def algorithm(self) -> str:
        """The name of the algorithm that ran."""
        return self._plan.builder.name

    @property
    def rotator(self) -> str:
        """The name of the rotator that ran."""
        return self._plan.rotator.name

    @property
    def shortcuts(self) -> tuple[str, ...]:
        """Those that were taken, of "collapsed", "adaptive", "sparse", "pieces" and "shared"."""
        return self._shortcuts

    def _shown(self) -> dict[str, Gaussian]:
        """The estimates that go into frames and plots."""
        return {"filtered": self.filtered}

    def _shown_outputs(self) -> dict[str, Gaussian]:
        return {"fitted": self.fitted}

    @within_memory
    def digits(self) -> float:
        """How many decimal digits of the estimates are right, by a run in extended precision.

        It is -log10 of the worst error in any step or series: of a mean in units of its size
        plus its deviation, or of a covariance in units of its two deviations.
        """
        reference = type(self)(self._runner.in_extended_precision(), keep=None, tags=self._tags)
        pairs = [(shown, getattr(reference, name)) for name, shown in self._shown().items()]
        return digits_against(pairs, reference.predicted, self._runner.system.exact)

    @within_memory
    def diagnostics(self, lags: int | None = None, *, model_df: int | None = None) -> Diagnostics:
        """Test the innovations: for correlation up to `lags`, normality, and their variance.

        `model_df` counts the ARMA coefficients that were fitted to y. A family's fit knows it.
        """
        model_df = self._model_df if model_df is None else check_count("model_df", model_df)
        residuals = self.standardized
        starts = np.zeros(residuals.shape[:-2], int)
        if self._runner.d and self._plan.steps:
            flat = self._store.output("predicted_flat")
            residuals, starts = without_diffuse_phase(residuals, flat)
        return Diagnostics(residuals, starts, lags, self._labels, self.output_names, model_df)

    @within_memory
    def to_frame(self, names: bool = False) -> Any:
        """A pandas DataFrame of the estimates and innovations, with the index of y.

        With `names` its columns have two levels, (field, name).
        """
        others = {"innovation": self.innovations, "standardized": self.standardized}
        return frame_of(
            {f"{name}_": gaussian for name, gaussian in self._shown().items()},
            names,
            {field: (values, self.output_names) for field, values in others.items()},
        )

    def plot(
        self,
        level: float = 0.95,
        components: Any = None,
        ax: Any = None,
        series: int = 0,
        *,
        data: bool = False,
    ) -> Any:
        """Draw the states with their bands, or the `data` with its fitted band. Gives the axes."""
        one = (series,) if self._plan.batched else ()
        shown = self._shown_outputs() if data else self._shown()
        curves = {name: curve_of(gaussian[one], level) for name, gaussian in shown.items()}
        if data:
            return draw(curves, level, components, ax, "output", self._y[one])
        return draw(curves, level, components, ax)

    def _table(self) -> Table:
        plan = self._plan
        lines = [self._describe_run(), self._describe_fit()]
        if plan.batched:
            rows = [(f"{k}", f"{x:.4f}") for k, x in enumerate(self.loglik[:MOST_ROWS])]
            return Table(lines, ("series", "log-likelihood"), rows, plan.count - len(rows))
        if not plan.steps:
            return Table(lines)
        last = getattr(self, self._MAIN)[-1]
        names = last.names or range(plan.form.n)
        states = zip(names, last.mean[:MOST_ROWS], last.std, strict=False)
        cells = [(str(name), f"{mean:.6g}", f"{std:.4g}") for name, mean, std in states]
        return Table(lines, ("last state", "mean", "std"), cells, plan.form.n - len(cells))

    def _describe_run(self) -> str:
        plan = self._plan
        size = f"{plan.steps} steps"
        if plan.batched:
            size = f"{plan.count} series of {size}"
        facts = [
            f"{self._MAIN.capitalize()} {size} with n = {plan.form.n} and p = {plan.form.p}",
            f"by {self.algorithm} on {self.rotator} in {plan.dtype}",
        ]
        if plan.extended:
            facts.append("extended")
        return ", ".join([*facts, *self.shortcuts])

    def _describe_fit(self) -> str:
        total = f"log-likelihood {np.sum(self.loglik):.4f}"
        if self._plan.batched:
            total += " in all"
        return f"{total}, with {np.isnan(self._y).sum()} of {self._y.size} values missing"

    def __getstate__(self) -> dict[str, Any]:
        runner = self._runner
        plan = self._plan
        # With nothing left to "auto", fields that are computed later agree with those kept.
        settled = plan.options._replace(
            algorithm=plan.builder, rotator=plan.rotator, specialize=runner.was_sized
        )
        return {
            "model": runner.given_model,
            "y": tuple(runner.given_data()),
            **self._tags._asdict(),
            "outputs": self._store.outputs,
            "state": self._state,
            "shortcuts": self._shortcuts,
            "options": written_options(settled) | runner.more_options(),
            "model_df": self._model_df,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        runner = runner_for(state["model"], Numbers(*state["y"]), state["options"])
        self._runner = runner
        self._plan = runner.plan
        self._tags = Tags(state["index"], state.get("columns"))
        self._store = Store(runner, self._FIELDS)
        self._store.outputs.update(state["outputs"])
        self._state = state["state"]
        self._shortcuts = state.get("shortcuts", ())
        self._model_df = state.get("model_df", 0)

    def __sizeof__(self) -> int:
        """Dask decides by this what to keep in memory."""
        held = [self._runner.y, *self._store.outputs.values(), *self._state.values()]
        return object.__sizeof__(self) + bytes_held(held)

    def __repr__(self) -> str:
        plan = self._plan
        sizes = f"steps={plan.steps}, n={plan.form.n}, p={plan.form.p}"
        if plan.batched:
            run = f"series={plan.count}, {sizes}"
        else:
            run = f"{sizes}, loglik={self.loglik:.7g}"
        method = f"algorithm={self.algorithm!r}, rotator={self.rotator!r}"
        return f"{type(self).__name__}({run}, {method})"


def gaussian_of(
    state: StateArrays, labels: Labels | None, names: tuple[Any, ...] | None
) -> Gaussian:
    """A copy of the estimates that the kernels carry, with a leading axis for the series."""
    mean, root, weights = (state[name][:, 0].copy() for name in ("mean", "root", "weights"))
    flat = state["flat"][:, 0, : mean.shape[-1]].copy() if "flat" in state else None
    return estimate(mean, FactoredCovariance(root, weights, flat), labels, names)


def _loglik(runner: Runner, state: StateArrays) -> Any:
    return state["loglik"][:, 0].copy() if runner.plan.batched else state["loglik"].item()


@within_memory
def filter(
    model: AnyModel,
    y: Any,
    *,
    keep: str | Iterable[str] | None = None,
    **options: Unpack[OptionArguments],
) -> FilterResult:
    """Estimate each state from the data up to its step.

    y is (T, p), or (T,) when p = 1, or (B, T, p) for a batch; NaN marks a missing component.
    A `ContinuousModel` takes `times=`, of shape (T,) or (B, T), or else the dates of y.
    `keep` names the fields to compute at once: "filtered" by default, "means" for the filtered
    means alone, "all", or a list of names such as "predicted.mean".
    """
    if isinstance(model, Composite):
        return composite_kind(model).filter(model, y, keep, options)
    if is_dask(y):
        kept_outputs(FILTER_FIELDS, "filtered", keep)  # refuses a bad `keep` before any task runs
        return lazy_result(filter, model, y, options, keep=keep, is_smoothed=False)
    return FilterResult(runner_for(model, y, options, Purpose.FILTER), keep, tags_of(y))


def loglik(model: AnyModel, y: Any, **options: Unpack[OptionArguments]) -> Any:
    """log p(y): a float, or an array with one for each series. Memory does not grow with T.

    `algorithm="fast"` takes the fast array, for a constant model with a stationary prior.
    """
    if isinstance(model, Composite):
        return composite_kind(model).loglik(model, y, options)
    if options and options.get("algorithm") == "fast":
        return _by_fast_array(model, y, options)
    if type(y) is not np.ndarray and is_dask(y):  # a plain array is spared the call
        return lazy_loglik(loglik, model, y, options)
    runner = runner_for(model, y, options, _LIKELIHOOD)
    state, _ = forward(runner, (), records=False)
    return _loglik(runner, state)


def _by_fast_array(model: AnyModel, y: Any, options: OptionArguments) -> Any:
    others = options.copy()
    del others["algorithm"]
    if type(y) is not np.ndarray and is_dask(y):
        return lazy_loglik(partial(loglik, algorithm="fast"), model, y, others)
    found = _fast_loglik()(model, y, others)
    return loglik(model, y, **others) if found is None else found


@cache
def _fast_loglik() -> Any:
    return late_import("_fast.loglik").fast_loglik


def innovation_terms(
    model: Any, y: Numbers, options: OptionArguments
) -> tuple[float, Array, Array]:
    """The total `loglik`, `standardized` and `logliks`. The model must not be wide."""
    runner = runner_for(model, y, options)
    assert not runner.plan.collapsed
    is_weighted = runner.plan.rotator.weighted
    names = ["logliks", "whitened"]
    if is_weighted:
        names.append("innovation_weights")
    state, outputs = forward(runner, names)
    standardized = outputs["whitened"]
    if is_weighted:
        standardized = standardized / np.sqrt(outputs["innovation_weights"])
    total = sum(state["loglik"].ravel().tolist())
    return total, standardized, outputs["logliks"]
