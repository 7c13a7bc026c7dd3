"""Entries such as sin π, which stand for zero but would let y determine a diffuse state."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.errors import AccuracyWarning, warn
from .._base.numbers import Array
from .units import passed_on

_LEVELS = {False: (2.0**-52, 1e5), True: (2.0**-23, 64.0)}
"""ε, and the multiple of it that a long product or a large angle can leave, by precision."""
_MOST_OF_PAIR = 1e-6
"""A larger entry of F is a real link, whose mirror image alone is rounding."""


def without_faint_entries(stacks: dict[str, Array], diffuse: Array, single: bool | None) -> Array:
    """F with zeros for the faint half of a rotation. What else is faint, and matters, is named."""
    (eps, most), F = _LEVELS[bool(single)], stacks["F"]
    level, H_sizes = most * eps, _largest(stacks["H"])
    if not any(np.count_nonzero((a < level) & (a > 0)) for a in (abs(F), H_sizes)):
        return F
    F = np.where(_is_faint_pair(abs(F), 16 * eps), 0, F)
    F_sizes = _largest(F)

    def is_tiny(sizes: Array) -> Array:
        # Only beside an entry of about 1 is a tiny one more likely rounding than a choice of units.
        has_partner = ((sizes > 0.1) & (sizes < 10)).any(1, keepdims=True)
        return np.asarray(has_partner & (sizes > eps / 64) & (sizes < level))

    # It is a choice of units too where its state has the noise to match.
    process, sensor = _noises(stacks, F_sizes)
    in_H = is_tiny(H_sizes) & _adds_no_noise(H_sizes, process, sensor, level)
    in_F = is_tiny(F_sizes) & _adds_no_noise(F_sizes, process, process, level) & (process.T > 0)
    in_F |= _is_faint_pair(F_sizes, level)
    drives, measures = F_sizes > 0, H_sizes > 0
    hidden = _seen(drives, measures) & ~_seen(drives & ~in_F, measures & ~in_H) & diffuse
    if hidden.any():
        warn(
            f"diffuse state {hidden.argmax()} reaches y only through entries of F or H that are at "
            "rounding level, as sin(π) is; if they stand for zero, make them zero",
            AccuracyWarning,
        )
    return F


def _largest(stack: Array) -> Array:
    """Each entry's size, over all series and steps."""
    return np.asarray(abs(rounded(stack)).max((0, 1), initial=0.0))


def _is_faint_pair(sizes: Array, level: float) -> Array:
    """Units move an entry of F and its mirror image in opposite ways, so their product decides."""
    mutual = np.sqrt(sizes) * np.sqrt(sizes.swapaxes(-1, -2))
    diagonal = sizes.diagonal(0, -1, -2)
    beside = np.minimum(diagonal[..., None], diagonal[..., None, :])
    is_small = np.maximum(sizes, sizes.swapaxes(-1, -2)) <= max(_MOST_OF_PAIR, level) * beside
    return np.asarray(is_small & (mutual > 0) & (mutual <= level * beside))


def _noises(stacks: dict[str, Array], F_sizes: Array) -> tuple[Array, Array]:
    """Columns with a rough deviation for each state, and for each sensor."""
    process = _largest(stacks["Q"]).sum(1, keepdims=True)
    if "G" in stacks:
        process = _largest(stacks["G"]) @ process
    sensor = _largest(stacks["R"] if "R" in stacks else stacks["std"][..., None])
    return passed_on(process, F_sizes), sensor.sum(1, keepdims=True)


def _adds_no_noise(sizes: Array, process: Array, own: Array, level: float) -> Array:
    """Whether an entry's share is below this `level` of all the noise in its row."""
    shares = sizes * process.T
    return np.asarray(shares <= level * (shares.sum(1, keepdims=True) + own))


def _seen(drives: Array, measures: Array) -> Array:
    seen = measures.any(0)
    while (more := drives[seen].any(0) & ~seen).any():
        seen = seen | more
    return np.asarray(seen)
