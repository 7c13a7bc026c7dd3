"""The distribution of x[0]: known, diffuse, stationary, or taken from an estimate."""

from __future__ import annotations

from functools import lru_cache, singledispatch
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import in_precision_of

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, identity
from .covariances import lower_factors
from .shapes import Extent
from .stationary import stationary_factor, stationary_mean


class Directions(NamedTuple):
    """Stands for `diffuse` where the flat directions (..., n, d) need not be states."""

    columns: Array


@singledispatch
def prior_arguments(prior: Any) -> tuple[Any, Any, Any]:
    """x0, P0 and diffuse for an estimate. `Gaussian` registers itself here."""
    raise ModelError(f"prior must be a sqrtkf.Gaussian; got {type(prior).__name__}")


def diffuse_mask(diffuse: Any, n: int) -> Array:
    """A read-only mask of the states that have infinite variance in some series."""
    if diffuse is None or type(diffuse) is bool:
        return _uniform_mask(bool(diffuse), n)
    if isinstance(diffuse, Directions):
        by_series = diffuse.columns.reshape(-1, *diffuse.columns.shape[-2:])
        diffuse = by_series.any((0, 2))
    mask = np.array(diffuse)
    if mask.dtype != bool or mask.shape not in ((), (n,)):
        raise ModelError(
            f"diffuse must be True, False or a boolean mask of shape ({n},); "
            f"got {mask.dtype} of shape {mask.shape}"
        )
    mask = np.full(n, mask)
    mask.setflags(write=False)
    return mask


@lru_cache(64)
def _uniform_mask(value: bool, n: int) -> Array:
    return np.broadcast_to(np.full(n, value), n)  # a read-only view


def flat_stack(diffuse: Any, mask: Array, extent: Extent) -> Array:
    """The directions of infinite variance, as the columns of a stack (series, 1, n, d)."""
    if not isinstance(diffuse, Directions):
        return identity(len(mask)).compress(mask, -1)[None, None]
    stack = diffuse.columns.reshape(-1, 1, *diffuse.columns.shape[-2:])
    if len(stack) > 1:
        if not extent.series:
            raise ModelError("the prior has flat directions for each series; replace diffuse too")
        extent.batch_size(len(stack), "the prior")  # raises if the numbers of series differ
    return stack


def factor_known_states(
    stacks: dict[str, Array],
    P0: Numbers | None,
    *,
    is_factor: bool,
    diffuse: Array,
    stationary: bool,
    extent: Extent,
) -> None:
    """Set P0 to a factor that is zero for the diffuse states."""
    n = len(diffuse)
    if np.count_nonzero(diffuse) == n:
        stacks["P0"] = np.zeros((1, 1, n, n))
        return
    known = (~diffuse).nonzero()[0]
    if P0 is not None:
        rows = stacks["P0"][..., known, :]
        block = rows if is_factor else rows[..., known]
        root, _ = lower_factors("P0", block, is_factor, P0.single)
    elif stationary:
        root = _start_stationary(stacks, known, diffuse, extent)
    else:
        raise ModelError('P0 is required unless every state is diffuse; it may be "stationary"')
    if len(known) == n:
        stacks["P0"] = root
        return
    stacks["P0"] = in_precision_of(root, np.zeros((len(root), 1, n, n), root.dtype))
    stacks["P0"][..., known[:, None], known] = root


def _start_stationary(
    stacks: dict[str, Array], known: Array, diffuse: Array, extent: Extent
) -> Array:
    """The long-run factor of the states that are not diffuse. This sets their mean too."""
    if not extent.steps.keys().isdisjoint(("F", "G", "Q", "c")):
        raise ModelError('P0="stationary" needs F, G, Q and c to be the same in every step')
    F = stacks["F"]
    noise = stacks["G"] @ stacks["Q"] if "G" in stacks else stacks["Q"]
    if len(known) < len(diffuse):
        if F[..., known, :][..., diffuse].any():
            raise ModelError(
                'P0="stationary" needs an F in which no diffuse state drives the others'
            )
        F = F[..., known[:, None], known]
        noise = noise[..., known, :]
    root = stationary_factor(F, noise)
    if "c" in stacks and "x0" not in stacks:
        mean = stationary_mean(in_precision_of(root, F), stacks["c"][..., known])
        stacks["x0"] = in_precision_of(mean, np.zeros((len(mean), 1, len(diffuse)), mean.dtype))
        stacks["x0"][..., known] = mean
    return root
