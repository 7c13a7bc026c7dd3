"""The named matrices from which block rows are made."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

from sqrtkf_kernels.linalg import divide_right, inverse_adjoint, set_identity
from sqrtkf_kernels.staging import Cell, Matrix, as_real, span
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import Weights

from ..arrays._algebra import IDENTITY, ZERO, Scaled, Term
from .context import Step
from .failure import Failure
from .inputs import Inputs
from .state import State
from .triangles import is_regular, rounding_level


class Terms:
    """For a covariance A, `Ah` is its lower factor and `Ai` is (Ah⁻¹)'. `Fi` is (F⁻¹)'.

    With correlated noise they follow the builder's way of taking S, so F, Rh and Qh may stand for
    the paper's hatted matrices. Inverses are computed, and checked, only if a row uses them.
    """

    def __init__(self, step: Step, inputs: Inputs, state: State) -> None:
        self.step, self.state, self._noise = step, state, inputs.noise
        self.F, self.G, self.H, self.y = inputs.F, inputs.G, inputs.H, inputs.y
        self.Rh, self.Qh, self.SRi = self._noise.Rh, self._noise.Qh, self._noise.SRi
        self.R_weights, self.Q_weights = self._noise.R_weights, self._noise.Q_weights
        self.SQi: Any = ZERO
        self.noise_data: Any = ZERO
        """Qh⁻¹ S R⁻¹ y, where row D carries the part of u that y reveals."""
        self.offset: Any = inputs.c
        """What is added to F x."""
        self.uncarried_offset: Any = inputs.c
        """The part of `offset` that has no place in row D."""
        correlation = step.variant.builder.correlation
        if step.variant.correlated and correlation == "case1":
            self._condition_on_process_noise()
        elif step.variant.correlated and correlation != "factor":
            self._condition_on_measurement_noise(in_data_row=correlation == "case2")

    def _condition_on_measurement_noise(self, in_data_row: bool) -> None:
        regression = self.SRi @ self.Ri.h
        revealed = regression @ self.y
        self.F = self.F - self.G @ regression @ self.H
        self.offset = self.offset + self.G @ revealed
        self.SRi = ZERO
        if in_data_row:
            self.noise_data = self.Qi.h @ revealed
        else:
            self.uncarried_offset = self.offset

    def _condition_on_process_noise(self) -> None:
        noise, run = self._noise, self.step.run
        p, m, joint = run.p, run.m, noise.joint.matrix
        w = run.rotate.weights(p + m, cold=True)

        def exchange(L: Matrix) -> None:
            L[:m].assign(joint[p:])
            L[m:].assign(joint[:p])
            w.assign(noise.weights)
            run.rotate(Sweep.dense(L, w, p + m))

        exchanged = noise.joint.derive(p + m, p + m, exchange)
        L = exchanged.matrix
        self.Qh, self.SQi, self.Rh = map(exchanged.viewing, (L[:m, :m], L[m:, :m], L[m:, m:]))
        self.Q_weights, self.R_weights, self.SRi = w[:m], w[m:], ZERO
        self._noise = replace(noise, joint=exchanged, weights=w, SRi=ZERO)

    def for_stage(self, kind: str, state: State) -> Terms:
        """The terms of a whole "step", or of a "measurement" or "time" update alone."""
        terms = copy(self)
        terms.state = state
        if kind == "measurement":
            terms.F = terms.Fi = IDENTITY
            terms.G = terms.Qh = terms.offset = terms.uncarried_offset = ZERO
        elif kind == "time":
            terms.H = terms.Rh = terms.Ri = terms.y = terms.E = ZERO
        return terms

    @property
    def Ph(self) -> Scaled:
        return Scaled(IDENTITY, self.step.term(self.state.root))

    @property
    def Pi(self) -> Scaled:
        return Scaled(IDENTITY, self.step.term(self.state.inverse_root))

    @property
    def z(self) -> Term:
        """Pi' x."""
        return self.step.term(self.state.information)

    @cached_property
    def Ri(self) -> Any:
        return self._inverse_factor(self.Rh, self.R_weights, Failure.SINGULAR_R, self.SQi)

    @cached_property
    def Qi(self) -> Any:
        return self._inverse_factor(self.Qh, self.Q_weights, Failure.SINGULAR_Q, self._noise.SRi)

    @cached_property
    def E(self) -> Any:
        """H F⁻¹ G - S' Q⁻¹, whose second part belongs to case 1 alone."""
        through_state = self.H @ self.Fi.h @ self.G
        return through_state if self.SQi is ZERO else through_state - self.SQi @ self.Qi.h

    @cached_property
    def Fi(self) -> Any:
        F, run = self.F.matrix, self.step.run
        n = run.n

        def fill(Fi: Matrix) -> None:
            # [F; I] Θ = [L; Θ], so F⁻¹ = Θ L⁻¹.
            A, w = Matrix.new(2 * n, n), run.rotate.weights(n)
            A[:n].assign(F)
            set_identity(A[n:])
            w.fill(1.0)
            run.rotate(Sweep.dense(A, w, n))
            inverse = A[n:].copy()
            divide_right(inverse, A[:n])
            Fi.assign(inverse.h)
            # The trace of |F⁻¹| |F| measures nearness to singularity in any units.
            # Rounding in F's zeros escapes it, but leaves the trace of F⁻¹ F short of n.
            trace, rank = Cell(0.0), Cell(0.0)
            for j in span(0, n):
                for i in span(0, n):
                    trace.value += Fi[i, j].abs1() * F[i, j].abs1()
                    rank.value += (Fi[i, j].conj() * F[i, j]).real
            has_full_rank = (rank.value - as_real(n)).abs1() < 0.5
            is_invertible = has_full_rank & (trace.value * rounding_level(n) < 1.0)
            self.step.require(is_invertible, Failure.SINGULAR_F)

        return self.F.derive(n, n, fill)

    def _inverse_factor(self, L: Term, w: Weights, failure: Failure, beside: Any) -> Term:
        def fill(out: Matrix) -> None:
            noise = self._noise
            if beside is ZERO:
                self.step.require(is_regular(L.matrix, w), failure)
            else:
                # A conditional covariance is judged against the unconditional one.
                start = noise.joint.matrix.rows - out.rows
                self.step.require(is_regular(noise.joint.matrix, noise.weights, start), failure)
            inverse_adjoint(out, L.matrix, upper=False)

        return L.derive(L.matrix.rows, L.matrix.rows, fill)
