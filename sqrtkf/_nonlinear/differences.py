"""Jacobians by differences, with steps in units of each state's standard deviation.

No one step suits all functions: a short one drowns in rounding, and a long one in curvature. So
the usual step is checked against a longer one, and where they disagree a ladder of steps decides.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.numbers import Array
from .staged.irregular import irregular

_EPS = float(np.finfo(float).eps)
_LEAST_SCALE = 2.0**-30
"""As a share of a state's size. A step within a smaller deviation would be lost in its rounding."""

_SHORTEST_STEP = 2.0**-13
"""The usual step near the origin, in deviations."""
_LONGEST_STEP = 2.0**-7
"""Far from the origin it grows to this, to stay clear of the rounding of x."""
_CHECKING_RATIO = 27.0
"""The step that checks the usual one is so many times as long."""
_AGREEMENT = 1e-5
"""Between the usual step and the longer one, as a share of an output's change."""

_FEWEST_RUNGS = 4
"""A rung is judged by its two neighbours, so this gives two to choose from."""
_MOST_RUNGS = 26
"""The last step is then about 30 ε deviations."""
_RUNG_RATIO = 3.7
"""It is not whole, so that changes of a few units in the last place do not agree by accident."""
_PLATEAU = 0.1
"""Neighbouring rungs that agree to this share measure a derivative."""
_SETTLED = 1e-8
"""If they agree to this share, they measure it well enough."""
_JUMP_RATIO = 16.0
"""A change to one side that is so many times that to the other may be a jump."""
_DOUBT = 8.0
"""An exact derivative stands unless it is this many estimated errors from the differences."""


class _Estimate(NamedTuple):
    """Of a Jacobian. All are (n, p), by state and then by output."""

    derivatives: Array
    errors: Array
    is_plateau: Array


class Differences:
    """Of g near x, where it has this `value`. Its `angles` are outputs that wrap at ±π."""

    def __init__(
        self, g: Callable[[Array], Array], x: Array, std: Array, value: Array, angles: Sequence[int]
    ) -> None:
        self._g = g
        self._x = x
        self._angles = list(angles)
        self._value = value.astype(float)
        self._is_double = value.dtype == float
        self._rounding = np.finfo(value.dtype).eps * abs(self._value)
        # The derivative by a state that is known exactly plays no part.
        self._moving = np.flatnonzero(std > 0)
        self._scales = np.maximum(std, _LEAST_SCALE * abs(x))[self._moving]
        self._axes = np.eye(len(x))[self._moving]

    def jacobian(self, exact: Array | None = None) -> Array:
        """Transposed, as (n, p). Any `exact` entry is kept that is finite and not contradicted."""
        jacobian = np.zeros((len(self._x), len(self._value)))
        if not len(self._moving):
            return jacobian
        with np.errstate(all="ignore"):
            if exact is None:
                jacobian[self._moving] = self._estimated()
            else:
                jacobian[self._moving] = self._mended(exact[self._moving])
        return jacobian

    def _estimated(self) -> Array:
        if self._is_double:
            usual = self._by_usual_step()
            if usual is not None:
                return usual
        return self._by_ladder().derivatives

    def _mended(self, exact: Array) -> Array:
        estimate = self._by_ladder()
        is_contradicted = abs(exact - estimate.derivatives) > _DOUBT * estimate.errors
        return np.where(np.isfinite(exact) & ~is_contradicted, exact, estimate.derivatives)

    def _steps(self, share: float | Array) -> Array:
        """This share of each state's scale, rounded so that x + step is exact."""
        x = self._x[self._moving]
        steps: Array = (x + share * self._scales) - x
        return steps

    def _changes(self, moves: Array) -> Array:
        """g(x + move) - g(x) for each row of `moves`, or NaN outside the function's domain."""
        values = np.full((len(moves), len(self._value)), np.nan)
        for k, point in enumerate(self._x + moves):
            try:  # noqa: SIM105, as `suppress` would slow every call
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
        central = (changes[: len(moves)] - changes[len(moves) :]) / 2
        along_axes, along_mixed = central[:-1], central[-1]

        derivatives = along_axes / steps[:, None]
        allowed = _AGREEMENT * (mixed @ abs(derivatives)) + 2 * self._rounding
        agrees = abs(mixed @ derivatives - along_mixed) <= allowed
        agrees &= derivatives.any(0)  # an output that stands still may be rounded to coarser stairs
        return derivatives if (agrees | ~np.isfinite(self._value)).all() else None

    def _by_ladder(self) -> _Estimate:
        """Steps fall from one deviation. An entry takes the rung that its neighbours bear out."""
        steps, ups, downs = [], [], []
        for rung in range(_MOST_RUNGS):
            step = self._steps(_RUNG_RATIO**-rung)[:, None]
            up = self._changes(self._axes * step)
            down = self._changes(self._axes * -step)
            steps.append(step)
            ups.append(up)
            downs.append(down)
            if len(steps) < _FEWEST_RUNGS:
                continue
            best = _from_ladder(np.array(steps), np.array(ups), np.array(downs), self._rounding)
            is_rounding = np.maximum(abs(up), abs(down)) <= 8 * self._rounding
            least_error = np.maximum(self._rounding / step, _SETTLED * abs(best.derivatives))
            is_settled = best.is_plateau & (best.errors <= least_error)
            if (is_settled | is_rounding | ~np.isfinite(self._value)).all():
                break
        return best


def _from_ladder(steps: Array, ups: Array, downs: Array, rounding: Array) -> _Estimate:
    """From the changes above and below x, with the rungs along the first axis."""
    ups, downs = _unbroken(ups, other=downs), _unbroken(downs, other=ups)
    derivatives = (ups - downs) / (2 * steps)
    bends = abs(ups + downs) / (2 * steps)  # half the gap between the one-sided derivatives

    # A rung's error is its larger gap to a neighbour, so the first and the last have none.
    inner = slice(1, -1)
    gaps = abs(np.diff(derivatives, axis=0))
    errors = np.maximum(gaps[:-1], gaps[1:]) + rounding / steps[inner]
    errors = np.where(np.isnan(errors), np.inf, errors)
    best = _best_rung(derivatives[inner], errors, bends[inner])

    # Stairs have no derivative of use, so their mean rise under the longest step stands for it.
    is_stairs = _looks_like_stairs(ups, downs) & ~best.is_plateau
    return _Estimate(
        derivatives=np.where(is_stairs, derivatives[0], best.derivatives),
        errors=np.where(is_stairs, 0, best.errors),
        is_plateau=best.is_plateau,
    )


def _best_rung(derivatives: Array, errors: Array, bends: Array) -> _Estimate:
    """For each entry, the rung with the least error.

    Steps below a function's resolution all give zero, and agree perfectly. So a plateau comes
    first; without one the derivative is zero, or x is at a kink.
    """
    sizes = abs(derivatives)
    on_plateau = (errors < _PLATEAU * sizes) & (2 * bends < sizes)
    # A function that cancels inside has a false plateau where its parts no longer move. Rounding
    # has made that far less certain than some longer step.
    least_so_far = np.minimum.accumulate(np.where(sizes > 0, errors, np.inf))
    on_plateau &= errors <= _DOUBT * least_so_far
    is_plateau = np.asarray(on_plateau.any(0))
    relative_errors = np.where(on_plateau, errors / sizes, np.inf)
    rung = np.where(is_plateau, relative_errors, errors).argmin(0)

    def chosen(by_rung: Array) -> Array:
        entries: Array = np.take_along_axis(by_rung, rung[None], 0)[0]
        return entries

    error = chosen(errors)
    # At a kink, any derivative between those of the two sides will do.
    error = np.where(is_plateau, error, error + chosen(bends))
    return _Estimate(chosen(derivatives), error, is_plateau)


def _looks_like_stairs(ups: Array, downs: Array) -> Array:
    """Flat under the shortest step, and rising about evenly to both sides under the longest."""
    is_flat: Array = (ups[-1] == 0) & (downs[-1] == 0)
    rises_evenly: Array = 2 * abs(ups[0] + downs[0]) < abs(ups[0] - downs[0])
    return is_flat & rises_evenly


def _unbroken(side: Array, other: Array) -> Array:
    """The changes to one side. Beyond a jump or the edge of the domain, the other side's serve."""
    # A jump is far larger than the change on the other side, and does not shrink with the step.
    is_jump = abs(side) > _JUMP_RATIO * abs(other)
    is_jump[1:] &= abs(side[1:]) > abs(side[:-1]) / 2
    return np.where(is_jump | ~np.isfinite(side), -other, side)
