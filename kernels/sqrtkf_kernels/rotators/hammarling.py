"""Hammarling's fast Givens rotations: two multiplications for each pair of entries."""

from ..rotator import Numbers, PlaneRotator
from ..staging import Cell, Number, rarely, select


class Hammarling(PlaneRotator):
    name = "hammarling"
    weighted = True

    # The pivot is (a1, wa, wa · |a1|²). Summing the last keeps the divisions off the critical path.
    def start(self, a1: Number, wa: Number) -> tuple[Number, Numbers]:
        return 1.0, (a1, wa, wa * a1.abs2())

    def plan(self, pivot: Numbers, b1: Number, wb: Number) -> tuple[Numbers, Numbers, Number]:
        a1, wa, strong = pivot
        weak = wb * b1.abs2()
        # The stronger column becomes the pivot, which keeps the multipliers' product below 1.
        excess, grown = weak - strong, strong + weak
        a1, b1 = _ordered(excess, a1, b1)
        wa, wb = _ordered(excess, wa, wb)
        strong, weak = _ordered(excess, strong, weak)
        reciprocal, shrink = 1.0 / strong, strong / grown
        up = b1.conj() * a1 * (wb * reciprocal)
        down = b1 / a1
        pivot = a1 * (1.0 + weak * reciprocal), wa * shrink, grown
        return (excess, up, down), pivot, wb * shrink

    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        excess, up, down = rotation
        first, second = Cell(a), Cell(b)
        with rarely(excess > 0.0):
            first.value, second.value = _ordered(excess, a, b)
        a, b = first.value, second.value
        return a + up * b, b - down * a

    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        a1, _, energy = pivot
        return 1.0 / a1, 1.0, energy


def _ordered(excess: Number, a: Number, b: Number) -> tuple[Number, Number]:
    return select(excess > 0.0, b, a), select(excess > 0.0, a, b)
