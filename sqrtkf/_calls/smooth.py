"""The smoother and its result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np

from .._base.containers import is_dask, tags_of
from .._base.errors import ModelError
from .._base.lazy import lazy
from .._base.memory import within_memory
from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, covariance_of, estimate
from .._model.model import parts_of, refuse_forgetting
from .._run.options import OptionArguments
from .dask import lazy_result
from .fields import SMOOTH_FIELDS, kept_outputs
from .filter import FilterResult
from .kinds import AnyModel, kind_of, runner_for
from .noises import smoothed_noise
from .outputs import with_result_axes


class SmoothResult(FilterResult):
    """What `smooth` gives: all of `filter`'s fields, and those given all of y."""

    _FIELDS = SMOOTH_FIELDS
    _MAIN = "smoothed"

    @lazy
    def smoothed(self) -> Gaussian:
        """x[t] given all of y."""
        return self._gaussian("smoothed")

    @lazy
    def lag_one_cov(self) -> Array:
        """cov(x[t+1], x[t]) given all of y, for t up to T - 2."""
        return self._store.get("lag_one_cov")[0][..., :-1, :, :]

    @lazy
    def signal(self) -> Gaussian:
        """H x[t] + d given all of y."""
        return self._outputs("smoothed", with_noise=False)

    @lazy
    def state_noise(self) -> Gaussian:
        """u[t] given all of y. There is none for the last step when `next_state` is None."""
        model = self._runner.model
        names = None if "G" in parts_of(model).stacks else model.state_names
        noises = self._noise(of_outputs=False, names=names)
        steps = self._plan.steps
        transitions = steps if self._leads_on else steps - 1
        return noises[..., :transitions]

    @lazy
    def observation_noise(self) -> Gaussian:
        """v[t] given all of y."""
        missing = np.isnan(self._y)
        signal = self.signal
        noise_std = self._runner.system.output_std
        # v = y - signal where y is seen, though rounding the signal would lose extended digits.
        # Where it is missing, v keeps its prior only if the noises are known to be independent.
        if (missing.any() or self._plan.extended) and noise_std is None:
            return self._noise(of_outputs=True, names=self.output_names)

        def covariance() -> FactoredCovariance:
            if not missing.any():
                return covariance_of(signal)
            assert noise_std is not None
            return FactoredCovariance(
                root=covariance_of(signal).root * ~missing[..., None],
                noise_std=with_result_axes(self._runner, noise_std) * missing,
            )

        mean = np.where(missing, 0, self._y - signal.mean)
        return estimate(mean, covariance, self._labels, signal.names)

    def _noise(self, of_outputs: bool, names: Any) -> Gaussian:
        if not kind_of(self.model).is_linear:
            raise ModelError("smoothed noises are for linear models")
        mean, covariance = smoothed_noise(self._runner, of_outputs)
        noises = estimate(mean, covariance, self._labels, names)
        return noises if self._plan.batched else noises[0]

    def _shown(self) -> dict[str, Gaussian]:
        return {"filtered": self.filtered, "smoothed": self.smoothed}

    def _shown_outputs(self) -> dict[str, Gaussian]:
        shown = {"fitted": self.fitted}
        if kind_of(self.model).is_linear:
            shown["signal"] = self.signal
        return shown


@within_memory
def smooth(
    model: AnyModel,
    y: Any,
    *,
    keep: str | Iterable[str] | None = None,
    **options: Unpack[OptionArguments],
) -> SmoothResult:
    """Estimate each state from all the data. The arguments are those of `filter`.

    By default "smoothed" is kept; keep="means" keeps the smoothed means alone.
    """
    refuse_forgetting(model, "smooth")
    if is_dask(y):
        kept_outputs(SMOOTH_FIELDS, "smoothed", keep)  # refuses a bad `keep` before any task runs
        return lazy_result(smooth, model, y, options, keep=keep, is_smoothed=True)
    return SmoothResult(runner_for(model, y, options), keep, tags_of(y))
