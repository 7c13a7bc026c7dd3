"""The models that `AutoARIMA` has tried. A result keeps them as an array, with a row for each."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

from .._base.errors import optional_module
from .._base.numbers import Array

LEAST_ROOT = 1.01
"""A model with a root nearer to the unit circle forecasts badly, and is rejected."""


class Verdict(IntEnum):
    """Their numbers are in stored results."""

    VALID = 0
    TOO_FEW_VALUES = 1
    NO_FIT = 2
    NEAR_UNIT_ROOT = 3


_WORDS = ("", "too few values", "no fit", f"a root below {LEAST_ROOT}")


def candidates_frame(rows: Array) -> Any:
    """Each row has p, d, q, P, D, Q, the period, the constant, a `Verdict`, loglik and the AICc."""
    whole = rows[:, :-2].astype(int).tolist()
    table = optional_module("pandas").DataFrame(
        {
            "order": [tuple(row[:3]) for row in whole],
            "seasonal_order": [tuple(row[3:7]) for row in whole],
            "constant": [bool(row[7]) for row in whole],
            "loglik": rows[:, -2],
            "aicc": rows[:, -1],
            "rejected": [_WORDS[row[8]] for row in whole],
        }
    )
    return table.sort_values("aicc", kind="stable", ignore_index=True)
