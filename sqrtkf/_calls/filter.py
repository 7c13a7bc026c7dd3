"""The filter and its result."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, Unpack

import numpy as np

from .._base.lazy import lazy
from .._base.memory import within_memory
from .._base.numbers import Array, Numbers, index_of, is_dask
from .._estimates.frames import frame
from .._estimates.gaussian import Gaussian, curve_of, estimate, labels_of
from .._estimates.labels import Labels
from .._estimates.plots import draw
from .._estimates.spread import Deferred, Spread, bytes_held, for_each_series
from .._model.model import Model
from .._run.forward import forward
from .._run.options import OptionArguments, read_options, written_options
from .._run.runner import Runner
from .._run.state import State
from .dask import lazily
from .fields import FILTER_FIELDS, Fields, Store, kept_outputs


class FilterResult:
    """What `filter` gives. Arrays have leading axes (B,) T.

    A field that was not kept is computed on first use, by running the filter again on a copy of y.
    """

    _FIELDS: ClassVar[Fields] = FILTER_FIELDS
    _MAIN: ClassVar[str] = "filtered"

    def __init__(self, runner: Runner, keep: str | Iterable[str] | None, index: Any = None) -> None:
        self._runner, self._plan, self._index = runner, runner.plan, index
        self._store = Store(runner, self._FIELDS)
        self._state = self._store.start(kept_outputs(self._FIELDS, self._MAIN, keep))

    def _gaussian(self, name: str) -> Gaussian:
        plan, store = self._plan, self._store
        if f"{self._MAIN}_root" in store.outputs:
            mean, *spread = store.get(name)
            source: Any = Spread(*spread)
        else:
            (mean,) = store.get(f"{name}.mean")
            lead = mean.shape[:-1]
            source = Deferred(partial(store.spread, name), lead, tuple(map(range, lead)))
        labels = Labels(self._index, range(plan.steps))
        return estimate(mean, source, labels, self._runner.was_sized, plan.options.threads)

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
        if not self._plan.leads_on:
            return None
        states = gaussian_of(self._state, Labels(self._index, self._plan.steps))
        return states if self._plan.batched else states[0]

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
    def model(self) -> Model:
        return self._runner.model

    @property
    def algorithm(self) -> str:
        """The name of the algorithm that ran."""
        return self._plan.builder.name

    @property
    def rotator(self) -> str:
        """The name of the rotator that ran."""
        return self._plan.rotator.name

    def _shown(self) -> dict[str, Gaussian]:
        return {name: getattr(self, name) for name in dict.fromkeys(["filtered", self._MAIN])}

    @within_memory
    def to_frame(self) -> Any:
        """A pandas DataFrame of the estimates and innovations, with the index of y."""
        fields = {
            f"{name}_{part}": getattr(gaussian, part)
            for name, gaussian in self._shown().items()
            for part in ("mean", "std")
        }
        fields.update(innovation=self.innovations, standardized=self.standardized)
        return frame(fields, labels_of(self.filtered))

    def plot(
        self, level: float = 0.95, components: Any = None, ax: Any = None, series: int = 0
    ) -> Any:
        """Draw the states with their bands, and give the matplotlib axes."""
        shown = {name: g[series] if self._plan.batched else g for name, g in self._shown().items()}
        return draw({name: curve_of(g, level) for name, g in shown.items()}, level, components, ax)

    def __getstate__(self) -> dict[str, Any]:
        runner, plan = self._runner, self._plan
        ran = plan.options._replace(
            algorithm=plan.builder, rotator=plan.rotator, specialize=runner.was_sized
        )
        given = {"model": runner.model, "y": tuple(runner.given_data()), "index": self._index}
        kept = {"outputs": self._store.outputs, "state": self._state}
        return {**given, **kept, "options": written_options(ran)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        runner = Runner(state["model"], Numbers(*state["y"]), read_options(state["options"]))
        self._runner, self._plan, self._index = runner, runner.plan, state["index"]
        self._store, self._state = Store(runner, self._FIELDS), state["state"]
        self._store.outputs.update(state["outputs"])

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


def gaussian_of(state: State, labels: Labels | None = None) -> Gaussian:
    """A copy of the estimates that the kernels carry, with a leading axis for the series."""
    mean, root, weights = (state[name][:, 0].copy() for name in ("mean", "root", "weights"))
    flat = state["flat"][:, 0, : mean.shape[-1]].copy() if "flat" in state else None
    return estimate(mean, Spread(root, weights, flat), labels)


def _loglik(runner: Runner, state: State) -> Any:
    return state["loglik"][:, 0].copy() if runner.plan.batched else state["loglik"].item()


@within_memory
def filter(
    model: Model,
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
    return FilterResult(Runner(model, y, read_options(options), "filter"), keep, index_of(y))


def loglik(model: Model, y: Any, **options: Unpack[OptionArguments]) -> Any:
    """log p(y): a float, or an array with one for each series. Memory does not grow with T."""
    if is_dask(y):
        return lazily(loglik, model, y, options)
    runner = Runner(model, y, read_options(options))
    return _loglik(runner, forward(runner, (), records=False)[0])
