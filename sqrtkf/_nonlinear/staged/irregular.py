"""A direction that is special to no function, for checks in kernels and in Python alike."""

from __future__ import annotations

import math
from typing import Any

_GOLDEN = (math.sqrt(5) - 1) / 2
"""The fractional parts of its multiples keep further apart than any other number's."""


def irregular(k: Any) -> Any:
    """Weights between 1 and 2 for the states k, in no simple ratio to one another.

    k is a staged number or an array.
    """
    multiple = (k + 1.0) * _GOLDEN
    whole_part = multiple.floor() if hasattr(multiple, "floor") else multiple // 1
    return multiple - whole_part + 1.0
