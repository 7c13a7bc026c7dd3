"""Warns of a model whose own arithmetic is too coarse in single precision.

The filter's factors keep their digits, but nothing can mend an f that cancels, or a state that lies
far from its origin. So f and h are tried near the prior, and their rounding is held to their noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import AccuracyWarning, warn
from .._base.numbers import Array
from .._nonlinear.recording.primitives import evaluate, flat_input
from .._nonlinear.user_function import UserFunction

_DISTANCES = 10.0 ** -np.arange(0, 4, 0.5)
"""From the prior's mean, in deviations. A form near 0/0 is often worst close to it."""
_DIRECTIONS = 9
"""At each distance. Their median counts, so that a point on a wrap or a branch does not."""
_MOST_ROUNDING = 0.25
"""As a share of the noise's deviation."""

Errors = Callable[[Array], Array]
"""Gives a function's rounding error at each column of points."""


def check_rounding(name: str, errors: Errors, noise_root: Array, x: Array, std: Array) -> None:
    directions = np.random.default_rng(0).normal(size=(len(x), 1, _DIRECTIONS))
    points = x[:, None, None] + std[:, None, None] * _DISTANCES[:, None] * directions
    with np.errstate(all="ignore"):
        found = errors(points.reshape(len(x), -1).astype(np.float32))
    by_distance = np.nan_to_num(found, posinf=0).reshape(-1, len(_DISTANCES), _DIRECTIONS)
    worst = np.median(by_distance, -1).max(-1)

    noise = np.linalg.norm(noise_root.astype(float), axis=1)
    for k in np.flatnonzero((noise > 0) & (worst > _MOST_ROUNDING * noise))[:1]:
        warn(
            f"in single precision, rounding moves entry {k} of {name} by {worst[k]:.2g}, beside a "
            f"noise of {noise[k]:.2g}. Move the origin nearer, write it so that nothing cancels, "
            "or export 'double'",
            AccuracyWarning,
        )


def errors_of_product(matrix: Array, offset: Array) -> Errors:
    def errors(points: Array) -> Array:
        def value(dtype: Any) -> Array:
            terms = matrix.astype(dtype)[:, :, None] * points.astype(dtype)
            return terms.sum(1) + offset.astype(dtype)[:, None]  # type: ignore[no-any-return]

        return abs(value(np.float32) - value(float))  # type: ignore[no-any-return]

    return errors


def errors_of_function(g: UserFunction, u: Any, std: Array) -> Errors:
    """Of its value, and of any Jacobian over one deviation."""
    program = g.program_with_jacobian or g.program
    assert program is not None
    operations, outputs = program

    def values(points: Array, dtype: Any) -> Array:
        results = evaluate(operations, points, flat_input(u), g.constants[0, 0], dtype)
        return np.array([np.broadcast_to(results[k], points.shape[1:]) for k in outputs])

    def errors(points: Array) -> Array:
        gaps = abs(values(points, np.float32) - values(points, float))
        of_value, of_jacobian = np.split(gaps, [g.size])
        if not of_jacobian.size:
            return of_value
        return of_value + std @ of_jacobian.reshape(g.size, len(std), -1)  # type: ignore[no-any-return]

    return errors
