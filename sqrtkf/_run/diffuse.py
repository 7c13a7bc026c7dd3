"""The diffuse start, as Python sees it: its part of the state, and when it ends.

The kernels carry the unknown δ of a flat prior in an augmented state, and collapse that into an
ordinary one once the data determines δ well. See `_loop/diffuse`.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.errors import AccuracyWarning, place, warn
from .._base.lazy import lazy
from .._base.numbers import Array
from .._loop.diffuse.layout import Header, record_length
from .._loop.variant import Role
from .plan import Plan
from .segment import Arrays, Segment

DIFFUSE_STATE = ("flat", "unfolded")
"""The arrays that a state has only under a diffuse start."""
NEVER = -1
"""As the step of a collapse."""

_LEAST_SHARE = 1e-3
"""A regressor below this share of its largest size has yet to grow."""
_IS_DIFFUSE = int(Header.IS_DIFFUSE)
_DOUBTFUL_COLLAPSES = int(Header.DOUBTFUL_COLLAPSES)


def augmentation(directions: Array, count: int, dtype: np.dtype) -> dict[str, Array]:
    """The `DIFFUSE_STATE` of `count` series, whose prior is flat in these directions."""
    n, d = directions.shape[-2:]
    flat = _blank_flat(n, d, dtype).repeat(count, 0)
    flat[:, :, :n] = directions
    if len(directions) > 1:  # some series may have fewer directions
        flat *= directions.any(-2, keepdims=True)
    return {"flat": flat, "unfolded": np.zeros((count, 1, record_length(n, d)), dtype)}


@lru_cache(16)
def _blank_flat(n: int, d: int, dtype: np.dtype) -> Array:
    """Each column has a direction, then its coordinates in δ, then a power of two taken out."""
    return np.eye(n + d + 1, d, -n, dtype)[None, None]


def unseen_basis(flat: Any) -> Any:
    """From a state's "flat": in the coordinates of δ, the directions that no data has seen."""
    d = flat.shape[-1]
    return flat[..., -1 - d : -1, :]


def is_diffuse(state: Arrays, members: Array | int) -> Any:
    """After a step: for each member, whether some direction is still flat or not yet collapsed."""
    return state["unfolded"][members, 0, _IS_DIFFUSE] != 0


def warn_of_doubts(state: Arrays, batched: bool) -> None:
    doubts = state["unfolded"][:, 0, _DOUBTFUL_COLLAPSES]
    if np.count_nonzero(doubts):
        where = place(None, int(np.flatnonzero(doubts)[0]) if batched else None)
        warn(
            f"y sees some combination of the diffuse states little above rounding level{where}, "
            "so its estimate and the likelihood may have few correct digits; use more data, "
            "fewer collinear states, or a P0 for them",
            AccuracyWarning,
        )


class DiffuseSchedule:
    """For a run with d diffuse directions: when to look for the phase's end, and to collapse."""

    def __init__(self, plan: Plan, H: Array, d: int) -> None:
        self._plan, self._H = plan, H
        self._fewest_steps = math.ceil(d / plan.form.p)

    @lazy
    def _earliest(self) -> Array | int:
        return _earliest_collapses(self._H)

    def stop_after(self, start: int) -> int:
        """The looks grow sparser, so that a phase that never ends costs few calls."""
        return min(max(2 * start, self._fewest_steps), self._plan.steps)

    def collapse_steps(self, segment: Segment, role: Role) -> Array:
        """The kernel's argument for this segment."""
        earliest = self._earliest
        if role is Role.SMOOTH and self._plan.form.is_least_squares:
            # Smoothed from the augmented state, a regression keeps the digits of a QR factor.
            earliest = self._plan.steps
        forced = segment.steps - 1 if segment.is_last else NEVER
        return collapse_steps(earliest - segment.start, forced)


def collapse_steps(earliest: Array | int, forced: int) -> Array:
    """The kernel's argument: the first of its steps that may collapse, and one that must."""
    if isinstance(earliest, int):
        return _same_for_all(earliest, forced)
    return np.stack([earliest, np.full_like(earliest, forced)], -1)[:, None].astype(np.int64)


@lru_cache(64)
def _same_for_all(earliest: int, forced: int) -> Array:
    return np.array([[[earliest, forced]]], np.int64)


def _earliest_collapses(H: Array) -> Array | int:
    """For each series, the step from which no regressor will grow by a large factor any more.

    A collapse before that would leave a variance that is vast in the units of the later data.
    """
    steps = H.shape[1]
    if steps <= 1:
        return 0
    largest_yet = np.maximum.accumulate(abs(H).max(2), 1)
    will_grow = (largest_yet > 0) & (largest_yet < _LEAST_SHARE * largest_yet[:, -1:])
    is_early: Any = will_grow.any(-1)
    return np.where(is_early.any(1), steps - is_early[:, ::-1].argmax(1), 0)
