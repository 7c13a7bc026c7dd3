"""The augmented state: all that is known of δ, beside the mean and the factor for δ = 0."""

from __future__ import annotations

import math
from collections.abc import Iterator

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.linkage import Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Record,
    Size,
    as_real,
    maximum,
    minimum,
    negate,
    select,
    span,
    target,
    total,
    when,
)

from ..forgetting import scale
from .balancing import scale_across_components, scale_by_entries, scale_within_components
from .conditioning import recondition
from .flat import column_size, product_without_residue, weighted_size
from .gls import WELL_DETERMINED_POWER, GlsEstimate, solve_gls
from .layout import Header, RecordParts, part_shapes
from .rank import triangle_error
from .rounding import RoundingBound
from .updated_qr import UpdatedQR


class AugmentedState:
    """It is held in two arrays of the state: `flat`, which is changed in place, and a `record`.

    Each measurement gives a row to two triangles. The information triangle has the whitened rows of
    the least-squares problem for δ. The observability triangle has the rows H Φ, and decides the
    rank: the other has the same null space, but the scale of the noise and the gain's rounding.

    `state[Header.ROWS]` is an entry of the record's header. While that one is zero, the triangles
    are empty and X = Φ, whatever the record holds. So a record of zeros stands for a prior.
    """

    def __init__(self, rotate: Rotate, flat: Matrix, record: Record) -> None:
        d = flat.columns
        n = flat.rows - (d + 1)
        self._rotate = rotate
        self._record = record

        self.directions = flat[:n]
        """Φ"""
        self.basis = flat[n : n + d]
        """The coordinates of each direction in the prior's δ, up to a factor."""
        self.exponents = flat[n + d :]
        """One row. Each direction has been divided by 2 to this power, to keep it in range."""
        self._directions_and_basis = flat[: n + d]

        self.loadings = Matrix.new(n, d)
        """X"""
        self.rounding = RoundingBound.new(n, d)
        self.first_sizes = Matrix.new(d, real=True)
        """Of the directions, in the step of the first row. Their drift prompts a collapse."""
        self._header = Matrix.new(len(Header), real=True)
        self._information = UpdatedQR(rotate, d + 1)
        self._observability = UpdatedQR(rotate, d)
        self._term_sizes = Matrix.new(d, real=True)
        """For each component of δ, the largest of the observability triangle's rows so far."""

        # These are not stored.
        self.active = Matrix.new(d, real=True)
        """1 for each component of δ that is neither eliminated nor collapsed, and else 0."""
        self.scales = Matrix.new(n, real=True)
        """Of the states. They balance F."""
        self._estimate = GlsEstimate.new(d)
        self._estimate_is_current = Cell(False)

        self._load()
        self._is_prior = (self[Header.IS_DIFFUSE] == 0.0) & negate(self.rounding.is_in_use)

    def __getitem__(self, entry: Header) -> Number:
        return self._header[int(entry)]

    def __setitem__(self, entry: Header, value: Number) -> None:
        self._header[int(entry)] = value

    @property
    def has_no_rows(self) -> Condition:
        return self[Header.ROWS] == 0.0

    @property
    def has_rows(self) -> Condition:
        """Whether any measurement has seen δ since the last collapse."""
        return negate(self.has_no_rows)

    @property
    def active_count(self) -> Number:
        return total(0, self.active.rows, lambda j: self.active[j], as_real(0.0))

    # Between calls

    def _load(self) -> None:
        for part, index, place in self._stored_entries():
            value = self._record[place]
            part[index] = value.real if part.is_real else value
        self._information.suit_rotator()
        self._observability.suit_rotator()
        self._find_active()
        with when(self.has_no_rows):
            self.restart()

    def store(self) -> None:
        is_diffuse = Cell(self.has_rows)
        for j in span(0, self.directions.columns):
            is_diffuse.value |= column_size(self.directions, j) > 0.0
        self[Header.IS_DIFFUSE] = select(is_diffuse.value, 1.0, 0.0)
        for part, index, place in self._stored_entries():
            self._record[place] = part[index]

    def _stored_entries(self) -> Iterator[tuple[Matrix, tuple[Size, Size], Size]]:
        """For each number of the record: its part, its index there, and its place in the record."""
        parts = RecordParts(
            header=self._header,
            term_sizes=self._term_sizes,
            first_sizes=self.first_sizes,
            loadings=self.loadings,
            information_triangle=self._information.triangle,
            information_weights=self._information.weights,
            observability_triangle=self._observability.triangle,
            observability_weights=self._observability.weights,
            error_samples=self.rounding.samples,
            error_sizes=self.rounding.sizes,
            error_level=self.rounding.level,
        )
        shapes = part_shapes(n=self.directions.rows, d=self.directions.columns)
        start: Size = 0
        for part, (rows, columns) in zip(parts, shapes, strict=True):
            for j in span(0, columns):
                for i in span(0, rows):
                    yield part, (i, j), start + j * rows + i
            start += rows * columns

    # Starting

    def restart(self) -> None:
        """Forget all rows, as a collapse has used them."""
        self._header[int(Header.ROWS) :].fill(0.0)
        self._term_sizes.fill(0.0)
        self._information.clear()
        self._observability.clear()
        self._find_active()
        self._estimate_is_current.value = False
        self.loadings.assign(self.directions)

    def _find_active(self) -> None:
        for j in span(0, self.active.rows):
            self.active[j] = select(column_size(self._directions_and_basis, j) > 0.0, 1.0, 0.0)

    def balance(self, F: Matrix) -> None:
        """Set the `scales`: before the first step, and whenever F changes."""
        scale_within_components(self.scales, F)

    def start_rounding_bound(self, F: Matrix, H: Matrix, H_varies: Condition) -> None:
        """Before the first step of a call. Only a prior needs it; later calls load their bound."""
        with when(self._is_prior):
            scales = Matrix.new(F.rows, real=True)
            # One step of a regressor, such as sin π, is no guide to its state's unit.
            with when(H_varies):
                scale_by_entries(scales, self.directions)
            with when(negate(H_varies)):
                scale_across_components(scales, F, H, self.directions)
            self.rounding.start(self.directions, scales)

    # Measurements

    def add_observability_row(self, row: Matrix, term_sizes: Matrix) -> None:
        """Take a row of H Φ, with the term sizes of its entries. A row of zeros does not count."""
        with when(column_size(row.h, 0) > 0.0):
            divisor = self._equilibrating_divisor(term_sizes)
            for j in span(0, term_sizes.rows):
                self._term_sizes[j] = maximum(term_sizes[j] / divisor, self._term_sizes[j])
            self._observability.add_row(lambda j: row[0, j] / divisor)
            self[Header.ROWS] += 1.0

    def _equilibrating_divisor(self, term_sizes: Matrix) -> Number:
        """For a new row: 1, clipped to the range of its term sizes' ratios to the earlier ones.

        A row is thus scaled only if it is larger, or smaller, in every component that they share.
        """
        earlier = self._term_sizes
        least = Cell(math.inf)
        most = Cell(0.0)
        for j in span(0, earlier.rows):
            with when((term_sizes[j] > 0.0) & (earlier[j] > 0.0)):
                ratio = term_sizes[j] / earlier[j]
                least.value = minimum(ratio, least.value)
                most.value = maximum(ratio, most.value)
        clipped = minimum(maximum(least.value, 1.0), most.value)
        return select(most.value > 0.0, clipped, 1.0)

    def add_information_row(self, row: Matrix, variance: Number) -> Number:
        """Take it that row · [δ; 1] is noise of this variance. Gives its squared residual, r²."""
        d = self.directions.columns
        qr = self._information
        squared_residual = Cell((row[0, d].conj() / variance * row[0, d]).real)
        with when(self.has_rows):
            qr.add_row(lambda j: row[0, j], weight=1.0 / variance)
            r = qr.triangle[d, d].real
            squared_residual.value = r * qr.weights[d] * r
            # The caller counts r² now, so the triangle must not keep it.
            qr.triangle[d, d] = 0.0
            qr.weights[d] = 1.0
            self._estimate_is_current.value = False
        return squared_residual.value

    def substitute(self, change: Matrix, eliminated: Size) -> None:
        """Put change · [δ; 1] for [δ; 1], which leaves the `eliminated` component unused."""
        d = self.directions.columns
        linear = change[:d, :d]
        old_term_sizes = self._term_sizes.copy()
        for part in (self._directions_and_basis, self.loadings):
            part.assign(product_without_residue(part, linear))
        with when(self.rounding.is_in_use):
            self.rounding.transform(linear)
        with when(self.has_rows):
            self._information.transform(change)
            self._observability.transform(linear)
            for j in span(0, d):
                self._term_sizes[j] = weighted_size(linear.column(j), old_term_sizes)
                self.first_sizes[j] = column_size(self.directions, j)
        self.active[eliminated] = 0.0
        self._estimate_is_current.value = False

    def inflate(self, shrinkage: Number) -> Number:
        """Divide δ's share of the state's covariance by λ, given √λ. The mean stays.

        In the new variable √λ δ, the columns of Φ and X grow and T is as it was, while b shrinks.
        So does any residual that b still holds, and what that loses is given as a deviance.
        """
        for part in (self.directions, self.loadings, self.rounding.sizes):
            scale(part, 1.0 / shrinkage)
        deviance = Cell(0.0)
        with when(self.has_rows):
            deviance.value = self.estimate().squared_residual * (1.0 - shrinkage * shrinkage)
            scale(self._information.triangle.row(self.directions.columns), shrinkage)
            self._estimate_is_current.value = False
        return deviance.value

    # What the rows so far say

    def estimate(self) -> GlsEstimate:
        """It is solved for again only if the rows have changed, and always into the same memory."""
        estimate = self._estimate
        with when(negate(self._estimate_is_current.value)):
            solve_gls(
                rotator=self._rotate.address,
                row_count=self[Header.ROWS].to_int(),
                observability=self._observability.triangle,
                observability_weights=self._observability.weights,
                term_sizes=self._term_sizes,
                information=self._information.triangle,
                information_weights=self._information.weights,
                active=self.active,
                exponents=self.exponents,
                root_and_mean=estimate.root_and_mean,
                weights=estimate.weights,
                null_space=estimate.null_space,
                scalars=estimate.scalars,
            )
            self._estimate_is_current.value = True
        return estimate

    def undetermined(self, directions: Matrix) -> Matrix:
        """For an output: Φ · null_space, the part of this step's Φ that is still flat."""
        null_space = self.estimate().null_space
        return self.rounding.clean_product(directions, null_space, self._term_sizes)

    def left_by_collapse(
        self, next_directions: Matrix, F: Matrix, H: Matrix
    ) -> tuple[Matrix, Matrix]:
        """Φ+ N and N, for a basis N of the null space that keeps Φ+ N well conditioned.

        The rounding bound becomes that of Φ+ N.
        """
        n, d = next_directions.rows, next_directions.columns
        estimate = self.estimate()
        null_space = estimate.null_space
        rounding = self.rounding

        both = Matrix.new(n + d, d)  # so that they take the same operations on their columns
        remaining, N = both[:n], both[n:]
        remaining.assign(product_without_residue(next_directions, null_space))
        N.assign(null_space)

        with when(rounding.is_in_use):
            rounding.transform(null_space)
        with when(self.has_rows & (estimate.nullity > 0.0)):
            level = self._null_space_error(estimate)
            rounding.add_null_space_error(next_directions, null_space, self._term_sizes, level)
        with when(rounding.is_in_use):
            rounding.drop_residue(remaining)

        recondition(both, self.scales, F, H, exponents=self.exponents, error_sizes=rounding.sizes)
        with when(rounding.is_in_use):
            reconditioning = Matrix.new(d, d)  # N = null_space · reconditioning
            multiply(reconditioning, null_space.h.copy(), N)
            rounding.transform(reconditioning)
        return remaining, N

    def _null_space_error(self, estimate: GlsEstimate) -> Number:
        """The triangle's error times its condition number, up to that of a well determined δ."""
        least = target().eps ** WELL_DETERMINED_POWER
        squared_pivot = minimum(maximum(estimate.min_squared_pivot, least), 1.0)
        return triangle_error(self[Header.ROWS]) / squared_pivot.sqrt()
