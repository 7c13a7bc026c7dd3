"""Exponential forgetting: P+ = F Pf F' / λ + G Q G'.

That is (F Pf F' + G λQ G') / λ. So any builder makes its ordinary step with λ Q in the place of Q,
and the covariance that it gives is then divided by λ.

Where y does not see the state, the variance grows without bound. This is called wind-up.
"""

from __future__ import annotations

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    maximum,
    select,
    span,
    target,
)
from sqrtkf_kernels.weights import Weights, scale_column

from .context import Step
from .state import State
from .triangles import row_sizes

_CANCELLATION_POWER = 0.5
"""Once H Ph cancels to ε to this power, rounding moves the unseen states as far as noise moves
those that are seen."""


def shrinkage(step: Step) -> Number:
    """√λ"""
    return _forgetting(step).sqrt()


def growth(step: Step) -> Number:
    """1 / √λ, by which each step multiplies a deviation."""
    return 1.0 / shrinkage(step)


def _forgetting(step: Step) -> Number:
    return step.record("forgetting", 1)[0].real


def scale(M: Matrix, factor: Number) -> None:
    for j in span(0, M.columns):
        scale_column(M, j, factor)


def inflate(step: Step, state: State) -> None:
    """Divide the covariance by λ in place, and leave the mean as it is."""
    if isinstance(state.weights, Matrix):  # which spares a pass over the factors
        scale(state.weights, 1.0 / _forgetting(step))
        return
    scale(state.root, growth(step))
    for inverse_form in (state.inverse_root, state.information):
        if inverse_form is not None:
            scale(inverse_form, shrinkage(step))


class WindUp:
    """Judges the sizes of the rows of Ph, which are about the states' deviations."""

    def __init__(self, H: Matrix, Reh: Matrix, weights: Weights) -> None:
        """The innovation has the factor Reh, with these weights."""
        self._H = H
        self._innovation_sizes = row_sizes(Reh, weights)

    def spares_output(self, k: Size, sizes: Matrix) -> Condition:
        """Whether row k of H Ph keeps its digits, and Ph has room to be worked on."""
        largest_term = Cell(0.0)
        largest_size = Cell(0.0)
        for j in span(0, sizes.rows):
            largest_term.value = maximum(self._H[k, j].abs1() * sizes[j], largest_term.value)
            largest_size.value = maximum(sizes[j], largest_size.value)
        level = target().eps ** _CANCELLATION_POWER
        keeps_digits = largest_term.value * level <= self._innovation_sizes[k]
        limits = target().limits
        has_room = largest_size.value <= float(limits.max) * float(limits.eps)
        return keeps_digits & has_room

    def spares_all(self, sizes: Matrix) -> Condition:
        verdict = Cell(1.0)  # a number, so that each lane has its own
        for k in span(0, self._H.rows):
            verdict.value = select(self.spares_output(k, sizes), verdict.value, 0.0)
        return verdict.value > 0.0
