"""All of a call but the numbers of its operands. It is hashable, so that JAX can reuse its code."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.numbers import Array
from .._model.covariances import Diagonal, Factor
from .._model.shapes import Shape


@dataclass(frozen=True)
class Frozen:
    """A copy of an array that compares by its content."""

    content: bytes
    dtype: np.dtype
    shape: Shape

    @classmethod
    def of(cls, values: Array) -> Frozen:
        return cls(values.tobytes(), values.dtype, values.shape)

    @property
    def values(self) -> Array:
        return np.ndarray(self.shape, self.dtype, self.content)


@dataclass(frozen=True)
class Argument:
    """y, or an argument of `Model` that has numbers."""

    name: str
    form: type[Factor | Diagonal] | None
    shape: Shape
    """As it was given."""
    stack_shape: Shape
    """With axes for series and steps in front, and a scalar repeated for each component."""
    is_diagonal: bool
    """It is a covariance of several components whose stack has only their diagonal."""
    has_series: bool
    single: bool | None
    """As in `Numbers`. A covariance in single precision is forgiven more rounding."""
    constant: Frozen | None
    """None for an operand."""
    beside: Frozen | None
    """The constants that a list held beside arrays. The operand has zeros there, since its type
    might round them."""

    @property
    def series_shape(self) -> Shape:
        """Of what one series has of it, as it was given."""
        return self.shape[1:] if self.has_series else self.shape


@dataclass(frozen=True)
class Call:
    arguments: tuple[Argument, ...]
    shape: Shape
    """Of the likelihood: (), or (B,) for a batch."""
    diffuse: Frozen
    """The mask of diffuse states or, with more axes, a prior's flat directions."""
    stationary: bool

    @property
    def operands(self) -> list[Argument]:
        return [argument for argument in self.arguments if argument.constant is None]

    def shares(self, operand: Argument) -> bool:
        """Whether the call is for a batch, all of whose series have this operand in common."""
        return bool(self.shape) and not operand.has_series

    def slope_shape(self, operand: Argument) -> Shape:
        return self.shape + operand.shape if self.shares(operand) else operand.shape
