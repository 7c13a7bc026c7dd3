"""The likelihood of the models that a user's function builds, and its slopes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers
from .._base.schedule import step_seconds
from .._calls.filter import innovation_terms, loglik
from .._calls.gradient import as_given, values_of
from .._model.model import Model, given_as, parts_of
from .._model.shapes import AXES
from .._nonlinear.model import NonlinearModel
from .._run.options import OptionArguments, read_options
from .scoring import Scoring, Terms
from .search import Minimum, NoMinimum, minimise
from .slopes import Surface

_FEWEST_FOR_GRADIENTS = 8
"""With fewer parameters, the Hessian is quicker from differences of the likelihood."""
_MOST_TERMS = 1 << 22
_SECONDS_PER_CALL, _CALLS_PER_GRADIENT, _PASSES_PER_GRADIENT = 5e-5, 14, 3


class Cost:
    """The negative log-likelihood, which is infinite where the parameters give no valid model."""

    def __init__(
        self,
        build: Callable[[Array], Model],
        y: Numbers,
        options: OptionArguments,
        start: Array,
        limit: int,
    ) -> None:
        self._build, self.y, self.options, self._limit = build, y, options, limit
        self.best, self.first_model = start, self.model(start)
        self._least = self._value(self.first_model)  # a fault at the start is the caller's to see
        self._seen, self.evaluations = {start.tobytes(): self._least}, 1

    def model(self, params: Array) -> Any:
        if not isinstance(model := self._build(params.copy()), Model | NonlinearModel):
            raise ModelError(f"build must return a sqrtkf.Model; got {type(model).__name__}")
        return model

    def _value(self, model: Model) -> float:
        value = loglik(model, self.y, **self.options)
        return -value if isinstance(value, float) else -float(value.sum())

    def _count(self) -> None:
        if self.evaluations >= self._limit:
            raise NoMinimum(f"max_evaluations = {self._limit} ran out")
        self.evaluations += 1

    def _noted(self, params: Array, value: float) -> float:
        if value < self._least:
            self.best, self._least = params.copy(), value
        return value

    def __call__(self, params: Array) -> float:
        key = params.tobytes()
        if key not in self._seen:
            self._count()
            try:
                self._seen[key] = self._noted(params, self._value(self.model(params)))
            except (ValueError, ArithmeticError):
                self._seen[key] = math.inf
        return self._seen[key]

    def at(self, params: Array) -> float:
        """At a point that has been tried, whatever the limit."""
        value = self._seen.get(params.tobytes())
        return self._value(self.model(params)) if value is None else value

    def terms(self, params: Array) -> Terms | None:
        self._count()
        try:
            found = innovation_terms(self.model(params), self.y, self.options)
        except (ValueError, ArithmeticError):
            return None
        return Terms(self._noted(params, -found[0]), *found[1:])


def maximum(cost: Cost, box: Array) -> Minimum:
    x, model, surface = cost.best, cost.first_model, _surface_of(cost, box)
    is_wide = isinstance(model, Model) and parts_of(model).form.is_wide
    if type(surface) is not Surface or is_wide or cost.y.values.size * len(x) > _MOST_TERMS:
        return minimise(surface, x)
    scoring = Scoring(cost.terms, box, x)
    scoring.run()
    return minimise(surface, scoring.x, None if scoring.x is x else scoring.deviations)


def _surface_of(cost: Cost, box: Array) -> Surface:
    """On the exact gradient, where the model has one and differences are not quicker."""
    model, count = cost.first_model, box.shape[1]
    if (
        isinstance(model, NonlinearModel)
        or parts_of(model).form.kind.is_complex
        or cost.y.values.dtype.kind == "c"
        or cost.options.get("precision") == "extended"
    ):
        return Surface(cost, box)
    loop = cost.y.values.size / model.p * step_seconds(model.n, model.p) / 3
    gradient = _CALLS_PER_GRADIENT * _SECONDS_PER_CALL + _PASSES_PER_GRADIENT * loop
    return (_Exact if gradient < count * (_SECONDS_PER_CALL + loop) else Surface)(cost, box)


class _Exact(Surface):
    """Only `build` is differenced. Where that or the gradient fails, the likelihood is."""

    def __init__(self, cost: Cost, box: Array) -> None:
        super().__init__(cost, box)
        self._built, self._options = cost, read_options(cost.options)

    def slopes(self, x: Array, steps: Array) -> Array:
        slopes = self._exact(x, steps, central=False)
        return super().slopes(x, steps) if slopes is None else slopes

    def quadratic(self, x: Array, steps: Array) -> tuple[Array, Array]:
        if steps.shape[1] >= _FEWEST_FOR_GRADIENTS:
            short = steps / 16
            found = [
                self._exact(x + side * step, short, True) for side in (1, -1) for step in short.T
            ]
            if all(each is not None for each in found):
                up, down = np.split(np.array(found), 2)
                return (up + down).mean(0) * 8, ((up - down) + (up - down).T) * 64
        return super().quadratic(x, steps)

    def _exact(self, x: Array, steps: Array, central: bool) -> Array | None:
        try:
            model = self._built.model(x)
            here = _numbers(model)
            changes = [self._change(x, step, here, central) for step in steps.T]
            names = tuple(name for name in here if any(each[name].any() for each in changes))
            found, gradient = as_given(model, self._built.y, self._options, names)
        except (ValueError, ArithmeticError, KeyError):
            return None
        if found.unseen or found.error() > 1e-6 or any(gradient[name] is None for name in names):
            return None
        return -np.array(
            [sum(np.vdot(gradient[name], each[name]) for name in names) for each in changes], float
        )

    def _change(
        self, x: Array, step: Array, here: dict[str, Array], central: bool
    ) -> dict[str, Array]:
        """Of the model's numbers over a step, from the sides of it that lie inside the box."""
        sides = [side for side in (1, -1) if self.contains(x + side * step)][: 1 + central]
        moved = [_numbers(self._built.model(x + side * step)) for side in sides]
        if not moved or any(other.keys() != here.keys() for other in moved):
            raise KeyError
        start, end = (moved[1], moved[0]) if len(moved) == 2 else (here, moved[0])
        return {name: (end[name] - start[name]) * (sides[0] / len(sides)) for name in here}


def _numbers(model: Model) -> dict[str, Any]:
    found = {name: values_of(given_as(model, name)) for name in AXES}
    return {name: values for name, values in found.items() if values is not None}
