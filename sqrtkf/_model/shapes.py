"""The shapes of a model's arguments. They are read by rank, never by matching lengths."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, identity

Shape: TypeAlias = tuple[int, ...]

AXES = {
    "F": "nn", "H": "pn", "Q": "mm", "R": "pp", "P0": "nn", "x0": "n", "G": "nm", "S": "mp",
    "c": "n", "d": "p",
}  # fmt: skip
"""The axes of an entry: of an argument's matrix or vector for one step of one series."""
COVARIANCES = ("Q", "R", "P0")
PRIOR = ("x0", "P0")
"""These may differ between series, but have no axis for the steps."""
TRANSITION = ("F", "G", "Q", "S", "c")
"""These lead to the next step, so their stacks may leave out the last entry."""

_OTHER_READING_OF_1D = {
    "F": "a diagonal, write np.diag(F)",
    "H": "a column, write H[:, None]",
    "G": "a row, write G[None]",
}
"""What a 1-D array may have been meant as, if not as a value for each step."""


@dataclass(eq=False)
class Extent:
    """The lengths of the arguments that differ between steps, and between series."""

    steps: dict[str, int] = field(default_factory=dict)
    series: dict[str, int] = field(default_factory=dict)

    def add(self, name: str, *, series: int | None = None, steps: int | None = None) -> None:
        """Record an argument's lengths, which must agree with those of the others."""
        if series is not None:
            for other, count in self.series.items():
                if count != series:
                    raise ModelError(f"{name} has {series} series, but {other} has {count}")
            self.series[name] = series
        if steps is not None:
            for other, count in self.steps.items():
                if _run_lengths(name, steps).isdisjoint(_run_lengths(other, count)):
                    raise ModelError(f"{name} has {steps} steps, but {other} has {count}")
            self.steps[name] = steps

    def check_steps(self, steps: int, what: str) -> bool:
        """Refuse a run of the wrong length, and give whether its last step has a transition."""
        for name, count in self.steps.items():
            if steps not in _run_lengths(name, count):
                needs = f"{steps} or {steps - 1}" if name in TRANSITION and steps else steps
                raise ModelError(f"{name} has {count} steps, but {what} needs {needs}")
        return steps - 1 not in self.steps.values()

    def batch_size(self, series: int | None, what: str) -> int | None:
        """The number of series of the model and `what` together; None if neither is a batch."""
        if not self.series:
            return series
        name = next(iter(self.series))  # any will do, as they all agree
        count = self.series[name]
        if series not in (None, count):
            raise ModelError(f"{name} has {count} series, but {what} has {series}")
        return count


def _run_lengths(name: str, steps: int) -> set[int]:
    """The lengths of y that an argument with so many steps can serve."""
    return {steps, steps + 1} if name in TRANSITION else {steps}


class Layout(NamedTuple):
    """How to read arguments of some shapes. Models with the same shapes share one."""

    sizes: dict[str, int]
    extent: Extent
    shapes: dict[str, Shape]
    """Of each argument as a stack, with axes for series and steps in front."""
    needs_filling: bool
    """Some argument has fewer numbers than its stack, so that reshaping is not enough."""


@lru_cache(256)
def layout_of(
    given: tuple[tuple[str, Shape], ...], factors: frozenset[str], diagonals: tuple[str, ...]
) -> Layout:
    """For each argument's name and shape, and the names of each `Factor` and `Diagonal`."""
    sizes = _sizes_from(dict(given))
    extent = Extent()
    shapes = {}
    for name, shape in given:
        if name == "forgetting":
            shapes[name] = _forgetting_stack_shape(shape, extent)
        elif name in diagonals:
            shapes[name] = diagonal_stack_shape(name, shape, sizes, extent)
        else:
            shapes[name] = stack_shape(name, shape, sizes, extent, any_width=name in factors)
    needs_filling = any(math.prod(shape) != math.prod(shapes[name]) for name, shape in given)
    return Layout(sizes, extent, shapes, needs_filling)


def _sizes_from(shapes: Mapping[str, Shape]) -> dict[str, int]:
    """n from F, p from H and m from G."""
    F = shapes["F"]
    if len(F) > 1 and F[-1] != F[-2]:
        raise ModelError(f"F must be square; got shape {F}")
    n = F[-1] if len(F) > 1 else 1
    p = outputs_of(shapes["H"], n)
    m = inputs_of(shapes["G"], n) if "G" in shapes else n
    for name, size in (("F", n), ("H", p), ("G", m)):
        if size == 0:
            raise ModelError(f"{name} must not be empty; got shape {shapes[name]}")
    return {"n": n, "p": p, "m": m}


def outputs_of(H: Shape, n: int) -> int:
    """p, from the shape of H. A column of n entries can only be meant as one row."""
    return H[-2] if len(H) > 1 and (n, 1) != H else 1


def inputs_of(G: Shape, n: int) -> int:
    """m, from the shape of G. A row of n entries can only be meant as one column."""
    return G[-1] if len(G) > 1 and (1, n) != G else 1


def entry_shape(name: str, sizes: Mapping[str, int]) -> Shape:
    return tuple([sizes[axis] for axis in AXES[name]])


def written_out(name: str, given: Shape, entry: Shape) -> Shape:
    """The shape that a short form stands for. Any other shape stands for itself."""
    if len(entry) == 1:
        return _vector_written_out(name, given, length=entry[0])
    return _matrix_written_out(name, given, entry)


def _vector_written_out(name: str, given: Shape, length: int) -> Shape:
    if given == ():  # one value for all components
        return (length,)
    if length == 1 and name in ("c", "d"):
        if given == (1, 1):  # a column, and not a stack of one step
            return (1,)
        if len(given) == 1 and given[0] > 1:  # a number for each step
            return given[0], 1
    are_columns = length != 1 and given[-2:] == (length, 1)
    return given[:-1] if are_columns else given


def _matrix_written_out(name: str, given: Shape, entry: Shape) -> Shape:
    if given[-2:] == entry:
        return given
    is_list_or_column = len(given) == 1 or given[1:] == (1,)
    if entry == (1, 1) and name in ("Q", "R") and is_list_or_column and given[0] > 1:
        return given[0], 1, 1  # a variance for each step
    if len(given) >= 2:
        is_transposed_vector = name in ("H", "G", "S") and 1 in entry and given == entry[::-1]
        return entry if is_transposed_vector else given
    is_row_or_column = math.prod(given) == max(entry) == math.prod(entry)
    is_diagonal = name in COVARIANCES and given in ((), entry[:1])
    return entry if is_row_or_column or is_diagonal else given


def shaped(name: str, values: Array, shape: Shape) -> Array:
    """An argument in the shape that it stands for."""
    if values.size == math.prod(shape):
        return values.reshape(shape)
    if name in COVARIANCES:
        if values.ndim > 1:  # a `Diagonal` for each step or series
            values = values[..., None]
        return (values * identity(shape[-1])).reshape(shape)
    return np.full(shape, values)


def stack_shape(
    name: str, given: Shape, sizes: Mapping[str, int], extent: Extent, any_width: bool = False
) -> Shape:
    """The shape with axes for series and steps in front. Their lengths go into `extent`.

    `any_width` is for a factor, of which only the number of rows is fixed.
    """
    entry = entry_shape(name, sizes)
    full = written_out(name, given, entry)
    leading_axes = len(full) - len(entry)
    most_leading_axes = 1 if name in PRIOR else 2
    if not 0 <= leading_axes <= most_leading_axes:
        raise _wrong_shape(name, given, sizes, any_width)
    own_entry = full[leading_axes:]
    fits = own_entry[0] == entry[0] if any_width else own_entry == entry
    if not fits:
        raise _wrong_shape(name, given, sizes, any_width)

    if leading_axes == 0:
        return 1, 1, *own_entry
    if name in PRIOR:
        extent.add(name, series=full[0])
        return full[0], 1, *own_entry
    if leading_axes == 1:
        extent.add(name, steps=full[0])
        return 1, full[0], *own_entry
    extent.add(name, series=full[0], steps=None if full[1] == 1 else full[1])
    return full


def diagonal_stack_shape(
    name: str, given: Shape, sizes: Mapping[str, int], extent: Extent
) -> Shape:
    """As `stack_shape`, for a `Diagonal`. Its last axis always runs over the components."""
    size, _ = entry_shape(name, sizes)
    most_axes = 2 if name in PRIOR else 3
    if given[-1:] not in ((), (size,)) or len(given) > most_axes:
        stacks = f"(B, {size})" if name in PRIOR else f"(T, {size}) or (B, T or 1, {size})"
        raise ModelError(
            f"a Diagonal for {name} must have shape ({size},) or {stacks}, "
            f"since {AXES[name][0]} = {size}; got {given}"
        )
    return stack_shape(name, (*given[:-1], size, size), sizes, extent)


def _forgetting_stack_shape(given: Shape, extent: Extent) -> Shape:
    if not given:
        return 1, 1, 1
    extent.add("forgetting", series=given[0])
    return given[0], 1, 1


def _wrong_shape(name: str, given: Shape, sizes: Mapping[str, int], any_width: bool) -> ModelError:
    entry = entry_shape(name, sizes)
    inner = f"{entry[0]}, any" if any_width else ", ".join(map(str, entry))
    alone = f"({inner},)" if len(entry) == 1 else f"({inner})"
    stacks = f"(B, {inner})" if name in PRIOR else f"(T, {inner}) or (B, T or 1, {inner})"
    facts = ", ".join(f"{axis} = {sizes[axis]}" for axis in dict.fromkeys(AXES[name]))
    message = f"{name} must have shape {alone} or {stacks}, since {facts}; got {given}"
    if len(given) == 1 and entry == (1, 1) and name in _OTHER_READING_OF_1D:
        message += (
            f". For {_OTHER_READING_OF_1D[name]}; for a value per step, write {name}[:, None, None]"
        )
    return ModelError(message)


def padded(name: str, stack: Array, steps: int) -> Array:
    """A stack one step short gets a harmless last entry, whose result nobody sees."""
    if stack.shape[1] == steps:
        return stack
    last = np.zeros((len(stack), 1, *stack.shape[2:]), stack.dtype)
    if name not in ("c", "S"):
        last[...] = np.eye(*stack.shape[2:])
    return np.concatenate([stack, last], 1)
