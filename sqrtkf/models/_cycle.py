"""A cycle whose period is to be found."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array
from ._part import Part, fraction, free_variance, matrix, variance


class Cycle(Part):
    """A damped rotation with noise. Its period is 2π / frequency."""

    states = ("cycle", "cycle*")
    is_diffuse = False

    @property
    def parameters(self) -> list[str]:
        return ["sigma2.cycle", "frequency.cycle", "damping.cycle"]

    def blocks(self, params: Array) -> dict[str, Array]:
        c, s = (params[..., 2] * turn(params[..., 1]) for turn in (np.cos, np.sin))
        Q = params[..., :1].repeat(2, -1)
        return {"F": matrix([[c, s], [-s, c]]), "G": np.eye(2), "H": np.eye(1, 2)[None], "Q": Q}

    def constrained(self, free: Array, scale: Array) -> Array:
        return np.concatenate(
            [variance(free[..., :1], scale), fraction(free[..., 1:]) * [np.pi, 1]], -1
        )

    def starts(self, y: Array, scale: Array) -> list[Any]:
        """The strongest frequency of the changes in y, and a few of the slow ones."""
        changes = np.diff(y[..., 0])
        changes = np.nan_to_num(changes - np.nanmean(changes, 1, keepdims=True))
        peak = abs(np.fft.rfft(changes, 4 * y.shape[1])).argmax(1) / (2 * y.shape[1])
        shares = np.broadcast_arrays(peak.clip(0.02, 0.98), 0.05, 0.12, 0.3)
        return [
            np.stack(np.broadcast_arrays(free_variance(0.4), np.arctanh(2 * share - 1), 1.2), -1)
            for share in shares
        ]
