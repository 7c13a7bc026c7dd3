"""A measurement update or a time update alone, each as a whole step of a simpler model."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, converted, read_finite, read_numbers
from .._base.triangularize import lower_factor
from .._model.covariances import Factor, is_regular, lower_form, numbers_of, unit_rows
from .._model.parts import Parts
from .._model.shapes import AXES, Extent, shaped, stack_shape
from .._run.system import System

_LARGEST_REMEMBERED = 4096


class Revealed(NamedTuple):
    """What a measurement told of correlated process noise: u = shift - slope · x + root · white."""

    shift: Array
    slope: Array
    root: Array


class Halves:
    """Fills in whatever a call leaves out from the model's matrices for the step."""

    def __init__(self, parts: Parts, dtype: np.dtype, reduced: bool) -> None:
        self._form, self._stacks, self._dtype = parts.form, parts.stacks, dtype
        self.reduced = reduced
        n, m = parts.form.n, parts.form.n if reduced else 1
        still = {"F": np.eye(n), "G": np.zeros((n, m)), "c": np.zeros(n)}
        still["Q"] = np.zeros((n, n)) if reduced else np.eye(1)
        blind = {"H": np.zeros((1, n)), "R": np.eye(1), "d": np.zeros(1)}
        self._idle = {name: a.astype(dtype)[None, None] for name, a in (still | blind).items()}

    def idle(self) -> System:
        """A step that measures nothing and moves nothing."""
        return self._system({})

    def measurement(self, step: int, given: dict[str, Any]) -> System:
        sizes = {"n": self._form.n, "p": self._form.p}
        if given["H"] is not None:
            sizes["p"] = _length(given, "H", -2)
        stacks = {name: self._stack(name, given[name], step, sizes) for name in "HRd"}
        return self._system(stacks)

    def transition(self, step: int, given: dict[str, Any], revealed: Revealed | None) -> System:
        model = self._form
        sizes = {"n": model.n, "m": model.m if given["G"] is None else _length(given, "G", -1)}
        stacks = {name: self._stack(name, given[name], step, sizes) for name in "FGQc"}
        if revealed is not None:
            if given["Q"] is not None:
                raise ModelError("Q cannot be replaced after an update that S correlates with it")
            shift, slope, root = revealed
            stacks["F"], stacks["Q"] = stacks["F"] - stacks["G"] @ slope, root[None, None]
            stacks["c"] = stacks["c"] + stacks["G"] @ shift
        if self.reduced and (given["G"] is not None or "G" in self._stacks):
            stacks["Q"] = lower_factor(stacks.pop("G") @ stacks["Q"])
        return self._system(stacks)

    def revealed(self, step: int, system: System, y: Array) -> Revealed | None:
        """The regression of u on the observed components of the model's own noise v."""
        joint, p, seen = self._stacks.get("joint"), self._form.p, ~np.isnan(y)
        varies = self._form.extent.steps.keys() & set("RSQ")
        if joint is None or not seen.any() or (varies and step >= joint.shape[1]):
            return None
        factor = joint[0, step if varies else 0]
        (sensor, units), process = unit_rows(factor[:p][seen]), factor[p:]
        regression = process @ np.linalg.pinv(sensor)
        root, regression = lower_factor(process - regression @ sensor), regression / units.T
        H, d = (system.inputs[name][0, 0][seen] for name in "Hd")
        return Revealed(regression @ (y[seen] - d), regression @ H, root)

    def _stack(self, name: str, value: Any, step: int, sizes: dict[str, int]) -> Array:
        if value is not None:
            stack = _read(name, value, sizes)
            if stack.dtype.kind == "c" and self._dtype.kind != "c":
                raise complex_in_real_filter(name)
            return stack
        model, shape = self._form, tuple(sizes[axis] for axis in AXES[name])
        if name not in self._stacks:
            return (np.eye(model.n) if name == "G" else np.zeros(shape))[None, None]
        stack, steps = self._stacks[name], model.extent.steps.get(name)
        if stack.shape[2:] != shape:
            raise ModelError(
                f"{name} must be given too: it needs shape {shape}, unlike the model's"
            )
        if steps is not None and step >= steps:
            raise ModelError(f"{name} has {steps} steps in the model; give it for step {step}")
        return stack if steps is None else stack[:, step : step + 1]

    def _system(self, stacks: dict[str, Array]) -> System:
        dtype = self._dtype
        inputs = self._idle | {name: converted(name, a, dtype) for name, a in stacks.items()}
        exact = "R" in stacks and not is_regular(inputs["R"]).all()
        return System(inputs, exact)


def complex_in_real_filter(name: str) -> ModelError:
    return ModelError(f"{name} is complex, but the filter is real; make the model's x0 complex")


def _length(given: dict[str, Any], name: str, axis: int) -> int:
    given[name] = numbers = read_numbers(name, given[name])
    if not numbers.values.size:
        raise ModelError(f"{name} must not be empty; got shape {numbers.values.shape}")
    return numbers.values.shape[axis] if numbers.values.ndim > 1 else 1


def _read(name: str, value: Any, sizes: dict[str, int]) -> Array:
    """Sensors tend to send the same matrices again, so recent ones are not factored again."""
    is_factor = isinstance(value, Factor) and name in "QR"
    values, single = numbers_of(value) if is_factor else read_numbers(name, value)
    read = _checked if values.size <= _LARGEST_REMEMBERED else _checked.__wrapped__
    content = values.tobytes(), values.shape, values.dtype
    return read(name, content, single, is_factor, tuple(sizes.items()))


@lru_cache(maxsize=64)
def _checked(name: str, content: Any, single: bool | None, is_factor: bool, sizes: Any) -> Array:
    data, shape, dtype = content
    values = read_finite(name, Numbers(np.frombuffer(data, dtype).reshape(shape), single)).values
    if values.ndim > len(AXES[name]):
        raise ModelError(f"{name} must be for one step of one series; got shape {shape}")
    stack = shaped(name, values, stack_shape(name, shape, dict(sizes), Extent(), is_factor))
    return lower_form(name, stack, is_factor, single)[0] if name in "QR" else stack
