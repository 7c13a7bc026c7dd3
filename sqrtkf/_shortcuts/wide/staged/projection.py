"""Collapses steps that share H and the noise, by an orthonormal basis Q of the whitened H.

With H = Q Hc, the whitened outputs w give yc = Q' w and the residual w - Q yc. Both are products
along y's own rows, which a rotation would have to transpose first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from sqrtkf_kernels.linalg import multiply
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Record,
    Rows,
    Size,
    anywhere,
    as_real,
    negate,
    rarely,
    report,
    round_up,
    smaller,
    span,
    stop,
    strips,
    target,
    total,
    when,
)
from sqrtkf_kernels.weights import scale_column, weight_limit

from ...._loop.likelihood import log_density
from .arguments import COLLAPSE_LOOP, add_rest_to_loglik

_stream = COLLAPSE_LOOP.stream

_DECLINED = 1
_STEPS_AT_ONCE = 8
_LEAST_SHARE = 1e-3
"""Of a column's norm, that those before it must leave. Only a rotation can judge H's rank."""
_MOST_LEVERAGE = 0.9
"""An output that all but fixes its own fit would leave a residual that is mostly rounding."""


def projection_loop() -> None:
    """It stops at a member for which it would not be as accurate as a rotation, and reports it."""
    members = _stream("members")
    steps = _stream("y").length(1)
    for place in span(0, members.length(0)):
        series = members.at(place, 0, 1)[0]
        projection = _Projection(series)
        for first in span(0, steps, _STEPS_AT_ONCE):
            projection.take(first, smaller(steps - first, _STEPS_AT_ONCE))
            with rarely(negate(projection.is_sound.value)):
                report(place)
                stop(_DECLINED)
        add_rest_to_loglik(series)


def _sum_down(length: Size, term: Callable[[Rows], Number], real: bool = False) -> Number:
    """Σ term(rows) over the vectors of a column, whose padding is zero."""
    height = target().height
    vector = Rows(0, height)
    vectors = round_up(length, height) // height
    sums = Matrix.new(height, real=real)
    sums[vector] = total(0, vectors, lambda k: term(Rows(k * height, height)), vector.zero(real), 4)
    return total(1, height, lambda i: sums[i], sums[0])


class _Projection:
    def __init__(self, series: Size) -> None:
        self._series = series
        self._p = p = _stream("H").length(2)
        self._n = n = _stream("H").length(3)
        self._scales = _stream("scales").at(series, 0, p).load()
        self._d = Matrix.new(p)
        self.is_sound = Cell(True)

        self._Q = Q = Matrix.new(p, n)
        H = _stream("H").at(series, 0, p, n)
        for j in span(0, n):
            for k in span(0, p):
                Q[k, j] = H[k, j] * self._scales[k]
        Hc = Matrix.new(n, n)
        Hc.fill(0.0)
        for j in span(0, n):
            self._orthonormalise(j, Hc)
        _stream("collapsed_H").at(series, 0, n, n).assign(Hc)
        self._Q_adjoint = Q.h.copy()
        self._check_leverages()

        logs = _stream("logs").at(series, 0, p)
        self._log_det_R = 2.0 * total(0, p, lambda k: logs[k], as_real(0.0).to_double(), ways=4)

    def _orthonormalise(self, j: Size, Hc: Matrix) -> None:
        """Column j, by Gram and Schmidt. A second pass removes the rounding of the first."""
        Q, p = self._Q, self._p
        before = _sum_down(p, lambda rows: Q[rows, j].abs2(), real=True)
        for _ in span(0, 2):
            for i in span(0, j):
                share = self._inner_product(i, j)
                Hc[i, j] += share
                for rows in strips(0, p, most=1):
                    Q[rows, j] -= Q[rows, i] * share
        after = _sum_down(p, lambda rows: Q[rows, j].abs2(), real=True)
        limit = weight_limit() ** 3
        is_in_range = (after > 1 / limit) & (before < limit)
        self.is_sound.value &= is_in_range & (after > _LEAST_SHARE**2 * before)
        Hc[j, j] = norm = after.sqrt()
        scale_column(Q, j, 1.0 / norm)

    def _inner_product(self, i: Size, j: Size) -> Number:
        return _sum_down(self._p, lambda rows: self._Q[rows, i].conj() * self._Q[rows, j])

    def _check_leverages(self) -> None:
        for rows in strips(0, self._p, most=1):
            leverages = Cell(rows.zero(real=True))
            for j in span(0, self._n):
                leverages.value += self._Q[rows, j].abs2()
            self.is_sound.value &= negate(anywhere(leverages.value > _MOST_LEVERAGE))

    def take(self, first: Size, count: Size) -> None:
        """Collapse so many steps."""
        n, p, series = self._n, self._p, self._series
        whitened = Matrix.new(p, _STEPS_AT_ONCE)[:, :count]
        collapsed = Matrix.new(n, _STEPS_AT_ONCE)[:, :count]
        explained = Matrix.new(p, _STEPS_AT_ONCE)[:, :count]
        for t in span(0, count):
            self._whiten(first + t, whitened.column(t))
        multiply(collapsed, self._Q_adjoint, whitened)
        multiply(explained, self._Q, collapsed)
        for t in span(0, count):
            _stream("collapsed_y").at(series, first + t, n).assign(collapsed.column(t))
            squares = self._squared_distance(whitened.column(t), explained.column(t))
            # A rotation hands a y that is not finite to the filter, which reports its step.
            self.is_sound.value &= squares.is_finite()
            # The residuals are white, and whitening has changed the volume by det R.
            rest = log_density(squares.to_double() + self._log_det_R, as_real(p - n).to_double())
            _stream("rest").at(series, first + t, 1)[0] = rest

    def _whiten(self, step: Size, out: Matrix) -> None:
        with when((step == 0) | (_stream("d").length(1) > 1)):
            _stream("d").at(self._series, step, self._p).load(self._d)
        y = _stream("y").at(self._series, step, self._p)
        is_contiguous = y.row_bytes == y.format.bytes
        with when(is_contiguous):
            self._subtract_and_scale(replace(y, row_bytes=y.format.bytes), out)
        with when(negate(is_contiguous)):
            self._subtract_and_scale(y, out)

    def _subtract_and_scale(self, y: Record, out: Matrix) -> None:
        for index in y.indices(out, 0):
            out[index] = (y[index] - self._d[index]) * self._scales[index]

    def _squared_distance(self, a: Matrix, b: Matrix) -> Number:
        return _sum_down(self._p, lambda rows: (a[rows] - b[rows]).abs2(), real=True)
