"""Linearisations of f and h, in the form that the block rows take.

For x with mean `about.mean` and factor L, each gives g's mean, A and B with cov g = A A' + B B' and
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
from ..._loop.triangles import compressed, row_sizes
from .description import Linearisation
from .function import StagedFunction, wrap
from .unscented import unscented

_LEAST_SPREAD = 16.0
"""In units of the best step for a forward difference."""


class Linearised(NamedTuple):
    value: Matrix
    A: Matrix
    B: Matrix | None


def linearised(g: StagedFunction, state: State, about: State, how: Linearisation) -> Linearised:
    """For `state`, by the regression of the function under the distribution `about`."""
    step = g.step
    if not how.has_sigma_points:
        both = g.with_jacobian(about.mean, state)
        value, slopes, B = both.column(0), both[:, 1:], None
    elif about is state:
        return Linearised(*unscented(g, state, how.state_angles))
    else:
        widened = _widened(step, about, state)
        value, slopes, B = unscented(g, widened, how.state_angles)
        root = widened.root.copy()
        for j in span(0, step.run.n):  # a state that is known exactly needs no slope
            root[j, j] = select(root[j, j] > 0.0, root[j, j], math.inf)
        divide_right(slopes, root)
    A = Matrix.new(g.size, step.run.n)
    multiply(A, slopes, state.root)
    if about is not state:
        away = (step.term(state.mean) - step.term(about.mean)).matrix
        wrap(away, how.state_angles)
        value = (step.term(value) + step.term(slopes) @ step.term(away)).matrix
    return Linearised(value, A, B)


def _widened(step: Step, about: State, state: State) -> State:
    """`about`, with enough spread to measure a slope in each direction that `state` needs one.

    An exact sensor leaves it none in the very direction that it measures. Only the sigma points
    are spread by this, and no estimate.
    """
    n, std = step.run.n, row_sizes(state.root, state.weights)
    least = Matrix.new(n, n)
    least.fill(0.0)
    for k in span(0, n):
        rounding = (about.mean[k].abs1() + std[k]) * target().eps
        least[k, k] = rounding.sqrt() * std[k].sqrt() * _LEAST_SPREAD
    root, weights = compressed(step.run.rotate, (least, UNIT), (about.root, about.weights))
    return State(weights, about.mean, root)
