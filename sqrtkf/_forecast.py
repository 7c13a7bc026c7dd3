"""Forecasts: the filter, run on no data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from . import _frames, _plots
from ._covariances import side_by_side
from ._engine import SRCF
from ._errors import ModelError, check_count
from ._filter import FilterResult
from ._frames import Labels
from ._gaussian import Gaussian, Spread, without_cancellation
from ._job import Job
from ._model import Model, check_model
from ._numbers import converted, no_data
from ._options import OptionArguments, read_options
from ._system import Prior
from ._triangularize import lower_factor


@dataclass(frozen=True, repr=False)
class Forecast:
    """What `forecast` gives: the `states` and `observations` of the coming steps."""

    states: Gaussian
    observations: Gaussian

    def to_frame(self) -> Any:
        """A pandas DataFrame whose index continues that of the data."""
        fields = {
            f"{name}_{part}": getattr(estimate, part)
            for name, estimate in (("state", self.states), ("observation", self.observations))
            for part in ("mean", "std")
        }
        return _frames.frame(fields, self.states._labels)

    def plot(
        self, level: float = 0.95, components: Any = None, ax: Any = None, series: int = 0
    ) -> Any:
        """Draw the observations with their bands, and give the matplotlib axes."""
        shown = self.observations[series] if self.states.mean.ndim == 3 else self.observations
        return _plots.draw({"forecast": shown}, level, components, ax, "output")

    def __repr__(self) -> str:
        return f"Forecast(states={self.states}, observations={self.observations})"


def forecast(
    model: Model, state: Gaussian, steps: int, **options: Unpack[OptionArguments]
) -> Forecast:
    """Carry `state` forward. The first entry is `state` itself, so pass a result's `next_state`.

    Per-step matrices of the model are those of the forecast's steps. `state` may be a batch.
    """
    check_model(model)
    steps = check_count("steps", steps)
    if not isinstance(state, Gaussian):
        hint = "; next_state is None when a stack is one step short" * (state is None)
        raise ModelError(f"state must be a sqrtkf.Gaussian; got {type(state).__name__}{hint}")
    lead, (root, weights, flat) = state.mean.shape[:-1], state._spread
    if len(lead) > 1 or state.mean.shape[-1] != model.n:
        raise ModelError(
            f"state must have shape ({model.n},) or (B, {model.n}); got {state.mean.shape}"
        )
    model._extent.check_steps(steps, "the forecast")
    model._extent.batch_size(lead[0] if lead else None, "state")
    nothing = no_data((*lead, steps, model.p), state.mean.dtype)
    job = Job(model, nothing, read_options(options)._replace(algorithm=SRCF))

    def stacked(values: Any, rank: int) -> Any:
        return converted("state", values.reshape(-1, 1, *values.shape[-rank:]), job.dtype)

    flat = stacked(flat, 2) if flat is not None and flat.any() else None
    job.start_from(Prior(stacked(state.mean, 1), stacked(lower_factor(root, weights), 2), flat))
    states = FilterResult(job, "predicted").predicted
    labels = state._labels
    if labels is not None and isinstance(labels.positions, int):
        states._labels = Labels(labels.index, range(labels.positions, labels.positions + steps))
    return Forecast(states, _observed(job, states))


def _observed(job: Job, states: Gaussian) -> Gaussian:
    p, (root, weights, flat) = job.model.p, states._spread
    H, R, d = (job.system.inputs[name][slice(None) if job.batched else 0] for name in "HRd")
    root = root if weights is None else root * np.sqrt(weights)[..., None, :]
    root = side_by_side(H @ root, R[..., :p, :p])
    if flat is not None:
        flat = np.broadcast_to(without_cancellation(H, flat), (*root.shape[:-1], flat.shape[-1]))
    mean = (H @ states.mean[..., None])[..., 0] + d
    return Gaussian._of(mean, Spread(root, None, flat), states._labels)
