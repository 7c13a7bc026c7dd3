"""Gentleman's rotations: no square root, one division for each entry, a unit diagonal."""

from ..rotator import Numbers, PlaneRotator, ratio
from ..staging import Number


class Gentleman(PlaneRotator):
    name = "sqrt_free"
    weighted = True

    # The head is divided out first, so the pivot is its weight alone.
    def start(self, a1: Number, wa: Number) -> tuple[Number, Numbers]:
        return 1.0 / a1, (wa * a1.abs2(),)

    def plan(self, pivot: Numbers, b1: Number, wb: Number) -> tuple[Numbers, Numbers, Number]:
        (wa,) = pivot
        pull = wb * b1.conj()
        grown = wa + (pull * b1).real
        reciprocal = 1.0 / grown
        c = ratio(wa, grown, reciprocal)
        return (c, pull * reciprocal, b1), (grown,), wb * c

    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        c, s, b1 = rotation
        return c * a + s * b, b - b1 * a

    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        return 1.0, 1.0, pivot[0]
