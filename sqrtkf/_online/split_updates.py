"""A measurement update or a time update alone, each as a whole step of a simpler model.

The time loop always makes both. So a measurement update goes with F = I and no process noise, and
a time update with one output that is missing.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, split_low_parts

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, converted, read_finite, read_numbers
from .._base.triangularize import lower_factor
from .._model.covariances import (
    CovarianceForm,
    Diagonal,
    Factor,
    is_regular,
    lower_factors,
    numbers_of,
    pseudo_inverse,
)
from .._model.parts import Parts, check_gaps
from .._model.shapes import (
    AXES,
    COVARIANCES,
    Extent,
    diagonal_stack_shape,
    inputs_of,
    outputs_of,
    shaped,
    stack_shape,
)
from .._run.system import System
from .arguments import complex_in_real_filter, converted_y


class Update(NamedTuple):
    """One measurement update or one time update, as the time loop takes it."""

    system: System
    y: Array
    is_given_motion: bool = False
    """The call has put an F or a Q of its own in the place of the model's."""


class ConditionalNoise(NamedTuple):
    """The process noise u, given a measurement whose noise S correlates with it.

        u = shift - slope · x + root · white noise

    Saved filters hold these by the names of the fields.
    """

    shift: Array
    slope: Array
    root: Array


class SplitUpdates:
    """Makes each `Update` from a call's arguments, and from the model where those are None.

    If it is `reduced`, a time update has the n × n lower factor of G Q G' in the place of Q's.
    """

    def __init__(self, parts: Parts, dtype: np.dtype, *, reduced: bool) -> None:
        self._parts = parts
        self._form = parts.form
        self._dtype = dtype
        self._reduced = reduced
        self._extended = isinstance(parts.stacks["Q"], DoubleDouble)
        self._idle_inputs = _idle_inputs(parts.form.n, dtype, reduced).copy()
        self._forgetting = {}
        """What a time update adds to its matrices."""
        if parts.form.forgets:
            self._forgetting["forgetting"] = parts.stacks["forgetting"]
            # The other updates run on the same loops, which watch for wind-up, with λ = 1.
            self._idle_inputs["forgetting"] = np.ones((1, 1, 1), dtype)
        self._missing_y = np.array([np.nan], dtype)

    def idle(self) -> Update:
        """An update that measures nothing and moves nothing."""
        return Update(System(self._idle_inputs.copy(), exact=False), self._missing_y)

    def measurement_update(self, time: int, y: Any, H: Any, R: Any, d: Any) -> Update:
        n, p = self._form.n, self._form.p
        if H is not None:
            H = _read_nonempty("H", H)
            p = outputs_of(H.values.shape, n)
        y = self._read_y(y, p)
        if H is not None:
            H = _without_gaps("H", H, missing=np.isnan(y))
        if d is not None:
            d = _without_gaps("d", d, missing=np.isnan(y))

        given = {"H": H, "R": R, "d": d}
        stacks = self._stacks(given, time, sizes={"n": n, "p": p})
        gaps = {
            name: mask
            for name, mask in self._parts.undefined_outputs.items()
            if given[name] is None
        }
        parts_in_use = self._parts._replace(undefined_outputs=gaps)
        check_gaps(parts_in_use, y[None, None], batched=False, first_step=time)
        return Update(self._system(stacks), y)

    def time_update(
        self,
        time: int,
        F: Any = None,
        Q: Any = None,
        G: Any = None,
        c: Any = None,
        noise: ConditionalNoise | None = None,
    ) -> Update:
        n, m = self._form.n, self._form.m
        if G is not None:
            G = _read_nonempty("G", G)
            m = inputs_of(G.values.shape, n)
        stacks = self._stacks({"F": F, "G": G, "Q": Q, "c": c}, time, sizes={"n": n, "m": m})

        if noise is not None:
            if Q is not None:
                raise ModelError("Q cannot be replaced after an update that S correlates with it")
            # F x + c + G u = (F - G slope) x + (c + G shift) + G root · white noise
            stacks["F"] = stacks["F"] - stacks["G"] @ noise.slope
            stacks["c"] = stacks["c"] + (stacks["G"] @ noise.shift[:, None])[..., 0]
            stacks["Q"] = noise.root[None, None]
        has_G = G is not None or "G" in self._parts.stacks
        if self._reduced and has_G:
            stacks["Q"] = lower_factor(stacks.pop("G") @ stacks["Q"])
        system = self._system(stacks | self._forgetting)
        return Update(system, self._missing_y, is_given_motion=F is not None or Q is not None)

    def conditional_noise(self, time: int, update: Update) -> ConditionalNoise | None:
        """After a measurement update with the model's R. None if it tells nothing of u."""
        joint = self._joint_factor(time)
        seen = ~np.isnan(update.y)
        if joint is None or not seen.any():
            return None

        # Regress u on the observed components of the sensor's noise v = y - d - H x.
        p = self._form.p
        sensor_rows = joint[:p][seen]
        process_rows = joint[p:]
        regression = process_rows @ pseudo_inverse(sensor_rows)
        residual_root = lower_factor(process_rows - regression @ sensor_rows)

        y = in_precision_of(joint, update.y[seen])
        H = update.system.inputs["H"][0, 0][seen]
        d = update.system.inputs["d"][0, 0][seen]
        shift = (regression @ (y - d)[:, None])[:, 0]
        return ConditionalNoise(shift=shift, slope=regression @ H, root=residual_root)

    def _joint_factor(self, time: int) -> Array | None:
        """The lower factor of [[R, S'], [S, Q]], if the model has an S for this step."""
        joint = self._parts.stacks.get("joint")
        if joint is None:
            return None
        varies = bool(self._form.extent.steps.keys() & {"R", "S", "Q"})
        step = time if varies else 0
        return joint[0, step] if step < joint.shape[1] else None

    def _read_y(self, y: Any, p: int) -> Array:
        values = np.full(p, np.nan) if y is None else read_numbers("y", y).values
        is_lone_number = values.shape == () and p == 1
        if values.shape not in ((p,), (p, 1)) and not is_lone_number:
            raise ModelError(
                f"y must have shape ({p},), one entry for each row of H; got {values.shape}"
            )
        self._check_type("y", values)
        return converted_y(values, self._dtype).reshape(p)

    def _check_type(self, name: str, values: Array) -> None:
        if values.dtype.kind == "c" and self._dtype.kind != "c":
            raise complex_in_real_filter(name)

    def _stacks(self, given: dict[str, Any], time: int, sizes: dict[str, int]) -> dict[str, Array]:
        """Each matrix with the shape (1, 1, ...), and covariances as their lower factors."""
        stacks = {}
        for name, value in given.items():
            if value is None:
                stacks[name] = self._model_stack(name, time, sizes)
            else:
                stacks[name] = self._given_stack(name, value, sizes)
                self._check_type(name, stacks[name])
        return stacks

    def _model_stack(self, name: str, time: int, sizes: dict[str, int]) -> Array:
        shape = tuple(sizes[axis] for axis in AXES[name])
        stack = self._parts.stacks.get(name)
        if stack is None:
            default = np.eye(self._form.n) if name == "G" else np.zeros(shape)
            return default[None, None]
        if stack.shape[2:] != shape:
            raise ModelError(
                f"{name} must be given too: it needs shape {shape}, unlike the model's"
            )
        steps = self._form.extent.steps.get(name)
        if steps is None:
            return stack
        if time >= steps:
            raise ModelError(f"{name} has {steps} steps in the model; give it for step {time}")
        return stack[:, time : time + 1]

    def _given_stack(self, name: str, value: Any, sizes: dict[str, int]) -> Array:
        is_covariance = name in COVARIANCES
        is_plain = not (is_covariance and isinstance(value, CovarianceForm))
        values, single = read_finite(name, value) if is_plain else numbers_of(value)
        is_factor = isinstance(value, Factor)
        extent = Extent()
        if isinstance(value, Diagonal):
            shape = diagonal_stack_shape(name, values.shape, sizes, extent)
        else:
            shape = stack_shape(name, values.shape, sizes, extent, is_factor)
        stack: Any = shaped(name, values, shape)
        if extent.steps or extent.series:
            raise ModelError(f"{name} must be for one step of one series; got shape {values.shape}")
        if not is_covariance:
            return stack
        if self._extended:
            stack = DoubleDouble(stack)
        factor, _ = lower_factors(name, stack, is_factor, single)
        return factor

    def _system(self, stacks: dict[str, Array]) -> System:
        working = {name: converted(name, stack, self._dtype) for name, stack in stacks.items()}
        exact = "R" in working and not is_regular(working["R"]).all()
        return System(split_low_parts(self._idle_inputs | working), exact)


@lru_cache(32)
def _idle_inputs(n: int, dtype: np.dtype, reduced: bool) -> dict[str, Array]:
    if reduced:
        G, Q = np.eye(n), np.zeros((n, n))
    else:  # these algorithms may invert Q, so it is G that shuts the noise out
        G, Q = np.zeros((n, 1)), np.eye(1)
    no_motion = {"F": np.eye(n), "G": G, "c": np.zeros(n), "Q": Q}
    no_sensor = {"H": np.zeros((1, n)), "R": np.eye(1), "d": np.zeros(1)}
    return {name: a.astype(dtype)[None, None] for name, a in (no_motion | no_sensor).items()}


def _read_nonempty(name: str, value: Any) -> Numbers:
    numbers = read_numbers(name, value)
    if not numbers.values.size:
        raise ModelError(f"{name} must not be empty; got shape {numbers.values.shape}")
    return numbers


def _without_gaps(name: str, value: Any, missing: Array) -> Numbers:
    """H or d may be NaN for an output that is missing. Zeros take those places."""
    values, single = read_numbers(name, value)
    if missing.any() and values.size % len(missing) == 0:
        rows = values.reshape(len(missing), -1)
        values = np.where(missing[:, None] & np.isnan(rows), 0, rows).reshape(values.shape)
    return Numbers(values, single)
