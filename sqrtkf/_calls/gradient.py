"""The exact gradient of the log-likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from .._base.errors import AccuracyWarning, ModelError, warn
from .._base.memory import within_memory
from .._base.numbers import read_numbers
from .._base.pickles import public_class
from .._gradient.as_given import gradients_as_given
from .._gradient.chain import Gradients
from .._model.model import Model, parts_of
from .._model.shapes import AXES
from .._run.data import data_shape
from .._run.options import OptionArguments, read_options

_MOST_QUIET_ERROR = 1e-3
"""A gradient that may have fewer than three correct digits comes with a warning."""


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class Gradient:
    """What `gradient` gives. Each field is shaped as the model's argument was given.

    The change in `loglik`, or in its sum over a batch, is Σ gradient · change.
    """

    loglik: Any
    F: Any
    G: Any
    H: Any
    Q: Any
    R: Any
    S: Any
    c: Any
    d: Any
    x0: Any
    P0: Any

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {np.shape(getattr(self, name))}" for name in AXES)
        return f"Gradient(loglik={np.sum(self.loglik):.7g}, {shapes})"


@within_memory
def gradient(model: Model, y: Any, **options: Unpack[OptionArguments]) -> Gradient:
    """The gradient of log p(y) by all ten arguments of a real model, in double precision.

    A `Factor` gets the gradient by its factor, a `Diagonal` that by its variances, and a full
    covariance a symmetric matrix.
    """
    chosen = read_options(options)
    data = read_numbers("y", y)
    if chosen.precision not in ("auto", "double"):
        raise ModelError(f"the gradient has double precision; got precision={chosen.precision!r}")
    full, by_argument = gradients_as_given(model, data, chosen, tuple(AXES))
    warn_if_inaccurate(full)
    batched = data_shape(parts_of(model).form, data.values.shape).batched
    return Gradient(full.loglik if batched else full.loglik.item(), **by_argument)


def warn_if_inaccurate(found: Gradients) -> None:
    if found.error() > _MOST_QUIET_ERROR:
        warn(
            "the gradient may have few correct digits, since outputs are nearly collinear or the "
            "prior is very vague; diffuse=True costs none",
            AccuracyWarning,
        )
