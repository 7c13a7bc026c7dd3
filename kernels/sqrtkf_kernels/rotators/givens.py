"""Givens rotations: one square root and one division for each entry cleared."""

from ..rotator import Numbers, PlaneRotator, ratio
from ..staging import Number


class Givens(PlaneRotator):
    name = "givens"

    # The pivot is (r², r). Summing squares, not chaining roots, lets the roots overlap in time.
    def start(self, a1: Number, wa: Number) -> tuple[Number, Numbers]:
        r, phase = a1.polar()
        return phase.conj(), (a1.abs2(), r)

    def plan(self, pivot: Numbers, b1: Number, wb: Number) -> tuple[Numbers, Numbers, Number]:
        square, r = pivot
        square = square + b1.abs2()
        grown = square.sqrt()
        reciprocal = 1.0 / grown
        return (ratio(r, grown, reciprocal), b1 * reciprocal), (square, grown), wb

    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        c, s = rotation
        return c * a + s.conj() * b, c * b - s * a

    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        return 1.0, pivot[1], 1.0
