"""A running bound on the rounding error of directions that a rank decision has left flat.

Such a direction is a difference of others, so its error has their size and grows as F makes them
grow. Judged against its own terms alone, that error would in time pass for a measurement.
"""

from __future__ import annotations

from typing import NamedTuple

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Size,
    as_real,
    maximum,
    negate,
    power_near,
    routine,
    select,
    span,
    strips,
    target,
    total,
    when,
)
from sqrtkf_kernels.weights import scale_column

from .balancing import scaled_size
from .flat import cancellation_level, column_size, multiply_without_residue, weighted_size
from .layout import ERROR_SAMPLES

_MARGIN = 64.0
"""Dropping a state is an error too, so what counts as seen must stand this far above the bound."""
_MODULUS = 64
"""Of the pseudorandom numbers. It is a power of two, so that a mask gives the remainder."""
_MULTIPLIERS = (39, 27)
"""One for each sample. They are odd, so that each goes through all the remainders."""


class RoundingBound(NamedTuple):
    """|error of Φ[i, j]| ≲ level · (|samples[i, 0]| + |samples[i, 1]|) · sizes[j].

    The true errors are unknown. As in statistical condition estimation, pseudorandom samples stand
    for them, and F moves those on as it moves the errors.
    """

    samples: Matrix
    """Each column is an error of the state."""
    sizes: Matrix
    """One for each direction. It is zero if the direction needs no bound."""
    level: Matrix
    """A single number. It is zero if no direction needs one."""

    @classmethod
    def new(cls, n: Size, d: Size) -> RoundingBound:
        return cls(
            samples=Matrix.new(n, ERROR_SAMPLES),
            sizes=Matrix.new(d, real=True),
            level=Matrix.new(1, real=True),
        )

    @property
    def is_in_use(self) -> Condition:
        return self.level[0] > 0.0

    def applies_to(self, j: Size) -> Condition:
        return negate(self.exempts(j))

    def exempts(self, j: Size) -> Condition:
        """Whether direction j is judged against its own terms alone."""
        return self.sizes[j] == 0.0

    def of_state(self, i: Size) -> Number:
        """The bound for Φ[i, j], without the factor sizes[j]."""
        return (self.samples[i, 0].abs1() + self.samples[i, 1].abs1()) * self.level[0]

    def of_output(self, H: Matrix, k: Size) -> Number:
        """The bound for (H Φ)[k, j], without the factor sizes[j]."""
        return total(0, H.columns, lambda i: H[k, i].abs1() * self.of_state(i), as_real(0.0))

    def could_explain(self, value: Number, row_bound: Number, j: Size) -> Condition:
        """Whether a value made from direction j may be error, given its row's bound."""
        return value.abs1() <= row_bound * self.sizes[j] * _MARGIN

    def start(self, directions: Matrix, scales: Matrix) -> None:
        """For a prior. A direction that mixes states was left over by an earlier run."""
        _start(directions, scales, self.samples, self.sizes, self.level)

    def advance(self, next_samples: Matrix) -> None:
        """Go on to the next step, given F · samples. Their size goes into `sizes`."""
        size = power_near(maximum(column_size(next_samples, 0), column_size(next_samples, 1)))
        self.samples.assign(next_samples)
        for k in range(ERROR_SAMPLES):
            scale_column(self.samples, k, size.reciprocal)
        scale_column(self.sizes, 0, size.value)
        self.level[0] += target().eps

    def add_product_error(self, F: Matrix, directions: Matrix) -> None:
        """Take in the rounding of F · directions, which stays where F makes the samples cancel."""
        _add_product_error(F, directions, self.samples, self.sizes, self.level)

    def transform(self, change: Matrix) -> None:
        """Follow Φ ← Φ · change."""
        _transform(self.sizes, change)

    def add_null_space_error(
        self, directions: Matrix, null_space: Matrix, term_sizes: Matrix, level: Number
    ) -> None:
        """Take in the error that directions · null_space has from its second factor.

        There, entry (i, j) is off by level · Σ_k |null_space[k, j]| term_sizes[k] / term_sizes[i].
        """
        d = null_space.rows
        added_sizes = Matrix.new(d, real=True)
        for j in span(0, d):
            added_sizes[j] = weighted_size(null_space.column(j), term_sizes)
        largest_old = column_size(self.sizes, 0)
        largest_added = column_size(added_sizes, 0)
        with when(largest_added > 0.0):
            # Both sets of sizes are divided by their largest, which goes into the samples.
            null_samples = Matrix.new(d, ERROR_SAMPLES)
            for j in span(0, d):
                old_size = select(largest_old > 0.0, self.sizes[j] / largest_old, 0.0)
                self.sizes[j] = maximum(old_size, added_sizes[j] / largest_added)
                for k in range(ERROR_SAMPLES):
                    error = _pseudorandom(j, k) * largest_added / term_sizes[j]
                    null_samples[j, k] = select(term_sizes[j] > 0.0, error, 0.0)
            added_samples = Matrix.new(directions.rows, ERROR_SAMPLES)
            multiply(added_samples, directions, null_samples)
            for k in range(ERROR_SAMPLES):
                for i in span(0, directions.rows):
                    self.samples[i, k] = self.samples[i, k] * largest_old + added_samples[i, k]
            self.level[0] = maximum(self.level[0], level)

    def clean_product(self, directions: Matrix, null_space: Matrix, term_sizes: Matrix) -> Matrix:
        """directions · null_space, with zeros for the entries that the errors of either explain.

        However small an entry of `null_space` is, its error is as in `add_null_space_error`.
        """
        out = Matrix.new(directions.rows, directions.columns)
        _multiply_cleanly(
            out,
            directions,
            null_space,
            term_sizes,
            samples=self.samples,
            sizes=self.sizes,
            level=self.level,
        )
        return out

    def drop_residue(self, directions: Matrix) -> None:
        """Clear the states whose entries are all error, and any direction that has decayed to it.

        Single entries stay: under a seasonal F, dropping them makes the others' errors grow.
        """
        _drop_residue(directions, self.samples, self.sizes, self.level)


def _pseudorandom(i: Size, k: int) -> Number:
    """Entry i of sample k, of size 1 to 2. Sample 0 is positive, and sample 1 alternates."""
    remainder = (i * _MULTIPLIERS[k]) & (_MODULUS - 1)
    sign = select((i & k) > 0, -1.0, 1.0)
    return (as_real(remainder) / float(_MODULUS) + 1.0) * sign


def _euclidean_norm(column: Matrix) -> Number:
    size, scale = power_near(column_size(column, 0))
    return total(0, column.rows, lambda i: (column[i] * scale).abs2(), as_real(0.0)).sqrt() * size


# The larger methods' bodies. As routines they are compiled once, and can take only matrices.


@routine
def _start(
    directions: Matrix, scales: Matrix, samples: Matrix, sizes: Matrix, level: Matrix
) -> None:
    for j in span(0, directions.columns):
        nonzeros = Cell(0)
        for i in span(0, directions.rows):
            nonzeros.value += select(directions[i, j].abs1() > 0.0, 1, 0)
        with when(nonzeros.value > 1):
            sizes[j] = scaled_size(directions, j, scales)
            level[0] = cancellation_level()
            for i in span(0, directions.rows):
                for k in range(ERROR_SAMPLES):
                    error = directions[i, j].abs1() / sizes[j] * _pseudorandom(i, k)
                    is_larger = error.abs1() > samples[i, k].abs1()
                    samples[i, k] = select(is_larger, error, samples[i, k])


@routine
def _add_product_error(
    F: Matrix, directions: Matrix, samples: Matrix, sizes: Matrix, level: Matrix
) -> None:
    # largest[i] = max_j |Φ[i, j]| / sizes[j]
    largest = Matrix.new(F.rows, real=True)
    largest.fill(0.0)
    for j in span(0, directions.columns):
        with when(sizes[j] > 0.0):
            for i in span(0, F.rows):
                largest[i] = maximum(directions[i, j].abs1() / sizes[j], largest[i])

    # term_sizes = |F| · largest
    term_sizes = Matrix.new(F.rows, real=True)
    term_sizes.fill(0.0)
    for j in span(0, F.columns):
        for rows in strips(0, F.rows, 1):
            term_sizes[rows] += F[rows, j].abs1() * largest[j]

    # level · |samples| must be at least ε · term_sizes.
    for i in span(0, F.rows):
        least = term_sizes[i] * target().eps / level[0]
        for k in range(ERROR_SAMPLES):
            is_too_small = samples[i, k].abs1() < least
            samples[i, k] = select(is_too_small, least * _pseudorandom(i, k), samples[i, k])


@routine
def _transform(sizes: Matrix, change: Matrix) -> None:
    """sizes[j]² ← Σ_i sizes[i]² |change[i, j]|², as for independent errors."""
    old_sizes = sizes.copy()
    for j in span(0, change.columns):
        terms = Matrix.new(old_sizes.rows, real=True)
        for i in span(0, old_sizes.rows):
            terms[i] = old_sizes[i] * change[i, j].abs2().sqrt()
        sizes[j] = _euclidean_norm(terms)


@routine
def _multiply_cleanly(
    out: Matrix,
    directions: Matrix,
    null_space: Matrix,
    term_sizes: Matrix,
    samples: Matrix,
    sizes: Matrix,
    level: Matrix,
) -> None:
    bound = RoundingBound(samples, sizes, level)
    multiply_without_residue(out, directions, null_space)

    # sensitivity[i] = Σ_k |Φ[i, k]| / term_sizes[k], of state i to the error of the null space
    sensitivity = Matrix.new(out.rows, real=True)
    sensitivity.fill(0.0)
    for k in span(0, null_space.rows):
        with when(term_sizes[k] > 0.0):
            for i in span(0, out.rows):
                sensitivity[i] += directions[i, k].abs1() / term_sizes[k]

    for j in span(0, out.columns):
        null_error = weighted_size(null_space.column(j), term_sizes) * cancellation_level()
        error_size = weighted_size(null_space.column(j), sizes)
        for i in span(0, out.rows):
            error = sensitivity[i] * null_error + bound.of_state(i) * error_size
            out[i, j] = select(out[i, j].abs1() <= error, 0.0, out[i, j])


@routine
def _drop_residue(directions: Matrix, samples: Matrix, sizes: Matrix, level: Matrix) -> None:
    bound = RoundingBound(samples, sizes, level)
    for i in span(0, directions.rows):
        is_all_error = Cell(True)
        row_bound = bound.of_state(i)
        for j in span(0, directions.columns):
            is_error = directions[i, j].abs1() <= row_bound * sizes[j]
            is_all_error.value &= is_error | bound.exempts(j)
        for j in span(0, directions.columns):
            is_dropped = is_all_error.value & bound.applies_to(j)
            directions[i, j] = select(is_dropped, 0.0, directions[i, j])

    for j in span(0, directions.columns):
        has_decayed = Cell(True)
        for i in span(0, directions.rows):
            has_decayed.value &= bound.could_explain(directions[i, j], bound.of_state(i), j)
        with when(has_decayed.value):
            scale_column(directions, j, 0.0)
            sizes[j] = 0.0
    level[0] = select(column_size(sizes, 0) > 0.0, level[0], 0.0)
