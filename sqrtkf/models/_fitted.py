"""What a fitted family can tell beyond its model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, covariance_of, estimate, labels_of
from .._model.flat import seen_by
from .._model.model import Model, parts_of
from ._arima import ARIMA
from ._family import Family, Part, by_part, distinct, family_of, model_of, periods_of
from ._future import Coming
from ._regression import Regression, regressions_of, with_regressions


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

    @property
    def plain(self) -> Family:
        """Without the parameters."""
        return family_of(self.parts)

    def for_series(self, series: Any) -> Fitted:
        return Fitted(self, self._params[series])

    def continued(self, regressors: Sequence[Sequence[Array]]) -> Fitted:
        """With more steps. Each entry has further rows of X for each regression."""
        longer = [
            part.with_rows(np.concatenate([part.X, *more]))
            for part, *more in zip(regressions_of(self), *regressors, strict=True)
        ]
        return Fitted(with_regressions(self, longer), self._params)

    def model(self) -> Model:
        return model_of(self, self._params)

    def future(self, steps: int, X: Any) -> Fitted:
        """The family of the steps after the data, whose regressors are X."""
        steps = check_count("steps", steps)
        regressors = self._by_regression(X)
        parts = [part.ahead(steps, regressors.get(part)) for part in self.parts]
        return Fitted(Family(parts), self._params)

    def regressors_ahead(self, steps: int, X: Any, past: Any, known: Any = None) -> tuple[Any, Any]:
        """X for the steps after the index `past`, as `future` takes it, and any dates of those.

        New data may have made their labels `known`.
        """
        steps = check_count("steps", steps)
        coming = Coming(past, bool(periods_of(self)), known)
        chosen = []
        dates = None
        for part, given in self._by_regression(X).items():
            rows, labels = part.rows_ahead(steps, given, coming)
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
        regressions = regressions_of(self)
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
        for label, (part, params) in zip(labels, by_part(self, self._params), strict=True):
            if not part.states:
                found[label] = out.observation_noise
                continue
            own = slice(own.stop, own.stop + len(part.states))
            mean = (H[..., own] @ states.mean[..., own, None])[..., 0]
            if isinstance(part, ARIMA) and part.constant:
                mean += part.blocks(params)["d"][..., None, :]
            seen = _seen_through(H[..., own], covariance, own)
            found[label] = estimate(mean, seen, labels_of(states), out.output_names)
        return found

    def coefficients(
        self, last_state: Callable[[Model], Gaussian], stderr: Array
    ) -> list[tuple[str, float, float]]:
        """Of the regressions that do not vary: each one's name, estimate and standard error.

        The filter takes a mean or drift for known, so the share of its `stderr` is added.
        """
        is_constant = [
            isinstance(part, Regression) and not part.varying for part in self._part_of_each_state
        ]
        if not any(is_constant):
            return []
        last: Any = last_state(self.model())
        estimates = np.where(np.isinf(last.std), np.nan, last.mean)
        errors = last.std
        for place, name in enumerate(self.names):
            if name in ("mean", "drift") and np.isfinite(stderr[place]):
                moved = self._params + stderr[place] * (np.arange(len(stderr)) == place)
                errors = np.hypot(errors, last_state(model_of(self, moved)).mean - last.mean)
        return [(last.names[k], estimates[k], errors[k]) for k in np.flatnonzero(is_constant)]


def _seen_through(H: Array, covariance: FactoredCovariance, states: slice) -> FactoredCovariance:
    """The covariance of H x[states], from that of x."""
    flat = None if covariance.flat is None else seen_by(H, covariance.flat[..., states, :])
    return FactoredCovariance(H @ covariance.root[..., states, :], covariance.weights, flat)
