"""The fields with an entry for each output, of a run that collapsed them.

Each step's outputs are measured one by one from its prediction, as a series of their own.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..._base.numbers import Array, Numbers
from ..._base.triangularize import lower_factor
from ..._model.covariances import Factor
from ..._model.model import Model
from ..._run.algorithms import SRCF
from ..._run.forward import forward
from ..._run.runner import Runner
from ..._run.system import Prior

BY_OUTPUT = ("innovations", "whitened", "innovation_weights", "gain")


def wide_outputs(runner: Runner, names: Collection[str]) -> dict[str, Array]:
    plan, (n, p), inputs = runner.plan, runner.plan.form[:2], runner.system.inputs
    lead, single = (plan.count, plan.steps), plan.dtype.char in "fF"
    needs = ["mean"]
    if sequential := [name for name in names if name != "innovations"]:
        needs += ["root"] + ["weights"] * plan.rotator.weighted + ["flat"] * (runner.d > 0)
    outputs: Any = forward(runner, [f"predicted_{part}" for part in needs])[1]
    mean, root, weights, flat = (
        outputs.get(f"predicted_{part}") for part in ("mean", "root", "weights", "flat")
    )
    y, H = runner.y.reshape(len(runner.y), plan.steps, p) - inputs["d"], inputs["H"]
    found = {"innovations": y - (H @ mean[..., None])[..., 0]}
    if not sequential:
        return found

    def by_step(stack: Array) -> Array:
        """(series, steps, ...) with a series for each step of each."""
        return np.broadcast_to(stack, lead + stack.shape[2:]).reshape(-1, *stack.shape[2:])

    def by_output(stack: Array) -> Numbers:
        return Numbers(stack[0, 0] if stack.shape[:2] == (1, 1) else by_step(stack), single)

    noise = Factor(by_output(runner.system.sensors.std[..., None, None]))
    model = Model(F=np.eye(n, dtype=plan.dtype), H=by_output(H[..., None, :]), Q=0, R=noise, P0=0)
    factor = np.ascontiguousarray(
        lower_factor(by_step(root), None if weights is None else by_step(weights))
    )
    prior = Prior(
        by_step(mean)[:, None], factor[:, None], None if flat is None else by_step(flat)[:, None]
    )
    options = plan.options._replace(algorithm=SRCF, rotator=plan.rotator, specialize=False)
    each = Runner(model, Numbers(by_step(y)[..., None], single), options, prior=prior)
    for name, values in forward(each, sequential)[1].items():
        found[name] = values.reshape(*lead, p, n) if name == "gain" else values.reshape(*lead, p)
    if "gain" in found:
        found["gain"] = _joint_gain(found["gain"], H)
    return {name: found[name] for name in names}


def _joint_gain(gains: Array, H: Array) -> Array:
    """An output's own gain, as the measurements of the later outputs leave it."""
    n = gains.shape[-1]
    later = np.zeros((*gains.shape[:2], n, n), gains.dtype) + np.eye(n, dtype=gains.dtype)
    for k in reversed(range(gains.shape[2])):
        gain = later @ gains[:, :, k, :, None]
        gains[:, :, k] = gain[..., 0]
        later -= gain * H[:, :, k, None]
    return gains.swapaxes(2, 3)
