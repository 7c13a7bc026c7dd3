"""Jacobians by differences, with steps in units of each state's standard deviation.

No one step suits all functions: a short one drowns in rounding, and a long one in curvature. So
the usual step is checked against a longer one, and where they disagree a ladder of steps decides.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from .staged.function import irregular

_EPS = float(np.finfo(float).eps)
_LEAST_SCALE = 2.0**-30
"""As a share of a state's size. A step within a smaller deviation would be lost in its rounding."""
_SHORTEST_STEP, _LONGEST_STEP = 2.0**-13, 2.0**-7
_CHECKING_RATIO = 27.0
_AGREEMENT = 1e-5
"""Between the usual step and the longer one, as a share of an output's change."""

_MOST_RUNGS = 26
_RUNG_RATIO = 3.7
"""It is not whole, so that changes of a few units in the last place do not agree by accident."""
_PLATEAU, _SETTLED = 0.1, 1e-8
"""Neighbouring rungs that agree to the first share measure a slope; to the second, well enough."""
_JUMP_RATIO = 16.0
_DOUBT = 8.0
"""An exact slope stands unless it is this many estimated errors from the differences."""


class _Slopes(NamedTuple):
    """All are (n, p), by state and then by output."""

    slopes: Array
    errors: Array
    is_plateau: Array


class Differences:
    """Of g near x, where it has this `value`. Its `angles` are outputs that wrap at ±π."""

    def __init__(
        self, g: Callable[[Array], Array], x: Array, std: Array, value: Array, angles: Sequence[int]
    ) -> None:
        self._g, self._x, self._angles = g, x, list(angles)
        self._value = value.astype(float)
        self._is_double = value.dtype == float
        self._rounding = np.finfo(value.dtype).eps * abs(self._value)
        # The slope by a state that is known exactly plays no part.
        self._moving = np.flatnonzero(std > 0)
        self._scales = np.maximum(std, _LEAST_SCALE * abs(x))[self._moving]
        self._axes = np.eye(len(x))[self._moving]

    def jacobian(self, exact: Array | None = None) -> Array:
        """Transposed, as (n, p). Any `exact` entry is kept that is finite and not contradicted."""
        whole = np.zeros((len(self._x), len(self._value)))
        if not len(self._moving):
            return whole
        with np.errstate(all="ignore"):
            if exact is not None:
                slopes, errors, _ = self._by_ladder()
                exact = exact[self._moving]
                stands = np.isfinite(exact) & ~(abs(exact - slopes) > _DOUBT * errors)
                whole[self._moving] = np.where(stands, exact, slopes)
            elif self._is_double and (usual := self._by_usual_step()) is not None:
                whole[self._moving] = usual
            else:
                whole[self._moving] = self._by_ladder().slopes
        return whole

    def _steps(self, share: float | Array) -> Array:
        """Rounded so that x + step is exact."""
        x = self._x[self._moving]
        return (x + share * self._scales) - x  # type: ignore[no-any-return]

    def _changes(self, moves: Array) -> Array:
        """Of the value under each move. They are NaN outside the function's domain."""
        values = np.full((len(moves), len(self._value)), np.nan)
        for k, point in enumerate(self._x + moves):
            try:  # noqa: SIM105
                values[k] = self._g(point)
            except (ValueError, ArithmeticError, LookupError, AssertionError):
                pass
        changes = values - self._value
        if self._angles:
            turns = np.round(changes[:, self._angles] / (2 * np.pi))
            changes[:, self._angles] -= 2 * np.pi * turns
        return changes

    def _by_usual_step(self) -> Array | None:
        """Central differences, if a longer step along one mixed direction confirms them."""
        # The step that balances rounding against curvature grows with the distance from the origin.
        distance = (abs(self._x[self._moving]) / self._scales).max()
        share = min(max((_EPS * distance) ** (1 / 3), _SHORTEST_STEP), _LONGEST_STEP)
        steps = self._steps(share)
        mixed = self._steps(share * _CHECKING_RATIO * irregular(np.arange(len(steps))))
        moves = np.vstack([self._axes * steps[:, None], mixed @ self._axes])
        changes = self._changes(np.vstack([moves, -moves]))
        odd = (changes[: len(moves)] - changes[len(moves) :]) / 2
        slopes = odd[:-1] / steps[:, None]
        allowed = _AGREEMENT * (mixed @ abs(slopes)) + 2 * self._rounding
        agrees = abs(mixed @ slopes - odd[-1]) <= allowed
        agrees &= slopes.any(0)  # an output that stands still may be rounded to coarser stairs
        return slopes if (agrees | ~np.isfinite(self._value)).all() else None

    def _by_ladder(self) -> _Slopes:
        """Steps fall from one deviation. An entry takes the rung that its neighbours bear out."""
        steps, ups, downs = [], [], []
        for rung in range(_MOST_RUNGS):
            steps.append(self._steps(_RUNG_RATIO**-rung)[:, None])
            ups.append(self._changes(self._axes * steps[-1]))
            downs.append(self._changes(self._axes * -steps[-1]))
            if rung < 3:
                continue
            best = _best_rungs(np.array(steps), np.array(ups), np.array(downs), self._rounding)
            is_rounding = np.maximum(abs(ups[-1]), abs(downs[-1])) <= 8 * self._rounding
            least_error = np.maximum(self._rounding / steps[-1], _SETTLED * abs(best.slopes))
            is_settled = best.is_plateau & (best.errors <= least_error)
            if (is_settled | is_rounding | ~np.isfinite(self._value)).all():
                break
        return best


def _best_rungs(steps: Array, ups: Array, downs: Array, rounding: Array) -> _Slopes:
    """From the changes above and below x, with the rungs along the first axis."""
    # Beyond a jump or the edge of the domain, the other side stands for both.
    ups, downs = (
        np.where(_is_broken(side, other), -other, side)
        for side, other in ((ups, downs), (downs, ups))
    )
    slopes = (ups - downs) / (2 * steps)
    # Coarse stairs are flat under short steps, and rise about evenly to both sides under the first.
    is_flat = (ups[-1] == 0) & (downs[-1] == 0)
    is_stairs = is_flat & (2 * abs(ups[0] + downs[0]) < abs(ups[0] - downs[0]))
    mean_rise = slopes[0]

    gaps = abs(np.diff(slopes, axis=0))
    errors = np.maximum(gaps[:-1], gaps[1:]) + rounding / steps[1:-1]
    errors = np.where(np.isnan(errors), np.inf, errors)
    slopes, bends = slopes[1:-1], (abs(ups + downs) / (2 * steps))[1:-1]

    # Steps below a function's resolution all give zero, and agree perfectly. So a plateau comes
    # first; without one the slope is zero, or is at a kink.
    on_plateau = (errors < _PLATEAU * abs(slopes)) & (2 * bends < abs(slopes))
    is_plateau = on_plateau.any(0)
    merit = np.where(is_plateau, np.where(on_plateau, errors / abs(slopes), np.inf), errors)
    best = merit.argmin(0)[None]
    slope, error, bend = (np.take_along_axis(a, best, 0)[0] for a in (slopes, errors, bends))
    # At a kink, any slope between those of the two sides will do.
    error = np.where(is_plateau, error, error + bend)
    is_stairs &= ~is_plateau
    return _Slopes(np.where(is_stairs, mean_rise, slope), np.where(is_stairs, 0, error), is_plateau)


def _is_broken(side: Array, other: Array) -> Array:
    """A jump is far larger than the change on the other side, and does not shrink with the step."""
    is_jump = abs(side) > _JUMP_RATIO * abs(other)
    is_jump[1:] &= abs(side[1:]) > abs(side[:-1]) / 2
    return is_jump | ~np.isfinite(side)  # type: ignore[no-any-return]
