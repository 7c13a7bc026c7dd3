"""Many outputs with independent noises, rotated into as many as there are states.

The whitened rows [H, y - d] become a triangle [Hc, yc] above a residual that no state explains.
Steps with the same H, noise and gaps take the same rotation, as further carried rows.
"""

from __future__ import annotations

from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Record,
    Size,
    Stream,
    as_real,
    integer_argument,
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

from ..._loop.context import each_series
from ..._loop.likelihood import log_density

COLLAPSE_ARGUMENTS = (
    "members", "rotator", "is_constant", "flushes", "y", "H", "d", "scales", "logs",
    "collapsed_H", "collapsed_y", "rest",
)  # fmt: skip
""""scales" has 1 / std for each output, or 0 to leave it out, and "logs" the log of each std.

"rest" takes what each step adds to the log-likelihood beside its collapsed outputs.
"""
_KINDS = {"members": "integer", "scales": "real", "logs": "double", "rest": "double"}
_OUTPUTS_AT_ONCE, _STEPS_AT_ONCE = 64, 40


def _stream(name: str) -> Stream:
    index = COLLAPSE_ARGUMENTS.index(name)
    return Stream(index, _KINDS.get(name, "working"), strided=name == "y")


def _flag(name: str) -> Condition:
    return integer_argument(COLLAPSE_ARGUMENTS.index(name)) > 0


def collapse_loop(link: Link) -> None:
    rotate = Rotate(link, integer_argument(COLLAPSE_ARGUMENTS.index("rotator")))
    for series in each_series(_stream("members")):
        following = Cell(0)
        for step in span(0, _stream("y").length(1)):
            with when(step == following.value):
                run = _Run(rotate, series, step)
                following.value = step + run.length
                for first in span(0, run.p, _OUTPUTS_AT_ONCE):
                    run.take(first, smaller(first + _OUTPUTS_AT_ONCE, run.p))
                run.store()


class _Run:
    """Steps that share a rotation. A has a column for each output, and rows H' and each y'."""

    def __init__(self, rotate: Rotate, series: Size, step: Size) -> None:
        self._rotate, self._series, self._step = rotate, series, step
        self.p, self._n = (_stream("H").length(axis) for axis in (2, 3))
        self.length = self._length()
        whole = Matrix.new(self._n + _STEPS_AT_ONCE, self._n + _OUTPUTS_AT_ONCE)
        # One H for all steps needs one rotation to the last bit, and so arrays of one height.
        height = self._n + select(_flag("is_constant"), _STEPS_AT_ONCE, self.length)
        self._A, self._w = whole[:height].marked(padded=True), rotate.weights(whole.columns)
        self._squares = Matrix.new(whole.rows, real=True)
        self._count, self._logs = Cell(0), Cell(as_real(0.0).to_double())
        self._A[:, : self._n].fill(0.0)
        self._w.fill(1.0)
        for t in span(0, self.length):
            self._at("rest", t, 1)[0] = as_real(0.0).to_double()

    def _at(self, name: str, t: Size, rows: Size, columns: Size = 1) -> Record:
        return _stream(name).at(self._series, self._step + t, rows, columns)

    def _length(self) -> Size:
        varies = larger(_stream("H").length(1), _stream("scales").length(1)) > 1
        most = select(varies, 1, smaller(_STEPS_AT_ONCE, _stream("y").length(1) - self._step))
        length, first = Cell(select(_flag("is_constant"), most, 1)), self._at("y", 0, self.p)
        for t in span(length.value, most):
            with when(length.value == t):
                later, differences = self._at("y", t, self.p), Cell(0)
                for k in span(0, self.p):
                    gaps = select(first[k].is_nan(), 1, 0) + select(later[k].is_nan(), 1, 0)
                    differences.value += gaps & 1
                length.value = select(differences.value == 0, t + 1, t)
        return length.value

    def take(self, start: Size, stop: Size) -> None:
        A, w, n, p = self._A, self._w, self._n, self.p
        H, y = self._at("H", 0, p, n), self._at("y", 0, p)
        scales, logs, last = self._at("scales", 0, p), self._at("logs", 0, p), Cell(n)
        with when(A.rows > n + self.length):
            A[:, n:].fill(0.0)
        for k in span(start, stop):
            with when(negate(y[k].is_nan()) & (scales[k] > 0.0)):
                j, scale = last.value, scales[k]
                for i in span(0, n):
                    A[i, j] = H[k, i].conj() * scale
                for t in span(0, self.length, together=4):
                    A[n + t, j] = (self._at("y", t, p)[k] - self._at("d", t, p)[k]).conj() * scale
                w[j], last.value = 1.0, j + 1
                self._logs.value += logs[k]
        self._count.value += last.value - n
        self._rotate(Sweep(A, w, 0, n, 0, n, last.value))
        for rows in strips(n, A.rows):
            square = Cell(rows.zero(real=True))
            for j in span(n, last.value):
                square.value += A[rows, j].abs2() * w[j]
            self._squares[rows] = square.value
        for t in span(0, self.length):
            self._at("rest", t, 1)[0] += self._squares[n + t].to_double()

    def store(self) -> None:
        A, n, outputs = self._A, self._n, _stream("collapsed_y").length(2)
        for j in span(0, n):
            root = as_real(self._w[j]).sqrt()
            for i in span(j, n + self.length):
                A[i, j] = A[i, j].conj() * root
        # Residue from an H that lacks rank would pass for a measurement of a diffuse state.
        noise = (as_real(self._count.value).sqrt() + 16.0) * (4 * target().eps)
        level = select(_flag("flushes"), noise, 0.0)
        for t in span(0, select(_flag("is_constant"), 1, self.length)):
            H = self._at("collapsed_H", t, outputs, n)
            for i in span(0, n):
                largest = Cell(0.0)
                for j in span(0, i + 1):
                    largest.value = maximum(A[i, j].abs1(), largest.value)
                for j in span(0, n):
                    is_entry = (j <= i) & negate(A[i, j].abs1() < largest.value * level)
                    H[j, i] = select(is_entry, A[i, j], 0.0)
        for t in span(0, self.length):
            self._store_data(t, outputs)

    def _store_data(self, t: Size, outputs: Size) -> None:
        n, y, rest = self._n, self._at("collapsed_y", t, outputs), self._at("rest", t, 1)
        probe = Cell((rest[0] * 0.0).to_working())
        for j in span(0, n):
            y[j] = self._A[n + t, j]
            probe.value += y[j].abs1() * 0.0
        more = as_real(self._count.value - n).to_double()
        rest[0] = log_density(rest[0] + self._logs.value * 2.0, more)
        with when(negate(probe.value == 0.0)):  # the filter is to report it, with its step
            given, worst = self._at("y", t, self.p), Cell(float(target().limits.max))
            for k in span(0, self.p):
                worst.value = maximum(given[k].abs1(), worst.value)
            for j in span(0, n):
                y[j] = worst.value
