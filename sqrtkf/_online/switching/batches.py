"""How y and a `Switching` fall into series."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import ModelError
from ..._calls.kinds import kind_of
from ..._model.covariances import CovarianceForm, numbers_of
from ..._model.model import parts_of
from ..._model.parts import Form
from ..._model.shapes import PRIOR
from ..._nonlinear.model import stated_outputs
from ..._run.data import DataShape, data_shape
from .kind import form_of
from .model import Switching


def forms_for(model: Switching, y_shape: tuple[int, ...]) -> list[Form]:
    """Those of the modes. Where none tells the number of outputs, y does."""
    stated = (m.p if kind_of(m).is_linear else stated_outputs(m) for m in model.models)
    p = next(filter(None, stated), y_shape[-1] if len(y_shape) > 1 else 1)
    return [
        form_of(mode) if kind_of(mode).is_linear else parts_of(mode.linear_part(p)).form
        for mode in model.models
    ]


def shared_shape(forms: list[Form], y_shape: tuple[int, ...]) -> DataShape:
    """The shape of the data, which must suit every mode."""
    shapes = [data_shape(form, y_shape) for form in forms]
    batches = [shape for shape in shapes if shape.batched]
    if len({shape.series for shape in batches}) > 1:
        counts = [shape.series for shape in batches]
        raise ModelError(f"the modes must have the same number of series; got {counts}")
    return (batches or shapes)[0]._replace(leads_on=all(shape.leads_on for shape in shapes))


def of_one_series(model: Switching, forms: list[Form], series: int) -> Switching:
    """Without an axis for the series, which a live filter does not take."""
    pairs = zip(model.models, forms, strict=True)
    return model.replace(models=[_mode_of_one_series(mode, form, series) for mode, form in pairs])


def _mode_of_one_series(mode: Any, form: Form, series: int) -> Any:
    changes = {}
    for name in form.extent.series:
        if name in PRIOR and getattr(mode, "prior", None) is not None:
            changes["prior"] = mode.prior[series]
            continue
        given = getattr(mode, name)
        is_plain = not isinstance(given, CovarianceForm)
        values = np.asarray(given if is_plain else numbers_of(given).values)[series]
        has_idle_step_axis = name not in (*PRIOR, "forgetting", *form.extent.steps)
        if has_idle_step_axis:
            values = values[0]
        changes[name] = values if is_plain else type(given)(values)
    return mode.replace(**changes) if changes else mode
