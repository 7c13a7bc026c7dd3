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
from ..context import Step
from ..failure import Failure
from ..state import State
from ..terms import Terms
from ..triangles import rounding_level, row_sizes, square_factor
from ..variant import Feature, Role
from .augmented import AugmentedState
from .conditioning import keep_near_one
from .flat import (
    CANCELLATION_POWER,
    multiply_without_residue,
    product_without_residue,
    rotate_into_one_column,
    unless_cancelled,
)
from .gls import GlsEstimate
from .layout import Header

_DOUBTFUL_POWER = 4 / 3
"""A squared pivot below ε to this power leaves the estimate under a third of its digits."""


def whole_H(step: Step) -> Matrix:
    """This step's H, with the rows of the outputs that y lacks."""
    return step.record("H", step.run.p, step.run.n).load()


class DiffuseArray(BlockArray):
    """Row i stands for affine[i] · [δ; 1] + A[i] · z, where z is white noise.

    For a row of C1 that is H x + v - y, and so is known to be zero. For S = 0:

        row     A                          affine                     directions
        C1      Rh  H Ph  0     0          H X   H mean - y           H Φ
        C2      0   F Ph  G Qh  0          F X   F mean               F Φ

    The last d columns of A are spare. They take the noise that a collapse or a constraint adds.
    """

    def __init__(self, terms: Terms, augmented: AugmentedState, affine: Matrix) -> None:
        """The `affine` that is given is the state's own, [X, mean]."""
        variant, run = terms.step.variant, terms.step.run
        d = run.d
        smooths = variant.role is Role.SMOOTH
        extra_rows = (LATENT, FLAT) if smooths else (FILTERED,)
        super().__init__(terms, variant.builder.stages[0], extra_rows, d)
        self._augmented = augmented
        self._d = d
        self._uses_spare = Cell(False)

        self.assemble()
        self.affine = self.times(affine)
        self.directions = self.times(augmented.directions, multiply_without_residue)
        self._output_bounds = Matrix.new(run.p, real=True)
        self._output_bounds.fill(0.0)
        with when(augmented.rounding.is_in_use):
            self._use_rounding_bound()
        for k in span(0, run.p):
            self.affine[k, d] -= terms.y.matrix[k]
        if smooths:  # the rows FLAT stand for δ itself
            set_identity(self.rows_of(self.loadings, FLAT))

    def _use_rounding_bound(self) -> None:
        """A direction that has a bound is judged by that, and so keeps its single small entries."""
        rounding = self._augmented.rounding
        for k in span(0, self.step.run.p):
            self._output_bounds[k] = rounding.of_output(self._terms.H.matrix, k)
        with_residue = self.times(self._augmented.directions)
        for j in span(0, self._d):
            with when(rounding.applies_to(j)):
                self.directions.column(j).assign(with_residue.column(j))

    @property
    def loadings(self) -> Matrix:
        """The columns of `affine` that multiply δ."""
        loadings: Matrix = self.affine[:, : self._d]
        return loadings

    @property
    def means(self) -> Matrix:
        """The last column of `affine`."""
        return self.affine.column(self._d)

    def sweep(self, row: Row) -> Sweep:
        last = select(self._uses_spare.value, self.A.columns, self.spare_start)
        return replace(super().sweep(row), last=last)

    # The measurements, one at a time

    def rotate_row(self, k: Size) -> None:
        """Rotate all the noise of measurement k into column k."""
        self.step.run.rotate(replace(self.sweep(C1), row=k, count=1, pivot=k))

    def measure(self, k: Size) -> Number:
        """Take a rotated row that has noise, and give its deviance."""
        augmented = self._augmented
        pivot = self.A[k, k].real
        self.step.require(negate(pivot < float(target().limits.tiny)), Failure.SINGULAR_INNOVATION)
        for j in span(0, self._d):
            self.directions[k, j] = self._unless_within_bound(self.directions[k, j], k, j)
        term_sizes = self._term_sizes(k, augmented.directions)
        augmented.add_observability_row(self.directions.row(k), term_sizes)

        whitened = self._eliminate_noise(k, pivot)
        variance = as_real(self.w[k])
        log_variance = logarithm(pivot.to_double()) * 2.0 + logarithm(variance.to_double())
        return log_variance + augmented.add_information_row(whitened, variance).to_double()

    def _eliminate_noise(self, k: Size, pivot: Number) -> Matrix:
        """Row k says z[k] = -whitened · [δ; 1]. Put that into the rows below, and give `whitened`.

        whitened = affine[k] / pivot            affine[i] -= A[i, k] · whitened
        """
        affine, d, run = self.affine, self._d, self.step.run
        whitened = Matrix.new(1, d + 1)
        # Beside exact measurements, residue could pass for a constraint on δ.
        level = select(run.has(Feature.EXACT), rounding_level(run.n), 0.0)
        for j in span(0, d + 1):
            is_loading = j < d
            # Until some row has seen δ, this one's loadings can only be residue.
            entry = select(self._augmented.has_no_rows & is_loading, 0.0, affine[k, j] / pivot)
            whitened[0, j] = entry
            for rows in strips(k + 1, affine.rows, 1):
                old = affine[rows, j]
                new = old - self.A[rows, k] * entry
                has_cancelled = new.abs1() < old.abs1() * level
                affine[rows, j] = select(has_cancelled & is_loading, 0.0, new)
        return whitened

    def constrain(self, k: Size) -> Number:
        """Take a rotated row that has no noise, and give its deviance.

        It says c δ + means[k] = 0. A unitary U gathers c into one coefficient, so in the variables
        of δ = U γ it fixes one component: γ[fixed] = -means[k] / coefficient.
        """
        d = self._d
        S, fixed = self._rotated_constraint(k)
        size, scale = power_near(S[d, fixed].abs1())
        coefficient = S[d, fixed] * scale  # near 1, so that its square stays in range

        # [δ; 1] = change · [γ; 1], with γ[fixed] moved into the constant.
        change = Matrix.new(d + 1, d + 1)
        change.fill(0.0)
        change[:d, :d].assign(S)
        value = -self.means[k] * scale / coefficient
        change[d, d] = 1.0
        for i in span(0, d):
            change[i, d] = S[i, fixed] * value
            change[i, fixed] = 0.0
        self._substitute(change, fixed)

        # The measurement has told nothing of the noise in its pivot column.
        spare = self.spare_start + fixed
        self.A.column(spare).assign(self.A.column(k))
        self.w[spare] = self.w[k]
        self._uses_spare.value = True

        # The deviance is log |coefficient|², with the powers of two put back.
        log_size = logarithm((coefficient.polar().magnitude * size).to_double())
        exponent = self._augmented.exponents[0, fixed].real.to_double()
        return (log_size + exponent * log_of(2)) * 2.0

    def _rotated_constraint(self, k: Size) -> tuple[Matrix, Size]:
        """[U; c U] for the loadings c of row k, and the one column in which c U is not zero."""
        d = self._d
        term_sizes = self._term_sizes(k, self._augmented.loadings)
        S = Matrix.new(d + 1, d)
        set_identity(S)
        for j in span(0, d):
            loading = self._unless_within_bound(self.loadings[k, j], k, j)
            S[d, j] = unless_cancelled(loading, term_sizes[j])
        column = rotate_into_one_column(S, row=d)
        self.step.require(column >= 0, Failure.SINGULAR_INNOVATION)
        return S, column

    def _substitute(self, change: Matrix, eliminated: Size) -> None:
        """Put change · [δ; 1] for [δ; 1], here and in the augmented state."""
        d = self._d
        means = Matrix.new(self.affine.rows)
        multiply(means, self.affine, change.column(d))
        self.means.assign(means)
        for M in (self.loadings, self.directions):
            M.assign(product_without_residue(M, change[:d, :d]))
        self._augmented.substitute(change, eliminated)

    def _term_sizes(self, k: Size, M: Matrix) -> Matrix:
        """Row k of |H| |M|, where M is Φ or X."""
        H = self._terms.H.matrix
        sizes = Matrix.new(self._d, real=True)
        sizes.fill(0.0)
        for i in span(0, M.rows):
            with when(H[k, i].abs1() > 0.0):
                for j in span(0, self._d):
                    sizes[j] += H[k, i].abs1() * M[i, j].abs1()
        # They are raised until an entry within the rounding bound counts as cancelled.
        for j in span(0, self._d):
            bound = self._output_bounds[k] * self._augmented.rounding.sizes[j]
            sizes[j] = maximum(sizes[j], bound * target().eps ** -CANCELLATION_POWER)
        return sizes

    def _unless_within_bound(self, value: Number, k: Size, j: Size) -> Number:
        """What output k has of direction j, or zero if the error of Φ could explain it."""
        is_error = self._augmented.rounding.could_explain(value, self._output_bounds[k], j)
        return select(is_error, 0.0, value)

    # Once all the measurements are taken

    def filtered(self, estimate: GlsEstimate) -> State:
        """The filtered state, without its flat part."""
        from_delta = estimate.moments_of(self.rows_of(self.affine, FILTERED))
        unmeasured = slice(self._left["n"], None)
        root, weights = square_factor(
            self.step.run.rotate,
            (self.rows_of(self.A[:, unmeasured], FILTERED), self.w[unmeasured]),
            (from_delta.root, estimate.weights),
        )
        return State(weights, mean=from_delta.mean, root=root)

    def advance_rounding_bound(self) -> None:
        rounding = self._augmented.rounding
        with when(rounding.is_in_use):
            rounding.advance(self.rows_of(self.times(rounding.samples), C2))
            rounding.add_product_error(self._terms.F.matrix, self._augmented.directions)

    def noise_dominates(self) -> Condition:
        """Whether, for every state, δ's error adds a smaller deviation than it has given δ."""
        estimate = self._augmented.estimate()
        state = self._terms.state
        dominates = Cell(True)
        from_delta = estimate.moments_of(self.rows_of(self.affine, C2))
        added = row_sizes(from_delta.root, estimate.weights)
        own = row_sizes(state.root, state.weights)
        for i in span(0, own.rows):
            dominates.value &= added[i] <= own[i]
        return dominates.value

    def collapse(self) -> Number:
        """Put δ's estimate in its place, keep only what is still flat, and give the deviance."""
        augmented = self._augmented
        estimate = augmented.estimate()
        with when(augmented.has_rows):
            self._take_in(estimate)
            with when(estimate.min_squared_pivot < target().eps ** _DOUBTFUL_POWER):
                augmented[Header.DOUBTFUL_COLLAPSES] += 1.0

        H = whole_H(self.step)
        next_directions = self.rows_of(self.directions, C2)
        remaining, N = augmented.left_by_collapse(next_directions, self._terms.F.matrix, H)
        for M in (self.loadings, augmented.basis):
            M.assign(product_without_residue(M, N))
        keep_near_one(augmented.basis)  # it grows as the directions decay
        next_directions.assign(remaining)
        self.rows_of(self.loadings, C2).assign(remaining)
        return estimate.deviance.to_double()

    def _take_in(self, estimate: GlsEstimate) -> None:
        """means += loadings · (δ's mean), and the spare columns = loadings · (δ's root)."""
        from_delta = estimate.moments_of(self.affine)
        self.means.assign(from_delta.mean)
        for j in span(0, self._d):
            with when(self._augmented.active[j] > 0.0):
                spare = self.spare_start + j
                self.A.column(spare).assign(from_delta.root.column(j))
                self.w[spare] = estimate.weights[j]
        self._uses_spare.value = True

    # For the smoother

    def latent_rows(self, M: Matrix) -> Matrix:
        """The components of δ count as latent variables too: the rows FLAT follow LATENT."""
        top = self._top[LATENT]
        return M[top : top + (self.step.run.n + self._d)]

    def latent_blocks(self) -> tuple[Matrix, Matrix, Weights]:
        n = self.step.run.n
        rows = self.latent_rows(self.A)
        carry = Matrix.new(rows.rows, rows.rows)
        carry[:, :n].assign(rows[:, self._columns_of("n")])
        carry[:, n:].assign(self.latent_rows(self.loadings))
        rest = slice(self._left["n"], None)
        return carry, rows[:, rest], self.w[rest]
