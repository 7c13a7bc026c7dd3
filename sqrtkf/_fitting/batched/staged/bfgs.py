"""The steps of BFGS, for many runs at once.

In each round every run that goes on has one trial point, so that all can be evaluated together and
none waits for another's line search.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Record,
    Size,
    as_real,
    maximum,
    minimum,
    negate,
    select,
    span,
    stop,
    stop_unless_zero,
    total,
    when,
)
from sqrtkf_kernels.staging.python import run_bound

from ...._loop.signature import INTEGERS, WORKING, Signature
from .points import POINTS

DESCENT = POINTS + Signature(
    members=INTEGERS,  # the runs to advance, as a column
    rounds=INTEGERS,
    least_cost=WORKING,  # of each problem so far
    # Each of these has a first axis for the runs.
    problem=INTEGERS,
    is_active=INTEGERS,
    steps_left=INTEGERS,
    x=WORKING,
    cost=WORKING,
    gradient=WORKING,
    inverse_hessian=WORKING,
    step_size=WORKING,  # the share of the full move that is tried
    promise=WORKING,  # the trial's gain to first order
    trial=WORKING,
    trial_cost=WORKING,
    trial_gradient=WORKING,
    # For gradients by differences, with room for their points in `POINTS`.
    varied=INTEGERS,  # the coordinates to move; the gradient by the others is zero
    difference_steps=WORKING,  # of each run and coordinate
    offsets=WORKING,  # in those steps: one for forward differences, and two for central ones
    cost_call=INTEGERS,  # its `addresses`
)

FINISHED = 1
"""The status once no member is active."""

LEFT_TO_NEWTON = 1e-5
"""A run ends when it expects to gain less than this."""

_LEFT_BEHIND = 0.003
"""The same for a run that is not the best of its problem, and as much for each unit it lacks."""
_ARMIJO = 1e-4
"""A move is taken if it gains this share of what the gradient promised."""
_SHORTEST_STEP = 1e-7
"""A run whose line search has backed off to this share of the full move has stalled."""
_LEAST_CURVATURE = 1e-10
"""As a share of the promise. The update divides by the curvature along a move."""
_LEAST_GROWTH = 2.0
"""The inverse Hessian is scaled up only if a move shows it too small by this factor."""
_MOST_GROWTH = 5.0
"""Of the inverse Hessian in one update, since a move shows only one direction."""
_GROWTH_IF_CONCAVE = 3.0
"""Where the cost bends down, the next move goes this much further."""


def descend(is_differenced: bool) -> None:
    """Unless it takes differences, the caller evaluates the trials before each single round."""
    for _ in span(0, DESCENT.stream("rounds").at(0, 0, 1)[0]):
        if is_differenced:
            _evaluate_trials()
        goes_on = Cell(False)
        for run in _active_runs():
            run.judge_trial()
        for run in _active_runs():
            run.propose()
            goes_on.value |= run.is_active[0] > 0
        with when(negate(goes_on.value)):
            stop(FINISHED)


def _active_runs() -> Iterator[_Run]:
    members = DESCENT.stream("members")
    for place in span(0, members.length(0)):
        run = _Run(members.at(place, 0, 1)[0])
        with when(run.is_active[0] > 0):
            yield run


class _Run:
    """Its entries in the arguments, under their names there."""

    def __init__(self, index: Size) -> None:
        self.k = k = DESCENT.stream("x").length(2)

        def record(name: str, rows: Size = 1, columns: Size = 1) -> Record:
            return DESCENT.stream(name).at(index, 0, rows, columns)

        self.problem = record("problem")[0]
        self.least_cost = DESCENT.stream("least_cost").at(self.problem, 0, 1)
        self.is_active = record("is_active")
        self.steps_left = record("steps_left")
        self.x = record("x", k)
        self.cost = record("cost")
        self.gradient = record("gradient", k)
        self.W = record("inverse_hessian", k, k)
        self.step_size = record("step_size")
        self.promise = record("promise")
        self.difference_steps = record("difference_steps", k)
        self.trial = record("trial", k)
        self.trial_cost = record("trial_cost")
        self.trial_gradient = record("trial_gradient", k)

    def _dot(self, a: Matrix | Record, b: Matrix | Record) -> Number:
        return total(0, self.k, lambda i: a[i] * b[i], 0.0)

    def _times_W(self, vector: Matrix | Record) -> Matrix:
        product = Matrix.new(self.k)
        for i in span(0, self.k):
            entry = Cell(0.0)
            for j in span(0, self.k):
                entry.value += self.W[i, j] * vector[j]
            product[i] = entry.value
        return product

    def propose(self) -> None:
        """The next trial, or the end of the run."""
        climb = self._times_W(self.gradient)
        promise = self._dot(climb, self.gradient)  # twice the gain on a quadratic
        longest = Cell(1.0)  # no entry moves over 1
        for i in span(0, self.k):
            longest.value = maximum(climb[i].abs1(), longest.value)
        share = self.step_size[0] / longest.value
        for i in span(0, self.k):
            self.trial[i] = self.x[i] - share * climb[i]
        self.promise[0] = promise * share

        deficit = self.cost[0] - self.least_cost[0]
        tolerance = select(deficit > 0.0, _LEFT_BEHIND * (1.0 + deficit), LEFT_TO_NEWTON)
        has_hope = (promise > 2 * tolerance) & (self.step_size[0] > _SHORTEST_STEP)
        self.is_active[0] = select(has_hope & (self.steps_left[0] > 0), 1, 0)
        self.steps_left[0] -= self.is_active[0]

    def judge_trial(self) -> None:
        """Move there if it gains enough. A run begins with an infinite cost and no promise."""
        promise = self.promise[0]
        gain = self.cost[0] - self.trial_cost[0]
        is_taken = gain >= _ARMIJO * promise
        # Otherwise back off to the minimum of the parabola that has this promise and this gain.
        shrinkage = minimum(maximum(promise / (promise - gain) * 0.5, 0.1), 0.5)
        self.step_size[0] = select(is_taken, 1.0, self.step_size[0] * shrinkage)
        with when(is_taken):
            with when(promise > 0.0):
                self._update()
            self.x.assign(self.trial)
            self.gradient.assign(self.trial_gradient)
            self.cost[0] = self.trial_cost[0]
            self.least_cost[0] = minimum(self.cost[0], self.least_cost[0])

    def _update(self) -> None:
        """The inverse Hessian W after a move s that changed the gradient by y:

            W+ = γ W + (1 + γ y'W y / y's) s s' / y's - γ (W y s' + s y'W) / y's

        BFGS is slow to learn that a cost is flat, so W is first scaled up by Oren and Luenberger's
        γ = y's / y'W y, where that is large.
        """
        s = Matrix.new(self.k)
        y = Matrix.new(self.k)
        for i in span(0, self.k):
            s[i] = self.trial[i] - self.x[i]
            y[i] = self.trial_gradient[i] - self.gradient[i]
        Wy = self._times_W(y)
        ys = self._dot(y, s)
        ratio = self._dot(y, Wy) / ys
        is_convex = ys > _LEAST_CURVATURE * self.promise[0]
        growth = select(ratio * _LEAST_GROWTH < 1.0, minimum(1.0 / ratio, _MOST_GROWTH), 1.0)
        gamma = select(is_convex, growth, _GROWTH_IF_CONCAVE)

        # W+ = γ W + h s' + s h'
        h = Matrix.new(self.k)
        for i in span(0, self.k):
            h[i] = select(is_convex, ((gamma * ratio + 1.0) * 0.5 * s[i] - gamma * Wy[i]) / ys, 0.0)
        for i in span(0, self.k):
            for j in span(0, self.k):
                self.W[i, j] = gamma * self.W[i, j] + (h[i] * s[j] + s[i] * h[j])


def _evaluate_trials() -> None:
    """The cost at each trial and beside it, all in one call, and the gradients from those."""
    count = Cell(0)
    for run in _active_runs():
        _ask_for_points(run, count)
    DESCENT.stream("count").at(0, 0, 1)[0] = count.value
    call = DESCENT.stream("cost_call").at(0, 0, 2)
    stop_unless_zero(run_bound(call[0], call[1]))  # it may find no working memory
    count.value = 0
    for run in _active_runs():
        _take_differences(run, count)


def _varied_and_offsets() -> tuple[Record, Record]:
    varied, offsets = DESCENT.stream("varied"), DESCENT.stream("offsets")
    return varied.at(0, 0, varied.length(2)), offsets.at(0, 0, offsets.length(2))


def _ask_for_points(run: _Run, count: Cell) -> None:
    """The trial itself, and then each offset in each varied coordinate."""
    varied, offsets = _varied_and_offsets()

    def new_point() -> Record:
        DESCENT.stream("problems").at(count.value, 0, 1)[0] = run.problem
        point = DESCENT.stream("points").at(count.value, 0, run.k)
        point.assign(run.trial)
        count.value += 1
        return point

    new_point()
    for j in span(0, varied.rows):
        for side in span(0, offsets.rows):
            new_point()[varied[j]] += offsets[side] * run.difference_steps[varied[j]]


def _take_differences(run: _Run, count: Cell) -> None:
    """From the points of `_ask_for_points`. If any is invalid, so is the trial."""
    varied, offsets = _varied_and_offsets()

    def next_cost() -> Number:
        count.value += 1
        return DESCENT.stream("costs").at(count.value - 1, 0, 1)[0]

    centre = next_cost()
    is_valid = Cell(centre.is_finite())
    for j in span(0, varied.rows):
        slopes = Cell(0.0)
        for side in span(0, offsets.rows):
            slopes.value += (next_cost() - centre) / offsets[side]
        step = run.difference_steps[varied[j]]
        run.trial_gradient[varied[j]] = slopes.value / (as_real(offsets.rows) * step)
        is_valid.value &= slopes.value.is_finite()
    run.trial_cost[0] = select(is_valid.value, centre, math.inf)
