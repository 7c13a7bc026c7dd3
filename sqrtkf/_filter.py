"""The filter and its result."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, Unpack

import numpy as np

from . import _frames, _plots
from ._dask import is_dask, lazily
from ._errors import check_choice
from ._forward import check_room, forward
from ._frames import Labels
from ._gaussian import Gaussian, Spread
from ._job import Job
from ._model import Model
from ._numbers import Array, Numbers
from ._options import OptionArguments, read_options, written_options
from ._state import State


def _estimate(name: str) -> dict[str, tuple[str, ...]]:
    parts = tuple(f"{name}_{part}" for part in ("mean", "root", "weights", "flat"))
    return {name: parts, f"{name}.mean": parts[:1]}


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
        names = self._lacking(self._kept(keep))
        check_room(job, [name for name in names if name.endswith("mean")])
        job.own_data()
        self._state = self._run(names)

    def _kept(self, keep: str | Iterable[str] | None) -> Iterable[str]:
        if keep is None:
            return self._FIELDS[self._MAIN]
        groups = {"all": list(self._FIELDS), "means": [f"{self._MAIN}.mean"]}
        fields = []
        for name in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
            check_choice("keep", name, (*groups, *self._FIELDS))
            fields += groups.get(name, [name])
        return dict.fromkeys(output for field in fields for output in self._FIELDS[field])

    def _lacking(self, names: Iterable[str]) -> list[str]:
        job = self._job
        unused = ("flat",) * (job.d == 0) + ("weights",) * (not job.engine.rotator.weighted)
        return [name for name in names if name not in self._outputs and not name.endswith(unused)]

    def _run(self, names: list[str]) -> State:
        state, outputs = forward(self._job, names)
        self._outputs.update(outputs)
        return state

    def _get(self, field: str) -> list[Any]:
        """The outputs behind a field, with None for those that this run has no use for."""
        names = self._FIELDS[field]
        if lacking := self._lacking(names):
            self._run(lacking)
        return [self._series(self._outputs.get(name)) for name in names]

    def _series(self, values: Any) -> Any:
        return values if values is None or self._job.batched else values[0]

    def _gaussian(self, name: str) -> Gaussian:
        job = self._job
        if f"{name}_mean" not in self._outputs:
            self._get(f"{name}.mean" if f"{self._MAIN}_root" not in self._outputs else name)
        mean, labels = self._series(self._outputs[f"{name}_mean"]), Labels(job.index, range(job.steps))
        if f"{name}_root" in self._outputs:
            return Gaussian._of(mean, Spread(*self._get(name)[1:]), labels, job.was_sized)
        return Gaussian._of(mean, lambda: Spread(*self._get(name)[1:]), labels, job.was_sized)

    @cached_property
    def filtered(self) -> Gaussian:
        """x[t] given y[:t+1]."""
        return self._gaussian("filtered")

    @cached_property
    def predicted(self) -> Gaussian:
        """x[t] given y[:t]."""
        return self._gaussian("predicted")

    @cached_property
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
        return self._get("innovations")[0]  # type: ignore[no-any-return]

    @cached_property
    def standardized(self) -> Array:
        """Reh⁻¹ e over the observed components, which is white with variance 1; NaN elsewhere."""
        whitened, weights = self._get("standardized")
        return whitened if weights is None else whitened / np.sqrt(weights)  # type: ignore[no-any-return]

    @cached_property
    def gain(self) -> Array:
        """P H' Re⁻¹, with a zero column for a missing component."""
        (gain,) = self._get("gain")
        shared = self._job.batched and len(gain) < self._job.count
        return np.broadcast_to(gain, (self._job.count, *gain.shape[1:])) if shared else gain  # type: ignore[no-any-return]

    @property
    def logliks(self) -> Array:
        """log p(y[t] | y[:t])."""
        return self._get("logliks")[0]  # type: ignore[no-any-return]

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
        ran = job.options._replace(algorithm=job.builder, rotator=job.engine.rotator, specialize=job.was_sized)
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
        return lazily(filter, model, y, options, keep=keep)  # type: ignore[no-any-return]
    return FilterResult(Job(model, y, read_options(options)), keep)


def loglik(model: Model, y: Any, **options: Unpack[OptionArguments]) -> Any:
    """log p(y): a float, or an array with one for each series. Memory does not grow with T."""
    if is_dask(y):
        return lazily(loglik, model, y, options)
    job = Job(model, y, read_options(options))
    return _loglik(job, forward(job, (), records=False)[0])
