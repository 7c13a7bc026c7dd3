"""What a fitted family can tell beyond its model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._calls.smooth import SmoothResult
from .._estimates.gaussian import Gaussian, estimate, labels_of, spread_of
from .._estimates.spread import Spread
from .._model.model import Model, parts_of
from ._family import Family, distinct, model_of
from ._regression import Regression


class Fitted(Family):
    """A family with the parameters of its model. Those of a series that failed are its start."""

    def __init__(self, family: Family, params: Array) -> None:
        super().__init__(family.parts)
        self._params = params

    def future(self, steps: int, X: Any) -> Model:
        regressions = [part for part in self.parts if isinstance(part, Regression)]
        given = list(X) if len(regressions) > 1 and isinstance(X, list | tuple) else [X]
        if X is not None and len(given) != len(regressions):
            raise ModelError(f"the family has {len(regressions)} regressions; got {len(given)} X")
        own: dict[Any, Any] = dict(zip(regressions, given, strict=False))
        steps = check_count("steps", steps)
        return model_of(
            Family([part.ahead(steps, own.get(part)) for part in self.parts]), self._params
        )

    def components(self, out: SmoothResult) -> dict[str, Gaussian]:
        (root, weights, _), states = spread_of(out.smoothed).whole(), out.smoothed
        H, found, start = parts_of(out.model).stacks["H"], {}, 0
        H = H if states.mean.ndim == 3 else H[0]
        for name, part in zip(distinct([x.label for x in self.parts]), self.parts, strict=True):
            own = slice(start, start := start + len(part.states))
            mean = (H[..., own] @ states.mean[..., own, None])[..., 0]
            spread = Spread(H[..., own] @ root[..., own, :], weights)
            found[name] = (
                estimate(mean, spread, labels_of(states), out.output_names)
                if part.states
                else out.observation_noise
            )
        return found

    def coefficients(self, smoothed: Callable[[], SmoothResult]) -> list[tuple[str, float, float]]:
        """Of the regressions that do not vary: each one's name, estimate and standard error."""
        fixed = [isinstance(x, Regression) and not x.varying for x in self.parts for _ in x.states]
        if not any(fixed):
            return []
        last = smoothed().smoothed[-1]
        return [(last.names[k], last.mean[k], last.std[k]) for k in np.flatnonzero(fixed)]  # type: ignore[index]
