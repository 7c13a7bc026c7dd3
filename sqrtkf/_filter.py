"""The filter and its result."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any, ClassVar, Unpack

import numpy as np

from . import _frames, _plots
from ._dask import lazily
from ._errors import check_choice
from ._forward import check_room, forward
from ._frames import Labels
from ._gaussian import Gaussian, Spread
from ._job import Job
from ._lazy import lazy
from ._model import Model
from ._numbers import Array, Numbers, is_dask
from ._options import OptionArguments, read_options, written_options
from ._state import State


def _estimate(name: str) -> dict[str, tuple[str, ...]]:
    parts = tuple(f"{name}_{part}" for part in ("mean", "root", "weights", "flat"))
    return {name: parts, f"{name}.mean": parts[:1]}


@cache
def _used(names: tuple[str, ...], unused: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if not name.endswith(unused))


class FilterResult:
    """What `filter` gives. Arrays have leading axes (B,) T.

    A field that was not kept is computed on first use, by running the filter again on a copy of y.
    """

    _FIELDS: ClassVar[dict[str, tuple[str, ...]]] = {
        **_estimate("filtered"),
        **_estimate("predicted"),
        "innovations": ("innovations",),
        "standardized": ("whitened", "innovation_weights"),
        "gain": ("gain",),
        "logliks": ("logliks",),
    }
    _MAIN: ClassVar[str] = "filtered"

    def __init__(self, job: Job, keep: str | Iterable[str] | None) -> None:
        self._job = job
        self._outputs: dict[str, Array] = {}
        names = _used(self._FIELDS[self._MAIN] if keep is None else self._kept(keep), job.unused)
        check_room(job, names, shared=True)  # before y is copied
        job.own_data()
        self._state = self._run(names)

    def _kept(self, keep: str | Iterable[str]) -> tuple[str, ...]:
        groups = {"all": list(self._FIELDS), "means": [f"{self._MAIN}.mean"]}
        fields = []
        for name in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
            check_choice("keep", name, (*groups, *self._FIELDS))
            fields += groups.get(name, [name])
        return tuple(dict.fromkeys(output for field in fields for output in self._FIELDS[field]))

    def _run(self, names: Sequence[str]) -> State:
        state, outputs = forward(self._job, names)
        self._outputs.update(outputs)
        return state

    def _get(self, field: str) -> list[Any]:
        """The outputs behind a field, with None for those that this run has no use for."""
        job, names, outputs = self._job, self._FIELDS[field], self._outputs
        if lacking := [name for name in _used(names, job.unused) if name not in outputs]:
            self._run(lacking)
        series = slice(None) if job.batched else 0
        return [outputs[name][series] if name in outputs else None for name in names]

    def _spread(self, name: str) -> Spread:
        return Spread(*self._get(name)[1:])

    def _twin(self) -> FilterResult:
        """It shares the outputs. An estimate that held this very result would make a cycle."""
        twin = object.__new__(type(self))
        twin._job, twin._outputs = self._job, self._outputs
        return twin

    def _gaussian(self, name: str) -> Gaussian:
        job = self._job
        if f"{self._MAIN}_root" in self._outputs:
            mean, *spread = self._get(name)
            source: Any = Spread(*spread)
        else:
            (mean,), source = self._get(f"{name}.mean"), partial(self._twin()._spread, name)
        estimate = Gaussian._of(mean, source, Labels(job.index, range(job.steps)))
        estimate._sized, estimate._threads = job.was_sized, job.options.threads
        return estimate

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
        job = self._job
        if not job.leads_on:
            return None
        estimate = gaussian_of(self._state, Labels(job.index, job.steps))
        return estimate if job.batched else estimate[0]

    @property
    def innovations(self) -> Array:
        """e = y - H x - d for the predicted x; NaN where y is missing."""
        return self._get("innovations")[0]

    @lazy
    def standardized(self) -> Array:
        """Reh⁻¹ e over the observed components, which is white with variance 1; NaN elsewhere."""
        whitened, weights = self._get("standardized")
        return whitened if weights is None else whitened / np.sqrt(weights)

    @lazy
    def gain(self) -> Array:
        """P H' Re⁻¹, with a zero column for a missing component."""
        (gain,) = self._get("gain")
        shared = self._job.batched and len(gain) < self._job.count
        return np.broadcast_to(gain, (self._job.count, *gain.shape[1:])) if shared else gain

    @property
    def logliks(self) -> Array:
        """log p(y[t] | y[:t])."""
        return self._get("logliks")[0]

    @property
    def loglik(self) -> Any:
        """log p(y): a float, or one for each series."""
        return _loglik(self._job, self._state)

    @property
    def model(self) -> Model:
        return self._job.model

    @property
    def algorithm(self) -> str:
        """The name of the algorithm that ran."""
        return self._job.builder.name

    @property
    def rotator(self) -> str:
        """The name of the rotator that ran."""
        return self._job.engine.rotator.name

    def _shown(self) -> dict[str, Gaussian]:
        return {name: getattr(self, name) for name in dict.fromkeys(["filtered", self._MAIN])}

    def to_frame(self) -> Any:
        """A pandas DataFrame of the estimates and innovations, with the index of y."""
        fields = {
            f"{name}_{part}": getattr(estimate, part)
            for name, estimate in self._shown().items()
            for part in ("mean", "std")
        }
        fields.update(innovation=self.innovations, standardized=self.standardized)
        return _frames.frame(fields, self.filtered._labels)

    def plot(
        self, level: float = 0.95, components: Any = None, ax: Any = None, series: int = 0
    ) -> Any:
        """Draw the states with their bands, and give the matplotlib axes."""
        shown = {name: g[series] if self._job.batched else g for name, g in self._shown().items()}
        return _plots.draw(shown, level, components, ax)

    def __getstate__(self) -> dict[str, Any]:
        job = self._job
        ran = job.options._replace(
            algorithm=job.builder, rotator=job.engine.rotator, specialize=job.was_sized
        )
        given = {"model": job.model, "y": tuple(job.given_data()), "index": job.index}
        kept = {"outputs": self._outputs, "state": self._state}
        return {**given, **kept, "options": written_options(ran)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._job = Job(state["model"], Numbers(*state["y"]), read_options(state["options"]))
        self._job.index = state["index"]
        self._outputs, self._state = state["outputs"], state["state"]

    def __repr__(self) -> str:
        job = self._job
        facts = [f"series={job.count}"] if job.batched else []
        facts += [f"steps={job.steps}", f"n={job.model.n}", f"p={job.model.p}"]
        facts += [] if job.batched else [f"loglik={self.loglik:.7g}"]
        facts += [f"algorithm={self.algorithm!r}", f"rotator={self.rotator!r}"]
        return f"{type(self).__name__}({', '.join(facts)})"


def gaussian_of(state: State, labels: Labels | None = None) -> Gaussian:
    """A copy of the estimates that the kernels carry, with a leading axis for the series."""
    mean, root, weights = (state[name][:, 0].copy() for name in ("mean", "root", "weights"))
    flat = state["flat"][:, 0, : mean.shape[-1]].copy() if "flat" in state else None
    return Gaussian._of(mean, Spread(root, weights, flat), labels)


def _loglik(job: Job, state: State) -> Any:
    return state["loglik"][:, 0].copy() if job.batched else state["loglik"].item()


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
        return lazily(filter, model, y, options, keep=keep)
    return FilterResult(Job(model, y, read_options(options), "filter"), keep)


def loglik(model: Model, y: Any, **options: Unpack[OptionArguments]) -> Any:
    """log p(y): a float, or an array with one for each series. Memory does not grow with T."""
    if is_dask(y):
        return lazily(loglik, model, y, options)
    job = Job(model, y, read_options(options))
    return _loglik(job, forward(job, (), records=False)[0])
