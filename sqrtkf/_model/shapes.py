"""The shapes of a model's arguments. They are read by rank, never by matching lengths."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, identity

AXES = {
    "F": "nn", "H": "pn", "Q": "mm", "R": "pp", "P0": "nn", "x0": "n", "G": "nm", "S": "mp",
    "c": "n", "d": "p",
}  # fmt: skip
COVARIANCES = ("Q", "R", "P0")
TRANSITION = ("F", "G", "Q", "S", "c")
"""These lead to the next step, so their stacks may leave out the last entry."""


@dataclass(eq=False)
class Extent:
    """The lengths of the arguments that differ between steps, and between series."""

    steps: dict[str, int] = field(default_factory=dict)
    series: dict[str, int] = field(default_factory=dict)

    def add(self, name: str, series: int | None, steps: int | None) -> None:
        if series is not None:
            for other, count in self.series.items():
                if count != series:
                    raise ModelError(f"{name} has {series} series, but {other} has {count}")
            self.series[name] = series
        if steps is not None:
            for other, count in self.steps.items():
                if not _horizons(name, steps) & _horizons(other, count):
                    raise ModelError(f"{name} has {steps} steps, but {other} has {count}")
            self.steps[name] = steps

    def check_steps(self, steps: int, what: str) -> bool:
        """Whether the model leads on beyond the last of these steps."""
        for name, count in self.steps.items():
            if steps not in _horizons(name, count):
                needs = f"{steps} or {steps - 1}" if name in TRANSITION and steps else steps
                raise ModelError(f"{name} has {count} steps, but {what} needs {needs}")
        return steps - 1 not in self.steps.values()

    def batch_size(self, series: int | None, what: str) -> int | None:
        for name, count in self.series.items():
            if series not in (None, count):
                raise ModelError(f"{name} has {count} series, but {what} has {series}")
            return count
        return series


def _horizons(name: str, steps: int) -> set[int]:
    return {steps, steps + 1} if name in TRANSITION else {steps}


Shape = tuple[int, ...]


class Layout(NamedTuple):
    """How to read arguments of some shapes. Models with the same shapes share one."""

    sizes: dict[str, int]
    extent: Extent
    shapes: dict[str, Shape]
    """Of each argument as a stack, with axes for series and steps in front."""
    is_whole: bool
    """No argument has fewer entries than its stack."""


@lru_cache(256)
def layout_of(given: tuple[tuple[str, Shape], ...], factors: frozenset[str]) -> Layout:
    sizes, extent = _sizes_from(dict(given)), Extent()
    shapes = {name: stack_shape(name, each, sizes, extent, name in factors) for name, each in given}
    is_whole = all(math.prod(each) == math.prod(shapes[name]) for name, each in given)
    return Layout(sizes, extent, shapes, is_whole)


def _sizes_from(shapes: Mapping[str, Shape]) -> dict[str, int]:
    F, H, G = shapes["F"], shapes["H"], shapes.get("G")
    if len(F) > 1 and F[-1] != F[-2]:
        raise ModelError(f"F must be square; got shape {F}")
    n = F[-1] if len(F) > 1 else 1
    sizes = {"n": n, "p": outputs_of(H, n), "m": n if G is None else inputs_of(G, n)}
    for name, size in zip("FHG", sizes.values(), strict=True):
        if size == 0:
            raise ModelError(f"{name} must not be empty; got shape {shapes[name]}")
    return sizes


def outputs_of(H: Shape, n: int) -> int:
    """A lone column of n entries can only be a row."""
    return H[-2] if len(H) > 1 and (n, 1) != H else 1


def inputs_of(G: Shape, n: int) -> int:
    return G[-1] if len(G) > 1 and (1, n) != G else 1


def written_out(
    name: str, given: Shape, sizes: Mapping[str, int], any_width: bool = False
) -> Shape:
    """The shape that a short form stands for. Any other shape stands for itself."""
    entry = tuple(sizes[axis] for axis in AXES[name])
    size = math.prod(entry)
    if given[-len(entry) :] == entry:
        return entry if given == (1, 1) and name in "cd" else given
    if len(entry) == 1 and given[-2:] == (size, 1):  # columns
        return given[:-1]
    is_series = len(given) == 1 or (given[1:] == (1,) and not (any_width and given[0] == 1))
    if size == 1 and name in "QRcd" and is_series and given[0] > 1:
        return given[0], *entry
    if name in "HGS" and given == entry[::-1] and 1 in entry:
        return entry
    if len(given) >= len(entry):
        return given
    is_vector = math.prod(given) == max(entry) == size
    is_diagonal = name in COVARIANCES and given in ((), entry[:1])
    return entry if is_vector or is_diagonal or len(entry) == 1 else given


def shaped(name: str, values: Array, shape: Shape) -> Array:
    """An argument in the shape that it stands for."""
    if values.size == math.prod(shape):
        return values.reshape(shape)
    if name in COVARIANCES:
        return (values * identity(shape[-1])).reshape(shape)
    return np.full(shape, values)


def stack_shape(
    name: str, given: Shape, sizes: Mapping[str, int], extent: Extent, any_width: bool = False
) -> Shape:
    """The shape with axes for series and steps in front. Their lengths go into `extent`."""
    entry = tuple(sizes[axis] for axis in AXES[name])
    full = written_out(name, given, sizes, any_width)
    leading, is_prior = len(full) - len(entry), name in ("x0", "P0")
    checked = slice(0, 1) if any_width else slice(None)
    if not 0 <= leading <= 2 - is_prior or full[leading:][checked] != entry[checked]:
        inner = f"{entry[0]}, any" if any_width else ", ".join(map(str, entry))
        stacks = f"(B, {inner})" if is_prior else f"(T, {inner}) or (B, T or 1, {inner})"
        facts = ", ".join(f"{axis} = {sizes[axis]}" for axis in dict.fromkeys(AXES[name]))
        raise ModelError(
            f"{name} must have shape ({inner}{',' * (len(entry) == 1)}) or {stacks}, "
            f"since {facts}; got {given}{_readings(name, given, entry)}"
        )
    if leading == 0:
        return 1, 1, *full
    if is_prior:
        extent.add(name, full[0], None)
        return full[0], 1, *full[1:]
    if leading == 1:
        extent.add(name, None, full[0])
        return 1, *full
    extent.add(name, full[0], None if full[1] == 1 else full[1])
    return full


def _readings(name: str, given: Shape, entry: Shape) -> str:
    """For a 1-D array that could mean two things."""
    at_once = {"F": "a diagonal, write np.diag(F)", "H": "a column, write H[:, None]"}
    at_once["G"] = "a row, write G[None]"
    if len(given) != 1 or entry != (1, 1) or name not in at_once:
        return ""
    return f". For {at_once[name]}; for a value per step, write {name}[:, None, None]"


def padded(name: str, stack: Array, steps: int) -> Array:
    """A stack one step short gets a harmless last entry, whose result nobody sees."""
    if stack.shape[1] == steps:
        return stack
    last = np.zeros((len(stack), 1, *stack.shape[2:]), stack.dtype)
    if name not in ("c", "S"):
        last[...] = np.eye(*stack.shape[2:])
    return np.concatenate([stack, last], 1)
