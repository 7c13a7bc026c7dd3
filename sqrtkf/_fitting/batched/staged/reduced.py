"""The cost of a reduced form by the fast array, with one point in each lane.

With one output and a companion matrix, a step of the fast array is one pass over the gain K and
the column L, for which P - P+ = L · weight · L'. Regressors are filtered beside y, and rotated into
a triangle for generalised least squares.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

from sqrtkf_kernels.hyperbolic import Hyperbolic
from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.programs import Interpreter
from sqrtkf_kernels.sparse import Lists
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Record,
    Size,
    anywhere,
    larger,
    log_of,
    logarithm,
    minimum,
    negate,
    select,
    smaller,
    span,
    split_exponent,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep
from sqrtkf_kernels.weights import UNIT

from ...._loop.signature import INTEGERS, SCALAR, WORKING, Signature
from .autocovariances import add_arma, add_moving_average
from .points import POINTS, batches, in_lanes

REDUCED = POINTS + Signature(
    # If this is given, each cost is for the best common factor of all variances, which goes here.
    factors=WORKING,
    pull=WORKING,  # that cost gains this times (log γ[0])², which keeps the variances from drifting
    units=WORKING,  # otherwise, each problem's factor
    constants=WORKING,
    operations=INTEGERS,  # a `Table`, from the free numbers to the polynomials
    # `Lists` of its registers: the mean, the whole φ, and then σ², θ and φ for each shock.
    polynomials=INTEGERS,
    shocks=SCALAR,
    order=SCALAR,
    data=WORKING,  # for each series and step, the differences of y and then of the regressors
    extents=INTEGERS,  # each series' numbers of steps and of regressors
    series_each=SCALAR,  # how many series make up a problem
    freedom=WORKING,  # each problem's steps less its regressors
    rotator=SCALAR,
)

_BLOCK = 16
"""Steps. Re is between ε and 1, so the product of this many stays in range."""


def reduced_costs(link: Link | None) -> None:
    """½ (log det + whitened squares), without constants. Only regressors need a rotator."""
    stream = REDUCED.stream
    k = stream("points").length(2)
    program = Interpreter(stream("constants"), stream("operations"), inputs=k)
    rotate = None if link is None else Rotate(link, REDUCED.scalar("rotator"))
    series_each = REDUCED.scalar("series_each")
    for problem, first, stop in batches(target().lanes):
        places = in_lanes(first, stop)
        program.run(stream("points").at(places, 0, k))
        process = _whole_process(program.registers)

        sums = _Sums()
        for series in span(problem * series_each, (problem + 1) * series_each):
            _filter(series, process, sums, rotate)
        _store_costs(problem, places, sums, process.gamma[0])


def _store_costs(problem: Size, places: Size, sums: _Sums, gamma_0: Number) -> None:
    """The array has run on the autocorrelations, so γ[0] is a factor of all its variances."""
    stream = REDUCED.stream
    freedom = stream("freedom").at(problem, 0, 1)[0]
    variance = Cell(gamma_0 * stream("units").at(problem, 0, 1)[0])
    penalty = Cell(0.0)
    with when(stream("factors").present):
        variance.value = sums.squares.value / freedom
        stream("factors").at(places, 0, 1)[0] = variance.value / gamma_0
        penalty.value = stream("pull").at(0, 0, 1)[0] * logarithm(gamma_0).abs2()
    log_determinant = sums.log_determinant + freedom * logarithm(variance.value)
    cost = (log_determinant + sums.squares.value / variance.value) * 0.5 + penalty.value
    is_valid = (sums.least_Re.value > target().eps) & (gamma_0 > 0.0) & cost.is_finite()
    stream("costs").at(places, 0, 1)[0] = select(is_valid, cost, math.inf)


class _Process(NamedTuple):
    """The differences of y as one ARMA process, with φ and γ up to the lag of its order."""

    mean: Number
    ar: Matrix
    gamma: Matrix


def _whole_process(registers: Matrix) -> _Process:
    length = REDUCED.scalar("order") + 1
    lists = Lists(REDUCED.stream("polynomials").data)

    polynomial = partial(_polynomial, registers, lists, length)
    gamma = Matrix.new(length)
    gamma.fill(0.0)
    for first in span(2, 3 * REDUCED.scalar("shocks") + 2, 3):
        variance = registers[lists.first(first)]
        ma, ma_length = polynomial(first + 1)
        ar, ar_length = polynomial(first + 2)
        with when(ar_length == 1):
            add_moving_average(gamma, variance, ma[:ma_length])
        with when(ar_length > 1):
            longer = larger(ma_length, ar_length)
            add_arma(gamma, variance, ma[:longer], ar[:longer])
    whole_ar, _ = polynomial(1)
    return _Process(registers[lists.first(0)], whole_ar, gamma)


def _polynomial(registers: Matrix, lists: Lists, length: Size, index: Size) -> tuple[Matrix, Size]:
    """Its coefficients, padded with zeros to this length, and their own number."""
    coefficients = Matrix.new(length)
    coefficients.fill(0.0)
    for place, register in lists.enumerate(index):
        coefficients[place] = registers[register]
    start, stop = lists.bounds(index)
    return coefficients, stop - start


class _Sums:
    """Over all the series of a problem."""

    def __init__(self) -> None:
        self.squares = Cell(0.0)
        self.least_Re = Cell(1.0)
        self.determinant = Cell(1.0)
        self._exponent = Cell(0.0)

    def keep_in_range(self) -> None:
        self.determinant.value, exponent = split_exponent(self.determinant.value)
        self._exponent.value += exponent

    @property
    def log_determinant(self) -> Number:
        return logarithm(self.determinant.value) + self._exponent.value * log_of(2)


def _filter(series: Size, process: _Process, sums: _Sums, rotate: Rotate | None) -> None:
    data = REDUCED.stream("data")
    extent = REDUCED.stream("extents").at(series, 0, 2)
    steps = extent[0]
    array = _FastArray(process.ar, process.gamma, columns=data.length(2))
    regression = None if rotate is None else _Regression(rotate, extent[1], data.length(2))
    for first in span(0, steps, _BLOCK):
        array.drop_negligible()
        for step in span(first, smaller(first + _BLOCK, steps)):
            values = data.at(series, step, data.length(2))
            sums.determinant.value *= array.Re.value
            sums.least_Re.value = minimum(array.Re.value, sums.least_Re.value)
            y = values[0] - process.mean
            e = array.innovation(y, 0)
            if regression is None:
                sums.squares.value += e * array.reciprocal.value * e
            else:
                regression.add(array, e, values, step - first)
            array.advance(y, e)
        sums.keep_in_range()
        if regression is not None:
            regression.rotate_in()
    if regression is not None:
        regression.finish(sums)


class _FastArray:
    """For Harvey's form, in which F has -φ[1:] in its first column and ones above the diagonal.

    It holds C = K + φ[1:] in the place of the gain K. Then F L - K L[0] is L shifted up, less
    C L[0]. Each vector has a last entry of zero, which the shift brings in.
    """

    def __init__(self, ar: Matrix, gamma: Matrix, columns: Size) -> None:
        self._order = order = gamma.rows - 1
        self._ar = ar
        self._C = Matrix.new(order + 1)
        self._L = Matrix.new(order + 1)
        self._means = Matrix.new(order + 1, columns)
        self._means.fill(0.0)
        # C[i] = Σ φ[j] γ[i + 1 - j] / γ[0], and the first L is K.
        unit = 1.0 / gamma[0]
        for i in span(0, order):
            products = Cell(0.0)
            for j in span(0, i + 2):
                products.value += ar[j] * gamma[i + 1 - j]
            self._C[i] = products.value * unit
            self._L[i] = self._C[i] - ar[i + 1]
        self.Re = Cell(1.0)
        self.reciprocal = Cell(1.0)
        self._weight = Cell(1.0)
        self._is_settled = Cell(False)

    def drop_negligible(self) -> None:
        """Set to zero what no longer reaches P. Rotating zeros changes no bit in any lane."""
        self._is_settled.value = True
        for i in span(0, self._order):
            is_negligible = self._L[i].abs2() * self._weight.value <= target().eps ** 2
            self._L[i] = select(is_negligible, 0.0, self._L[i])
            self._is_settled.value &= negate(anywhere(negate(is_negligible)))

    def innovation(self, value: Number, column: Size) -> Number:
        return value - self._means[0, column]

    def update_mean(self, column: Size, value: Number, e: Number) -> None:
        for i in span(0, self._order):
            self._update_entry(i, column, value, e)

    def _update_entry(self, i: Size, column: Size, value: Number, e: Number) -> None:
        """x+ = F x + K e"""
        means = self._means
        means[i, column] = self._C[i] * e + (means[i + 1, column] - self._ar[i + 1] * value)

    def advance(self, y: Number, e: Number) -> None:
        """Update the mean for y, and rotate the array."""
        C, L = self._C, self._L
        is_settled = self._is_settled.value
        with when(is_settled):
            self.update_mean(0, y, e)
        with when(negate(is_settled)):
            rotation = Hyperbolic(L[0], self.Re.value, self._weight.value)
            for i in span(0, self._order):
                self._update_entry(i, 0, y, e)
                C[i], L[i] = rotation.turn(C[i], L[i + 1])
            self.Re.value = rotation.wa
            self.reciprocal.value = rotation.reciprocal
            self._weight.value = rotation.wb


class _Regression:
    """The array [triangle | block], with a row for each regressor and a last one for y."""

    def __init__(self, rotate: Rotate, count: Size, most_rows: Size) -> None:
        self._rotate = rotate
        self._count = count
        self._first = most_rows
        self._A = Matrix.new(most_rows, most_rows + _BLOCK)
        self._A.fill(0.0)

    def add(self, array: _FastArray, of_y: Number, values: Record, place: Size) -> None:
        """This step's whitened innovations. It also updates the regressors' means."""
        column = self._first + place
        whitener = array.reciprocal.value.sqrt()
        self._A[self._count, column] = of_y * whitener
        for j in span(1, self._count + 1):
            e = array.innovation(values[j], j)
            self._A[j - 1, column] = e * whitener
            array.update_mean(j, values[j], e)

    def rotate_in(self) -> None:
        rows = self._count + 1
        A = self._A[:rows]
        self._rotate(Sweep(A, UNIT, row=0, count=rows, pivot=0, first=self._first, last=A.columns))
        A[:, self._first :].fill(0.0)  # the last block may be short

    def finish(self, sums: _Sums) -> None:
        """With the triangle [T b; 0 r]', the deviance gains log det T'T + r²."""
        for j in span(0, self._count):
            sums.determinant.value *= self._A[j, j].abs2()
            sums.keep_in_range()
        sums.squares.value += self._A[self._count, self._count].abs2()
