"""Each series' gradient by the model's full matrices, by the route that suits the model."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Numbers, read_numbers
from .._model.model import Model, given_as, parts_of, refuse_forgetting
from .._model.shapes import AXES
from .._run.algorithms import SRCF
from .._run.options import Options
from .._run.plan import Purpose
from .._run.runner import Runner
from .._shortcuts import linear_runner
from .chain import Gradients, gradients_by_adjoint, zero_stacks
from .wide import gradients_of_wide


def gradients_of(
    model: Model,
    y: Any,
    options: Options,
    names: Collection[str] = AXES,
    columns: slice | None = None,
    purpose: Purpose = Purpose.OTHER,
) -> Gradients:
    """For the arguments in `names`. F and H may be right only in their `columns`."""
    refuse_forgetting(model, "gradient")
    form = parts_of(model).form
    data = Numbers(read_numbers("y", y).values, single=False)
    if form.number_type.is_complex or data.values.dtype.kind == "c":
        raise ModelError("the gradient is for real models and data; got complex numbers")
    # Collapsed outputs have no gradient by S.
    wants_S = form.is_wide and given_as(model, "S") is not None
    shortcuts = options.shortcuts and not wants_S
    options = options._replace(algorithm=SRCF, shortcuts=shortcuts, precision="auto")
    runner = linear_runner(model, data, options, purpose)
    if not (runner.plan.count and runner.plan.steps):
        return _without_data(runner, names)
    if runner.plan.collapsed:
        return gradients_of_wide(runner, names)
    return gradients_by_adjoint(runner, names, columns)


def _without_data(runner: Runner, names: Collection[str]) -> Gradients:
    """The log-likelihood is zero whatever the model, and no diffuse direction is seen."""
    plan = runner.plan
    unseen = dict.fromkeys(range(plan.count), np.eye(runner.d)) if runner.d else {}
    return Gradients(np.zeros(plan.count), zero_stacks(plan, names), unseen, lambda: 0.0)
