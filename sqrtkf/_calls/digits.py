"""The digits that estimates share with those of a more precise run."""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array
from .._estimates.gaussian import Gaussian

_ROUNDING_OF_EXTENDED = 1e-26


def digits_against(
    pairs: list[tuple[Gaussian, Gaussian]], predicted: Gaussian, has_exact_outputs: bool
) -> float:
    """Each pair is an estimate and its reference. `predicted` is the reference's too."""
    widest = _largest(np.nan_to_num(predicted.std, posinf=0))
    if has_exact_outputs and any(_loses_a_variance(*pair, widest) for pair in pairs):
        return 0.0
    worst = max(
        _worst_error(own, true, _yardsticks(own, true, widest, has_exact_outputs))
        for own, true in pairs
    )
    return float(-np.log10(np.clip(worst, np.finfo(pairs[0][0].mean.dtype).eps, 1)) + 0.0)


def _largest(values: Array) -> Array:
    """For each state, over all steps."""
    return np.asarray(abs(values).max(-2, keepdims=True, initial=0.0))


def _both_find(own: Array, true: Array) -> Array:
    """Whether a size is real. Residue is far larger in one run than in the other, or zero."""
    return (own < 2 * true) & (true < 2 * own)


def _is_residue(own: Array, true: Array, widest: Array) -> Array:
    return (true <= _ROUNDING_OF_EXTENDED * widest) & ~_both_find(own, true)


def _loses_a_variance(own: Gaussian, true: Gaussian, widest: Array) -> bool:
    """Beside exact outputs, both runs may take a real one far below the prior's for residue."""
    is_slight = (true.std <= _ROUNDING_OF_EXTENDED * widest) & _both_find(own.std, true.std)
    return bool((np.logical_or.accumulate(is_slight, -2) & (own.std == 0)).any())


def _yardsticks(own: Gaussian, true: Gaussian, widest: Array, has_exact_outputs: bool) -> Array:
    """The deviations. A state that is known exactly has none, and takes its widest.

    That may be the prior's, and vague, so it counts for no more than the state's largest mean.
    """
    is_known = _is_residue(own.std, true.std, widest) if has_exact_outputs else true.std == 0
    size = _largest(true.mean)
    is_zero = _is_residue(_largest(own.mean), size, widest) if has_exact_outputs else size == 0
    return np.where(is_known, np.where(is_zero, widest, np.minimum(widest, size)), true.std)


def _worst_error(own: Gaussian, true: Gaussian, std: Array) -> float:
    # The more precise run can end a diffuse start sooner. That counts only if the other never does.
    disagrees = (np.isinf(own.std) != np.isinf(true.std)).any(-1, keepdims=True)
    if disagrees[..., -1:, :].any():
        return 1.0
    std = np.where(disagrees, np.inf, std)
    with np.errstate(all="ignore"):  # 0 / 0 and ∞ / ∞ are no errors
        of_means = abs(own.mean - true.mean) / (abs(true.mean) + std)
        of_covs = abs(own.cov - true.cov) / std[..., None] / std[..., None, :]
    return max(float(np.fmax.reduce(errors, None, initial=0.0)) for errors in (of_means, of_covs))
