"""The formulas of rotations, for plain numbers, recording numbers and staged ones alike.

A vector is a list of three numbers, and a quaternion a list of four with the scalar last. Near zero
a series takes the place of each quotient, so that derivatives are right there too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

Numbers: TypeAlias = Sequence[Any]

_SMALL = 1e-6
"""Of an angle's square. Below it, the terms that the series leave out are lost in rounding."""


class Arithmetic(NamedTuple):
    """What a kind of number needs beside its operators."""

    sqrt: Callable[[Any], Any]
    sin: Callable[[Any], Any]
    cos: Callable[[Any], Any]
    atan2: Callable[[Any, Any], Any]
    if_less: Callable[[Any, Any, Any, Any], Any]
    """The third operand if the first is less than the second, or else the fourth."""


def dot(a: Numbers, b: Numbers) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: Numbers, b: Numbers) -> Numbers:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def _half_angle(on: Arithmetic, square: Any) -> tuple[Any, Any]:
    """sin(θ/2) / θ and cos(θ/2), from θ²."""
    angle = on.sqrt(on.if_less(square, _SMALL, 1.0, square))
    half = angle * 0.5
    sine_series = 0.5 + square * (square * (1 / 3840) - 1 / 48)
    cosine_series = 1.0 + square * (square * (1 / 384) - 1 / 8)
    return (
        on.if_less(square, _SMALL, sine_series, on.sin(half) / angle),
        on.if_less(square, _SMALL, cosine_series, on.cos(half)),
    )


def exp(on: Arithmetic, r: Numbers) -> Numbers:
    """The unit quaternion of a rotation vector."""
    scale, scalar = _half_angle(on, dot(r, r))
    return [r[0] * scale, r[1] * scale, r[2] * scale, scalar]


def log(on: Arithmetic, q: Numbers) -> Numbers:
    """The rotation vector, at most π long, of a quaternion of any length."""
    sign = on.if_less(q[3], 0.0, -1.0, 1.0)
    square = dot(q, q)
    limit = q[3] * q[3] * _SMALL
    # Each way is computed, so each gets harmless numbers where the other is taken.
    reciprocal = 1.0 / on.if_less(square, limit, q[3], 1.0)
    length = on.sqrt(on.if_less(square, limit, 1.0, square))

    tangent_squared = square * reciprocal * reciprocal
    series = reciprocal * (2.0 + tangent_squared * (tangent_squared * (2 / 5) - 2 / 3))
    quotient = on.atan2(length, q[3] * sign) * (sign * 2.0) / length
    scale = on.if_less(square, limit, series, quotient)
    return [q[0] * scale, q[1] * scale, q[2] * scale]


def product(p: Numbers, q: Numbers) -> Numbers:
    """Hamilton's: the rotation q, and then p."""
    cross = _cross(p, q)
    vector = [p[3] * q[k] + q[3] * p[k] + cross[k] for k in range(3)]
    return [*vector, p[3] * q[3] - dot(p, q)]


def inverse(q: Numbers) -> Numbers:
    return [-q[0], -q[1], -q[2], q[3]]


def rotated(q: Numbers, v: Numbers) -> Numbers:
    """v + 2 w (q × v) + 2 q × (q × v), for a unit quaternion with the scalar w."""
    once = [entry + entry for entry in _cross(q, v)]
    twice = _cross(q, once)
    return [v[k] + q[3] * once[k] + twice[k] for k in range(3)]


def matrix(q: Numbers) -> list[Numbers]:
    """The rows of a unit quaternion's rotation matrix."""
    return _polynomial(q, q[3] + q[3], 2.0)


def right_jacobian(on: Arithmetic, r: Numbers) -> list[Numbers]:
    """The rows of J, where Exp(r + dr) = Exp(r) Exp(J dr)."""
    square = dot(r, r)
    sine, cosine = _half_angle(on, square)
    second = (1.0 - sine * cosine * 2.0) / on.if_less(
        square, _SMALL, 1.0, square
    )  # (θ - sin θ) / θ³
    series = 1 / 6 - square * (1 / 120)
    return _polynomial(r, sine * sine * -2.0, on.if_less(square, _SMALL, series, second))


def inverse_right_jacobian(on: Arithmetic, r: Numbers) -> list[Numbers]:
    """The rows of J⁻¹, which is infinite at a whole turn."""
    square = dot(r, r)
    sine, cosine = _half_angle(on, square)
    # 1 / θ² - cot(θ/2) / 2θ
    second = (1.0 - cosine / (sine * 2.0)) / on.if_less(square, _SMALL, 1.0, square)
    series = 1 / 12 + square * (1 / 720)
    return _polynomial(r, 0.5, on.if_less(square, _SMALL, series, second))


def _polynomial(v: Numbers, first: Any, second: Any) -> list[Numbers]:
    """The rows of I + first · K + second · K², where K is the matrix of the product v ×."""
    x, y, z = v[:3]
    xy, xz, yz = x * y * second, x * z * second, y * z * second
    return [
        [1.0 - (y * y + z * z) * second, xy - z * first, xz + y * first],
        [xy + z * first, 1.0 - (x * x + z * z) * second, yz - x * first],
        [xz - y * first, yz + x * first, 1.0 - (x * x + y * y) * second],
    ]
