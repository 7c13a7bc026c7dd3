"""The digits that estimates share with those of a more precise run."""

from __future__ import annotations

import numpy as np

from .._base.numbers import Array
from .._estimates.gaussian import Gaussian

_ROUNDING_OF_EXTENDED = 1e-26
"""A size below this share of a state's widest deviation may be the reference's rounding error."""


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
    eps = np.finfo(pairs[0][0].mean.dtype).eps
    return float(-np.log10(np.clip(worst, eps, 1)) + 0.0)  # adding zero turns -0.0 into 0.0


def _largest(values: Array) -> Array:
    """For each state, over all steps."""
    return np.asarray(abs(values).max(-2, keepdims=True, initial=0.0))


def _both_find(own: Array, true: Array) -> Array:
    """Whether the runs agree on a size within a factor of 2, as they do not on rounding errors."""
    return (own < 2 * true) & (true < 2 * own)


def _is_residue(own: Array, true: Array, widest: Array) -> Array:
    """Whether a size is only what rounding leaves of a zero."""
    return (true <= _ROUNDING_OF_EXTENDED * widest) & ~_both_find(own, true)


def _loses_a_variance(own: Gaussian, true: Gaussian, widest: Array) -> bool:
    """Whether a tiny variance that both runs found is zero in a later step.

    Beside exact outputs, both may mistake it for a rounding error, and so agree on a wrong zero.
    """
    is_slight = (true.std <= _ROUNDING_OF_EXTENDED * widest) & _both_find(own.std, true.std)
    was_slight = np.logical_or.accumulate(is_slight, axis=-2)
    return bool((was_slight & (own.std == 0)).any())


def _yardsticks(own: Gaussian, true: Gaussian, widest: Array, has_exact_outputs: bool) -> Array:
    """The unit of each state's errors, which is its deviation.

    A state that is known exactly has none, and takes its widest in any step. That may be the
    prior's, and vague, so it counts for no more than the state's largest mean.
    """
    size = _largest(true.mean)
    if has_exact_outputs:
        is_known = _is_residue(own.std, true.std, widest)
        is_zero = _is_residue(_largest(own.mean), size, widest)
    else:
        is_known = true.std == 0
        is_zero = size == 0
    stand_in = np.where(is_zero, widest, np.minimum(widest, size))
    return np.where(is_known, stand_in, true.std)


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
