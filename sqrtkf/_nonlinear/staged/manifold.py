"""⊞ and ⊟ in a kernel, for vectors that hold angles and rotations.

For a rotation, x ⊞ δ is Log(Exp(x) Exp(δ)) and a ⊟ b is Log(Exp(b)⁻¹ Exp(a)). Between `to_errors`
and `from_errors` its three rows hold its error from an origin, and so add and subtract like the
others. `rotations` lists the first row of each; if there is none, no code is written.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from sqrtkf_kernels.staging import (
    Matrix,
    Number,
    Size,
    as_real,
    rarely,
    rolled,
    select,
    span,
    strips,
)

from . import quaternions
from .description import Space
from .quaternions import Arithmetic, Numbers, dot, exp, inverse, log, product

_STAGED = Arithmetic(
    sqrt=lambda a: a.sqrt(),
    sin=lambda a: a.elementary("sin"),
    cos=lambda a: a.elementary("cos"),
    atan2=lambda a, b: a.elementary("atan2", b),
    if_less=lambda a, b, then, otherwise: select(a < b, as_real(then), as_real(otherwise)),
)


def subtract(M: Matrix, origin: Matrix, space: Space) -> None:
    """Turn each column into column ⊟ origin. M must be padded."""
    to_errors(M, origin, space.rotations)
    plain = without_rotations(origin, space.rotations)
    for j in span(0, M.columns):
        for i in strips(0, M.rows, 1):
            M[i, j] -= plain[i]
    wrap(M, space.angles)


def wrap(M: Matrix, angles: tuple[int, ...]) -> None:
    """Bring these rows to between -π and π."""
    if not angles:
        return
    for j in span(0, M.columns):
        for i in angles:
            M[i, j] -= _nearest_turn(M[i, j])


def _nearest_turn(angle: Number) -> Number:
    """The multiple of 2π that is nearest to the angle."""
    return (angle * (0.5 / math.pi) + 0.5).floor() * (2 * math.pi)


def without_rotations(x: Matrix, rotations: tuple[int, ...]) -> Matrix:
    """x with each rotation as its error from itself, which is zero. It may be x, and no copy."""
    if not rotations:
        return x
    plain = x.copy()
    for first in rotations:
        _write(plain, first, 0, [0.0] * 3)
    return plain


def to_errors(M: Matrix, origin: Matrix, rotations: tuple[int, ...]) -> None:
    """Turn the rotations in each column into rotation ⊟ origin."""
    for first in rotations:
        _compose(inverse(exp(_STAGED, rotation_in(origin, first))), M, first)


def from_errors(M: Matrix, origin: Matrix, rotations: tuple[int, ...]) -> None:
    """Turn the errors δ in each column into origin ⊞ δ."""
    for first in rotations:
        _compose(exp(_STAGED, rotation_in(origin, first)), M, first)


def _compose(left: Numbers, M: Matrix, first: int) -> None:
    for j in _columns(M):
        right = exp(_STAGED, rotation_in(M, first, j))
        _write(M, first, j, log(_STAGED, product(left, right)))


def within_half_turn(x: Matrix, rotations: tuple[int, ...]) -> Matrix:
    """The same point, with no rotation vector longer than π."""
    if not rotations:
        return x
    short = x.copy()
    for first in rotations:
        r = rotation_in(x, first)
        is_long = dot(r, r) > math.pi**2
        with rarely(is_long):
            other_way = log(_STAGED, exp(_STAGED, r))
            _write(short, first, 0, [select(is_long, other_way[k], r[k]) for k in range(3)])
    return short


def by_errors(jacobian: Matrix, x: Matrix, rotations: tuple[int, ...]) -> None:
    """Turn derivatives by the rotation vectors in x into derivatives by their errors."""
    for first in rotations:
        rows = quaternions.inverse_right_jacobian(_STAGED, rotation_in(x, first))
        _multiply(list(zip(*rows, strict=True)), jacobian.h, first)


def of_errors(jacobian: Matrix, value: Matrix, rotations: tuple[int, ...]) -> None:
    """Turn derivatives of the rotation vectors in a value into derivatives of their errors."""
    for first in rotations:
        _multiply(quaternions.right_jacobian(_STAGED, rotation_in(value, first)), jacobian, first)


def _multiply(rows: list[Numbers], M: Matrix, first: int) -> None:
    """Multiply three rows of M from the left."""
    for j in _columns(M):
        v = rotation_in(M, first, j)
        _write(M, first, j, [dot(row, v) for row in rows])


def _columns(M: Matrix) -> Iterator[Size]:
    """In a loop, since the code for each would take long to compile."""
    with rolled():
        yield from span(0, M.columns)


def rotation_in(M: Matrix, first: int, j: Size = 0) -> Numbers:
    return [M[first + k, j] for k in range(3)]


def _write(M: Matrix, first: int, j: Size, vector: Numbers) -> None:
    for k, entry in enumerate(vector):
        M[first + k, j] = entry
