"""The numbers of a call as one batch, with a row for each series of each member of a `vmap`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.numbers import Array, Numbers, identity
from .._model.covariances import Diagonal, Factor
from .._model.model import Model
from .._model.prior import Directions
from .._model.shapes import COVARIANCES, PRIOR, Shape
from .call import Argument, Call

_MOST_ASYMMETRY = 0.1
"""In correlation. More is no step of a gradient check, but a mistake such as L for L L'."""


class Rows:
    """Each operand has a leading axis for each `vmap`, of length 1 if that one does not map it."""

    def __init__(self, call: Call, operands: Sequence[Array]) -> None:
        self.call = call
        by_name = {each.name: values for each, values in zip(call.operands, operands, strict=True)}
        self.members: Shape = np.broadcast_shapes(
            *(_mapped_axes(each, by_name[each.name]) for each in call.operands)
        )
        self.count = math.prod(self.members + call.shape)
        self._shared: set[str] = set()
        self._stacks: dict[str, Array] = {}
        for argument in call.arguments:
            constant = argument.constant
            self._add(argument, by_name[argument.name] if constant is None else constant.values)

    def _add(self, argument: Argument, values: Array) -> None:
        values = np.asarray(values, float)
        if argument.beside is not None:
            values = values + argument.beside.values
        stack = _as_stack(argument, values)
        if argument.name in COVARIANCES and not (argument.form or argument.is_diagonal):
            stack = _symmetrised(stack)

        is_mapped = math.prod(stack.shape[: -len(argument.stack_shape)]) != 1
        if is_mapped or argument.has_series:
            self._stacks[argument.name] = self._for_each_row(stack, argument.stack_shape[1:])
        else:
            self._stacks[argument.name] = stack.reshape(argument.stack_shape)
            self._shared.add(argument.name)

    def _for_each_row(self, values: Array, own_shape: Shape) -> Array:
        series = self.call.shape or (1,)
        repeated = np.broadcast_to(values, self.members + series + own_shape)
        return repeated.reshape(self.count, *own_shape)

    def stack(self, name: str, rows: slice) -> Array:
        """(rows, steps, ...). Either axis has length 1 if the argument does not vary along it."""
        return self._stacks[name] if name in self._shared else self._stacks[name][rows]

    def y(self, rows: slice) -> Array:
        stack = self.stack("y", rows)
        return stack[0] if "y" in self._shared else stack

    def model(self, rows: slice, with_each_offset: bool = False) -> Model:
        """`with_each_offset` writes d out for each row and step, so that each has a gradient."""
        arguments = {
            argument.name: self._for_model(argument, rows)
            for argument in self.call.arguments
            if argument.name != "y"
        }
        if self.call.stationary:
            arguments["P0"] = "stationary"
        if with_each_offset:
            d = self.stack("d", rows) if "d" in arguments else 0.0
            arguments["d"] = np.broadcast_to(d, (rows.stop - rows.start, *self.y(rows).shape[-2:]))
        return Model(**arguments, diffuse=self._diffuse(rows))

    def _for_model(self, argument: Argument, rows: slice) -> Any:
        values = self.stack(argument.name, rows)
        form = argument.form
        if argument.name in self._shared:
            values = _as_given(argument, values)
        else:
            if argument.is_diagonal and form is Factor:  # deviations have no short form for a batch
                values = values[..., None] * identity(values.shape[-1])
            elif argument.is_diagonal:
                form = Diagonal
            elif form is Diagonal:  # of one component, so its stack has 1 × 1 matrices
                form = None
            if argument.name in PRIOR:
                values = values[:, 0]
        numbers = Numbers(values, argument.single)
        return form(numbers) if form else numbers

    def _diffuse(self, rows: slice) -> Any:
        diffuse = self.call.diffuse.values
        if diffuse.ndim == 1:
            return diffuse
        if diffuse.ndim == 3:  # each series has its own directions
            diffuse = self._for_each_row(diffuse, diffuse.shape[1:])[rows]
        return Directions(diffuse)


def _mapped_axes(argument: Argument, values: Array) -> Shape:
    return values.shape[: values.ndim - len(argument.shape)]


def _as_stack(argument: Argument, values: Array) -> Array:
    """The mapped axes, and then the `stack_shape`."""
    mapped = _mapped_axes(argument, values)
    if argument.shape:
        return values.reshape(mapped + argument.stack_shape)
    scalars = values.reshape(mapped + (1,) * len(argument.stack_shape))
    return np.broadcast_to(scalars, mapped + argument.stack_shape)


def _as_given(argument: Argument, stack: Array) -> Array:
    """The inverse of `_as_stack`, for an argument that is not mapped."""
    return stack.reshape(argument.shape) if argument.shape else np.asarray(stack.flat[0])


def _symmetrised(stack: Array) -> Array:
    """A gradient check moves an entry without its mirror image, which `Model` would refuse."""
    if stack.shape[-1] == 1:
        return stack
    asymmetry = stack - stack.swapaxes(-1, -2)
    deviations = np.sqrt(stack.diagonal(0, -1, -2))
    is_slight = abs(asymmetry) <= _MOST_ASYMMETRY * deviations[..., None] * deviations[..., None, :]
    return np.where(is_slight, stack - asymmetry / 2, stack)
