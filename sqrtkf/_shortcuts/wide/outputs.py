"""The fields with an entry for each output, of a run that collapsed them.

Each step's outputs are measured one by one from its prediction, as a series of their own.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..._base.numbers import Array, Numbers
from ..._base.triangularize import lower_factor
from ..._model.covariances import Factor
from ..._model.model import Model
from ..._run.algorithms import SRCF
from ..._run.forward import forward
from ..._run.runner import Runner
from ..._run.segment import Arrays
from ..._run.system import Prior

BY_OUTPUT = ("innovations", "whitened", "innovation_weights", "gain")


def wide_outputs(runner: Runner, names: Collection[str]) -> dict[str, Array]:
    """For names among `BY_OUTPUT`."""
    plan, inputs = runner.plan, runner.system.inputs
    sequential = [name for name in names if name != "innovations"]
    predicted = _predictions(runner, with_covariances=bool(sequential))
    y = runner.y.reshape(len(runner.y), plan.steps, plan.form.p) - inputs["d"]
    found = {"innovations": y - (inputs["H"] @ predicted["predicted_mean"][..., None])[..., 0]}
    if sequential:
        _, outputs = forward(_one_by_one(runner, y, predicted), sequential)
        shape = plan.count, plan.steps, plan.form.p
        for name, values in outputs.items():
            if name == "gain":
                found[name] = _joint_gain(values.reshape(*shape, plan.form.n), inputs["H"])
            else:
                found[name] = values.reshape(shape)
    return {name: found[name] for name in names}


def _predictions(runner: Runner, with_covariances: bool) -> Arrays:
    names = ["predicted_mean"]
    if with_covariances:
        names.append("predicted_root")
        if runner.plan.rotator.weighted:
            names.append("predicted_weights")
        if runner.d:
            names.append("predicted_flat")
    return forward(runner, names)[1]


def _one_by_one(runner: Runner, y: Array, predicted: Arrays) -> Runner:
    """A batch with a series for each step of each series, and a step for each output."""
    plan = runner.plan
    single = plan.dtype.char in "fF"

    def as_series(stack: Array) -> Array:
        entry = stack.shape[2:]
        return np.broadcast_to(stack, (plan.count, plan.steps, *entry)).reshape(-1, *entry)

    def as_argument(stack: Array) -> Numbers:
        is_constant = stack.shape[:2] == (1, 1)
        return Numbers(stack[0, 0] if is_constant else as_series(stack), single)

    std = runner.system.output_std
    assert std is not None
    model = Model(
        F=np.eye(plan.form.n, dtype=plan.dtype),
        H=as_argument(runner.system.inputs["H"][..., None, :]),
        Q=0,
        R=Factor(as_argument(std[..., None, None])),
        P0=0,
    )
    own = {name: as_series(stack) for name, stack in predicted.items()}
    root = lower_factor(own["predicted_root"], own.get("predicted_weights"))
    prior = Prior(
        mean=own["predicted_mean"][:, None],
        root=np.ascontiguousarray(root)[:, None],
        flat=own["predicted_flat"][:, None] if runner.d else None,
    )
    options = plan.options._replace(algorithm=SRCF, rotator=plan.rotator, specialize=False)
    return runner.related(model, Numbers(as_series(y)[..., None], single), options, prior)


def _joint_gain(gains: Array, H: Array) -> Array:
    """Column k is (I - g_p h_p) ⋯ (I - g_k+1 h_k+1) g_k, for each output's own gain g and row h."""
    n = gains.shape[-1]
    later = np.zeros((*gains.shape[:2], n, n), gains.dtype) + np.eye(n, dtype=gains.dtype)
    for k in reversed(range(gains.shape[2])):
        gain = later @ gains[:, :, k, :, None]
        gains[:, :, k] = gain[..., 0]
        later -= gain * H[:, :, k, None]
    return gains.swapaxes(2, 3)
