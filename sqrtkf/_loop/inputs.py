"""One step's data and model, with missing components taken out.

A missing component becomes a measurement of nothing with unit noise and value zero. It changes
no estimate and adds nothing to the likelihood, so the arrays keep their shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    anywhere,
    as_real,
    negate,
    rolled,
    select,
    span,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT, Weights

from ..arrays._algebra import IDENTITY, ZERO, Term
from .context import GAPS, Step
from .failure import Failure
from .forgetting import scale, shrinkage
from .variant import Role


@dataclass(frozen=True, eq=False)
class NoiseFactor:
    """The factor [[Rh, 0], [SRi, Qh]] of the joint covariance of v and u, with its weights.

    If the two are independent, `joint` is Rh alone.
    """

    joint: Term
    weights: Weights
    Rh: Term
    SRi: Any
    """S Ri, as a `Term` or `ZERO`."""
    Qh: Term
    R_weights: Weights
    Q_weights: Weights


class Inputs:
    """`y` has the offset d taken off, and `count` is the number of its observed components."""

    def __init__(self, step: Step, had_gap: Cell) -> None:
        """`had_gap` is of the step before, and is brought up to date."""
        run = step.run
        self._step = step
        self._observed = Matrix.new(run.p, real=True)
        self.y, self.count = self._load_y()

        self.has_gap: Condition = anywhere(self.count < as_real(run.p))
        step.gaps_changed = self.has_gap | had_gap.value
        had_gap.value = self.has_gap

        self.F = self._matrix("F", run.n, run.n)
        self.c = self._matrix("c", run.n, 1)
        self.G = IDENTITY if step.variant.reduced else self._matrix("G", run.n, run.m)
        self.H = Term.computed(step, frozenset({"H", GAPS}), run.p, run.n, self._load_H)
        self.noise = self._load_noise()

    def is_observed(self, k: Size) -> Condition:
        return self._observed[k] > 0.0

    def where_observed(self, value: Callable[[Size], Number]) -> Matrix:
        """A value for each component, or NaN where y is missing."""
        vector = Matrix.new(self.y.matrix.rows)
        for k in span(0, vector.rows):
            vector[k] = select(self.is_observed(k), value(k), math.nan)
        return vector

    def _matrix(self, name: str, rows: Size, columns: Size) -> Term:
        def load(out: Matrix) -> None:
            out.assign(self._step.record(name, rows, columns))

        return Term.computed(self._step, frozenset({name}), rows, columns, load)

    def _load_y(self) -> tuple[Term, Number]:
        """Note which components are observed. Gives y - d, and their number."""
        step = self._step
        p = step.run.p
        d = self._matrix("d", p, 1).matrix
        y = Matrix.new(p)
        given = step.record("y", p)
        count = Cell(0.0)
        is_finite = Cell(1.0)  # a number, so that each lane has its own
        for k in span(0, p):
            value = given[k]
            missing = value.is_nan()
            is_finite.value = select(missing | value.is_finite(), is_finite.value, 0.0)
            y[k] = select(missing, 0.0, value - d[k])
            self._observed[k] = select(missing, 0.0, 1.0)
            count.value += self._observed[k]
        step.require(is_finite.value > 0.0, Failure.INFINITE_Y)
        return step.term(y), count.value

    def _load_H(self, H: Matrix) -> None:
        given = self._step.record("H", H.rows, H.columns)
        for k in span(0, H.rows):
            observed = self.is_observed(k)
            for j in span(0, H.columns):
                H[k, j] = select(observed, given[k, j], 0.0)

    def _load_Qh(self) -> Term:
        m = self._step.run.m
        Qh = self._matrix("Q", m, m)

        def shrink(out: Matrix) -> None:  # a step that forgets runs on λ Q
            out.assign(Qh.matrix)
            scale(out, shrinkage(self._step))

        return Qh.derive(m, m, shrink) if self._step.variant.forgets else Qh

    def _load_noise(self) -> NoiseFactor:
        step = self._step
        p, m = step.run.p, step.run.m
        size = p + m if step.variant.correlated else p
        joint, w = self._load_factor(size)
        if not step.variant.correlated:
            Qh = self._load_Qh()
            return NoiseFactor(joint, w, Rh=joint, SRi=ZERO, Qh=Qh, R_weights=w[:p], Q_weights=UNIT)
        L = joint.matrix
        return NoiseFactor(
            joint,
            w,
            Rh=joint.viewing(L[:p, :p]),
            SRi=joint.viewing(L[p:, :p]),
            Qh=joint.viewing(L[p:, p:]),
            R_weights=w[:p],
            Q_weights=w[p:size],
        )

    def _load_factor(self, size: Size) -> tuple[Term, Weights]:
        """The argument R without the missing components, and its weights."""
        step = self._step
        given = self._matrix("R", size, size)
        w = step.run.rotate.weights(size + 1, cold=True)

        def fill(L: Matrix) -> None:
            L[:, :size].assign(given.matrix)
            w.fill(1.0)
            if step.variant.role is not Role.FOLLOW:
                with when(self.has_gap), rolled():
                    self._remove_missing(L, w)
            if step.variant.correlated and step.variant.forgets:
                # λ applies to the part of Q that the observed outputs leave unexplained.
                scale(L[step.run.p :, step.run.p : size], shrinkage(step))

        with_spare = Term.computed(step, frozenset({"R", GAPS}), size, size + 1, fill)
        return with_spare.viewing(with_spare.matrix[:, :size]), w

    def _remove_missing(self, L: Matrix, w: Weights) -> None:
        """Give each missing component independent unit noise. L has one spare column at the end.

        The later rows keep their covariance: their entries in the component's column move to the
        spare one, and are rotated from there into their own triangle.
        """
        spare = L.rows
        for k in span(0, self._step.run.p):
            missing = negate(self.is_observed(k))
            moved = Cell(0.0)  # the size of what is in the spare column
            with when(missing):
                for j in span(0, k):
                    L[k, j] = select(missing, 0.0, L[k, j])
                L[:, spare:].fill(0.0)
                for i in span(k + 1, L.rows):
                    L[i, spare] = select(missing, L[i, k], 0.0)
                    L[i, k] = select(missing, 0.0, L[i, k])
                    moved.value += L[i, spare].abs1()
                w[spare] = w[k]
                weight = select(missing, 1.0, w[k])
                pivot = select(missing, 1.0, L[k, k])
                w[k] = weight
                L[k, k] = pivot
                is_correlated = moved.value > 0.0
                with when(is_correlated), _only_lanes(is_correlated, L, w):
                    self._absorb_spare(L, w, top=k + 1)

    def _absorb_spare(self, L: Matrix, w: Weights, top: Size) -> None:
        """Rotate the spare column into the triangle that begins in row and column `top`."""
        spare = L.rows
        sweep = Sweep(L, w, row=top, count=spare - top, pivot=top, first=spare, last=spare + 1)
        self._step.run.rotate(sweep)


@contextmanager
def _only_lanes(wanted: Condition, L: Matrix, w: Weights) -> Iterator[None]:
    """Undo the block in the other lanes, which must not even be rounded again."""
    if target().lanes == 1:
        yield
        return
    old = L.copy()
    old_weights = w.copy()
    yield
    for j in span(0, L.columns):
        w[j] = select(wanted, w[j], old_weights[j])
        for i in span(0, L.rows):
            L[i, j] = select(wanted, L[i, j], old[i, j])
