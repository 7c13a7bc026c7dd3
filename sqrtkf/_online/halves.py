"""A measurement update or a time update alone, each as a whole step of a simpler model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, split_low_parts

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, converted, read_finite, read_numbers
from .._base.triangularize import lower_factor
from .._model.covariances import Factor, is_regular, lower_form, numbers_of, pseudo_inverse
from .._model.parts import Parts, check_gaps
from .._model.shapes import AXES, Extent, inputs_of, outputs_of, shaped, stack_shape
from .._run.system import System


class Revealed(NamedTuple):
    """What a measurement told of correlated process noise: u = shift - slope · x + root · white."""

    shift: Array
    slope: Array
    root: Array


class Halves:
    """Fills in whatever a call leaves out from the model's matrices for the step."""

    def __init__(self, parts: Parts, dtype: np.dtype, reduced: bool) -> None:
        self._form, self._stacks, self._dtype = parts.form, parts.stacks, dtype
        self.reduced, self._extended = reduced, isinstance(parts.stacks["Q"], DoubleDouble)
        self._parts, n = parts, parts.form.n
        still = {"F": np.eye(n), "G": np.eye(n) if reduced else np.zeros((n, 1)), "c": np.zeros(n)}
        still["Q"] = np.zeros((n, n)) if reduced else np.eye(1)
        blind = {"H": np.zeros((1, n)), "R": np.eye(1), "d": np.zeros(1)}
        self._idle = {name: a.astype(dtype)[None, None] for name, a in (still | blind).items()}

    def idle(self) -> System:
        """A step that measures nothing and moves nothing."""
        return self._system({})

    def measurement(self, step: int, y: Any, given: dict[str, Any]) -> tuple[System, Array]:
        """The system, and y as it takes it."""
        n, p = self._form.n, self._form.p
        if given["H"] is not None:
            p = outputs_of(_shape(given, "H"), n)
        values = self._read_y(y, p)
        for name in "Hd":
            if given[name] is not None:
                given[name] = _without_gaps(name, given[name], np.isnan(values))
        stacks = {name: self._stack(name, given[name], step, {"n": n, "p": p}) for name in "HRd"}
        unknown = {name: a for name, a in self._parts.unknown.items() if given[name] is None}
        check_gaps(self._parts._replace(unknown=unknown), values[None, None], False, step)
        return self._system(stacks), values

    def _read_y(self, y: Any, p: int) -> Array:
        values = np.full(p, np.nan) if y is None else read_numbers("y", y).values
        if values.shape not in ((p,), (p, 1)) and (values.shape, p) != ((), 1):
            raise ModelError(
                f"y must have shape ({p},), one entry for each row of H; got {values.shape}"
            )
        if values.dtype.kind == "c" and self._dtype.kind != "c":
            raise complex_in_real_filter("y")
        with np.errstate(over="ignore"):  # the kernel reports an infinite y
            return values.astype(self._dtype).reshape(p)

    def transition(self, step: int, given: dict[str, Any], revealed: Revealed | None) -> System:
        model = self._form
        m = model.m if given["G"] is None else inputs_of(_shape(given, "G"), model.n)
        sizes = {"n": model.n, "m": m}
        stacks = {name: self._stack(name, given[name], step, sizes) for name in "FGQc"}
        if revealed is not None:
            if given["Q"] is not None:
                raise ModelError("Q cannot be replaced after an update that S correlates with it")
            shift, slope, root = revealed
            stacks["F"], stacks["Q"] = stacks["F"] - stacks["G"] @ slope, root[None, None]
            stacks["c"] = stacks["c"] + (stacks["G"] @ shift[:, None])[..., 0]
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
        sensor, process = factor[:p][seen], factor[p:]
        regression = process @ pseudo_inverse(sensor)
        root = lower_factor(process - regression @ sensor)
        H, d = (system.inputs[name][0, 0][seen] for name in "Hd")
        return Revealed(
            (regression @ (in_precision_of(factor, y[seen]) - d)[:, None])[:, 0],
            regression @ H,
            root,
        )

    def _stack(self, name: str, value: Any, step: int, sizes: dict[str, int]) -> Array:
        if value is not None:
            stack = _read(name, value, sizes, self._extended)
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
        return System(split_low_parts(inputs), exact)


def complex_in_real_filter(name: str) -> ModelError:
    return ModelError(f"{name} is complex, but the filter is real; make the model's x0 complex")


def _shape(given: dict[str, Any], name: str) -> tuple[int, ...]:
    given[name] = numbers = read_numbers(name, given[name])
    if not numbers.values.size:
        raise ModelError(f"{name} must not be empty; got shape {numbers.values.shape}")
    return numbers.values.shape


def _without_gaps(name: str, value: Any, missing: Array) -> Numbers:
    """H or d may be NaN for an output that is missing."""
    values, single = read_numbers(name, value)
    if missing.any() and values.size % len(missing) == 0:
        rows = values.reshape(len(missing), -1)
        values = np.where(missing[:, None] & np.isnan(rows), 0, rows).reshape(values.shape)
    return Numbers(values, single)


def _read(name: str, value: Any, sizes: dict[str, int], extended: bool) -> Array:
    is_factor = isinstance(value, Factor) and name in "QR"
    values, single = numbers_of(value) if is_factor else read_finite(name, value)
    extent = Extent()
    stack = shaped(name, values, stack_shape(name, values.shape, sizes, extent, is_factor))
    if extent.steps or extent.series:
        raise ModelError(f"{name} must be for one step of one series; got shape {values.shape}")
    if name not in "QR":
        return stack
    given: Any = DoubleDouble(stack) if extended else stack
    return lower_form(name, given, is_factor, single)[0]
