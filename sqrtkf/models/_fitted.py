"""What a fitted family can tell beyond its model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, covariance_of, estimate, labels_of
from .._model.flat import seen_by
from .._model.model import Model, parts_of
from ._family import Family, Part, distinct, model_of, periods_of
from ._regression import Regression


class Filtered(Protocol):
    """What is read here of a `FilterResult`."""

    @property
    def next_state(self) -> Gaussian | None: ...


class Smoothed(Protocol):
    """What is read here of a `SmoothResult`."""

    @property
    def model(self) -> Model: ...

    @property
    def smoothed(self) -> Gaussian: ...

    @property
    def observation_noise(self) -> Gaussian: ...

    @property
    def output_names(self) -> tuple[Any, ...] | None: ...


class Fitted(Family):
    """A family with the parameters of its model. Those of a series that failed are its start."""

    def __init__(self, family: Family, params: Array) -> None:
        super().__init__(family.parts)
        self._params = params

    def model(self) -> Model:
        return model_of(self, self._params)

    def future(self, steps: int, X: Any) -> Model:
        """The model of the steps after the data, whose regressors are X."""
        steps = check_count("steps", steps)
        regressors = self._by_regression(X)
        parts = [part.ahead(steps, regressors.get(part)) for part in self.parts]
        return model_of(Family(parts), self._params)

    def regressors_ahead(self, steps: int, X: Any, past: Any) -> tuple[Any, Any]:
        """X for the steps after the index `past`, as `future` takes it, and any dates of those."""
        steps = check_count("steps", steps)
        has_seasons = bool(periods_of(self))
        chosen = []
        dates = None
        for part, given in self._by_regression(X).items():
            rows, labels = part.rows_ahead(steps, given, past, has_seasons)
            chosen.append(rows)
            if dates is None and hasattr(labels, "year"):
                dates = labels
        if not chosen:
            return None, None
        if len(chosen) == 1:
            return chosen[0], dates
        return chosen, dates

    def _by_regression(self, X: Any) -> dict[Any, Any]:
        """Each regression with its own X. Several regressions take a list."""
        if X is None:
            return {}
        regressions = [part for part in self.parts if isinstance(part, Regression)]
        given = list(X) if len(regressions) > 1 and isinstance(X, list | tuple) else [X]
        if len(given) != len(regressions):
            raise ModelError(f"the family has {len(regressions)} regressions; got {len(given)} X")
        return dict(zip(regressions, given, strict=True))

    @property
    def _part_of_each_state(self) -> list[Part]:
        return [part for part in self.parts for _ in part.states]

    @property
    def is_coefficient(self) -> Array:
        """A mask of the regressions' states."""
        return np.array([isinstance(part, Regression) for part in self._part_of_each_state], bool)

    @property
    def arma_coefficients(self) -> int:
        return sum(part.arma_coefficients for part in self.parts)

    def components(self, out: Smoothed) -> dict[str, Gaussian]:
        """What each part adds to y: H x over its own states, or the noise if it has none."""
        states = out.smoothed
        covariance = FactoredCovariance(*covariance_of(states).with_dense_root())
        H = parts_of(out.model).stacks["H"]
        is_batch = states.mean.ndim == 3
        if not is_batch:
            H = H[0]

        found = {}
        own = slice(0, 0)
        labels = distinct([part.label for part in self.parts])
        for label, part in zip(labels, self.parts, strict=True):
            if not part.states:
                found[label] = out.observation_noise
                continue
            own = slice(own.stop, own.stop + len(part.states))
            mean = (H[..., own] @ states.mean[..., own, None])[..., 0]
            seen = _seen_through(H[..., own], covariance, own)
            found[label] = estimate(mean, seen, labels_of(states), out.output_names)
        return found

    def coefficients(self, smoothed: Callable[[], Filtered]) -> list[tuple[str, float, float]]:
        """Of the regressions that do not vary: each one's name, estimate and standard error."""
        is_constant = [
            isinstance(part, Regression) and not part.varying for part in self._part_of_each_state
        ]
        if not any(is_constant):
            return []
        last: Any = smoothed().next_state
        estimates = np.where(np.isinf(last.std), np.nan, last.mean)
        return [(last.names[k], estimates[k], last.std[k]) for k in np.flatnonzero(is_constant)]


def _seen_through(H: Array, covariance: FactoredCovariance, states: slice) -> FactoredCovariance:
    """The covariance of H x[states], from that of x."""
    flat = None if covariance.flat is None else seen_by(H, covariance.flat[..., states, :])
    return FactoredCovariance(H @ covariance.root[..., states, :], covariance.weights, flat)
