"""The noises given all of y. They are smoothed as further states, so every kind of model serves."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.numbers import Array, Numbers
from .._estimates.factored import FactoredCovariance
from .._model.covariances import Factor
from .._model.model import parts_of
from .._run.algorithms import SRCF
from .._run.backward import smoothed_moments
from .._run.runner import Runner
from .._run.system import Prior, system_of
from .._shortcuts.wide.sensors import collapsed_system

Blocks = list[tuple[int, int, Array]]


def _assembled(rows: int, columns: int, blocks: Blocks) -> Array:
    """A stack with these blocks at their (top, left), and zeros elsewhere."""
    lead = np.broadcast_shapes(*(block.shape[:-2] for *_, block in blocks))
    whole = np.zeros((*lead, rows, columns), blocks[0][2].dtype)
    for top, left, block in blocks:
        whole[..., top : top + block.shape[-2], left : left + block.shape[-1]] = block
    return whole


def _longer(vectors: Array, length: int) -> Array:
    return _assembled(length, 1, [(0, 0, vectors[..., None])])[..., 0]


def _argument(stack: Array) -> Numbers:
    values = stack if len(stack) != 1 else stack[0] if stack.shape[1] != 1 else stack[0, 0]
    return Numbers(values, stack.dtype.char in "fF")


def smoothed_noise(
    runner: Runner, of_outputs: bool, with_states: bool = False
) -> tuple[Array, FactoredCovariance]:
    """The mean and spread of v or of u, perhaps after x, with leading axes for series and steps."""
    plan, (n, p, m) = runner.plan, runner.plan.form[:3]
    packed = collapsed_system if plan.collapsed else system_of
    given = packed(parts_of(runner.model), plan.dtype, reduced=False, steps=plan.steps).inputs
    # The new states are [v; u]. Each is left out unless it is wanted, or tied to the other.
    v, u = (
        size * (is_wanted or plan.form.correlated)
        for size, is_wanted in ((p, of_outputs), (m, not of_outputs))
    )
    noise, size = given["R" if v else "Q"], n + v + u
    coming = np.roll(noise, -1, 1)
    eye = np.eye(size, dtype=plan.dtype)[None, None]
    drives: Blocks = [(n, 0, coming)]
    if not u:
        drives.append((0, v, given["G"] @ given["Q"]))
    stacks = {
        "F": _assembled(size, size, [(0, 0, given["F"]), (0, n + v, given["G"][..., :u])]),
        "H": _assembled(p, size, [(0, 0, given["H"]), (0, n, eye[..., :v, :v])]),
        "c": _longer(given["c"], size),
        "d": given["d"],
    }
    arguments: dict[str, Any] = {name: _argument(stack) for name, stack in stacks.items()}
    arguments["Q"] = Factor(_argument(_assembled(size, v + m, drives)))
    arguments.update(dict.fromkeys(("G", "S", "x0", "state_names")), P0=0, diffuse=False)
    arguments.update({"R": 0} if v else {})
    mean, root, flat = map(rounded, runner.prior)
    prior = Prior(
        _longer(mean, size),
        _assembled(size, size, [(0, 0, root), (n, n, noise[:, :1])]),
        None if flat is None else _assembled(size, flat.shape[-1], [(0, 0, flat)]),
    )
    y = Numbers(np.broadcast_to(runner.y, (plan.count, plan.steps, p)), plan.dtype.char in "fF")
    options = plan.options._replace(algorithm=SRCF, rotator=plan.rotator, specialize=False)
    wider = runner.related(runner.model.replace(**arguments), y, options, prior=prior)
    means, roots, weights = smoothed_moments(wider)
    part = np.r_[: n * with_states, slice(n, n + v) if of_outputs else slice(n + v, size)]
    return means[..., part], FactoredCovariance(roots[..., part, :], weights)
