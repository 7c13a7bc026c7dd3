"""What `filter` gives for a `Switching`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.containers import Tags, tags_of
from ..._base.errors import ModelError
from ..._base.lazy import lazy
from ..._base.memory import within_memory
from ..._base.numbers import Array
from ..._base.pickles import public_class
from ..._base.tables import MOST_ROWS, Summarised, Table
from ..._calls.filter import FilterResult
from ..._estimates.factored import FactoredCovariance
from ..._estimates.gaussian import Gaussian, curve_of, estimate, frame_of
from ..._estimates.labels import Labels
from ..._estimates.plots import draw
from .model import Switching
from .series import Outputs, SeriesRun

_OUTPUTS_BEHIND = {
    "all": ("filtered", "predicted"),
    **dict.fromkeys(("means", "filtered", "probabilities", "logliks"), ("filtered",)),
    **dict.fromkeys(("predicted", "predicted_probabilities"), ("predicted",)),
    **dict.fromkeys(("loglik", "next_state"), ()),
}
"""By the names that `keep` takes."""


def _kept_outputs(keep: str | Iterable[str] | None) -> set[str]:
    if keep is None:
        keep = "filtered"
    names = keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    fields = [str(name).partition(".")[0] for name in names]
    if not _OUTPUTS_BEHIND.keys() >= set(fields):
        raise ModelError(f"keep takes {', '.join(_OUTPUTS_BEHIND)} for a Switching; got {keep!r}")
    return {output for field in fields for output in _OUTPUTS_BEHIND[field]}


@public_class
class SwitchingResult(Summarised):
    """What `filter` gives for a `Switching`. Arrays have leading axes (B,) T.

    An estimate has the mean and covariance of the mixture of the modes. A field that was not kept
    is computed on first use, by running the filter again on a copy of y.
    """

    model: Switching
    loglik: Any
    """log p(y): a float, or one for each series."""

    def __init__(self, model: Switching, y: Any, keep: Any, options: Mapping[str, Any]) -> None:
        self.model = model
        self._tags = tags_of(y)
        self._run = SeriesRun(model, y, options)
        self._run.y = self._run.y.copy()
        self.loglik, self._outputs = self._run.run("next", *_kept_outputs(keep))

    def _arrays(self, name: str) -> Outputs:
        if name not in self._outputs:
            loglik, outputs = self._run.run(name)
            if not np.array_equal(loglik, self.loglik):
                raise ModelError(
                    f"a mode's functions have changed since the filter ran; give it keep={name!r}"
                )
            self._outputs |= outputs
        which = slice(None) if self._run.shape.batched else 0
        return {field: values[which] for field, values in self._outputs[name].items()}

    def _gaussian(self, arrays: Outputs, steps: range | int) -> Gaussian:
        covariance = FactoredCovariance(arrays["root"], arrays["weights"])
        labels = Labels(self._tags.index, steps, self._tags.columns)
        return estimate(arrays["mean"], covariance, labels, self.model.state_names)

    @lazy
    def filtered(self) -> Gaussian:
        """x[t] given y[:t+1]."""
        return self._gaussian(self._arrays("filtered"), range(self._run.shape.steps))

    @lazy
    def predicted(self) -> Gaussian:
        """x[t] given y[:t]."""
        return self._gaussian(self._arrays("predicted"), range(self._run.shape.steps))

    @lazy
    def next_state(self) -> Gaussian | None:
        """x[T] given all of y, or None when a mode's stacks end before it."""
        shape = self._run.shape
        if not shape.leads_on:
            return None
        only_step = (slice(None), 0) if shape.batched else 0
        arrays = {field: values[only_step] for field, values in self._arrays("next").items()}
        return self._gaussian(arrays, shape.steps)

    @lazy
    def probabilities(self) -> Array:
        """Of each mode in step t, given y[:t+1]."""
        return self._arrays("filtered")["probabilities"]

    @lazy
    def predicted_probabilities(self) -> Array:
        """Of each mode in step t, given y[:t]."""
        return self._arrays("predicted")["probabilities"]

    @lazy
    def logliks(self) -> Array:
        """log p(y[t] | y[:t])."""
        return self._arrays("filtered")["last_loglik"][..., 0]

    @property
    def rotator(self) -> str:
        """The name of the rotator that ran."""
        rotator = self._run.options["rotator"]
        return getattr(rotator, "name", rotator)

    @within_memory
    def to_frame(self, names: bool = False) -> Any:
        """A pandas DataFrame of the estimates and probabilities, with the index of y.

        With `names` its columns have two levels, (field, name).
        """
        others = {"probability": (self.probabilities, None)}
        return frame_of({"filtered_": self.filtered}, names, others)

    def plot(
        self, level: float = 0.95, components: Any = None, ax: Any = None, series: int = 0
    ) -> Any:
        """Draw the states with their bands. Gives the axes."""
        one = (series,) if self._run.shape.batched else ()
        return draw({"filtered": curve_of(self.filtered[one], level)}, level, components, ax)

    def _table(self) -> Table:
        shape = self._run.shape
        size = f"{shape.series} series of {shape.steps}" if shape.batched else shape.steps
        count = len(self.model.models)
        lines = [
            f"Filtered {size} steps with {count} modes and n = {self.model.n}, on {self.rotator}",
            f"log-likelihood {np.sum(self.loglik):.4f}",
        ]
        if not self.probabilities.size:
            return Table(lines)
        means = self.probabilities.reshape(-1, count).mean(0)
        rows = [(str(mode), f"{mean:.4f}") for mode, mean in enumerate(means[:MOST_ROWS])]
        return Table(lines, ("mode", "mean probability"), rows, count - len(rows))

    if not TYPE_CHECKING:  # a type checker would then accept any name

        def __getattr__(self, name: str) -> Any:
            message = f"the result of a Switching has no {name!r}"
            if not name.startswith("_") and hasattr(FilterResult, name):
                message += ", which belongs to a single model; filter with one of model.models"
            raise AttributeError(message, name=name, obj=self)

    def __getstate__(self) -> dict[str, Any]:
        run = self._run
        inputs = {} if run.inputs is None else {"inputs": run.inputs.as_given()}
        return {
            "model": self.model,
            "y": run.y if run.shape.has_series else run.y[0],
            **self._tags._asdict(),
            "options": run.options | inputs,
            "loglik": self.loglik,
            "outputs": self._outputs,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.model = state["model"]
        self.loglik = state["loglik"]
        self._tags = Tags(state["index"], state["columns"])
        self._run = SeriesRun(self.model, state["y"], state["options"])
        self._outputs = state["outputs"]

    def __repr__(self) -> str:
        shape = self._run.shape
        sizes = f"steps={shape.steps}, modes={len(self.model.models)}, n={self.model.n}"
        if shape.batched:
            return f"SwitchingResult(series={shape.series}, {sizes})"
        return f"SwitchingResult({sizes}, loglik={self.loglik:.7g})"
