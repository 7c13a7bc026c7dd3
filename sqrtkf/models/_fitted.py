"""What a fitted family can tell beyond its model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._calls.filter import FilterResult
from .._calls.smooth import SmoothResult
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, covariance_of, estimate, labels_of
from .._model.flat import seen_by
from .._model.model import Model, parts_of
from ._family import Family, distinct, model_of, periods_of
from ._regression import Regression


class Fitted(Family):
    """A family with the parameters of its model. Those of a series that failed are its start."""

    def __init__(self, family: Family, params: Array) -> None:
        super().__init__(family.parts)
        self._params = params

    def future(self, steps: int, X: Any) -> Model:
        steps, given = check_count("steps", steps), self._by_regression(X)
        parts = [part.ahead(steps, given.get(part)) for part in self.parts]
        return model_of(Family(parts), self._params)

    def regressors_ahead(self, steps: int, X: Any, past: Any) -> tuple[Any, Any]:
        """X for the steps after the index `past`, as `future` takes it, and any dates of those."""
        steps, has_seasons = check_count("steps", steps), bool(periods_of(self))
        chosen = [
            part.rows_ahead(steps, own, past, has_seasons)
            for part, own in self._by_regression(X).items()
        ]
        if not chosen:
            return None, None
        values = [own for own, _ in chosen]
        dated = [labels for _, labels in chosen if hasattr(labels, "year")]
        return values if len(values) > 1 else values[0], dated[0] if dated else None

    def _by_regression(self, X: Any) -> dict[Any, Any]:
        regressions = [part for part in self.parts if isinstance(part, Regression)]
        if X is None:
            return {}
        given = list(X) if len(regressions) > 1 and isinstance(X, list | tuple) else [X]
        if len(given) != len(regressions):
            raise ModelError(f"the family has {len(regressions)} regressions; got {len(given)} X")
        return dict(zip(regressions, given, strict=True))

    @property
    def is_coefficient(self) -> Array:
        """A mask of the regressions' states."""
        return np.array([isinstance(x, Regression) for x in self.parts for _ in x.states], bool)

    @property
    def arma_coefficients(self) -> int:
        return sum(part.arma_coefficients for part in self.parts)

    def components(self, out: SmoothResult) -> dict[str, Gaussian]:
        (root, weights, flat), states = covariance_of(out.smoothed).whole(), out.smoothed
        H, found, start = parts_of(out.model).stacks["H"], {}, 0
        H = H if states.mean.ndim == 3 else H[0]
        for name, part in zip(distinct([x.label for x in self.parts]), self.parts, strict=True):
            if not part.states:
                found[name] = out.observation_noise
                continue
            own = slice(start, start := start + len(part.states))
            mean = (H[..., own] @ states.mean[..., own, None])[..., 0]
            unseen = None if flat is None else seen_by(H[..., own], flat[..., own, :])
            spread = FactoredCovariance(H[..., own] @ root[..., own, :], weights, unseen)
            found[name] = estimate(mean, spread, labels_of(states), out.output_names)
        return found

    def coefficients(self, smoothed: Callable[[], FilterResult]) -> list[tuple[str, float, float]]:
        """Of the regressions that do not vary: each one's name, estimate and standard error."""
        fixed = [isinstance(x, Regression) and not x.varying for x in self.parts for _ in x.states]
        if not any(fixed):
            return []
        last: Any = smoothed().next_state
        estimates = np.where(np.isinf(last.std), np.nan, last.mean)
        return [(last.names[k], estimates[k], last.std[k]) for k in np.flatnonzero(fixed)]
