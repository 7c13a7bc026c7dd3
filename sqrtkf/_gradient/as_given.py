"""From the gradient by a model's full matrices to that by its arguments as they were given."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.numbers import Array, Numbers
from .._model.covariances import CovarianceForm, Diagonal, Factor, numbers_of
from .._model.model import Model, given_as, parts_of
from .._model.shapes import COVARIANCES
from .._run.options import Options
from .chain import Gradients
from .routes import gradients_of


def gradients_as_given(
    model: Model, y: Any, options: Options, names: tuple[str, ...]
) -> tuple[Gradients, dict[str, Any]]:
    """Each series' gradients by the full matrices, and that of their sum by these arguments."""
    is_wide = parts_of(model).form.is_wide
    if is_wide and "R" in names and not _is_diagonal(given_as(model, "R")):
        options = options._replace(shortcuts=False)  # the zeros of R have a gradient too
    full = gradients_of(model, y, options, names)
    return full, {name: _shaped_as_given(model, name, full.stacks.get(name)) for name in names}


def values_of(given: Any) -> Array | None:
    """The numbers of a model's argument. One that is left out or "stationary" has none."""
    if isinstance(given, CovarianceForm):
        return numbers_of(given).values
    if isinstance(given, Numbers):
        return given.values
    return None


def _is_diagonal(covariance: Any) -> bool:
    """Whether it was given without the entries off its diagonal."""
    values = values_of(covariance)
    return isinstance(covariance, Diagonal) or values is None or values.ndim < 2


def _shaped_as_given(model: Model, name: str, stack: Array | None) -> Any:
    """`stack` is the gradient by the full matrix or vector, (series, steps or 1, ...)."""
    if stack is None:
        return None
    extent = parts_of(model).form.extent
    if name not in extent.series:  # all series share the argument
        stack = stack.sum(0, keepdims=True)
    if name in extent.steps:  # the model may lack the last transition
        stack = stack[:, : extent.steps[name]]

    given = given_as(model, name)
    values = values_of(given)
    if values is None:
        return stack[0, 0]
    if name in COVARIANCES:
        is_diagonal = _is_diagonal(given) and stack.shape[-1] > 1
        stack = by_form_of_covariance(
            stack, values, is_factor=isinstance(given, Factor), is_diagonal=is_diagonal
        )
    if stack.size == values.size:
        gradient = stack.reshape(values.shape)
    else:  # one number stands for many entries
        gradient = np.full(values.shape, stack.sum())
    return gradient[()]  # a scalar in the place of an array without axes


def by_form_of_covariance(
    stack: Array, values: Array, *, is_factor: bool, is_diagonal: bool
) -> Array:
    """From the gradient Γ by a covariance to that by its matrix, diagonal or factor."""
    has_diagonal_alone = stack.ndim == 3  # as for R, when the outputs are collapsed
    if has_diagonal_alone or is_diagonal:
        diagonal = stack if has_diagonal_alone else stack.diagonal(axis1=2, axis2=3)
        # A variance σ² gives 2 Γ σ for σ.
        return 2 * diagonal * values if is_factor else diagonal
    if is_factor:
        # A covariance L L' gives 2 Γ L for L, which may have any number of columns.
        if values.ndim < stack.ndim:
            values = values.reshape(*stack.shape[:-1], -1)
        return 2 * stack @ values
    return stack
