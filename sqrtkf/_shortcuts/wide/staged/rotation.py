"""Collapses the outputs of any steps by rotating them.

The whitened rows [H, y - d] become a triangle [Hc, yc] above a residual that no state explains.
Rotators work on columns, so the array is the transpose of that. Steps with the same H, noise and
gaps take the same rotation, as further carried rows.
"""

from __future__ import annotations

from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Record,
    Size,
    as_real,
    larger,
    maximum,
    negate,
    select,
    smaller,
    span,
    strips,
    target,
    when,
)
from sqrtkf_kernels.sweep import Sweep

from ...._loop.context import each_series
from ...._loop.likelihood import log_density
from ...._loop.triangles import zero_if_finite
from .arguments import COLLAPSE_LOOP, add_rest_to_loglik

_stream = COLLAPSE_LOOP.stream

_OUTPUTS_AT_ONCE = 64
_STEPS_AT_ONCE = 40
"""These two keep the array in the first-level cache."""


def rotation_loop(link: Link) -> None:
    rotate = Rotate(link, COLLAPSE_LOOP.scalar("rotator"))
    for series in each_series(_stream("members")):
        next_start = Cell(0)
        for step in span(0, _stream("y").length(1)):
            with when(step == next_start.value):
                array = _CollapseArray(rotate, series, step)
                next_start.value = step + array.steps
                for first in span(0, array.p, _OUTPUTS_AT_ONCE):
                    array.take(first, smaller(first + _OUTPUTS_AT_ONCE, array.p))
                array.store()
        add_rest_to_loglik(series)


class _CollapseArray:
    """For some steps that share a rotation. Its rows are H' and then each step's (y - d)'.

    Its first n columns hold the triangle so far, and the others take the outputs in turn.
    """

    def __init__(self, rotate: Rotate, series: Size, first_step: Size) -> None:
        self._rotate, self._series, self._first_step = rotate, series, first_step
        self._is_constant = COLLAPSE_LOOP.scalar("is_constant") > 0
        self.p = _stream("H").length(2)
        self._n = n = _stream("H").length(3)
        self.steps = self._steps_alike()
        whole = Matrix.new(n + _STEPS_AT_ONCE, n + _OUTPUTS_AT_ONCE)
        # One H for all steps needs one rotation to the last bit, and so arrays of one height.
        height = n + select(self._is_constant, _STEPS_AT_ONCE, self.steps)
        self._A = whole[:height].marked(padded=True)
        self._w = rotate.weights(whole.columns)
        self._squares = Matrix.new(whole.rows, real=True)
        self._outputs_taken = Cell(0)
        self._log_std_sum = Cell(as_real(0.0).to_double())
        self._A[:, :n].fill(0.0)
        self._w.fill(1.0)
        for t in span(0, self.steps):
            self._at("rest", t, 1)[0] = as_real(0.0).to_double()

    def _at(self, name: str, t: Size, rows: Size, columns: Size = 1) -> Record:
        return _stream(name).at(self._series, self._first_step + t, rows, columns)

    def _steps_alike(self) -> Size:
        """How many steps from the first have its H, its noise and its gaps."""
        varies = larger(_stream("H").length(1), _stream("scales").length(1)) > 1
        steps_left = _stream("y").length(1) - self._first_step
        most = select(varies, 1, smaller(_STEPS_AT_ONCE, steps_left))
        alike = Cell(select(self._is_constant, most, 1))
        first = self._at("y", 0, self.p)
        for t in span(alike.value, most):
            with when(alike.value == t):
                later = self._at("y", t, self.p)
                differences = Cell(0)
                for k in span(0, self.p):
                    gaps = select(first[k].is_nan(), 1, 0) + select(later[k].is_nan(), 1, 0)
                    differences.value += gaps & 1  # just one of the two is missing
                alike.value = select(differences.value == 0, t + 1, t)
        return alike.value

    def take(self, start: Size, stop: Size) -> None:
        """Rotate these outputs into the triangle."""
        end = self._load_whitened(start, stop)
        n = self._n
        self._outputs_taken.value += end - n
        self._rotate(Sweep(self._A, self._w, row=0, count=n, pivot=0, first=n, last=end))
        self._add_residuals(end)

    def _load_whitened(self, start: Size, stop: Size) -> Size:
        """Give a column to each output that is observed and not kept. Gives where they end."""
        A, n, p = self._A, self._n, self.p
        H = self._at("H", 0, p, n)
        y, scales, logs = (self._at(name, 0, p) for name in ("y", "scales", "logs"))
        end = Cell(n)
        with when(A.rows > n + self.steps):
            A[:, n:].fill(0.0)
        for k in span(start, stop):
            with when(negate(y[k].is_nan()) & (scales[k] > 0.0)):
                j, scale = end.value, scales[k]
                for i in span(0, n):
                    A[i, j] = H[k, i].conj() * scale
                for t in span(0, self.steps, together=4):
                    A[n + t, j] = (self._at("y", t, p)[k] - self._at("d", t, p)[k]).conj() * scale
                self._w[j] = 1.0
                end.value = j + 1
                self._log_std_sum.value += logs[k]
        return end.value

    def _add_residuals(self, end: Size) -> None:
        """Until `store`, "rest" holds each step's sum of squares."""
        A, n = self._A, self._n
        for rows in strips(n, A.rows):
            square = Cell(rows.zero(real=True))
            for j in span(n, end):
                square.value += A[rows, j].abs2() * self._w[j]
            self._squares[rows] = square.value
        for t in span(0, self.steps):
            self._at("rest", t, 1)[0] += self._squares[n + t].to_double()

    def store(self) -> None:
        A, n = self._A, self._n
        outputs = _stream("collapsed_y").length(2)
        for j in span(0, n):
            root = as_real(self._w[j]).sqrt()
            for i in span(j, n + self.steps):
                A[i, j] = A[i, j].conj() * root
        self._store_H(outputs)
        for t in span(0, self.steps):
            self._store_data(t, outputs)

    def _store_H(self, outputs: Size) -> None:
        A, n = self._A, self._n
        # Residue from an H that lacks rank would pass for a measurement of a diffuse state.
        # Rounding grows as the root of the number of outputs, and this leaves it a margin.
        residue = (as_real(self._outputs_taken.value).sqrt() + 16.0) * (4 * target().eps)
        level = select(COLLAPSE_LOOP.scalar("clears_residue") > 0, residue, 0.0)
        for t in span(0, select(self._is_constant, 1, self.steps)):
            H = self._at("collapsed_H", t, outputs, n)
            for i in span(0, n):
                largest = Cell(0.0)
                for j in span(0, i + 1):
                    largest.value = maximum(A[i, j].abs1(), largest.value)
                for j in span(0, n):
                    is_entry = (j <= i) & negate(A[i, j].abs1() < largest.value * level)
                    H[j, i] = select(is_entry, A[i, j], 0.0)

    def _store_data(self, t: Size, outputs: Size) -> None:
        n = self._n
        y = self._at("collapsed_y", t, outputs)
        rest = self._at("rest", t, 1)
        probe = Cell(zero_if_finite(rest[0]).to_working())
        for j in span(0, n):
            y[j] = self._A[n + t, j]
            probe.value += zero_if_finite(y[j].abs1())
        # The residuals are white, and whitening has changed the volume by det R.
        residuals = as_real(self._outputs_taken.value - n).to_double()
        rest[0] = log_density(rest[0] + self._log_std_sum.value * 2.0, residuals)
        with when(negate(probe.value == 0.0)):
            self._pass_on_fault(t, y)

    def _pass_on_fault(self, t: Size, y: Record) -> None:
        """Give the filter a y that is infinite or overflows, so that it reports the step."""
        given = self._at("y", t, self.p)
        worst = Cell(float(target().limits.max))
        for k in span(0, self.p):
            worst.value = maximum(given[k].abs1(), worst.value)
        for j in span(0, self._n):
            y[j] = worst.value
