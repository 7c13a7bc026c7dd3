"""Which of many independent outputs may be collapsed."""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array

_MOST_DOMINANCE = 1e3


def kept_outputs(H: Array, std: Array, is_diffuse: bool) -> Array:
    """Those that stay as they are, for stacks (series, steps, ...).

    Under a diffuse start the collapse drops what is small beside a state's best measurement, as
    rounding. An output far more precise than the rest would take their share with it.
    """
    is_kept = ~std.all((0, 1))
    if is_diffuse and H.size and std.size:
        least = np.where(is_kept, np.inf, std.min((0, 1)))
        shown = abs(H).max((0, 1)) / least[:, None]
        # No more outputs than there are states can each be far ahead of all the others.
        rest = np.sort(shown, 0)[-H.shape[-1] - 1]
        is_kept |= ((rest > 0) & (shown / _MOST_DOMINANCE > rest)).any(1)
    return np.flatnonzero(is_kept)
