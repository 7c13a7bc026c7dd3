"""Hammarling's fast Givens rotations: two multiplications for each pair of entries."""

from ..rotator import Numbers, PlaneRotator
from ..staging import Number, select


class Hammarling(PlaneRotator):
    name = "hammarling"
    weighted = True

    def start(self, a1: Number, wa: Number) -> tuple[Number, Numbers]:
        return 1.0, (a1, wa)

    def plan(self, pivot: Numbers, b1: Number, wb: Number) -> tuple[Numbers, Numbers, Number]:
        a1, wa = pivot
        # The stronger column becomes the pivot, which keeps the multipliers' product below 1.
        excess = wb * b1.abs2() - wa * a1.abs2()
        a1, b1 = _ordered(excess, a1, b1)
        wa, wb = _ordered(excess, wa, wb)
        down = b1 / a1
        up = down.conj() * (wb / wa)
        growth = 1.0 + (up * down).real
        shrink = 1.0 / growth
        return (excess, up, down), (a1 * growth, wa * shrink), wb * shrink

    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        excess, up, down = rotation
        a, b = _ordered(excess, a, b)
        return a + up * b, b - down * a

    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        a1, wa = pivot
        return 1.0 / a1, 1.0, wa * a1.abs2()


def _ordered(excess: Number, a: Number, b: Number) -> tuple[Number, Number]:
    return select(excess > 0.0, b, a), select(excess > 0.0, a, b)
