"""Standardised innovations and gains in the diffuse phase, as limits of a growing prior."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sqrtkf_kernels.linalg import divide_right, multiply, set_identity
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    as_real,
    maximum,
    power_near,
    select,
    span,
    when,
)
from sqrtkf_kernels.weights import UNIT, Weights

from ...arrays import C1
from ...arrays._rows import FILTERED
from ..inputs import Inputs
from ..triangles import row_sizes
from .array import DiffuseArray
from .augmented import AugmentedState
from .flat import product_without_residue
from .gls import GlsEstimate


class DiffuseInnovations:
    """Each output's innovation is taken given the earlier outputs, with δ estimated from those.

    One that sees a new direction has an infinite variance. Its standardised value is then zero, and
    only the flat directions count in its gain.
    """

    def __init__(self, array: DiffuseArray, augmented: AugmentedState) -> None:
        step = array.step
        self._array = array
        self._augmented = augmented
        self._is_wanted = step.wants("whitened", "gain")
        self._whitened = Matrix.new(step.run.p)
        self._coefficients = Matrix.new(array.A.rows, step.run.p)
        """Entry (i, k) is the regression coefficient of the array's row i on innovation k."""
        with when(step.wants("gain")):
            set_identity(self._coefficients)

    @contextmanager
    def of_row(self, k: Size) -> Iterator[None]:
        """Surrounds the measuring of a rotated row.

        Only afterwards is its variance known to be infinite, so both cases are worked out before.
        """
        if self._is_wanted is False:  # as is known at compile time
            yield
            return
        array = self._array
        nullity_before = Cell(0.0)
        coefficients_if_infinite = Matrix.new(array.A.rows)
        with when(self._is_wanted):
            estimate = self._augmented.estimate()
            nullity_before.value = estimate.nullity
            moments = estimate.moments_of(array.affine.row(k))
            innovation = _Regressor(
                moments.root, estimate.weights, noise=array.A[k, k].real, weight=as_real(array.w[k])
            )
            self._whitened[k] = innovation.standardized(-moments.mean[0])
            with when(array.step.wants("gain")):
                self._regress_on_finite(k, innovation, estimate)
                coefficients_if_infinite.assign(self._regression_on_infinite(k, estimate))
        yield
        with when(self._is_wanted):
            saw_new_direction = self._augmented.estimate().nullity < nullity_before.value
            with when(saw_new_direction):
                self._whitened[k] = 0.0
                self._coefficients[k + 1 :, k : k + 1].assign(coefficients_if_infinite[k + 1 :])

    def _regress_on_finite(self, k: Size, innovation: _Regressor, estimate: GlsEstimate) -> None:
        """The rows below share with the innovation both δ's error and the noise in column k."""
        array = self._array
        through_delta = innovation.coefficients(array.loadings, estimate.root)
        of_noise = innovation.noise_coefficient()
        for i in span(k + 1, through_delta.rows):
            self._coefficients[i, k] = through_delta[i] + array.A[i, k] * of_noise

    def _regression_on_infinite(self, k: Size, estimate: GlsEstimate) -> Matrix:
        """As κ → ∞, each row is its part of Φ · null_space, and nothing else counts."""
        directions = self._array.directions
        flat_part = product_without_residue(directions.row(k), estimate.null_space)
        innovation = _Regressor(flat_part, UNIT, noise=as_real(0.0), weight=as_real(1.0))
        return innovation.coefficients(directions, estimate.null_space)

    def store(self, inputs: Inputs) -> None:
        array, step = self._array, self._array.step

        def gain() -> Matrix:
            # For the innovations u of `of_row`, e = C u and the mean gains B u = B C⁻¹ e.
            B = array.rows_of(self._coefficients, FILTERED).copy()
            C = array.rows_of(self._coefficients, C1)
            divide_right(B, C)
            return B

        step.output("whitened", lambda: inputs.where_observed(lambda k: self._whitened[k]))
        step.output("innovation_weights", UNIT, step.run.p)
        step.output("gain", gain)


class _Regressor:
    """The number u = row · z + noise · ν, where z and ν are independent.

    The entries of z have the variances w, and ν has `weight`. All is computed for scale · u, whose
    variance is near 1, so that no square leaves the range.
    """

    def __init__(self, row: Matrix, w: Weights, noise: Number, weight: Number) -> None:
        self._noise = noise
        self._weight = weight
        size = maximum(row_sizes(row, w)[0], noise * weight.sqrt())
        self._scale = scale = power_near(size).reciprocal
        self._covariances = Matrix.new(row.columns)  # of z with scale · u
        variance = Cell((noise * scale).abs2() * weight)
        for j in span(0, row.columns):
            self._covariances[j] = (row[0, j] * scale).conj() * w[j]
            variance.value += (self._covariances[j] * (row[0, j] * scale)).real
        self._variance = select(variance.value > 0.0, variance.value, 1.0)

    def standardized(self, value: Number) -> Number:
        """value / √var(u)"""
        return value * self._scale / self._variance.sqrt()

    def noise_coefficient(self) -> Number:
        """cov(ν, u) / var(u)"""
        return self._noise * self._scale * self._weight / self._variance * self._scale

    def coefficients(self, rows: Matrix, basis: Matrix) -> Matrix:
        """cov(rows · basis · z, u) / var(u)"""
        of_basis = Matrix.new(basis.rows)
        multiply(of_basis, basis, self._covariances)
        for i in span(0, basis.rows):
            of_basis[i] *= self._scale / self._variance
        of_rows = Matrix.new(rows.rows)
        multiply(of_rows, rows, of_basis)
        return of_rows
