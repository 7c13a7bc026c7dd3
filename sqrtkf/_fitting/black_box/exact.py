"""Derivatives from the exact gradient by the matrices, so that only `build` is differenced."""

from __future__ import annotations

import numpy as np

from ..._base.numbers import Array
from ..._base.schedule import step_seconds
from ..._gradient.as_given import gradients_as_given
from ..._model.model import parts_of
from ..._nonlinear.model import NonlinearModel
from ..._run.options import read_options
from .cost import BuildCost
from .entries import Entries
from .jacobian import Jacobian, Stencil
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
_FEWEST_FOR_JACOBIAN = 8
"""With fewer parameters, a call of `build` for each is quicker than checking a kept Jacobian."""
_FEWEST_FOR_CHEAP_GRADIENT = 8
"""With fewer parameters, one gradient takes as long as measuring the cost along every axis."""
_INVALID = (ValueError, ArithmeticError, KeyError)
"""What is raised where `build` gives no model, or one of another form."""


def gradient_pays(cost: BuildCost, parameter_count: int) -> bool:
    """Whether the model has an exact gradient, and that is quicker than differences."""
    model = cost.first_model
    if (
        isinstance(model, NonlinearModel)
        or parts_of(model).form.forgets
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
        self._jacobian: Jacobian | None = None
        self.has_cheap_gradient = box.shape[1] >= _FEWEST_FOR_CHEAP_GRADIENT

    def gradient(self, x: Array, steps: Array) -> Array:
        gradient = self._exact_gradient(x, steps, central=False)
        return super().gradient(x, steps) if gradient is None else gradient

    def gradient_and_hessian(self, x: Array, steps: Array) -> tuple[Array, Array]:
        if steps.shape[1] < _FEWEST_FOR_HESSIAN:
            return super().gradient_and_hessian(x, steps)
        found = self._around(x, steps, is_taken=np.ones(steps.shape[1], bool))
        if found is None:
            return super().gradient_and_hessian(x, steps)
        gradient, rows = found
        return gradient, (rows + rows.T) / 2

    def remeasured(
        self, x: Array, steps: Array, hessian: Array, is_doubted: Array
    ) -> tuple[Array, Array]:
        """Two gradients give a whole row of the Hessian, so the other rows can stay."""
        if steps.shape[1] < _FEWEST_FOR_HESSIAN:
            return super().gradient_and_hessian(x, steps)
        gradient = self._exact_gradient(x, steps / _SHORTENING, central=True)
        found = self._around(x, steps, is_doubted)
        if gradient is None or found is None:
            return super().gradient_and_hessian(x, steps)
        _, rows = found
        hessian = hessian.copy()
        hessian[is_doubted] = rows
        hessian[np.ix_(~is_doubted, is_doubted)] = rows[:, ~is_doubted].T
        return gradient * _SHORTENING, (hessian + hessian.T) / 2

    def _around(self, x: Array, steps: Array, is_taken: Array) -> tuple[Array, Array] | None:
        """From gradients either side of x along some steps: their mean, and the Hessian's rows."""
        short = steps / _SHORTENING
        moves = short.T[is_taken]
        gradients = []
        for point in (*(x + moves), *(x - moves)):
            gradient = self._exact_gradient(point, short, central=True)
            if gradient is None:
                return None
            gradients.append(gradient)
        up, down = np.split(np.array(gradients), 2)
        change = up - down  # 2 moves · A · short
        return (up + down).mean(0) * (_SHORTENING / 2), change * (_SHORTENING**2 / 2)

    def _exact_gradient(self, x: Array, steps: Array, central: bool) -> Array | None:
        """-Σ ∂ loglik / ∂ entry · its change over each step, or None if that is not sound."""
        try:
            entries = Entries(self._model, x)
            jacobian = self._renewed_jacobian(entries, steps, central)
            if jacobian is not None:
                slopes = self._slopes(entries, jacobian.is_reached(abs(steps).max(1) > 0))
                return None if slopes is None else -(slopes @ jacobian.matrix) @ steps
            changes = np.array([self._change(entries, step, central) for step in steps.T])
            slopes = self._slopes(entries, abs(changes).max(0) > 0)
            return None if slopes is None else -(changes @ slopes)
        except _INVALID:
            return None

    def _slopes(self, entries: Entries, is_moved: Array) -> Array | None:
        """The log-likelihood's gradient by the entries that move, and zero for the others."""
        names = entries.names_of(is_moved)
        found, by_argument = gradients_as_given(entries.model, self._y, self._options, names)
        if found.unseen or found.error() > _MOST_ERROR:
            return None
        if any(gradient is None for gradient in by_argument.values()):
            return None
        return np.where(is_moved, entries.gathered(by_argument), 0)

    def _renewed_jacobian(self, entries: Entries, steps: Array, central: bool) -> Jacobian | None:
        """None if `build` is better differenced along each of the steps."""
        if steps.shape[1] < _FEWEST_FOR_JACOBIAN:
            return None
        if self._jacobian is None or self._jacobian.layout != entries.layout:
            self._jacobian = Jacobian(entries)
        try:
            stencil = self._stencil(entries.x, abs(steps).max(1), central)
            is_precise = self._jacobian.renew(entries, stencil)
        except _INVALID:  # it may be valid along the steps all the same
            return None
        # In a step that moves several parameters, their effects may cancel and leave the errors.
        if is_precise or (np.count_nonzero(steps, axis=0) <= 1).all():
            return self._jacobian
        return None

    def _stencil(self, x: Array, lengths: Array, central: bool) -> Stencil:
        """Along each axis, to the sides of x that lie inside the box."""
        low, high = self.box
        goes_up = x + lengths <= high
        goes_down = (x - lengths >= low) & (central | ~goes_up)
        if not (goes_up | goes_down).all():
            raise ValueError("the box has no room for this step")
        return Stencil(up=x + lengths * goes_up, down=x - lengths * goes_down)

    def _change(self, entries: Entries, step: Array, central: bool) -> Array:
        """Of the entries over a step, from the sides of it that lie inside the box."""
        x = entries.x
        goes_up = self.contains(x + step)
        goes_down = (central or not goes_up) and self.contains(x - step)
        if not (goes_up or goes_down):
            raise ValueError("the box has no room for this step")
        change = entries.change(up=x + step * goes_up, down=x - step * goes_down)
        return change / (goes_up + goes_down)
