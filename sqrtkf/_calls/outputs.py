"""Estimates of H x + d, from estimates of x."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.memory import INDEX_FIRST, require_memory
from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance
from .._estimates.gaussian import Gaussian, covariance_of, estimate, labels_of
from .._model.covariances import side_by_side
from .._model.flat import seen_by
from .._model.model import parts_of
from .._run.runner import Runner


def input_of(runner: Runner, name: str) -> Array:
    """One of the model's packed stacks, with the leading axes of a result."""
    return runner.system.inputs[name][slice(None) if runner.plan.batched else 0]


def outputs_of(
    runner: Runner, states: Gaussian, names: Any, with_noise: bool, unrounded: Any = None
) -> Gaussian:
    """H x + d, or H x + d + v. The mean is NaN where H or d is.

    H can cancel most digits of the states, so extended runs give the `unrounded` mean and factor.
    """
    p, H = runner.model.p, input_of(runner, "H")
    x = unrounded[0] if unrounded else states.mean
    mean = rounded((H @ x[..., None])[..., 0] + input_of(runner, "d"))
    for unknown in parts_of(runner.model).unknown.values():
        mean = np.where(unknown if runner.plan.batched else unknown[0], np.nan, mean)

    def spread() -> FactoredCovariance:
        root: Any
        (root, weights, flat), loose = covariance_of(states).whole(), None
        std = runner.system.output_std
        width = root.shape[-1] + p * (with_noise and std is None)
        require_memory(2 * mean.nbytes * width, "the outputs' factors", INDEX_FIRST)
        root = rounded(H @ (unrounded[1] if unrounded else root))
        root = root if weights is None else root * np.sqrt(weights)[..., None, :]
        if with_noise and std is not None:
            loose = std[slice(None) if runner.plan.batched else 0][..., None]
        elif with_noise:
            root = side_by_side(root, input_of(runner, "R")[..., :p, :p])
        flat = None if flat is None else seen_by(H, flat)
        lead = np.broadcast_shapes(*(a.shape[:-2] for a in (root, flat, loose) if a is not None))
        root, flat, loose = (
            a if a is None else np.broadcast_to(a, lead + a.shape[-2:]) for a in (root, flat, loose)
        )
        return FactoredCovariance(root, None, flat, None if loose is None else loose[..., 0])

    return estimate(mean, spread, labels_of(states), names)
