"""The filter and its result."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, Unpack

import numpy as np

from .._base.containers import Tags, is_dask, tags_of
from .._base.errors import check_count
from .._base.lazy import lazy
from .._base.memory import within_memory
from .._base.numbers import Array, Numbers
from .._base.tables import MOST_ROWS, Summarised, Table
from .._estimates.factored import Deferred, FactoredCovariance, bytes_held, for_each_series
from .._estimates.gaussian import Gaussian, curve_of, estimate, frame_of
from .._estimates.labels import Labels
from .._estimates.plots import draw
from .._model.model import Model
from .._nonlinear.model import NonlinearModel
from .._run.forward import forward
from .._run.options import OptionArguments, written_options
from .._run.plan import Purpose
from .._run.runner import Runner
from .._run.state import StateArrays
from .dask import lazily
from .diagnostics import Diagnostics
from .digits import digits_against
from .fields import FILTER_FIELDS, Fields, Store, kept_outputs
from .kinds import kind_of, runner_for


class FilterResult(Summarised):
    """What `filter` gives. Arrays have leading axes (B,) T.

    A field that was not kept is computed on first use, by running the filter again on a copy of y.
    """

    _FIELDS: ClassVar[Fields] = FILTER_FIELDS
    _MAIN: ClassVar[str] = "filtered"

    def __init__(
        self, runner: Runner, keep: str | Iterable[str] | None, tags: Tags, model_df: int = 0
    ) -> None:
        self._runner, self._plan, self._tags = runner, runner.plan, tags
        self._model_df = model_df
        self._store = Store(runner, self._FIELDS)
        self._state = self._store.start(kept_outputs(self._FIELDS, self._MAIN, keep))
        self._shortcuts = runner.launcher.shortcuts

    def _gaussian(self, name: str) -> Gaussian:
        plan, store = self._plan, self._store
        if f"{self._MAIN}_root" in store.outputs:
            mean, *spread = store.get(name)
            source: Any = FactoredCovariance(*spread)
        else:
            (mean,) = store.get(f"{name}.mean")
            lead = mean.shape[:-1]
            source = Deferred(partial(store.spread, name), lead, tuple(map(range, lead)))
        names, sized = self._runner.model.state_names, self._runner.was_sized
        return estimate(mean, source, self._labels, names, sized, plan.options.threads)

    @property
    def _labels(self) -> Labels:
        return Labels(self._tags.index, range(self._plan.steps), self._tags.columns)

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
        """x[T] given all of y, or None when the model's stacks end before it."""
        if not self._plan.data.leads_on:
            return None
        labels = Labels(self._tags.index, self._plan.steps, self._tags.columns)
        states = gaussian_of(self._state, labels, self._runner.model.state_names)
        return states if self._plan.batched else states[0]

    @lazy
    def fitted(self) -> Gaussian:
        """y[t] given y[:t], for every output, whether it was seen or not."""
        return self._outputs("predicted", with_noise=True)

    def _outputs(self, field: str, with_noise: bool) -> Gaussian:
        states, unrounded = getattr(self, field), self._store.unrounded(field)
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
        return for_each_series(gain, (self._plan.count,) * self._plan.batched)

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
        """Those that were taken, of "collapsed", "sparse", "pieces" and "shared"."""
        return self._shortcuts

    def _shown(self) -> dict[str, Gaussian]:
        return {name: getattr(self, name) for name in dict.fromkeys(["filtered", self._MAIN])}

    def _shown_outputs(self) -> dict[str, Gaussian]:
        return {"fitted": self.fitted}

    @within_memory
    def digits(self) -> float:
        """How many decimal digits of the estimates are right, by a run in extended precision.

        It is -log10 of the worst error in any step or series: of a mean in units of its size
        plus its deviation, or of a covariance in units of its two deviations.
        """
        reference = type(self)(self._runner.in_extended_precision(), None, self._tags)
        pairs = [(shown, getattr(reference, name)) for name, shown in self._shown().items()]
        return digits_against(pairs, reference.predicted, self._runner.system.exact)

    @within_memory
    def diagnostics(self, lags: int | None = None, *, model_df: int | None = None) -> Diagnostics:
        """Test the innovations: for correlation up to `lags`, normality, and their variance.

        `model_df` counts the ARMA coefficients that were fitted to y. A family's fit knows it.
        """
        model_df = self._model_df if model_df is None else check_count("model_df", model_df)
        residuals, starts = self.standardized, np.zeros(self.standardized.shape[:-2], int)
        if self._runner.d and self._plan.steps:
            is_flat: Any = self._store.output("predicted_flat").any((-1, -2))
            is_infinite = is_flat[..., None] & (residuals == 0)
            residuals = np.where(is_infinite, np.nan, residuals)
            ends = is_infinite.any(-1) * np.arange(1, self._plan.steps + 1)
            # A state that is first seen late should not cost the tests most of their data.
            starts = np.where(ends <= self._plan.steps / 2, ends, 0).max(-1)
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
        one = (series,) * self._plan.batched
        shown = self._shown_outputs() if data else self._shown()
        curves = {name: curve_of(gaussian[one], level) for name, gaussian in shown.items()}
        if data:
            return draw(curves, level, components, ax, "output", self._y[one])
        return draw(curves, level, components, ax)

    def _table(self) -> Table:
        plan, form = self._plan, self._plan.form
        size = f"{plan.count} series of " * plan.batched + f"{plan.steps} steps"
        lines = [
            f"{self._MAIN.capitalize()} {size} with n = {form.n} and p = {form.p}, "
            f"by {self.algorithm} on {self.rotator} in {plan.dtype}"
            + ", extended" * plan.extended
            + "".join(f", {name}" for name in self.shortcuts),
            f"log-likelihood {np.sum(self.loglik):.4f}{' in all' * plan.batched}, "
            f"with {np.isnan(self._y).sum()} of {self._y.size} values missing",
        ]
        if plan.batched:
            rows = [(f"{k}", f"{x:.4f}") for k, x in enumerate(self.loglik[:MOST_ROWS])]
            return Table(lines, ("series", "log-likelihood"), rows, plan.count - len(rows))
        if not plan.steps:
            return Table(lines)
        last = getattr(self, self._MAIN)[-1]
        columns = zip(last.names or range(form.n), last.mean[:MOST_ROWS], last.std, strict=False)
        cells = [(str(name), f"{mean:.6g}", f"{std:.4g}") for name, mean, std in columns]
        return Table(lines, ("last state", "mean", "std"), cells, form.n - len(cells))

    def __getstate__(self) -> dict[str, Any]:
        runner, plan = self._runner, self._plan
        ran = plan.options._replace(
            algorithm=plan.builder, rotator=plan.rotator, specialize=runner.was_sized
        )
        given = {
            "model": runner.given_model,
            "y": tuple(runner.given_data()),
            **self._tags._asdict(),
        }
        kept = {"outputs": self._store.outputs, "state": self._state, "shortcuts": self._shortcuts}
        options = written_options(ran) | runner.more_options()
        return {**given, **kept, "options": options, "model_df": self._model_df}

    def __setstate__(self, state: dict[str, Any]) -> None:
        runner = runner_for(state["model"], Numbers(*state["y"]), state["options"])
        self._runner, self._plan = runner, runner.plan
        self._tags = Tags(state["index"], state.get("columns"))
        self._store, self._state = Store(runner, self._FIELDS), state["state"]
        self._store.outputs.update(state["outputs"])
        self._shortcuts = state.get("shortcuts", ())
        self._model_df = state.get("model_df", 0)

    def __sizeof__(self) -> int:
        """Dask decides by this what to keep in memory."""
        held = [self._runner.y, *self._store.outputs.values(), *self._state.values()]
        return object.__sizeof__(self) + bytes_held(held)

    def __repr__(self) -> str:
        plan = self._plan
        facts = [f"series={plan.count}"] if plan.batched else []
        facts += [f"steps={plan.steps}", f"n={plan.form.n}", f"p={plan.form.p}"]
        facts += [] if plan.batched else [f"loglik={self.loglik:.7g}"]
        facts += [f"algorithm={self.algorithm!r}", f"rotator={self.rotator!r}"]
        return f"{type(self).__name__}({', '.join(facts)})"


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
    model: Model | NonlinearModel,
    y: Any,
    *,
    keep: str | Iterable[str] | None = None,
    **options: Unpack[OptionArguments],
) -> FilterResult:
    """Estimate each state from the data up to its step.

    y is (T, p), or (T,) when p = 1, or (B, T, p) for a batch; NaN marks a missing component.
    `keep` names the fields to compute at once: "filtered" by default, "means" for the filtered
    means alone, "all", or a list of names such as "predicted.mean".
    """
    if is_dask(y):
        kept_outputs(FILTER_FIELDS, "filtered", keep)
        return lazily(filter, model, y, options, keep=keep)
    return FilterResult(runner_for(model, y, options, Purpose.FILTER), keep, tags_of(y))


def loglik(model: Model | NonlinearModel, y: Any, **options: Unpack[OptionArguments]) -> Any:
    """log p(y): a float, or an array with one for each series. Memory does not grow with T."""
    if type(y) is not np.ndarray and is_dask(y):
        return lazily(loglik, model, y, options)
    runner = runner_for(model, y, options)
    return _loglik(runner, forward(runner, (), records=False)[0])


def innovation_terms(
    model: Any, y: Numbers, options: OptionArguments
) -> tuple[float, Array, Array]:
    """The total `loglik`, `standardized` and `logliks`, of outputs that are not collapsed."""
    runner = runner_for(model, y, options)
    names = ["logliks", "whitened"] + ["innovation_weights"] * runner.plan.rotator.weighted
    state, outputs = forward(runner, names)
    logliks, whitened, *weights = outputs.values()
    total = sum(state["loglik"].ravel().tolist())
    return total, whitened / np.sqrt(weights[0]) if weights else whitened, logliks
