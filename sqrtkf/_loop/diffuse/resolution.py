"""What the rows so far say of δ: the directions that they leave flat, and the others' estimate."""

from __future__ import annotations

import math
from typing import NamedTuple

from sqrtkf_kernels.linalg import divide_right, multiply
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Int,
    Matrix,
    Number,
    Size,
    as_real,
    backwards,
    log_of,
    logarithm,
    maximum,
    minimum,
    routine,
    select,
    span,
    strips,
    target,
    total,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import scale_column

from ..triangles import rough_root
from .flat import CANCELLATION_POWER, column_size, rotate_into, unless_cancelled

_PIVOT_POWER = 0.5
"""An entry below ε to this power times the largest has too few digits to be a pivot."""


class Resolution(NamedTuple):
    """δ = estimate · [white; 1] + null · flat, where the white numbers have these `weights`."""

    estimate: Matrix
    weights: Matrix
    null: Matrix
    facts: Matrix

    @classmethod
    def new(cls, d: Size) -> Resolution:
        reals = (Matrix.new(length, real=True) for length in (d, 3))
        return cls(Matrix.new(d, d + 1), next(reals), Matrix.new(d, d), next(reals))

    @property
    def deviance(self) -> Number:
        """What folding δ in would add to the squares and logarithms of the likelihood."""
        return self.facts[0]

    @property
    def clarity(self) -> Number:
        """The least squared pivot of the geometry that counts as a direction seen."""
        return self.facts[1]

    @property
    def nulls(self) -> Number:
        return self.facts[2]


def noise_of(rows: Number) -> Number:
    """The rounding in a geometry of so many rows, in units of its terms."""
    return rows.sqrt() * (16 * target().eps)


@routine
def resolve(
    rotator: Int,
    rows: Size,
    geometry: Matrix,
    geometry_weights: Matrix,
    terms: Matrix,
    evidence: Matrix,
    evidence_weights: Matrix,
    live: Matrix,
    exponents: Matrix,
    *parts: Matrix,
) -> None:
    """Fill the `parts` of a `Resolution`. The other arguments are those of an `Unfolded`."""
    rotate, out, d = Rotate(Link(True, None), rotator), Resolution(*parts), geometry.rows
    pivots = _Pivots(rotate, geometry, geometry_weights, terms, as_real(rows))
    out.facts[1] = pivots.clarity
    out.facts[2] = total(0, d, live.__getitem__, -as_real(pivots.rank))
    seen, T, w = Matrix.new(d, real=True), Matrix.new(d + 1, 2 * d + 2), evidence_weights
    turn, weights = pivots.split(live), Matrix.new(2 * d + 2, real=True)
    for i in span(0, d):
        seen[pivots.slot(i)] = select(i < pivots.rank, 1.0, 0.0)
    T[:, : d + 1].assign(evidence)
    weights[: d + 1].assign(w)
    with when(pivots.rank < d):
        _restrict(rotate, T, weights, turn, seen)
    _solve(out, T[:, : d + 1], weights, turn, seen, exponents)
    for j in span(0, d):
        for i in span(0, d):
            out.null[i, j] = turn[i, j] * (1.0 - seen[j])


class _Pivots:
    """The geometry in units of its terms, triangularised with its largest rows first."""

    def __init__(
        self, rotate: Rotate, geometry: Matrix, weights: Matrix, terms: Matrix, rows: Number
    ) -> None:
        d = geometry.rows
        self._B, self._w, self._terms = Matrix.new(d, d), weights.copy(), terms
        self._slots = Matrix.new(d, real=True)
        for i in span(0, d):
            self._slots[i] = as_real(i)
            for j in span(0, d):
                self._B[i, j] = select(terms[i] > 0.0, geometry[i, j] / terms[i], 0.0)
        self._noise = noise_of(rows)
        blind = rows * target().eps ** (2 * CANCELLATION_POWER)
        rank, clarity = Cell(0), Cell(math.inf)
        for k in span(0, d):
            with when(rank.value == k):
                place, energy = self._largest_row(k)
                with when(energy > blind):
                    self._swap(k, place)
                    rotate(Sweep(self._B, self._w, k, 1, k, k, d))
                    rank.value, clarity.value = k + 1, minimum(energy, clarity.value)
        self.rank, self.clarity = rank.value, clarity.value

    def slot(self, i: Size) -> Size:
        return self._slots[i].to_int()

    def _largest_row(self, k: Size) -> tuple[Size, Number]:
        B, d = self._B, self._B.rows
        energies, place, largest = Matrix.new(d, real=True), Cell(k), Cell(0.0)
        for rows in strips(k, d, 1):
            energy = Cell(rows.zero(real=True))
            for j in span(k, d):
                energy.value += (B[rows, j].conj() * self._w[j] * B[rows, j]).real
            energies[rows] = energy.value
        for i in span(k, d):
            place.value = select(energies[i] > largest.value, i, place.value)
            largest.value = maximum(energies[i], largest.value)
        return place.value, largest.value

    def _swap(self, a: Size, b: Size) -> None:
        for M in (self._B, self._slots):
            for j in span(0, M.columns):
                M[a, j], M[b, j] = M[b, j], M[a, j]

    def split(self, live: Matrix) -> Matrix:
        """A unitary matrix whose columns are the seen directions in the pivots' slots, else null.

        The prior is the limit of κ I, so the two kinds must be orthogonal in the units of δ.
        """
        d = self._B.rows
        S = Matrix.new(2 * d, d)
        S.fill(0.0)
        for j in span(0, d):
            S[d + j, j] = live[j]
        with when(self.rank < d):
            self._eliminate()
            self._drop_noise()
            for k in span(0, self.rank):
                for i in span(0, d):
                    S[k, self.slot(i)] = self._B[i, k].conj() * self._terms[self.slot(i)]
        for k in backwards(0, self.rank):
            for i in span(self.rank, d):
                with when(S[k, self.slot(i)].abs1() > 0.0):
                    rotate_into(S, k, self.slot(k), self.slot(i))
        return S[d:]

    def _eliminate(self) -> None:
        """Reduce the seen columns to a diagonal, on the slots that are largest in δ's units.

        The rotations of `split` are then small, and leave the null directions well apart.
        """
        B, d = self._B, self._B.rows
        for k in span(0, self.rank):
            scale_column(B, k, rough_root(self._w, k))
            level = maximum(self._noise, column_size(B[k:], k) * target().eps ** CANCELLATION_POWER)
            for i in span(0, d):
                B[i, k] = select((i >= k) & (B[i, k].abs1() > level), B[i, k], 0.0)
        for k in span(0, self.rank):
            row, column = self._heaviest_entry(k)
            self._swap(k, row)
            for i in span(0, d):
                B[i, k], B[i, column] = B[i, column], B[i, k]
            for j in span(0, self.rank):
                with when((j != k) & (B[k, j].abs1() > 0.0) & (B[k, k].abs1() > 0.0)):
                    self._clear(k, j)

    def _clear(self, k: Size, j: Size) -> None:
        """Take from column j the multiple of column k that leaves zero in row k."""
        B = self._B
        ratio, B[k, j] = B[k, j] / B[k, k], 0.0
        for i in span(k + 1, B.rows):
            part = B[i, k] * ratio
            rest = unless_cancelled(B[i, j] - part, part.abs1())
            B[i, j] = select(rest.abs1() > self._noise, rest, 0.0)

    def _drop_noise(self) -> None:
        """Residue in a null direction would give a determined state an infinite variance.

        Each row below the diagonal block stands for one, with B[i, k] / B[k, k] in pivot k.
        """
        B, level = self._B, self._noise / minimum(self.clarity, 1.0).sqrt()
        for i in span(self.rank, B.rows):
            largest = Cell(1.0)
            for k in span(0, self.rank):
                entry = select(B[k, k].abs1() > 0.0, B[i, k].abs1() / B[k, k].abs1(), 0.0)
                largest.value = maximum(entry, largest.value)
            for k in span(0, self.rank):
                is_noise = B[i, k].abs1() < level * largest.value * B[k, k].abs1()
                B[i, k] = select(is_noise, 0.0, B[i, k])

    def _heaviest_entry(self, k: Size) -> tuple[Size, Size]:
        """From row and column k on, in δ's units, among those that are large enough for a pivot."""
        B, row, column, heaviest = self._B, Cell(k), Cell(k), Cell(0.0)
        largest = Cell(0.0)
        for j in span(k, self.rank):
            largest.value = maximum(column_size(B[k:], j), largest.value)
        least = largest.value * target().eps ** _PIVOT_POWER
        for i in span(k, B.rows):
            terms = self._terms[self.slot(i)]
            for j in span(k, self.rank):
                size = B[i, j].abs1()
                with when((size > least) & (size * terms > heaviest.value)):
                    row.value, column.value, heaviest.value = i, j, size * terms
        return row.value, column.value


def _restrict(rotate: Rotate, T: Matrix, w: Matrix, turn: Matrix, seen: Matrix) -> None:
    """Turn the triangle to the seen directions. Any other slot gets a pivot of 1, and no more."""
    d = turn.rows
    turned = Matrix.new(d, d + 1)
    multiply(turned, turn.h.copy(), T[:d, : d + 1])
    for j in span(0, d + 1):
        for i in span(0, d):
            T[i, d + 1 + j] = turned[i, j] * seen[i]
        T[d, d + 1 + j], w[d + 1 + j], w[j] = T[d, j], w[j], 1.0
    T[:, : d + 1].fill(0.0)
    for j in span(0, d):
        T[j, j] = 1.0 - seen[j]
    rotate(Sweep(T, w, 0, d + 1, 0, d + 1, T.columns))


def _solve(
    out: Resolution, T: Matrix, w: Matrix, turn: Matrix, seen: Matrix, exponents: Matrix
) -> None:
    d = turn.rows
    X, deviance = Matrix.new(d + 1, d), Cell(T[d, d].real * w[d] * T[d, d].real)
    X.fill(0.0)
    for j in span(0, d):
        with when(T[j, j].real == 0.0):  # the geometry sees what the evidence has rounded away
            least = float(target().limits.tiny) ** 0.25
            T[j, j], out.facts[1] = maximum(column_size(T.h, j) * target().eps, least), 0.0
        X[j, j], X[d, j], out.weights[j] = seen[j], -T[d, j], 1.0 / w[j]
        size = logarithm(T[j, j].real) + exponents[0, j].real * log_of(2)
        deviance.value += select(seen[j] > 0.0, size * 2.0 + logarithm(w[j]), 0.0)
    divide_right(X, T[:d, :d])
    multiply(out.estimate, turn, X.h)
    out.facts[0] = deviance.value
