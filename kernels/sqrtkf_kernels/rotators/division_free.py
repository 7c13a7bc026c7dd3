"""Götze and Schwiegelshohn's rotations: neither square root nor division, on k = 1 / w."""

from ..rotator import Numbers, PlaneRotator
from ..staging import Number, power_near_root


class DivisionFree(PlaneRotator):
    name = "division_free"
    weighted = True
    reciprocal = True

    # Multiplying by the head's conjugate makes the diagonal real even when there is no tail.
    def start(self, a1: Number, ka: Number) -> tuple[Number, Numbers]:
        k, scale = _moderate(ka * a1.abs2())
        return a1.conj() * scale, (a1.abs2() * scale, k)

    def plan(self, pivot: Numbers, b1: Number, kb: Number) -> tuple[Numbers, Numbers, Number]:
        a1, ka = pivot
        r = kb * a1 * a1 + ka * b1.abs2()
        new_kb, b_scale = _moderate(r)
        new_ka, a_scale = _moderate(ka * kb * r)
        rotation = kb * a1 * a_scale, ka * a_scale * b1.conj(), a1 * b_scale, b1 * b_scale
        return rotation, (r * a_scale, new_ka), new_kb

    def turn(self, rotation: Numbers, a: Number, b: Number) -> tuple[Number, Number]:
        aa, ab, bb, ba = rotation
        return aa * a + ab * b, bb * b - ba * a

    def finish(self, pivot: Numbers) -> tuple[Number, Number, Number]:
        a1, ka = pivot
        return 1.0, a1, ka


def _moderate(k: Number) -> tuple[Number, Number]:
    """k brought into [1, 4), and the power of two that its column must be multiplied by."""
    _, scale = power_near_root(k)
    return k * scale * scale, scale
