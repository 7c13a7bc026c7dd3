"""The generalised least-squares estimate of δ from the rows so far, which may lack rank."""

from __future__ import annotations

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
    log_of,
    logarithm,
    maximum,
    routine,
    select,
    span,
    strips,
    target,
    total,
    when,
)
from sqrtkf_kernels.sweep import Sweep

from .flat import column_size
from .rank import RankRevealingQR

WELL_DETERMINED_POWER = 1 / 3
"""A `min_squared_pivot` above ε to this power is a condition number of a few hundred, in double."""
_LEAST_PIVOT_POWER = 0.25
"""A stand-in pivot is at least the least normal number to this power, so its square is in range."""

# The places in `GlsEstimate.scalars`.
_DEVIANCE = 0
_MIN_SQUARED_PIVOT = 1
_NULLITY = 2
_SQUARED_RESIDUAL = 3
_SCALAR_COUNT = 4


class Moments(NamedTuple):
    """Of mean + root · z, where the white noise z has the `weights` of a `GlsEstimate`."""

    root: Matrix
    mean: Matrix


class GlsEstimate(NamedTuple):
    """δ = mean + root · z + null_space · (flat), where white noise z has variances `weights`."""

    root_and_mean: Matrix
    weights: Matrix
    null_space: Matrix
    """It has d columns, of which `nullity` are not zero."""
    scalars: Matrix

    @classmethod
    def new(cls, d: Size) -> GlsEstimate:
        return cls(
            root_and_mean=Matrix.new(d, d + 1),
            weights=Matrix.new(d, real=True),
            null_space=Matrix.new(d, d),
            scalars=Matrix.new(_SCALAR_COUNT, real=True),
        )

    @property
    def root(self) -> Matrix:
        root: Matrix = self.root_and_mean[:, : self.null_space.rows]
        return root

    @property
    def deviance(self) -> Number:
        """What a collapse would add to the deviance."""
        return self.scalars[_DEVIANCE]

    @property
    def squared_residual(self) -> Number:
        """The part of that deviance which depends on y."""
        return self.scalars[_SQUARED_RESIDUAL]

    @property
    def min_squared_pivot(self) -> Number:
        """Of the rank-revealing QR: about 1 / (condition number)² of the seen directions."""
        return self.scalars[_MIN_SQUARED_PIVOT]

    @property
    def nullity(self) -> Number:
        """How many directions are still flat."""
        return self.scalars[_NULLITY]

    def moments_of(self, affine: Matrix) -> Moments:
        """Of affine · [δ; 1], without its flat part."""
        d = self.null_space.rows
        out = Matrix.new(affine.rows, d + 1)
        multiply(out, affine[:, :d], self.root_and_mean)
        for rows in strips(0, out.rows, 1):
            out[rows, d] += affine[rows, d]
        return Moments(root=out[:, :d], mean=out.column(d))


@routine
def solve_gls(
    rotator: Int,
    row_count: Size,
    observability: Matrix,
    observability_weights: Matrix,
    term_sizes: Matrix,
    information: Matrix,
    information_weights: Matrix,
    active: Matrix,
    exponents: Matrix,
    root_and_mean: Matrix,
    weights: Matrix,
    null_space: Matrix,
    scalars: Matrix,
) -> None:
    """From the parts of an `AugmentedState`, fill in those of a `GlsEstimate`: the last four.

    `rotator` is the rotator's address.
    """
    d = observability.rows
    out = GlsEstimate(root_and_mean, weights, null_space, scalars)
    rotate = Rotate(Link(weighted=True, rotator=None), rotator)
    qr = RankRevealingQR(
        rotate, observability, observability_weights, term_sizes, row_count=as_real(row_count)
    )
    scalars[_MIN_SQUARED_PIVOT] = qr.min_squared_pivot
    scalars[_NULLITY] = total(0, d, lambda j: active[j], initial=-as_real(qr.rank))

    # With δ = V γ, the components of γ that are `seen` are estimated, and the others stay flat.
    V = qr.orthogonal_basis(active)
    seen = Matrix.new(d, real=True)
    for i in span(0, d):
        seen[qr.component(i)] = select(i < qr.rank, 1.0, 0.0)

    # The right half is room for `_restrict_to_seen`.
    L = Matrix.new(d + 1, 2 * d + 2)
    w = Matrix.new(2 * d + 2, real=True)
    L[:, : d + 1].assign(information)
    w[: d + 1].assign(information_weights)
    with when(qr.rank < d):
        _restrict_to_seen(rotate, L, w, V, seen)
    _back_substitute(out, L[:, : d + 1], w, V=V, seen=seen, exponents=exponents)

    for j in span(0, d):
        for i in span(0, d):
            null_space[i, j] = V[i, j] * (1.0 - seen[j])


def _restrict_to_seen(rotate: Rotate, L: Matrix, w: Matrix, V: Matrix, seen: Matrix) -> None:
    """Make the left half of L the triangle for γ. A flat component gets a pivot of 1, and no more.

    With L = [T', 0; b', r], this triangularises

        [ I - diag(seen)  0  |  diag(seen) V' T'  0 ]
        [ 0               0  |  b'                r ]
    """
    d = V.rows
    right = d + 1
    transformed = Matrix.new(d, d + 1)
    multiply(transformed, V.h.copy(), L[:d, :right])
    for j in span(0, d + 1):
        for i in span(0, d):
            L[i, right + j] = transformed[i, j] * seen[i]
        L[d, right + j] = L[d, j]
        w[right + j] = w[j]
        w[j] = 1.0
    L[:, :right].fill(0.0)
    for j in span(0, d):
        L[j, j] = 1.0 - seen[j]
    rotate(Sweep(L, w, row=0, count=d + 1, pivot=0, first=right, last=L.columns))


def _back_substitute(
    out: GlsEstimate, L: Matrix, w: Matrix, V: Matrix, seen: Matrix, exponents: Matrix
) -> None:
    """For L = [T', 0; b', r], whose columns have the weights w:

    [root, mean] = V T⁻¹ [diag(seen), -b]        deviance = w r² + Σ_seen log(w T[j, j]²)
    """
    d = V.rows
    solution = Matrix.new(d + 1, d)  # the conjugate transpose of [root, mean], for γ
    deviance = Cell(L[d, d].real * w[d] * L[d, d].real)
    out.scalars[_SQUARED_RESIDUAL] = deviance.value
    solution.fill(0.0)
    for j in span(0, d):
        # The observability triangle may see what the information triangle has rounded away.
        with when(L[j, j].real == 0.0):
            least = float(target().limits.tiny) ** _LEAST_PIVOT_POWER
            L[j, j] = maximum(column_size(L.h, j) * target().eps, least)
            out.scalars[_MIN_SQUARED_PIVOT] = 0.0
        solution[j, j] = seen[j]
        solution[d, j] = -L[d, j]
        out.weights[j] = 1.0 / w[j]
        log_pivot = logarithm(L[j, j].real) + exponents[0, j].real * log_of(2)
        deviance.value += select(seen[j] > 0.0, log_pivot * 2.0 + logarithm(w[j]), 0.0)
    divide_right(solution, L[:d, :d])
    multiply(out.root_and_mean, V, solution.h)
    out.scalars[_DEVIANCE] = deviance.value
