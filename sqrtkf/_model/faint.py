"""Faint entries of F and H: those at rounding level, such as sin π, which stand for zero.

However small it is, such an entry would let y determine a diffuse state. But an entry may also be
small for the units of its states, so only what is faint in any units is removed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.errors import AccuracyWarning, warn
from .._base.numbers import Array
from .units import passed_on


class _Precision(NamedTuple):
    eps: float
    worst_rounding: float
    """What a long product or a large angle can leave in the place of zero."""


_DOUBLE = _Precision(eps=2.0**-52, worst_rounding=1e5 * 2.0**-52)
_SINGLE = _Precision(eps=2.0**-23, worst_rounding=64 * 2.0**-23)

_SURE_ROUNDING_IN_EPS = 16
"""A pair of entries below this is removed. One up to the worst rounding is only warned of."""
_LEAST_ROUNDING_IN_EPS = 1 / 64
"""Rounding beside 1 seldom leaves less, so a smaller entry is taken to be meant."""
_MOST_OF_PAIR = 1e-6
"""A larger entry of F is a real link, whose mirror image alone is rounding."""


def without_faint_entries(stacks: dict[str, Array], diffuse: Array, single: bool | None) -> Array:
    """F with zeros for the faint sines of a rotation. Other faint entries that matter warn."""
    precision = _SINGLE if single else _DOUBLE
    level = precision.worst_rounding
    F = stacks["F"]
    H_sizes = _largest(stacks["H"])
    if not (_has_entry_below(abs(F), level) or _has_entry_below(H_sizes, level)):
        return F
    F = np.where(_is_faint_pair(abs(F), _SURE_ROUNDING_IN_EPS * precision.eps), 0, F)

    is_at_risk = _is_seen_only_faintly(stacks, _largest(F), H_sizes, precision) & diffuse
    if is_at_risk.any():
        warn(
            f"diffuse state {is_at_risk.argmax()} reaches y only through entries of F or H that "
            "are at rounding level, as sin(π) is; if they stand for zero, make them zero",
            AccuracyWarning,
        )
    return F


def _largest(stack: Array) -> Array:
    """Each entry's size, over all series and steps."""
    return np.asarray(abs(rounded(stack)).max((0, 1), initial=0.0))


def _has_entry_below(sizes: Array, level: float) -> bool:
    return bool(np.count_nonzero((sizes < level) & (sizes > 0)))


def _is_faint_pair(sizes: Array, level: float) -> Array:
    """Where F[i, j] and F[j, i] are both faint beside F[i, i] and F[j, j].

    Units move an entry and its mirror image in opposite ways, so their geometric mean decides.
    """
    mirrored = sizes.swapaxes(-1, -2)
    geometric_mean = np.sqrt(sizes) * np.sqrt(mirrored)
    diagonal = sizes.diagonal(0, -1, -2)
    lesser_diagonal = np.minimum(diagonal[..., None], diagonal[..., None, :])
    are_both_small = np.maximum(sizes, mirrored) <= max(_MOST_OF_PAIR, level) * lesser_diagonal
    is_faint = (geometric_mean > 0) & (geometric_mean <= level * lesser_diagonal)
    return np.asarray(are_both_small & is_faint)


def _is_seen_only_faintly(
    stacks: dict[str, Array], F_sizes: Array, H_sizes: Array, precision: _Precision
) -> Array:
    """A mask of the states that reach y, but would not without the faint entries."""
    level = precision.worst_rounding
    state_noise = _state_noise(stacks, F_sizes)
    output_noise = _output_noise(stacks)

    # A tiny entry is a choice of units, and not faint, where its state has the noise to match.
    is_faint_in_H = _looks_like_rounding(H_sizes, precision)
    is_faint_in_H &= _adds_no_noise(H_sizes, state_noise, own_noise=output_noise, level=level)
    is_faint_in_F = _looks_like_rounding(F_sizes, precision)
    is_faint_in_F &= _adds_no_noise(F_sizes, state_noise, own_noise=state_noise, level=level)
    is_faint_in_F &= state_noise.T > 0  # a state without noise says nothing of its units
    is_faint_in_F |= _is_faint_pair(F_sizes, level)

    drives = F_sizes > 0
    measures = H_sizes > 0
    is_seen_clearly = _reaches_y(drives & ~is_faint_in_F, measures & ~is_faint_in_H)
    return _reaches_y(drives, measures) & ~is_seen_clearly


def _state_noise(stacks: dict[str, Array], F_sizes: Array) -> Array:
    """A column with a rough deviation for each state."""
    direct = _largest(stacks["Q"]).sum(1, keepdims=True)
    if "G" in stacks:
        direct = _largest(stacks["G"]) @ direct
    return passed_on(direct, F_sizes)


def _output_noise(stacks: dict[str, Array]) -> Array:
    """A column with a rough deviation for the noise of each output."""
    factor = stacks["R"] if "R" in stacks else stacks["std"][..., None]
    return _largest(factor).sum(1, keepdims=True)


def _looks_like_rounding(sizes: Array, precision: _Precision) -> Array:
    """Only beside an entry of about 1 is a tiny one more likely rounding than a choice of units."""
    row_has_one = ((sizes > 0.1) & (sizes < 10)).any(1, keepdims=True)
    is_tiny = (sizes > _LEAST_ROUNDING_IN_EPS * precision.eps) & (sizes < precision.worst_rounding)
    return np.asarray(row_has_one & is_tiny)


def _adds_no_noise(sizes: Array, state_noise: Array, own_noise: Array, level: float) -> Array:
    """Whether the noise that an entry passes on is below this `level` of all that in its row."""
    shares = sizes * state_noise.T
    return np.asarray(shares <= level * (shares.sum(1, keepdims=True) + own_noise))


def _reaches_y(drives: Array, measures: Array) -> Array:
    """A mask of the states that are measured or drive one that is, by the patterns of F and H."""
    reaches = measures.any(0)
    while True:
        new = drives[reaches].any(0) & ~reaches
        if not new.any():
            return np.asarray(reaches)
        reaches = reaches | new
