"""Differences of the components that are angles."""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import Matrix, Number, span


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
