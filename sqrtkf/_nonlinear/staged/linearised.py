"""Linearisations of f and h, in the form that the block rows take.

For x with covariance factor L, each gives g's mean, and A and B with cov g = A A' + B B' and
cov(x, g) = L A'. A stands where F Ph or H Ph does, and B is more noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from sqrtkf_kernels.linalg import divide_right, multiply
from sqrtkf_kernels.staging import Matrix, select, span, target
from sqrtkf_kernels.weights import UNIT

from ..._loop.context import Step
from ..._loop.state import State
from ..._loop.triangles import row_sizes, square_factor
from .angles import wrap
from .description import Linearisation
from .function import StagedFunction
from .unscented import unscented

_LEAST_DEVIATION = 16.0
"""Of the sigma points, in units of the best step for a forward difference."""


class Linearised(NamedTuple):
    value: Matrix
    A: Matrix
    B: Matrix | None
    """None for the extended filter."""


def linearised(g: StagedFunction, state: State, about: State, how: Linearisation) -> Linearised:
    """g for the distribution `state`, by its linearisation under the distribution `about`."""
    step = g.step
    if how.has_sigma_points and about is state:
        return Linearised(*unscented(g, state, how.state_angles))

    if how.has_sigma_points:
        value, jacobian, B = _regression(g, _widened(step, about, state), how.state_angles)
    else:
        expansion = g.expansion(about.mean, state)
        value = expansion.column(0)
        jacobian = expansion[:, 1:]
        B = None

    # A = J L
    A = Matrix.new(g.size, step.run.n)
    multiply(A, jacobian, state.root)
    if about is not state:
        # E[g] = g(about) + J (mean - about)
        away = (step.term(state.mean) - step.term(about.mean)).matrix
        wrap(away, how.state_angles)
        value = (step.term(value) + step.term(jacobian) @ step.term(away)).matrix
    return Linearised(value, A, B)


def _regression(
    g: StagedFunction, about: State, state_angles: tuple[int, ...]
) -> tuple[Matrix, Matrix, Matrix]:
    """Statistical linear regression on sigma points: g's mean, the Jacobian J = A L⁻¹, and B."""
    value, A, B = unscented(g, about, state_angles)
    root = about.root.copy()
    for j in span(0, g.step.run.n):  # the derivative by a state that is known exactly becomes zero
        root[j, j] = select(root[j, j] > 0.0, root[j, j], math.inf)
    divide_right(A, root)
    return value, A, B


def _widened(step: Step, about: State, state: State) -> State:
    """`about`, with enough variance to measure a derivative in each direction that `state` varies.

    An exact sensor leaves it none in the very direction that it measures. This moves only the
    sigma points, and no estimate.
    """
    n = step.run.n
    std = row_sizes(state.root, state.weights)
    least = Matrix.new(n, n)
    least.fill(0.0)
    for k in span(0, n):
        rounding = (about.mean[k].abs1() + std[k]) * target().eps
        least[k, k] = rounding.sqrt() * std[k].sqrt() * _LEAST_DEVIATION
    root, weights = square_factor(step.run.rotate, (least, UNIT), (about.root, about.weights))
    return State(weights, about.mean, root)
