"""Entries such as sin π, which stand for zero but would let y determine a diffuse state."""

from __future__ import annotations

import numpy as np

from .._base.errors import AccuracyWarning, warn
from .._base.numbers import Array

_LEVELS = {False: (2.0**-52, 1e5), True: (2.0**-23, 64.0)}
"""ε, and the multiple of it that a long product or a large angle can leave, by precision."""


def without_faint_entries(F: Array, H: Array, diffuse: Array, single: bool | None) -> Array:
    """F with zeros for the faint half of a rotation. What else is faint, and matters, is named."""
    eps, most = _LEVELS[bool(single)]
    F_sizes, H_sizes = abs(F), abs(H).max((0, 1))
    if not any(np.count_nonzero((a < most * eps) & (a > 0)) for a in (F_sizes, H_sizes)):
        return F
    diagonal = F_sizes.diagonal(0, -1, -2)
    level = 16 * eps * np.minimum(diagonal[..., None], diagonal[..., None, :])
    is_faint = (F_sizes <= level) & (F_sizes > 0)
    F = np.where(is_faint & is_faint.swapaxes(-1, -2), 0, F)
    F_sizes = abs(F).max((0, 1))

    def sure(sizes: Array) -> Array:
        # Only beside an entry of about 1 is a tiny one more likely rounding than a choice of units.
        has_partner = ((sizes > 0.1) & (sizes < 10)).any(1, keepdims=True)
        return (sizes > 0) & ~(has_partner & (sizes > eps / 64) & (sizes < most * eps))

    hidden = _seen(F_sizes > 0, H_sizes > 0) & ~_seen(sure(F_sizes), sure(H_sizes)) & diffuse
    if hidden.any():
        warn(
            f"diffuse state {hidden.argmax()} reaches y only through entries of F or H that are at "
            "rounding level, as sin(π) is; if they stand for zero, make them zero",
            AccuracyWarning,
        )
    return F


def _seen(drives: Array, measures: Array) -> Array:
    seen = measures.any(0)
    while (more := drives[seen].any(0) & ~seen).any():
        seen = seen | more
    return np.asarray(seen)
