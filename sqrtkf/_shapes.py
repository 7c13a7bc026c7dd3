"""The shapes of a model's arguments. They are read by rank, never by matching lengths."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ._errors import ModelError
from ._numbers import Array, identity

AXES = {
    "F": "nn", "H": "pn", "Q": "mm", "R": "pp", "P0": "nn", "x0": "n", "G": "nm", "S": "mp",
    "c": "n", "d": "p",
}  # fmt: skip
TRANSITION = ("F", "G", "Q", "S", "c")
"""These lead to the next step, so their stacks may leave out the last entry."""


@dataclass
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


def sizes_from(arrays: Mapping[str, Array]) -> dict[str, int]:
    F, H, G = arrays["F"], arrays["H"], arrays.get("G")
    if F.ndim > 1 and F.shape[-1] != F.shape[-2]:
        raise ModelError(f"F must be square; got shape {F.shape}")
    n = F.shape[-1] if F.ndim > 1 else 1
    m = n if G is None else G.shape[-1] if G.ndim > 1 else 1
    sizes = {"n": n, "p": H.shape[-2] if H.ndim > 1 else 1, "m": m}
    for name, size in zip("FHG", sizes.values(), strict=True):
        if size == 0:
            raise ModelError(f"{name} must not be empty; got shape {arrays[name].shape}")
    return sizes


def expanded(name: str, values: Array, sizes: Mapping[str, int]) -> Array:
    """The argument with its short forms written out, where they can be."""
    if values.ndim >= len(AXES[name]):
        return values
    shape = [sizes[axis] for axis in AXES[name]]
    if values.size == max(shape) == math.prod(shape):
        return values.reshape(shape)
    if name in ("Q", "R", "P0") and values.shape in ((), (shape[0],)):
        return values * identity(shape[0])
    return np.full(shape, values) if len(shape) == 1 else values


def stacked(
    name: str, given: Array, sizes: Mapping[str, int], extent: Extent, any_width: bool = False
) -> Array:
    """The argument with axes for series and steps in front. Their lengths go into `extent`."""
    shape = [sizes[axis] for axis in AXES[name]]
    if [*given.shape] == shape or (given.ndim == 0 and max(shape) == 1):
        return given.reshape(1, 1, *shape)
    values = expanded(name, given, sizes)
    leading, is_prior = values.ndim - len(shape), name in ("x0", "P0")
    checked = slice(0, 1) if any_width else slice(None)
    if not 0 <= leading <= 2 - is_prior or [*values.shape[leading:]][checked] != shape[checked]:
        inner = f"{shape[0]}, any" if any_width else ", ".join(map(str, shape))
        stacks = f"(B, {inner})" if is_prior else f"(T, {inner}) or (B, T or 1, {inner})"
        facts = ", ".join(f"{axis} = {sizes[axis]}" for axis in dict.fromkeys(AXES[name]))
        raise ModelError(
            f"{name} must have shape ({inner}{',' * (len(shape) == 1)}) or {stacks}, "
            f"since {facts}; got {given.shape}"
        )
    if leading == 0:
        return values[None, None]
    if is_prior:
        extent.add(name, len(values), None)
        return values[:, None]
    if leading == 1:
        extent.add(name, None, len(values))
        return values[None]
    extent.add(name, len(values), None if values.shape[1] == 1 else values.shape[1])
    return values


def padded(name: str, stack: Array, steps: int) -> Array:
    """A stack one step short gets a harmless last entry, whose result nobody sees."""
    if stack.shape[1] == steps:
        return stack
    last = np.zeros((len(stack), 1, *stack.shape[2:]), stack.dtype)
    if name not in ("c", "S"):
        last[...] = np.eye(*stack.shape[2:])
    return np.concatenate([stack, last], 1)
