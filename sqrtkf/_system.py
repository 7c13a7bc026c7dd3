"""A model in the form that the kernels read."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._covariances import side_by_side
from ._loop.plan import INPUTS, Feature
from ._loop.triangles import ROUNDING_TERMS
from ._model import Model
from ._numbers import Array, converted
from ._shapes import padded
from ._triangularize import lower_factor

_FEATURES = {name: int(Feature[name]) for name in INPUTS}
FACTORS_VARY = sum(_FEATURES[name] for name in "FGHRQ")


class Prior(NamedTuple):
    """Arrays of shape (B or 1, 1, ...). `flat` has a column for each diffuse direction."""

    mean: Array
    root: Array
    flat: Array | None


class System(NamedTuple):
    dtype: np.dtype
    sizes: tuple[int, int, int]
    inputs: dict[str, Array]
    features: int
    correlated: bool
    reduced: bool
    prior: Prior


def system_of(model: Model, dtype: np.dtype, reduced: bool, steps: int) -> System:
    """`reduced` folds G into a triangular noise factor, which serves rows C1, C2 and D."""
    key = dtype, reduced, steps if model._extent.steps else None
    if key not in model._systems:
        model._systems[key] = _build(model, dtype, reduced, steps)
    return model._systems[key]  # type: ignore[no-any-return]


def _build(model: Model, dtype: np.dtype, reduced: bool, steps: int) -> System:
    n, p, m, stacks = model.n, model.p, model.m, dict(model._stacks)
    per_step = model._extent.steps
    for name in per_step:
        stacks[name] = padded(name, stacks[name], steps)
    joint = stacks.get("joint")
    if joint is not None and per_step.keys() & set("RSQ") and joint.shape[1] < steps:
        last = np.zeros((len(joint), 1, p + m, p + m), joint.dtype)
        last[..., :p, :p], last[..., p:, p:] = stacks["R"], np.eye(m)
        joint = np.concatenate([joint, last], 1)
    if reduced and "G" in stacks:
        if joint is None:
            stacks["Q"] = lower_factor(stacks["G"] @ stacks["Q"])
        else:
            joint = _reduced_joint(joint, stacks["G"], p)
        del stacks["G"]
    if joint is not None:
        stacks["R"], stacks["Q"] = joint, np.zeros((1, 1, 0, 0))
    defaults = {"G": np.eye(n)[None, None], "c": np.zeros((1, 1, n)), "d": np.zeros((1, 1, p))}
    stacks = {**defaults, "x0": defaults["c"], **stacks}
    inputs = {name: converted(name, stacks[name], dtype) for name in INPUTS}
    features = sum(flag for name, flag in _FEATURES.items() if inputs[name].shape[1] > 1)
    if not is_regular(inputs["R"][..., :p, :p]).all():
        features |= int(Feature.EXACT)
    flat = np.eye(n, dtype=dtype)[None, None][..., model.diffuse] if model.diffuse.any() else None
    prior = Prior(converted("x0", stacks["x0"], dtype), converted("P0", stacks["P0"], dtype), flat)
    sizes = n, p, n if reduced else m
    return System(dtype, sizes, inputs, features, joint is not None, reduced, prior)


def _reduced_joint(joint: Array, G: Array, p: int) -> Array:
    below = side_by_side(G @ joint[..., p:, :p], lower_factor(G @ joint[..., p:, p:]))
    size = below.shape[-1]
    result = np.zeros((*below.shape[:-2], size, size), below.dtype)
    result[..., :p, :p], result[..., p:, :] = joint[..., :p, :p], below
    return result


def is_regular(L: Array) -> Array:
    """For each row of a lower factor, whether it is more than a combination of those above."""
    level = (L.shape[-1] + ROUNDING_TERMS) * np.finfo(L.dtype).eps
    return L.diagonal(0, -1, -2).real > level * abs(L).sum(-1)  # type: ignore[no-any-return]
