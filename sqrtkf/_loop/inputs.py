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
from .context import Step
from .failure import Failure
from .variant import Role


@dataclass(frozen=True, eq=False)
class Noise:
    """The factor [[Rh, 0], [SRi, Qh]] of the joint covariance of v and u, with its weights."""

    joint: Term
    weights: Weights
    Rh: Term
    SRi: Any
    Qh: Term
    R_weights: Weights
    Q_weights: Weights


class Inputs:
    def __init__(self, step: Step, had_gap: Cell) -> None:
        self._step, run = step, step.run
        self._observed = Matrix.new(run.p, real=True)
        offset, y = self._matrix("d", run.p, 1).matrix, Matrix.new(run.p)
        data, count, finite = step.record("y", run.p), Cell(0.0), Cell(1.0)
        for k in span(0, run.p):
            value = data[k]
            missing = value.is_nan()
            finite.value = select(missing | value.is_finite(), finite.value, 0.0)
            y[k] = select(missing, 0.0, value - offset[k])
            self._observed[k] = select(missing, 0.0, 1.0)
            count.value += self._observed[k]
        step.require(finite.value > 0.0, Failure.INFINITE_Y)
        self.count: Number = count.value
        self.has_gap: Condition = anywhere(self.count < as_real(run.p))
        step.gaps_changed = self.has_gap | had_gap.value
        had_gap.value = self.has_gap
        self.y = step.term(y)
        self.F, self.c = self._matrix("F", run.n, run.n), self._matrix("c", run.n, 1)
        self.G = IDENTITY if step.variant.reduced else self._matrix("G", run.n, run.m)
        self.H = Term.computed(step, frozenset({"H", "gaps"}), run.p, run.n, self._load_H)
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

    def _load_H(self, H: Matrix) -> None:
        given = self._step.record("H", H.rows, H.columns)
        for k in span(0, H.rows):
            observed = self.is_observed(k)
            for j in span(0, H.columns):
                H[k, j] = select(observed, given[k, j], 0.0)

    def _load_noise(self) -> Noise:
        step, p, m = self._step, self._step.run.p, self._step.run.m
        size = p + m if step.variant.correlated else p
        given = self._matrix("R", size, size)
        w = step.run.rotate.weights(size + 1, cold=True)

        def fill(L: Matrix) -> None:
            L[:, :size].assign(given.matrix)
            w.fill(1.0)
            if step.variant.role is not Role.FOLLOW:
                with when(self.has_gap), rolled():
                    self._remove_missing(L, w)

        padded = Term.computed(step, frozenset({"R", "gaps"}), size, size + 1, fill)
        L = padded.matrix[:, :size]
        joint = padded.viewing(L)
        if not step.variant.correlated:
            return Noise(joint, w, joint, ZERO, self._matrix("Q", m, m), w[:p], UNIT)
        Rh, SRi, Qh = map(joint.viewing, (L[:p, :p], L[p:, :p], L[p:, p:]))
        return Noise(joint, w, Rh, SRi, Qh, w[:p], w[p:size])

    def _remove_missing(self, L: Matrix, w: Weights) -> None:
        """Cut each missing row out of the factor, and fold its column into the later ones."""
        spare = L.rows
        for k in span(0, self._step.run.p):
            missing, coupling = negate(self.is_observed(k)), Cell(0.0)
            with when(missing):
                for j in span(0, k):
                    L[k, j] = select(missing, 0.0, L[k, j])
                L[:, spare:].fill(0.0)
                for i in span(k + 1, L.rows):
                    L[i, spare] = select(missing, L[i, k], 0.0)
                    L[i, k] = select(missing, 0.0, L[i, k])
                    coupling.value += L[i, spare].abs1()
                w[spare] = w[k]
                w[k], L[k, k] = select(missing, 1.0, w[k]), select(missing, 1.0, L[k, k])
                coupled = coupling.value > 0.0
                with when(coupled), _only_lanes(coupled, L, w):
                    below = k + 1
                    sweep = Sweep(L, w, below, spare - below, below, spare, spare + 1)
                    self._step.run.rotate(sweep)


@contextmanager
def _only_lanes(wanted: Condition, L: Matrix, w: Weights) -> Iterator[None]:
    """Undo the block in the other lanes, which must not even be rounded again."""
    if target().lanes == 1:
        yield
        return
    old, old_weights = L.copy(), w.copy()
    yield
    for j in span(0, L.columns):
        w[j] = select(wanted, w[j], old_weights[j])
        for i in span(0, L.rows):
            L[i, j] = select(wanted, L[i, j], old[i, j])
