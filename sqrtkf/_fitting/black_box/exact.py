"""Derivatives from the exact gradient by the matrices, so that only `build` is differenced."""

from __future__ import annotations

import numpy as np

from ..._base.numbers import Array
from ..._base.schedule import step_seconds
from ..._gradient.as_given import gradients_as_given, values_of
from ..._model.model import Model, given_as, parts_of
from ..._model.shapes import AXES
from ..._nonlinear.model import NonlinearModel
from ..._run.options import read_options
from .cost import BuildCost
from .objective import Objective

_SECONDS_PER_CALL = 5e-5
"""What a call of `loglik` spends outside the time loop."""
_CALLS_PER_GRADIENT = 14
"""What a gradient spends outside the time loops, in such calls."""
_PASSES_PER_GRADIENT = 3
"""What it spends inside them, in passes of the filter."""
_FEWEST_FOR_HESSIAN = 8
"""With fewer parameters, the Hessian is quicker from differences of the likelihood."""
_SHORTENING = 16
"""Gradients can be differenced over steps this much shorter than values can."""
_MOST_ERROR = 1e-6
"""Of a gradient that is used, relative to its size."""

Arguments = dict[str, Array]
"""The numbers that a model was given, or changes in them, by the names of its arguments."""


def gradient_pays(cost: BuildCost, parameter_count: int) -> bool:
    """Whether the model has an exact gradient, and that is quicker than differences."""
    model = cost.first_model
    if (
        isinstance(model, NonlinearModel)
        or parts_of(model).form.number_type.is_complex
        or cost.y.values.dtype.kind == "c"
        or cost.options.get("precision") == "extended"
    ):
        return False
    steps = cost.y.values.size / model.p
    pass_seconds = steps * step_seconds(model.n, model.p) / 3
    exact = _CALLS_PER_GRADIENT * _SECONDS_PER_CALL + _PASSES_PER_GRADIENT * pass_seconds
    differenced = parameter_count * (_SECONDS_PER_CALL + pass_seconds)
    return bool(exact < differenced)


class ExactObjective(Objective):
    """Where the exact gradient fails, it falls back on differences of the likelihood."""

    def __init__(self, cost: BuildCost, box: Array) -> None:
        super().__init__(cost, box)
        self._model = cost.model
        self._y = cost.y
        self._options = read_options(cost.options)

    def gradient(self, x: Array, steps: Array) -> Array:
        gradient = self._exact_gradient(x, steps, central=False)
        return super().gradient(x, steps) if gradient is None else gradient

    def gradient_and_hessian(self, x: Array, steps: Array) -> tuple[Array, Array]:
        if steps.shape[1] < _FEWEST_FOR_HESSIAN:
            return super().gradient_and_hessian(x, steps)
        short = steps / _SHORTENING
        points = [x + step for step in short.T] + [x - step for step in short.T]
        gradients = [self._exact_gradient(point, short, central=True) for point in points]
        if any(gradient is None for gradient in gradients):
            return super().gradient_and_hessian(x, steps)
        up, down = np.split(np.array(gradients), 2)
        gradient = (up + down).mean(0) * (_SHORTENING / 2)
        change = up - down  # 2 short' A short
        return gradient, (change + change.T) * (_SHORTENING**2 / 4)

    def _exact_gradient(self, x: Array, steps: Array, central: bool) -> Array | None:
        """-Σ ∂ loglik / ∂ argument · its change over each step, or None if that is not sound."""
        try:
            model = self._model(x)
            here = _arguments_of(model)
            changes = [self._change(x, step, here, central) for step in steps.T]
            moved = tuple(name for name in here if any(change[name].any() for change in changes))
            found, by_argument = gradients_as_given(model, self._y, self._options, moved)
        except (ValueError, ArithmeticError, KeyError):
            return None
        if found.unseen or found.error() > _MOST_ERROR:
            return None
        if any(by_argument[name] is None for name in moved):
            return None
        rises = [
            sum(np.vdot(by_argument[name], change[name]) for name in moved) for change in changes
        ]
        return -np.array(rises, float)

    def _change(self, x: Array, step: Array, here: Arguments, central: bool) -> Arguments:
        """Of the model's arguments over a step, from the sides of it that lie inside the box."""
        sides = [side for side in (1, -1) if self.contains(x + side * step)]
        if not sides:
            raise ValueError("the box has no room for this step")
        if not central:
            sides = sides[:1]
        ends = [_arguments_of(self._model(x + side * step)) for side in sides]
        if any(end.keys() != here.keys() for end in ends):
            raise KeyError("build gives the model other arguments a step away")
        if len(ends) == 2:
            up, down = ends
            return {name: (up[name] - down[name]) * 0.5 for name in here}
        return {name: (ends[0][name] - here[name]) * float(sides[0]) for name in here}


def _arguments_of(model: Model) -> Arguments:
    found = {name: values_of(given_as(model, name)) for name in AXES}
    return {name: values for name, values in found.items() if values is not None}
