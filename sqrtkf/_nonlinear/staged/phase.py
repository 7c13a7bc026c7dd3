"""One step of a nonlinear model: the two updates of `srcf_split`, on linearised terms.

With the value, A and B of a `Linearised` function, those updates run on

    measurement     H Ph = A     innovation = y - value     R + B B'
    time            F Ph = A     next mean = value          G Q G' + B B'
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import cast

from sqrtkf_kernels.staging import Cell, Matrix, Size, select, span
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT, Weights

from ..._loop.context import Run, Step
from ..._loop.inputs import Inputs
from ..._loop.proper import ProperPhase
from ..._loop.recursion import StageUpdate
from ..._loop.state import Innovation, State, nothing_measured
from ..._loop.terms import Terms
from ..._loop.triangles import zero_if_finite
from ..._loop.variant import Role
from ...arrays._algebra import Term
from ...arrays._rows import LATENT
from .description import ARGUMENTS, About, FunctionFailure, Linearisation, Setting, setting
from .error_state import ErrorState
from .function import StagedFunction
from .linearised import Linearised, linearised
from .manifold import from_errors, to_errors, wrap


@dataclass(frozen=True)
class NonlinearPhase:
    """The `PhaseKind` of a nonlinear model: the proper phase, with its own recursion."""

    how: Linearisation
    arguments = ARGUMENTS
    is_diffuse = False

    def __call__(self, run: Run, series: Size, state: State) -> ProperPhase:
        return ProperPhase(run, series, state, partial(_recursion, self.how))


def _recursion(
    how: Linearisation, step: Step, inputs: Inputs, prior: State
) -> tuple[State, Innovation]:
    """The next predicted state, and this step's innovation."""
    terms = Terms(step, inputs, prior)
    given = _given_estimate(step) if how.about is About.GIVEN else None
    if how.h is None:
        innovation = nothing_measured(step.run.p)
        return _time_update(how, terms, prior, about=given or prior).result, innovation

    measurement = _measurement_update(how, terms, inputs, about=given or prior)
    filtered = measurement.result
    if how.f is None:
        return filtered, measurement.innovation

    transition = _time_update(how, terms, filtered, about=given or filtered)
    if step.variant.role is Role.SMOOTH:
        _store_latent(measurement, transition)
    return transition.result, measurement.innovation


def _given_estimate(step: Step) -> State:
    n = step.run.n
    mean = step.record("about_mean", n).load()
    root = step.record("about_root", n, n).load()
    return State(UNIT, mean, root)


def _measurement_update(
    how: Linearisation, terms: Terms, inputs: Inputs, about: State
) -> StageUpdate:
    """If it is iterated, each round updates the prior with h linearised at the last result."""
    step = terms.step
    prior = terms.state
    assert how.h is not None
    h = StagedFunction(step, "h", how.h, step.run.p, how.states)
    iterates = how.about is About.ITERATE
    rounds: Size = 1
    if iterates:
        about = _changeable_copy(prior)
        rounds = setting(step, Setting.ITERATIONS).to_int()
    # Sigma points lie along a lower factor, and so must a state that is handed on.
    needs_lower = how.has_sigma_points or how.f is None

    for _ in span(0, rounds):
        errors = ErrorState(step, how, prior, about)
        linear = linearised(h, errors.prior_seen_from_about(), about, how)
        _compare_with_y(linear, inputs, h)
        _require_finite(linear, h, how)
        own = _measurement_terms(terms, linear, errors.prior())
        update = StageUpdate(
            own, step.variant.builder.stages[0], lower=needs_lower and not errors.resets
        )
        errors.inject(update)
        if iterates:
            about.mean.assign(update.result.mean)
            about.root.assign(update.result.root)
            about.weights.assign(update.result.weights)

    step.output("innovations", lambda: inputs.where_observed(linear.value.__getitem__))
    if step.variant.records and step.variant.role is not Role.SMOOTH:
        update.store_outputs()
    return update


def _changeable_copy(state: State) -> State:
    """Its factor need not stay lower."""
    return State(state.weights.copy(), state.mean.copy(), state.root.copy().marked(lower=False))


def _compare_with_y(linear: Linearised, inputs: Inputs, h: StagedFunction) -> None:
    """Turn h's value into the innovation, in place, and clear the rows of missing outputs."""
    y = inputs.y.matrix
    if h.space.rotations:
        _require_whole_rotations(inputs, h)
        y = y.copy()
        to_errors(y, linear.origin, h.space.rotations)
    matrices = [M for M in (linear.value, linear.A, linear.B) if M is not None]
    for k in span(0, h.size):
        linear.value[k] = y[k] - linear.value[k]
        for M in matrices:
            for j in span(0, M.columns):
                M[k, j] = select(inputs.is_observed(k), M[k, j], 0.0)
    wrap(linear.value, h.space.angles)


def _require_whole_rotations(inputs: Inputs, h: StagedFunction) -> None:
    """Part of a rotation vector says nothing about any part of its error."""
    for first in h.space.rotations:
        a, b, c = (select(inputs.is_observed(first + k), 1.0, 0.0) for k in range(3))
        h.step.require((a == b) & (b == c), FunctionFailure.PART_OF_ROTATION)


def _measurement_terms(terms: Terms, linear: Linearised, prior: State) -> Terms:
    """For a `linear` h whose value is the innovation by now."""
    step = terms.step
    own = terms.for_stage("measurement", prior)
    own.H = _known_by_product(step.term(linear.A))
    own.y = step.term(linear.value)
    own.Rh, own.R_weights = _with_more_noise(step, own.Rh, own.R_weights, linear.B)
    return own


def _time_update(how: Linearisation, terms: Terms, filtered: State, about: State) -> StageUpdate:
    step = terms.step
    assert how.f is not None
    f = StagedFunction(step, "f", how.f, step.run.n, how.states)
    linear = linearised(f, filtered, about, how)
    from_errors(linear.value, linear.origin, how.states.rotations)
    _require_finite(linear, f, how)

    own = terms.for_stage("time", filtered)
    own.F = _known_by_product(step.term(linear.A))
    own.offset = step.term(linear.value)
    own.Qh, own.Q_weights = _with_more_noise(step, own.Qh, own.Q_weights, linear.B)
    return StageUpdate(own, step.variant.builder.stages[1])


@dataclass(frozen=True)
class _KnownByProduct:
    product: Term

    def __matmul__(self, root: object) -> Term:
        return self.product


def _known_by_product(product: Term) -> Term:
    """Stands for F or H, which the block rows only ever multiply by the state's factor."""
    return cast(Term, _KnownByProduct(product))


def _require_finite(linear: Linearised, g: StagedFunction, how: Linearisation) -> None:
    # A sigma point that is not finite shows in the value, but a derivative shows only in A or B.
    suspects = [linear.value]
    if not how.has_sigma_points:
        suspects += [M for M in (linear.A, linear.B) if M is not None]
    probe = Cell(0.0)
    for M in suspects:
        for j in span(0, M.columns):
            of_column = Cell(0.0)  # one long sum would wait for each of its terms
            for i in span(0, M.rows):
                of_column.value += zero_if_finite(M[i, j])
            probe.value += of_column.value
    g.step.require(probe.value == 0.0, g.failure)


def _with_more_noise(
    step: Step, root: Term, weights: Weights, B: Matrix | None
) -> tuple[Term, Weights]:
    """The factor of a noise's covariance plus B B', by rotating [root, B] to [new root, 0]."""
    if B is None:
        return root, weights
    size = B.rows
    both = Matrix.new(size, size + B.columns)
    w = step.run.rotate.weights(size + B.columns)
    both[:, :size].assign(root.matrix)
    both[:, size:].assign(B)
    w.fill(1.0)
    w[:size].assign(weights)
    step.run.rotate(Sweep(both, w, row=0, count=size, pivot=0, first=size, last=both.columns))
    return step.term(both[:, :size]), w[:size]


def _store_latent(measurement: StageUpdate, transition: StageUpdate) -> None:
    """Store how the smoother's whitened state η depends on the next one, η+.

    The measurement update gives η = a + B1 ηf, and the time update ηf = B2 η+ + C2 ν. So
    η = a + B1 B2 η+ + B1 C2 ν.
    """
    step = measurement.step
    B2, C2, weights = transition.array.latent_blocks()
    B1 = step.term(measurement.array[LATENT, "n"])
    step.output("latent_shift", measurement.array.latent_rows(measurement.means))
    step.output("latent_carry", (B1 @ step.term(B2)).matrix)
    step.output("latent_root", (B1 @ step.term(C2)).matrix)
    step.output("latent_weights", weights, C2.columns)
