"""The kernel that takes a sensor's outputs in blocks.

With R = U D U' for a unit lower triangular U, the outputs U⁻¹ (y - d) = U⁻¹ H x + noise have
independent noises. As det U = 1, they have the same likelihood and standardised innovation as y.
"""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Size,
    as_real,
    rarely,
    select,
    smaller,
    span,
    stop_unless_zero,
    when,
)

from ..._loop.signature import DOUBLE, INTEGERS, WORKING, Signature
from .call import status_of

IN_BLOCKS = Signature(
    **dict.fromkeys(("y", "H", "R", "d"), WORKING),  # R is a regular lower factor
    squares=DOUBLE,
    links=INTEGERS,  # the `Call.addresses` of the time loop, which is bound to the rest
    **dict.fromkeys(("block_y", "block_H", "block_R"), WORKING),
    block_squares=DOUBLE,
)

_stream = IN_BLOCKS.stream


class _Sensor:
    """Row i of `rows` is [Rh, H, y - d] for output i."""

    def __init__(self) -> None:
        self.p = p = _stream("H").length(2)
        self.n = n = _stream("H").length(3)
        self.rows = Matrix.new(p, p + n + 1)
        self._y = _stream("y").at(0, 0, p)
        Rh, H = _stream("R").at(0, 0, p, p), _stream("H").at(0, 0, p, n)
        for i in span(0, p):
            for j in span(0, i + 1):
                self.rows[i, j] = Rh[i, j]
            for j in span(0, n):
                self.rows[i, p + j] = H[i, j]
            self.rows[i, p + n] = self._y[i] - _stream("d").at(0, 0, p)[i]

    def decorrelate(self, j: Size) -> None:
        """Take the noise of output j out of the later ones."""
        rows, p = self.rows, self.p
        for i in span(j + 1, p):
            with rarely(rows[i, j].abs1() > 0.0):
                is_seen = self._y[j].abs1() >= 0.0
                with when(is_seen):
                    share = rows[i, j] / rows[j, j].real
                    for k in span(p, p + self.n + 1):
                        rows[i, k] = rows[i, k] - share * rows[j, k]
                with when(self._y[j].abs1().is_nan()):
                    self._fold(j, into=i)

    def _fold(self, j: Size, into: Size) -> None:
        """A missing output's column of Rh stays as noise, so a rotation moves it to later ones."""
        Rh = self.rows
        size = Rh[into, into].abs1() + Rh[into, j].abs1()  # keeps the squares in range
        a, b = Rh[into, into].real / size, Rh[into, j] / size
        length = (a * a + b.abs2()).sqrt()
        cosine, sine = a / length, b / length
        for i in span(into, self.p):
            kept, moved = Rh[i, into], Rh[i, j]
            Rh[i, into] = kept * cosine + moved * sine.conj()
            Rh[i, j] = moved * cosine - kept * sine

    def fill_block(self, first: Size) -> None:
        """With the outputs from `first` on. Past the last, it gets missing ones."""
        p, n = self.p, self.n
        size = _stream("block_y").length(2)
        y = _stream("block_y").at(0, 0, size)
        H = _stream("block_H").at(0, 0, size, n)
        Rh = _stream("block_R").at(0, 0, size, size)
        for k in span(0, size):
            i = smaller(first + k, p - 1)
            self.decorrelate(first + k)
            y[k] = select(first + k < p, self.rows[i, p + n], math.nan)
            Rh[k, k] = self.rows[i, i].real
            for j in span(0, n):
                H[k, j] = self.rows[i, p + j]


def update_in_blocks() -> None:
    sensor = _Sensor()
    size = _stream("block_y").length(2)
    squares = Cell(as_real(0.0).to_double())
    first = Cell(0)
    for _ in span(0, sensor.p):  # a staged loop cannot have a step that is not constant
        with when(first.value < sensor.p):
            sensor.fill_block(first.value)
            stop_unless_zero(status_of(_stream("links"), 0))
            squares.value += _stream("block_squares").at(0, 0, 1)[0]
            first.value += size
    with when(_stream("squares").present):
        _stream("squares").at(0, 0, 1)[0] = squares.value
