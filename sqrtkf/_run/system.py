"""A model's numbers, packed as the kernels read them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, split_low_parts

from .._base.numbers import Array, converted
from .._base.triangularize import lower_factor
from .._loop.variant import INPUTS
from .._model.collapsible import kept_outputs
from .._model.covariances import is_regular, side_by_side
from .._model.parts import Parts, with_dense_noise
from .._model.prior import prior_arguments
from .._model.shapes import TRANSITION, padded
from .._shortcuts.wide.collapse import Sensors

_READ = {*INPUTS, "x0", "P0", "flat"}


class Prior(NamedTuple):
    """Arrays of shape (B or 1, 1, ...). `flat` has a column for each diffuse direction."""

    mean: Array
    root: Array
    flat: Array | None


class System(NamedTuple):
    inputs: dict[str, Array]
    exact: bool
    """R is singular somewhere."""
    prior: Any = None
    """A `Prior`, if this is a whole model."""
    sensors: Any = None
    """`Sensors`, if the outputs are collapsed. R is then that of the collapsed ones."""
    nonlinear: Any = None
    """For a live filter's step, what takes the place of F or H."""


def prior_of(estimate: Any, dtype: np.dtype) -> Prior:
    """From a `Gaussian` for one series or for each."""
    mean, factor, diffuse = prior_arguments(estimate)

    def stacked(values: Array, rank: int) -> Array:
        return converted("state", values.reshape(-1, 1, *values.shape[-rank:]), dtype)

    flat = stacked(diffuse.columns, 2) if diffuse else None
    return Prior(stacked(mean.values, 1), stacked(lower_factor(factor.L), 2), flat)


def system_of(
    parts: Parts, dtype: np.dtype, reduced: bool, steps: int, collapsed: bool = False
) -> System:
    """`reduced` folds G into a triangular noise factor, which serves rows C1, C2 and D."""
    key = dtype, reduced, steps if parts.form.extent.steps else None, collapsed
    system = parts.packed.get(key)
    if system is None:
        pack = _pack_collapsed if collapsed else _pack
        whole = parts if collapsed or not parts.form.collapsed else with_dense_noise(parts)
        system = parts.packed[key] = pack(whole, dtype, reduced, steps)
    return system


def _pack_collapsed(parts: Parts, dtype: np.dtype, reduced: bool, steps: int) -> System:
    H, std = parts.stacks["H"], parts.stacks["std"]
    sensors = Sensors.of(std, dtype).keeping(kept_outputs(H, std, "flat" in parts.stacks))
    R = sensors.collapsed_noise(parts.form.n, dtype)
    system = _pack(parts._replace(stacks={**parts.stacks, "R": R}), dtype, reduced, steps)
    system.inputs.update(scales=sensors.scales, logs=sensors.logs)
    return system._replace(sensors=sensors)


def _pack(parts: Parts, dtype: np.dtype, reduced: bool, steps: int) -> System:
    (n, p, m, extent), stacks = parts.form[:4], parts.stacks.copy()
    per_step = extent.steps
    for name in per_step.keys() & TRANSITION if per_step else ():
        stacks[name] = padded(name, stacks[name], steps)
    joint = stacks.get("joint")
    if joint is not None and per_step.keys() & set("RSQ") and joint.shape[1] < steps:
        last = in_precision_of(joint, np.zeros((len(joint), 1, p + m, p + m), joint.dtype))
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
    inputs = _defaults(n, p, dtype).copy()
    for name, values in stacks.items():
        if name in _READ:
            is_ready = (
                type(values) is np.ndarray and values.dtype is dtype and values.flags.c_contiguous
            )
            inputs[name] = values if is_ready else converted(name, values, dtype)
    is_definite = parts.has_definite_noise and dtype.char in "dD"
    exact = not (is_definite or is_regular(inputs["R"][..., :p, :p]).all())
    prior = Prior(inputs.pop("x0"), inputs.pop("P0"), inputs.pop("flat", None))
    return System(
        split_low_parts(inputs) if type(inputs["R"]) is DoubleDouble else inputs, exact, prior
    )


@lru_cache(32)
def _defaults(n: int, p: int, dtype: np.dtype) -> dict[str, Array]:
    shapes = {"c": n, "d": p, "x0": n}
    zeros = {name: np.zeros((1, 1, size), dtype) for name, size in shapes.items()}
    return {"G": np.eye(n, dtype=dtype)[None, None], **zeros}


def _reduced_joint(joint: Array, G: Array, p: int) -> Array:
    below = side_by_side(G @ joint[..., p:, :p], lower_factor(G @ joint[..., p:, p:]))
    size = below.shape[-1]
    result: Array = in_precision_of(below, np.zeros((*below.shape[:-2], size, size), below.dtype))
    result[..., :p, :p], result[..., p:, :] = joint[..., :p, :p], below
    return result
