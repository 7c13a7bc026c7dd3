"""Estimates of H x + d, from estimates of x."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.memory import INDEX_FIRST, require_memory
from .._base.numbers import Array
from .._estimates.factored import FactoredCovariance, with_weights_folded_in
from .._estimates.gaussian import Gaussian, covariance_of, estimate, labels_of
from .._model.covariances import side_by_side
from .._model.flat import seen_by
from .._model.model import parts_of
from .._run.runner import Runner


class Unrounded(NamedTuple):
    """The mean and the factor of an extended run's estimate, as `DoubleDouble`."""

    mean: Any
    root: Any


def with_result_axes(runner: Runner, stack: Array) -> Array:
    """A (series, steps, ...) stack, which loses its first axis unless the run is a batch."""
    return stack if runner.plan.batched else stack[0]


def outputs_of(
    runner: Runner,
    states: Gaussian,
    names: Any,
    with_noise: bool,
    unrounded: Unrounded | None = None,
) -> Gaussian:
    """H x + d, or H x + d + v. The mean is NaN where H or d is.

    H can cancel most digits of the states, so extended runs give them `unrounded` too.
    """
    H = with_result_axes(runner, runner.system.inputs["H"])
    d = with_result_axes(runner, runner.system.inputs["d"])
    x = states.mean if unrounded is None else unrounded.mean
    mean = rounded((H @ x[..., None])[..., 0] + d)
    for gaps in parts_of(runner.model).undefined_outputs.values():
        mean = np.where(with_result_axes(runner, gaps), np.nan, mean)
    covariance = partial(_covariance, runner, states, unrounded, with_noise, mean.nbytes)
    return estimate(mean, covariance, labels_of(states), names)


def _covariance(
    runner: Runner, states: Gaussian, unrounded: Unrounded | None, with_noise: bool, mean_bytes: int
) -> FactoredCovariance:
    """H P H' has the factor H Ph, and H P H' + R has [H Ph, Rh]."""
    p = runner.model.p
    H = with_result_axes(runner, runner.system.inputs["H"])
    Ph, weights, flat = covariance_of(states).with_dense_root()
    noise_std = runner.system.output_std  # of many independent noises, whose Rh is not written out
    writes_Rh = with_noise and noise_std is None
    width = Ph.shape[-1] + p if writes_Rh else Ph.shape[-1]
    require_memory(2 * mean_bytes * width, "the outputs' factors", INDEX_FIRST)

    root = rounded(H @ (Ph if unrounded is None else unrounded.root))
    root = with_weights_folded_in(root, weights)
    if writes_Rh:
        Rh = with_result_axes(runner, runner.system.inputs["R"])[..., :p, :p]
        root = side_by_side(root, Rh)
    if flat is not None:
        flat = seen_by(H, flat)
    if with_noise and noise_std is not None:
        return _with_common_lead(root, flat, with_result_axes(runner, noise_std))
    return _with_common_lead(root, flat, noise_std=None)


def _with_common_lead(
    root: Array, flat: Array | None, noise_std: Array | None
) -> FactoredCovariance:
    """The covariance of these parts, whose leading axes are broadcast against one another."""
    lead = root.shape[:-2]
    if flat is not None:
        lead = np.broadcast_shapes(lead, flat.shape[:-2])
    if noise_std is not None:
        lead = np.broadcast_shapes(lead, noise_std.shape[:-1])
    return FactoredCovariance(
        root=np.broadcast_to(root, lead + root.shape[-2:]),
        flat=None if flat is None else np.broadcast_to(flat, lead + flat.shape[-2:]),
        noise_std=None
        if noise_std is None
        else np.broadcast_to(noise_std, lead + noise_std.shape[-1:]),
    )
