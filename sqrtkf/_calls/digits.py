"""The digits that estimates share with those of a more precise run."""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array
from .._estimates.gaussian import Gaussian

_ROUNDING_OF_EXTENDED = 1e-26


def digits_against(pairs: list[tuple[Gaussian, Gaussian]], predicted: Gaussian) -> float:
    """Each pair is an estimate and its reference. `predicted` is the reference's too."""
    widest = np.nan_to_num(predicted.std, posinf=0).max(-2, keepdims=True, initial=0.0)
    worst = max(_worst_error(own, true, widest) for own, true in pairs)
    return float(-np.log10(np.clip(worst, np.finfo(pairs[0][0].mean.dtype).eps, 1)) + 0.0)


def _worst_error(own: Gaussian, true: Gaussian, widest: Array) -> float:
    # The more precise run can end a diffuse start sooner. That counts only if the other never does.
    disagrees = (np.isinf(own.std) != np.isinf(true.std)).any(-1, keepdims=True)
    if disagrees[..., -1:, :].any():
        return 1.0
    # A state that is known exactly has no deviation to be measured in, so it takes its widest.
    std = np.where(true.std > _ROUNDING_OF_EXTENDED * widest, true.std, widest)
    std = np.where(disagrees, np.inf, std)
    with np.errstate(all="ignore"):  # 0 / 0 and ∞ / ∞ are no errors
        of_means = abs(own.mean - true.mean) / (abs(true.mean) + std)
        of_covs = abs(own.cov - true.cov) / std[..., None] / std[..., None, :]
    return max(float(np.fmax.reduce(errors, None, initial=0.0)) for errors in (of_means, of_covs))
