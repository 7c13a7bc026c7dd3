"""One step of a nonlinear model: the two updates of `srcf_split`, on linearised terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from sqrtkf_kernels.linalg import set_identity
from sqrtkf_kernels.staging import Cell, Matrix, Size, select, span
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT, Weights

from ..._loop.context import Run, Step
from ..._loop.inputs import Inputs
from ..._loop.proper import ProperPhase
from ..._loop.recursion import Update
from ..._loop.state import Innovation, State
from ..._loop.terms import Terms
from ..._loop.variant import Role
from ...arrays._algebra import Term
from ...arrays._rows import LATENT
from .description import ARGUMENTS, About, Linearisation, Setting
from .function import StagedFunction, setting, wrap
from .linearised import Linearised, linearised


@dataclass(frozen=True)
class NonlinearPhase:
    """The `PhaseKind` of a nonlinear model: the proper phase, with its own recursion."""

    how: Linearisation
    arguments = ARGUMENTS
    is_diffuse = False

    def __call__(self, run: Run, series: Size, state: State) -> ProperPhase:
        return ProperPhase(run, series, state, partial(_recursion, self.how))


@dataclass(frozen=True)
class _Slope:
    """Stands for F or H, of which only the product with the state's factor is known."""

    product: Term

    def __matmul__(self, root: Any) -> Term:
        return self.product


def _recursion(
    how: Linearisation, step: Step, inputs: Inputs, prior: State
) -> tuple[State, Innovation]:
    terms, filtered, given = Terms(step, inputs, prior), prior, None
    if how.about is About.GIVEN:
        n = step.run.n
        given = State(
            UNIT, step.record("about_mean", n).load(), step.record("about_root", n, n).load()
        )
    if how.h is None:
        innovation = _nothing_measured(step)
    else:
        measured = _measured(how, terms, inputs, given)
        filtered, innovation = measured.result, measured.innovation
    if how.f is None:
        return filtered, innovation
    moved = _moved(how, terms, filtered, given)
    if step.variant.role is Role.SMOOTH:
        _store_latent(measured, moved)
    return moved.result, innovation


def _nothing_measured(step: Step) -> Innovation:
    root, whitened = Matrix.new(step.run.p, step.run.p), Matrix.new(step.run.p)
    set_identity(root)
    whitened.fill(0.0)
    return Innovation(root, UNIT, whitened)


def _measured(how: Linearisation, terms: Terms, inputs: Inputs, given: State | None) -> Update:
    step, prior = terms.step, terms.state
    assert how.h is not None
    h, about, rounds = StagedFunction(step, "h", how.h, step.run.p), given or prior, 1
    if iterates := how.about is About.ITERATE:
        about = State(
            prior.weights.copy(), prior.mean.copy(), prior.root.copy().marked(lower=False)
        )
        rounds = setting(step, Setting.ITERATIONS).to_int()
    for _ in span(0, rounds):
        found = linearised(h, prior, about, how)
        for k in span(0, step.run.p):
            found.value[k] = inputs.y.matrix[k] - found.value[k]
            for M in filter(None, found):
                for j in span(0, M.columns):
                    M[k, j] = select(inputs.is_observed(k), M[k, j], 0.0)
        wrap(found.value, how.h.angles)
        _require_finite(step, found, h)
        own = terms.for_stage("measurement", prior)
        own.H, own.y = _Slope(step.term(found.A)), step.term(found.value)  # type: ignore[assignment]
        own.Rh, own.R_weights = _with_more_noise(step, own.Rh, own.R_weights, found.B)
        # Sigma points lie along a lower factor, and so must a state that is handed on.
        is_lower = how.has_sigma_points or how.f is None
        update = Update(own, step.variant.builder.stages[0], lower=is_lower)
        for name in ("mean", "root", "weights") if iterates else ():
            getattr(about, name).assign(getattr(update.result, name))
    step.output("innovations", lambda: inputs.where_observed(found.value.__getitem__))
    if step.variant.records and step.variant.role is not Role.SMOOTH:
        update.store_outputs()
    return update


def _moved(how: Linearisation, terms: Terms, filtered: State, given: State | None) -> Update:
    step = terms.step
    assert how.f is not None
    f = StagedFunction(step, "f", how.f, step.run.n)
    found, own = linearised(f, filtered, given or filtered, how), terms.for_stage("time", filtered)
    _require_finite(step, found, f)
    own.F, own.offset = _Slope(step.term(found.A)), step.term(found.value)  # type: ignore[assignment]
    own.Qh, own.Q_weights = _with_more_noise(step, own.Qh, own.Q_weights, found.B)
    return Update(own, step.variant.builder.stages[1])


def _require_finite(step: Step, found: Linearised, function: StagedFunction) -> None:
    """Sigma points leave their mark on the mean, and a Jacobian on A."""
    probe = Cell(0.0)
    for M in [found.value] + [found.A] * (found.B is None):
        for j in span(0, M.columns):
            for i in span(0, M.rows):
                probe.value += M[i, j] * 0.0
    step.require(probe.value == 0.0, function.failure)


def _with_more_noise(
    step: Step, root: Term, weights: Weights, B: Matrix | None
) -> tuple[Term, Weights]:
    if B is None:
        return root, weights
    size = B.rows
    A, w = Matrix.new(size, size + B.columns), step.run.rotate.weights(size + B.columns)
    A[:, :size].assign(root.matrix)
    A[:, size:].assign(B)
    w.fill(1.0)
    w[:size].assign(weights)
    step.run.rotate(Sweep(A, w, 0, size, 0, size, A.columns))
    return step.term(A[:, :size]), w[:size]


def _store_latent(measured: Update, moved: Update) -> None:
    """η = a + B1 ηf through the measurement, and ηf = B2 η+ + C2 ν through the transition."""
    step, (carry, root, weights) = measured.step, moved.array.latent_blocks()
    first = step.term(measured.array[LATENT, "n"])
    step.output("latent_shift", measured.array.latent_rows(measured.means))
    step.output("latent_carry", (first @ step.term(carry)).matrix)
    step.output("latent_root", (first @ step.term(root)).matrix)
    step.output("latent_weights", weights, root.columns)
