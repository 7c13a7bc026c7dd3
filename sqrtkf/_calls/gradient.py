"""The exact gradient of the log-likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from .._base.errors import AccuracyWarning, ModelError, warn
from .._base.memory import within_memory
from .._base.numbers import Array, Numbers, read_numbers
from .._gradient.chain import Gradients
from .._gradient.routes import gradients_of
from .._model.covariances import Factor
from .._model.model import Model, given_as, parts_of
from .._model.shapes import AXES, COVARIANCES
from .._run.data import data_shape
from .._run.options import OptionArguments, Options, read_options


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

    A `Factor` gets the gradient by its factor, and a full covariance a symmetric matrix.
    """
    chosen, data = read_options(options), read_numbers("y", y)
    if chosen.precision not in ("auto", "double"):
        raise ModelError(f"the gradient has double precision; got precision={chosen.precision!r}")
    slopes, found = as_given(model, data, chosen, tuple(AXES))
    if slopes.error() > 1e-3:
        warn(
            "the gradient may have few correct digits, since outputs are nearly collinear or the "
            "prior is very vague; diffuse=True costs none",
            AccuracyWarning,
        )
    batched = data_shape(parts_of(model).form, data.values.shape).batched
    return Gradient(slopes.loglik if batched else slopes.loglik.item(), **found)


def values_of(given: Any) -> Array | None:
    """The numbers of a model's argument."""
    return (
        given.L
        if isinstance(given, Factor)
        else given.values
        if isinstance(given, Numbers)
        else None
    )


def as_given(
    model: Model, y: Any, options: Options, names: tuple[str, ...]
) -> tuple[Gradients, dict[str, Any]]:
    """The slopes of each series, and the gradient of their sum by these arguments."""
    R = values_of(given_as(model, "R"))
    if parts_of(model).form.is_wide and "R" in names and R is not None and R.ndim > 1:
        options = options._replace(shortcuts=False)  # the zeros of R have a gradient too
    slopes = gradients_of(model, y, options, names)
    return slopes, {name: _shaped_as_given(model, name, slopes.stacks.get(name)) for name in names}


def _shaped_as_given(model: Model, name: str, stack: Array | None) -> Any:
    if stack is None:
        return None
    extent, given = parts_of(model).form.extent, given_as(model, name)
    if name not in extent.series:
        stack = stack.sum(0, keepdims=True)
    if name in extent.steps:
        stack = stack[:, : extent.steps[name]]
    if (values := values_of(given)) is None:
        return stack[0, 0]
    is_factor = isinstance(given, Factor)
    if name in COVARIANCES and (stack.ndim == 3 or (values.ndim < 2 and stack.shape[-1] > 1)):
        stack = stack if stack.ndim == 3 else stack.diagonal(0, 2, 3)
        stack = 2 * stack * values if is_factor else stack
    elif is_factor:
        stack = 2 * stack @ values.reshape(*stack.shape[:3], -1)
    return (
        stack.reshape(values.shape)
        if stack.size == values.size
        else np.full(values.shape, stack.sum())
    )[()]
