"""All that is known of δ, and when to fold it into the state.

Two triangles pile up rows. The evidence has the whitened rows of the least-squares problem for δ.
The geometry has the rows H Φ, where Φ is what F alone makes of the flat directions. It decides the
rank, since the evidence has the same null space but the scale of the noise and the gain's rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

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
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import scale_column

from .blur import Blur
from .flat import column_size, exact_product, is_out_of_range, weighted_size
from .layout import Tally
from .resolution import Resolution, noise_of, resolve
from .tidy import tidy
from .units import scale_across_groups, scale_by_entries, scale_within_groups, scaled_size

_MOST_DRIFT = 1e3
"""Once Φ has grown or shrunk by this factor, its rounding begins to matter."""


class _Pile:
    """A triangle whose weighted columns stand for the conjugates of all the rows that it took."""

    def __init__(self, rotate: Rotate, size: Size) -> None:
        self._rotate, self._size = rotate, size
        self._A, self._w = Matrix.new(size, size + 1), Matrix.new(size + 1, real=True)
        self.triangle, self.weights = self._A[:, :size], self._w[:size]

    def clear(self) -> None:
        self._A.fill(0.0)
        self._w.fill(1.0)

    def suit_rotator(self) -> None:
        """A saved filter may have weights from another rotator."""
        if not self._rotate.is_weighted:
            for j in span(0, self._size):
                scale_column(self._A, j, self._w[j].sqrt())
                self._w[j] = 1.0

    def take(self, entry: Callable[[Size], Number], weight: Number = 1.0) -> None:
        size = self._size
        for j in span(0, size):
            self._A[j, size] = entry(j).conj()
        self._w[size] = weight
        self._rotate(Sweep(self._A, self._w, 0, size, 0, size, size + 1))

    def substitute(self, change: Matrix) -> None:
        """For rows that are multiplied by `change` from now on."""
        changed = Matrix.new(self._size, self._size)
        multiply(changed, change.h.copy(), self.triangle)
        self.triangle.assign(changed)
        self._rotate(Sweep.dense(self.triangle, self.weights, self._size))


class Unfolded:
    """δ has d slots, of which those that are `live` are still in use.

    It is stored as one vector, which says nothing while no row has been counted.
    """

    def __init__(self, rotate: Rotate, flat: Matrix, record: Record) -> None:
        d = flat.columns
        n = flat.rows - (d + 1)
        self._rotate, self._record = rotate, record
        self.directions, self.basis, self.exponents = flat[:n], flat[n : n + d], flat[n + d :]
        self._flat = flat[: n + d]
        self.loadings, self.blur = Matrix.new(n, d), Blur.new(n, d)
        self._tallies = Matrix.new(len(Tally), real=True)
        self._evidence, self._geometry = _Pile(rotate, d + 1), _Pile(rotate, d)
        self.live, self._terms, self._first_sizes = (Matrix.new(d, real=True) for _ in range(3))
        self._scales = Matrix.new(n, real=True)
        self._resolution, self._is_resolved = Resolution.new(d), Cell(False)
        for part, index, place in self._entries():
            part[index] = record[place].real if part.is_real else record[place]
        self._evidence.suit_rotator()
        self._geometry.suit_rotator()
        self._find_live()
        with when(self.is_empty):
            self.start_afresh()
        self._is_prior = (self[Tally.GOES_ON] == 0.0) & negate(self.blur.exists)

    def _entries(self) -> Iterator[tuple[Matrix, tuple[Size, Size], Size]]:
        piles = (self._evidence, self._geometry)
        parts = [self._tallies, self._terms, self._first_sizes, self.loadings]
        parts += [each for pile in piles for each in (pile.triangle, pile.weights)]
        start: Size = 0
        for part in (*parts, *self.blur.parts):  # saved filters hold this order
            for j in span(0, part.columns):
                for i in span(0, part.rows):
                    yield part, (i, j), start + j * part.rows + i
            start += part.rows * part.columns

    def store(self) -> None:
        goes_on = Cell(negate(self.is_empty))
        for j in span(0, self.live.rows):
            goes_on.value |= column_size(self.directions, j) > 0.0
        self[Tally.GOES_ON] = select(goes_on.value, 1.0, 0.0)
        for part, index, place in self._entries():
            self._record[place] = part[index]

    def take_units(self, F: Matrix) -> None:
        """Before the first step, and whenever F changes."""
        scale_within_groups(self._scales, F)

    def start_blur(self, F: Matrix, H: Matrix, H_varies: Condition) -> None:
        """Before the first step."""
        with when(self._is_prior):
            scales = Matrix.new(F.rows, real=True)
            # One step of a regressor, such as sin π, is no guide to its state's unit.
            with when(H_varies):
                scale_by_entries(scales, self.directions)
            with when(negate(H_varies)):
                scale_across_groups(scales, F, H, self.directions)
            self.blur.start(self.directions, scales)

    def _find_live(self) -> None:
        for j in span(0, self.live.rows):
            self.live[j] = select(column_size(self._flat, j) > 0.0, 1.0, 0.0)

    def __getitem__(self, tally: Tally) -> Number:
        return self._tallies[int(tally)]

    def __setitem__(self, tally: Tally, value: Number) -> None:
        self._tallies[int(tally)] = value

    @property
    def is_empty(self) -> Condition:
        return self[Tally.ROWS] == 0.0

    @property
    def unknowns(self) -> Number:
        return total(0, self.live.rows, self.live.__getitem__, as_real(0.0))

    def start_afresh(self) -> None:
        self._tallies[int(Tally.ROWS) :].fill(0.0)
        self._terms.fill(0.0)
        self._evidence.clear()
        self._geometry.clear()
        self._find_live()
        self._is_resolved.value = False
        self.loadings.assign(self.directions)

    def resolution(self) -> Resolution:
        with when(negate(self._is_resolved.value)):
            resolve(
                self._rotate.address, self[Tally.ROWS].to_int(),
                self._geometry.triangle, self._geometry.weights, self._terms,
                self._evidence.triangle, self._evidence.weights,
                self.live, self.exponents, *self._resolution,
            )  # fmt: skip
            self._is_resolved.value = True
        return self._resolution

    def undetermined(self, directions: Matrix) -> Matrix:
        """What the rows so far leave flat of this step's Φ, for an output."""
        out = Matrix.new(directions.rows, directions.columns)
        self.blur.show(out, directions, self.resolution().null, self._terms)
        return out

    def see(self, row: Matrix, terms: Matrix) -> None:
        """Take a row of H Φ, given the sizes of the terms of its entries.

        It is scaled as little as brings it level with the earlier rows in one slot.
        """
        with when(column_size(row.h, 0) > 0.0):
            least, most, old = Cell(math.inf), Cell(0.0), self._terms
            for j in span(0, old.rows):
                with when((terms[j] > 0.0) & (old[j] > 0.0)):
                    ratio = terms[j] / old[j]
                    least.value, most.value = (
                        minimum(ratio, least.value),
                        maximum(ratio, most.value),
                    )
            size = select(most.value > 0.0, minimum(maximum(least.value, 1.0), most.value), 1.0)
            for j in span(0, old.rows):
                old[j] = maximum(terms[j] / size, old[j])
            self._geometry.take(lambda j: row[0, j] / size)
            self[Tally.ROWS] += 1.0

    def weigh(self, row: Matrix, variance: Number) -> Number:
        """Take the evidence that row · [δ; 1] is noise. Gives the square that no δ explains."""
        d, pile = self.live.rows, self._evidence
        square = Cell((row[0, d].conj() / variance * row[0, d]).real)
        with when(negate(self.is_empty)):
            pile.take(lambda j: row[0, j], 1.0 / variance)
            rest = pile.triangle[d, d].real
            square.value = rest * pile.weights[d] * rest
            pile.triangle[d, d], pile.weights[d] = 0.0, 1.0
            self._is_resolved.value = False
        return square.value

    def substitute(self, change: Matrix, spent: Size) -> None:
        """Put change · [δ; 1] for [δ; 1], which leaves the `spent` slot unused."""
        d = self.live.rows
        turn, old = change[:d, :d], self._terms.copy()
        for part in (self._flat, self.loadings):
            part.assign(exact_product(part, turn))
        with when(self.blur.exists):
            self.blur.mix(turn)
        with when(negate(self.is_empty)):
            self._evidence.substitute(change)
            self._geometry.substitute(turn)
            for j in span(0, d):
                self._terms[j] = weighted_size(turn.column(j), old)
                self._first_sizes[j] = column_size(self.directions, j)
        self.live[spent], self._is_resolved.value = 0.0, False

    def leave_flat(self, S: Matrix, moved: Matrix, F: Matrix, H: Matrix) -> None:
        """Fill S with what a fold leaves of the next Φ, above the change of δ that makes it."""
        n, found, blur = moved.rows, self.resolution(), self.blur
        S[:n].assign(exact_product(moved, found.null))
        S[n:].assign(found.null)
        with when(blur.exists):
            blur.mix(found.null)
        with when(negate(self.is_empty) & (found.nulls > 0.0)):
            clarity = minimum(maximum(found.clarity, target().eps ** (1 / 3)), 1.0)
            blur.add(moved, found.null, self._terms, noise_of(self[Tally.ROWS]) / clarity.sqrt())
        with when(blur.exists):
            blur.clean(S[:n])
        tidy(S, self._scales, F, H, self.exponents, blur.sizes)
        with when(blur.exists):
            multiply(turn := Matrix.new(S.columns, S.columns), found.null.h.copy(), S[n:])
            blur.mix(turn)

    def _has_drifted(self, directions: Matrix) -> Condition:
        """Whether the next Φ has a column that is far from its size at the first row."""
        drifted = Cell(False)
        for j in span(0, directions.columns):
            size, now = column_size(directions, j), column_size(self.directions, j)
            scaled, scaled_now = (
                scaled_size(M, j, self._scales) for M in (directions, self.directions)
            )
            # The first size is restated so that the ratio to it is the growth in F's units.
            restated = self._first_sizes[j] * (size / now) * (scaled_now / scaled)
            first = select((scaled > 0.0) & (scaled_now > 0.0), restated, self._first_sizes[j])
            first = self._first_sizes[j] = select(self[Tally.AGE] > 0.0, first, size)
            drifted.value |= (size > first * _MOST_DRIFT) | (size * _MOST_DRIFT < first)
        return drifted.value

    def should_fold(
        self,
        directions: Matrix,
        forced: Condition,
        allowed: Condition,
        is_slight: Callable[[], Condition],
    ) -> Condition:
        """At the end of a step whose next Φ is `directions`. The values of y play no part.

        `is_slight` tells whether δ adds less to the state's spread than the noise does.
        """
        folds, drifted = Cell(forced | self.is_empty), Cell(False)
        with when(negate(self.is_empty)):
            drifted.value = self._has_drifted(directions)
        for j in span(0, directions.columns):
            folds.value |= is_out_of_range(column_size(directions, j))
        self[Tally.AGE] = age = select(self.is_empty, 0.0, self[Tally.AGE] + 1.0)
        unknowns = self.unknowns
        is_overdue = drifted.value | (age >= unknowns * 2.0 + 8.0)
        is_due = (age >= self[Tally.NEXT_CHECK]) & (is_overdue | (self[Tally.ROWS] >= unknowns))
        with when(negate(folds.value) & allowed & is_due):
            self[Tally.NEXT_CHECK], found = age * 1.125, self.resolution()
            is_whole, is_clear = found.nulls == 0.0, found.clarity > target().eps ** (1 / 3)
            folds.value = is_clear & (is_whole | is_overdue)
            with when(is_whole & negate(is_clear)):
                folds.value = (self._stagnates(found.clarity) & drifted.value) | is_slight()
        return folds.value

    def _stagnates(self, clarity: Number) -> Condition:
        """Whether twice the rows have hardly helped, so that waiting gains nothing."""
        doubled, earlier = self[Tally.ROWS] >= self[Tally.ROWS_THEN] * 2.0, self[Tally.CLARITY_THEN]
        with when(doubled):
            self[Tally.ROWS_THEN], self[Tally.CLARITY_THEN] = self[Tally.ROWS], clarity
        return doubled & (clarity < earlier * 4.0)
