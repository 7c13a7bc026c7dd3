"""A model's numbers, packed as the kernels read them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, split_low_parts

from .._base.numbers import Array, converted
from .._base.triangularize import lower_factor
from .._loop.arguments import INPUTS
from .._model.covariances import is_regular, side_by_side
from .._model.parts import Parts, with_dense_noise
from .._model.prior import prior_arguments
from .._model.shapes import TRANSITION, padded

_PACKED = {*INPUTS, "x0", "P0", "flat", "forgetting"}


class Prior(NamedTuple):
    """Arrays of shape (B or 1, 1, ...). `flat` has a column for each diffuse direction."""

    mean: Array
    root: Array
    flat: Array | None


class System(NamedTuple):
    inputs: dict[str, Array]
    """The kernels' arguments that come from the model."""
    exact: bool
    """R is singular somewhere."""
    prior: Any = None
    """A `Prior`, if this is a whole model and not one update of a live filter."""
    output_std: Array | None = None
    """The outputs' deviations, (series, steps, p), if the model's own R is not in `inputs`."""


def prior_of(estimate: Any, dtype: np.dtype) -> Prior:
    """From a `Gaussian` for one series or for each."""
    mean, factor, diffuse = prior_arguments(estimate)

    def stacked(values: Array, rank: int) -> Array:
        return converted("state", values.reshape(-1, 1, *values.shape[-rank:]), dtype)

    flat = stacked(diffuse.columns, 2) if diffuse else None
    return Prior(stacked(mean.values, 1), stacked(lower_factor(factor.L), 2), flat)


def system_of(parts: Parts, dtype: np.dtype, reduced: bool, steps: int) -> System:
    """`pack` with R as a matrix. The model keeps the result for the next call."""
    key = dtype, reduced, steps if parts.form.extent.steps else None
    system = parts.cache.get(key)
    if system is None:
        system = parts.cache[key] = pack(with_dense_noise(parts), dtype, reduced, steps)
    return system


def pack(parts: Parts, dtype: np.dtype, reduced: bool, steps: int) -> System:
    """`reduced` merges G into a triangular noise factor, which serves rows C1, C2 and D."""
    form, stacks = parts.form, parts.stacks.copy()
    if form.extent.steps:
        _pad_last_step(stacks, parts, steps)
    if form.correlated:
        _merge_noises(stacks, form.p, reduced)
    elif reduced and "G" in stacks:
        stacks["Q"] = lower_factor(stacks.pop("G") @ stacks["Q"])

    inputs = _defaults(form.n, form.p, dtype).copy()
    for name, values in stacks.items():
        if name in _PACKED:
            # A fit packs a new model in each evaluation, so even a conversion to itself counts.
            is_ready = (
                type(values) is np.ndarray and values.dtype is dtype and values.flags.c_contiguous
            )
            inputs[name] = values if is_ready else converted(name, values, dtype)
    prior = Prior(inputs.pop("x0"), inputs.pop("P0"), inputs.pop("flat", None))
    if "R" not in inputs:
        return System(inputs, exact=False, prior=prior)

    R = inputs["R"]
    is_definite = parts.has_definite_noise and dtype.char in "dD"  # as judged in double precision
    exact = not (is_definite or is_regular(R[..., : form.p, : form.p]).all())
    return System(split_low_parts(inputs) if type(R) is DoubleDouble else inputs, exact, prior)


@lru_cache(32)
def _defaults(n: int, p: int, dtype: np.dtype) -> dict[str, Array]:
    lengths = {"c": n, "d": p, "x0": n}
    zeros = {name: np.zeros((1, 1, length), dtype) for name, length in lengths.items()}
    return {"G": np.eye(n, dtype=dtype)[None, None], **zeros}


def _pad_last_step(stacks: dict[str, Array], parts: Parts, steps: int) -> None:
    """The kernels make a transition in every step, though the model may lack the last."""
    p, m, per_step = parts.form.p, parts.form.m, parts.form.extent.steps.keys()
    for name in per_step & TRANSITION:
        stacks[name] = padded(name, stacks[name], steps)
    joint = stacks.get("joint")
    if joint is not None and per_step & {"R", "S", "Q"} and joint.shape[1] < steps:
        last = in_precision_of(joint, np.zeros((len(joint), 1, p + m, p + m), joint.dtype))
        last[..., :p, :p] = stacks["R"]
        last[..., p:, p:] = np.eye(m)
        stacks["joint"] = np.concatenate([joint, last], 1)


def _merge_noises(stacks: dict[str, Array], p: int, reduced: bool) -> None:
    """Correlated noises go to the kernel as one factor, in the place of R."""
    joint = stacks["joint"]
    if reduced and "G" in stacks:
        joint = _reduced_joint(joint, stacks.pop("G"), p)
    stacks["R"] = joint
    stacks["Q"] = np.zeros((1, 1, 0, 0))


def _reduced_joint(joint: Array, G: Array, p: int) -> Array:
    """The lower factor for the noises v and G u, from that for v and u."""
    below = side_by_side(G @ joint[..., p:, :p], lower_factor(G @ joint[..., p:, p:]))
    size = below.shape[-1]
    result: Array = in_precision_of(below, np.zeros((*below.shape[:-2], size, size), below.dtype))
    result[..., :p, :p] = joint[..., :p, :p]
    result[..., p:, :] = below
    return result
