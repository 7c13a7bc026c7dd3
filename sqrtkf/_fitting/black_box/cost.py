"""The negative log-likelihood of the models that a user's function builds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..._base.errors import ModelError
from ..._base.numbers import Array, Numbers
from ..._calls.filter import innovation_terms, loglik
from ..._calls.kinds import Composite
from ..._model.model import Model
from ..._nonlinear.model import NonlinearModel
from ..._run.options import OptionArguments
from .scoring import Innovations
from .search import NoMinimum

Build = Callable[[Array], Model]


class BuildCost:
    """It is infinite where the parameters give no valid model.

    Every value is remembered, so the search may ask for one again at no cost.
    """

    def __init__(
        self,
        build: Build,
        y: Numbers,
        options: OptionArguments,
        start: Array,
        max_evaluations: int,
    ) -> None:
        self._build = build
        self.y = y
        self.options = options
        self._max_evaluations = max_evaluations
        # A fault at the start is the caller's to see, so nothing is caught here.
        self.first_model = self.model(start)
        self.best = start
        self._least = self._cost_of(self.first_model)
        self._known = {start.tobytes(): self._least}
        self.evaluations = 1

    def model(self, params: Array) -> Any:
        model = self._build(params.copy())
        if not isinstance(model, Model | NonlinearModel | Composite):
            raise ModelError(f"build must return a sqrtkf.Model; got {type(model).__name__}")
        return model

    def __call__(self, params: Array) -> float:
        key = params.tobytes()
        if key not in self._known:
            self._count_evaluation()
            try:
                cost = self._cost_of(self.model(params))
            except (ValueError, ArithmeticError):
                cost = math.inf
            self._known[key] = cost
            self._keep_if_best(params, cost)
        return self._known[key]

    def uncounted(self, params: Array) -> float:
        """The cost at a point that is known to be valid, even if the evaluations have run out."""
        cost = self._known.get(params.tobytes())
        return self._cost_of(self.model(params)) if cost is None else cost

    def innovations(self, params: Array) -> Innovations | None:
        """None where the model is invalid."""
        self._count_evaluation()
        try:
            model = self.model(params)
            total, standardized, logliks = innovation_terms(model, self.y, self.options)
        except (ValueError, ArithmeticError):
            return None
        self._keep_if_best(params, -total)
        return Innovations(-total, standardized, logliks)

    def _cost_of(self, model: Model) -> float:
        value = loglik(model, self.y, **self.options)
        return -value if isinstance(value, float) else -float(value.sum())

    def _count_evaluation(self) -> None:
        if self.evaluations >= self._max_evaluations:
            raise NoMinimum(f"max_evaluations = {self._max_evaluations} ran out")
        self.evaluations += 1

    def _keep_if_best(self, params: Array, cost: float) -> None:
        if cost < self._least:
            self.best = params.copy()
            self._least = cost
