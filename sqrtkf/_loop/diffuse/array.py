"""The covariance array, with columns beside it that say how each of its rows depends on δ."""

from __future__ import annotations

from dataclasses import replace

from sqrtkf_kernels.linalg import multiply, set_identity
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    log_of,
    logarithm,
    maximum,
    negate,
    power_near,
    select,
    span,
    strips,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import Weights

from ...arrays import C1, C2, Row
from ...arrays._rows import FILTERED, FLAT, LATENT
from ..block_array import BlockArray
from ..failure import Failure
from ..terms import Terms
from ..triangles import compressed, rounding_level, row_sizes
from ..variant import Feature, Role
from .flat import (
    CANCELLATION_POWER,
    exact_product,
    gather,
    keep_near_one,
    multiply_exactly,
    unless_cancelled,
)
from .layout import Tally
from .resolution import Resolution
from .unfolded import Unfolded


def applied(affine: Matrix, found: Resolution) -> Matrix:
    """Rows that multiply [δ; 1], as the spread and then the mean that δ's estimate gives them."""
    d = found.null.rows
    out = Matrix.new(affine.rows, d + 1)
    multiply(out, affine[:, :d], found.estimate)
    for rows in strips(0, out.rows, 1):
        out[rows, d] += affine[rows, d]
    return out


class DiffuseArray(BlockArray):
    """Each row stands for affine · [δ; 1] + A · white, which for a row of C1 is zero.

    `flat` has the same rows made from Φ. There is a spare column of A for each slot of δ.
    """

    def __init__(self, terms: Terms, unfolded: Unfolded, affine: Matrix) -> None:
        """`affine` is [X, mean]."""
        variant, run = terms.step.variant, terms.step.run
        smooths = variant.role is Role.SMOOTH
        super().__init__(
            terms, variant.builder.stages[0], (LATENT, FLAT) if smooths else (FILTERED,), run.d
        )
        self._unfolded, self._d, self._uses_spare = unfolded, run.d, Cell(False)
        self.assemble()
        self.affine, self.flat = (
            self.times(affine),
            self.times(unfolded.directions, multiply_exactly),
        )
        self._blurs, blur = Matrix.new(run.p, real=True), unfolded.blur
        self._blurs.fill(0.0)
        with when(blur.exists):
            for k in span(0, run.p):
                self._blurs[k] = blur.of_output(terms.H.matrix, k)
            plain = self.times(unfolded.directions)
            for j in span(0, run.d):
                with when(negate(blur.spares(j))):
                    self.flat.column(j).assign(plain.column(j))
        for k in span(0, run.p):
            self.affine[k, run.d] -= terms.y.matrix[k]
        if smooths:
            set_identity(self.rows_of(self.affine[:, : run.d], FLAT))

    def sweep(self, row: Row) -> Sweep:
        last = select(self._uses_spare.value, self.A.columns, self.spare_start)
        return replace(super().sweep(row), last=last)

    def rotate_row(self, k: Size) -> None:
        self.step.run.rotate(replace(self.sweep(C1), row=k, count=1, pivot=k))

    def _terms_of(self, k: Size, X: Matrix) -> Matrix:
        """The sizes of the terms of row k of H X."""
        H, sizes = self._terms.H.matrix, Matrix.new(self._d, real=True)
        sizes.fill(0.0)
        for i in span(0, X.rows):
            with when(H[k, i].abs1() > 0.0):
                for j in span(0, self._d):
                    sizes[j] += H[k, i].abs1() * X[i, j].abs1()
        for j in span(0, self._d):  # such that the blur counts as cancellation
            blur = self._blurs[k] * self._unfolded.blur.sizes[j]
            sizes[j] = maximum(sizes[j], blur * target().eps ** -CANCELLATION_POWER)
        return sizes

    def _unless_blurred(self, value: Number, k: Size, j: Size) -> Number:
        return select(self._unfolded.blur.hides(value, self._blurs[k], j), 0.0, value)

    def measure(self, k: Size) -> Number:
        """Take a rotated row that has noise, and give its deviance."""
        A, Y, d, unfolded = self.A, self.affine, self._d, self._unfolded
        pivot = A[k, k].real
        self.step.require(negate(pivot < float(target().limits.tiny)), Failure.SINGULAR_INNOVATION)
        for j in span(0, d):
            self.flat[k, j] = self._unless_blurred(self.flat[k, j], k, j)
        unfolded.see(self.flat.row(k), self._terms_of(k, unfolded.directions))
        whitened = Matrix.new(1, d + 1)
        # Beside exact measurements, residue could pass for a constraint on δ.
        level = select(self.step.run.has(Feature.EXACT), rounding_level(self.step.run.n), 0.0)
        for j in span(0, d + 1):
            whitened[0, j] = share = select(unfolded.is_empty & (j < d), 0.0, Y[k, j] / pivot)
            for rows in strips(k + 1, Y.rows, 1):
                old, new = Y[rows, j], Y[rows, j] - A[rows, k] * share
                Y[rows, j] = select((new.abs1() < old.abs1() * level) & (j < d), 0.0, new)
        variance = as_real(self.w[k])
        logs = logarithm(pivot.to_double()) * 2.0 + logarithm(variance.to_double())
        return logs + unfolded.weigh(whitened, variance).to_double()

    def constrain(self, k: Size) -> Number:
        """Take a rotated row that has no noise, and so fixes one slot of δ. Gives its deviance."""
        Y, d, unfolded = self.affine, self._d, self._unfolded
        S, terms = Matrix.new(d + 1, d), self._terms_of(k, unfolded.loadings)
        set_identity(S)
        for j in span(0, d):
            S[d, j] = unless_cancelled(self._unless_blurred(Y[k, j], k, j), terms[j])
        lead = gather(S, d)
        self.step.require(lead >= 0, Failure.SINGULAR_INNOVATION)
        size, scale = power_near(S[d, lead].abs1())
        seen, change = S[d, lead] * scale, Matrix.new(d + 1, d + 1)
        change.fill(0.0)
        change[:d, :d].assign(S)
        change[d, d], value = 1.0, -Y[k, d] * scale / seen
        for i in span(0, d):
            change[i, d], change[i, lead] = S[i, lead] * value, 0.0
        mean = Matrix.new(Y.rows)
        multiply(mean, Y, change.column(d))
        Y.column(d).assign(mean)
        for M in (Y[:, :d], self.flat):
            M.assign(exact_product(M, change[:d, :d]))
        unfolded.substitute(change, lead)
        # The measurement has told nothing of the noise in its pivot column.
        spare = self.spare_start + lead
        self.A.column(spare).assign(self.A.column(k))
        self.w[spare], self._uses_spare.value = self.w[k], True
        logs = logarithm((seen.polar()[0] * size).to_double())
        return (logs + unfolded.exponents[0, lead].real.to_double() * log_of(2)) * 2.0

    def filtered(self, found: Resolution) -> tuple[Matrix, Matrix, Weights]:
        """The mean, the factor and its weights, once all rows are measured."""
        moments = applied(self.rows_of(self.affine, FILTERED), found)
        noise = slice(self._left["n"], None)
        parts = (self.rows_of(self.A[:, noise], FILTERED), self.w[noise])
        spread = moments[:, : self._d], found.weights
        return moments.column(self._d), *compressed(self.step.run.rotate, parts, spread)

    def move_blur(self) -> None:
        """Once all rows are measured."""
        blur = self._unfolded.blur
        with when(blur.exists):
            blur.follow(self.rows_of(self.times(blur.shadow), C2))
            blur.add_product(self._terms.F.matrix, self._unfolded.directions)

    def is_slight(self) -> Condition:
        """Whether δ adds less to the spread of each next state than the noise has."""
        found, state, slight = self._unfolded.resolution(), self._terms.state, Cell(True)
        spread = applied(self.rows_of(self.affine, C2), found)[:, : self._d]
        added, own = row_sizes(spread, found.weights), row_sizes(state.root, state.weights)
        for i in span(0, own.rows):
            slight.value &= added[i] <= own[i]
        return slight.value

    def fold(self) -> Number:
        """Move what is known of δ into the mean and the spare columns, and give its deviance."""
        unfolded, Y, d, n = self._unfolded, self.affine, self._d, self.step.run.n
        found, S = unfolded.resolution(), Matrix.new(n + d, d)
        with when(negate(unfolded.is_empty)):
            moments = applied(Y, found)
            Y.column(d).assign(moments.column(d))
            for j in span(0, d):
                with when(unfolded.live[j] > 0.0):
                    spare = self.spare_start + j
                    self.A.column(spare).assign(moments.column(j))
                    self.w[spare] = found.weights[j]
            self._uses_spare.value = True
            with when(found.clarity < target().eps ** (4 / 3)):
                unfolded[Tally.DOUBTS] += 1.0
        H = self.step.record("H", self.step.run.p, n).load()  # with the outputs that y lacks
        unfolded.leave_flat(S, self.rows_of(self.flat, C2), self._terms.F.matrix, H)
        for M in (Y[:, :d], unfolded.basis):
            M.assign(exact_product(M, S[n:]))
        keep_near_one(unfolded.basis)  # it grows as the directions decay
        for M in (self.flat, Y[:, :d]):
            self.rows_of(M, C2).assign(S[:n])
        return found.deviance.to_double()

    def latent_rows(self, M: Matrix) -> Matrix:
        """The slots of δ count as latent variables too."""
        top = self._top[LATENT]
        return M[top : top + (self.step.run.n + self._d)]

    def latent_blocks(self) -> tuple[Matrix, Matrix, Weights]:
        n, rows = self.step.run.n, self.latent_rows(self.A)
        carry = Matrix.new(rows.rows, rows.rows)
        carry[:, :n].assign(rows[:, self._columns_of("n")])
        carry[:, n:].assign(self.latent_rows(self.affine[:, : self._d]))
        rest = slice(self._left["n"], None)
        return carry, rows[:, rest], self.w[rest]
