"""A model in the form that the kernels read."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ._covariances import side_by_side
from ._loop.plan import INPUTS, Feature
from ._loop.triangles import ROUNDING_TERMS
from ._model import Model
from ._numbers import Array, converted
from ._shapes import padded
from ._triangularize import lower_factor

_FEATURES = {name: int(Feature[name]) for name in INPUTS}
_READ = {*INPUTS, "x0", "P0"}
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
    prior: Any = None
    """A `Prior`, if this is a whole model."""


def system_of(model: Model, dtype: np.dtype, reduced: bool, steps: int) -> System:
    """`reduced` folds G into a triangular noise factor, which serves rows C1, C2 and D."""
    key = dtype, reduced, steps if model._extent.steps else None
    if key not in model._systems:
        model._systems[key] = _build(model, dtype, reduced, steps)
    return model._systems[key]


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
    inputs = _defaults(n, p, dtype) | {
        name: converted(name, a, dtype) for name, a in stacks.items() if name in _READ
    }
    features = 0
    if per_step:
        features = sum(_FEATURES[name] for name in INPUTS if inputs[name].shape[1] > 1)
    regular = is_regular(inputs["R"][..., :p, :p])
    if np.count_nonzero(regular) < regular.size:
        features |= Feature.EXACT.value
    flat = _defaults(n, p, dtype)["G"].compress(model.diffuse, -1) if model._flat_count else None
    prior = Prior(inputs.pop("x0"), inputs.pop("P0"), flat)
    sizes = n, p, n if reduced else m
    return System(dtype, sizes, inputs, features, joint is not None, reduced, prior)


@lru_cache(32)
def _defaults(n: int, p: int, dtype: np.dtype) -> dict[str, Array]:
    shapes = {"c": n, "d": p, "x0": n}
    zeros = {name: np.zeros((1, 1, size), dtype) for name, size in shapes.items()}
    return {"G": np.eye(n, dtype=dtype)[None, None], **zeros}


def _reduced_joint(joint: Array, G: Array, p: int) -> Array:
    below = side_by_side(G @ joint[..., p:, :p], lower_factor(G @ joint[..., p:, p:]))
    size = below.shape[-1]
    result = np.zeros((*below.shape[:-2], size, size), below.dtype)
    result[..., :p, :p], result[..., p:, :] = joint[..., :p, :p], below
    return result


def is_regular(L: Array) -> Array:
    """For each row of a lower factor, whether it is more than a combination of those above."""
    if L.shape[-1] == 1:
        return L[..., 0].real > 0
    level = (L.shape[-1] + ROUNDING_TERMS) * np.finfo(L.dtype).eps
    return L.diagonal(0, -1, -2).real > level * abs(L).sum(-1)
