"""The named matrices from which block rows are made."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

from sqrtkf_kernels.linalg import divide_right, inverse_adjoint, set_identity
from sqrtkf_kernels.linkage import Rotate
from sqrtkf_kernels.staging import Cell, Condition, Matrix, as_real, span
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
        self.step = step
        self.state = state
        self.F = inputs.F
        self.G = inputs.G
        self.H = inputs.H
        self.y = inputs.y
        self._noise = inputs.noise
        self.Rh, self.R_weights = self._noise.Rh, self._noise.R_weights
        self.Qh, self.Q_weights = self._noise.Qh, self._noise.Q_weights
        self.SRi = self._noise.SRi
        """S Ri, where S is part of the joint factor [[Rh, 0], [S Ri, Qh]]."""
        self.SQi: Any = ZERO
        """S' Qi, in case 1."""
        self.noise_data: Any = ZERO
        """Qh⁻¹ S R⁻¹ y, in case 2, where row D carries the part of u that y explains."""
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
        """Case 2: u = S R⁻¹ (y - H x) + independent noise, whose factor Qh is already."""
        regression = self.SRi @ self.Ri.h  # S R⁻¹
        explained = regression @ self.y
        self.F = self.F - self.G @ regression @ self.H
        self.offset = self.offset + self.G @ explained
        self.SRi = ZERO
        if in_data_row:
            self.noise_data = self.Qi.h @ explained
        else:
            self.uncarried_offset = self.offset

    def _condition_on_process_noise(self) -> None:
        """Case 1: with u before v, the joint factor is [[Qh, 0], [S' Qi, Rh]].

        That Rh is the factor of R - S' Q⁻¹ S.
        """
        noise = self._noise
        run = self.step.run
        p, m = run.p, run.m
        w = run.rotate.weights(p + m, cold=True)

        def exchange(L: Matrix) -> None:
            L[:m].assign(noise.joint.matrix[p:])
            L[m:].assign(noise.joint.matrix[:p])
            w.assign(noise.weights)
            run.rotate(Sweep.dense(L, w, count=p + m))

        exchanged = noise.joint.derive(p + m, p + m, exchange)
        L = exchanged.matrix
        self.Qh = exchanged.viewing(L[:m, :m])
        self.SQi = exchanged.viewing(L[m:, :m])
        self.Rh = exchanged.viewing(L[m:, m:])
        self.SRi = ZERO
        self.Q_weights = w[:m]
        self.R_weights = w[m:]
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
        """Pi' x, the information vector."""
        return self.step.term(self.state.information)

    @cached_property
    def Ri(self) -> Any:
        return self._inverse_factor(self.Rh, self.R_weights, Failure.SINGULAR_R, beside=self.SQi)

    @cached_property
    def Qi(self) -> Any:
        beside = self._noise.SRi
        return self._inverse_factor(self.Qh, self.Q_weights, Failure.SINGULAR_Q, beside=beside)

    @cached_property
    def E(self) -> Any:
        """H F⁻¹ G - S' Q⁻¹, whose second part belongs to case 1 alone."""
        through_state = self.H @ self.Fi.h @ self.G
        return through_state if self.SQi is ZERO else through_state - self.SQi @ self.Qi.h

    @cached_property
    def Fi(self) -> Any:
        F = self.F.matrix
        n = self.step.run.n

        def fill(Fi: Matrix) -> None:
            Fi.assign(_inverse(self.step.run.rotate, F).h)
            self.step.require(_is_invertible(F, Fi), Failure.SINGULAR_F)

        return self.F.derive(n, n, fill)

    def _inverse_factor(self, L: Term, w: Weights, failure: Failure, beside: Any) -> Term:
        """(L⁻¹)', for an L that has the block `beside` on its left in the joint factor."""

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


def _inverse(rotate: Rotate, F: Matrix) -> Matrix:
    """[F; I] Θ = [L; Θ], so F⁻¹ = Θ L⁻¹."""
    n = F.rows
    A = Matrix.new(2 * n, n)
    w = rotate.weights(n)
    A[:n].assign(F)
    set_identity(A[n:])
    w.fill(1.0)
    rotate(Sweep.dense(A, w, count=n))
    inverse = A[n:].copy()
    divide_right(inverse, A[:n])
    return inverse


def _is_invertible(F: Matrix, Fi: Matrix) -> Condition:
    """The trace of |F⁻¹| |F| measures nearness to singularity in any units.

    Rounding in F's zeros escapes it, but leaves the trace of F⁻¹ F, which is the rank, short of n.
    """
    n = F.rows
    condition = Cell(0.0)
    rank = Cell(0.0)
    for j in span(0, n):
        for i in span(0, n):
            condition.value += Fi[i, j].abs1() * F[i, j].abs1()
            rank.value += (Fi[i, j].conj() * F[i, j]).real
    has_full_rank = (rank.value - as_real(n)).abs1() < 0.5
    return has_full_rank & (condition.value * rounding_level(n) < 1.0)
