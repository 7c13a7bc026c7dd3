"""The forgetting factor λ, as it is given."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Numbers, read_finite


def read_forgetting(given: Any) -> Numbers | None:
    """One number, or one for each series. None stands for a plain 1, which forgets nothing."""
    values = read_finite("forgetting", given).values
    if values.ndim > 1:
        raise ModelError(
            f"forgetting must be a number, or one for each series; got shape {values.shape}"
        )
    if values.dtype.kind == "c" or not np.all((values > 0) & (values <= 1)):
        got = np.array2string(values, threshold=8)
        raise ModelError(f"forgetting must be above 0 and at most 1; got {got}")
    if values.ndim == 0 and values == 1:
        return None
    return Numbers(values, single=None)  # it has no say in the precision
