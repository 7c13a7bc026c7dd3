"""A user's f or h: recorded as a program if it can be, and otherwise called from the kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sqrtkf_kernels.programs import Program

from .._base.errors import AccuracyWarning, InputWarning, ModelError, SpeedWarning, place, warn
from .._base.numbers import Array
from .calling import Caller, as_vector, first_call, second_parameter
from .controls import ControlForm
from .differences import Differences
from .recording.graph import Unrecordable, with_slopes
from .recording.recorder import Recording, Trial, check, record, refuse_whole_arithmetic, value_of
from .recording.snapshot import Snapshot
from .staged.function import irregular

_SAME_VALUE = 1e-12
"""Between two calls, which may differ in the order of a threaded sum."""
_announced: set[Any] = set()


class UserFunction:
    """As it stands at this moment, tried at x and u. Its value must have any `size` given.

    Until `record` succeeds it has no `program`, and is called through Python.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        x: Array,
        u: Any,
        size: int | None,
        needs_slopes: bool,
        step: int = 0,
    ) -> None:
        own = getattr(function, "__name__", role)
        self.name = role if own in (role, "<lambda>") else f"{role} ({own})"
        self._needs_slopes = needs_slopes
        self._jacobian = jacobian if needs_slopes else None
        self.snapshot = Snapshot(function, self._jacobian)
        """From before the first call, so that it never holds for a function that stores things."""
        try:
            with np.errstate(all="ignore"):
                self._caller, value = first_call(function, x, u, size)
        except Exception as error:
            raise self.failure(error, step, None) from error
        self._first = Trial(x.copy(), u, value)
        self.size = len(value)
        self.program: Program | None = None
        """It gives the value alone."""
        self.program_with_jacobian: Program | None = None
        self.constants = np.zeros((1, 1, 1))
        self._witnesses: list[Trial] = []
        self._jacobian_takes_u = u is not None and second_parameter(self._jacobian) is not None

    @property
    def has_given_slopes(self) -> bool:
        return self._jacobian is not None

    @property
    def takes_column(self) -> bool:
        return self._caller.takes_column

    def prefer_column(self, std: Array, other_needs_one: Callable[[], bool]) -> None:
        """For an x0 that is a column. Broadcasting lets some functions take either, and differ."""
        x, u, _ = self._first
        on_column, near = self._caller._replace(takes_column=True), _near(x, std)
        try:
            with np.errstate(all="ignore"):
                if _agree(as_vector(on_column(near, u), self.size), self.value(near, u)):
                    return
                value = as_vector(on_column(x, u), self.size)
        except Exception:
            return
        if other_needs_one():
            self._caller, self._first = on_column, Trial(x, u, value)
            return
        warn(
            f"{self.name} gives another value for a column than for a 1-D x, and gets the 1-D x. "
            "If it is written for a column, begin it with x = x.reshape(-1, 1); if not, give a 1-D "
            "x0",
            InputWarning,
        )

    def record(
        self, std: Array | None, inputs: Sequence[Any], form: ControlForm | None, is_live: bool
    ) -> None:
        """Check the recording at x and, given its `std`, near it under each of these `inputs`."""
        with np.errstate(all="ignore"):
            try:
                recording = self._checked_recording(std, inputs, is_live)
                if form and not form.computes_as_floats:
                    refuse_whole_arithmetic(recording, form.dtype)
                self._take(recording)
                return
            except Unrecordable as error:
                reason = str(error)
            if std is not None:
                self._call_witnesses(std, inputs)
        function = self._caller.function
        if (key := getattr(function, "__code__", type(function))) not in _announced:
            _announced.add(key)
            warn(
                f"{self.name} is called through Python, since it cannot be recorded: {reason}",
                SpeedWarning,
            )

    def _checked_recording(
        self, std: Array | None, inputs: Sequence[Any], is_live: bool
    ) -> Recording:
        x, u, value = self._first
        callers = [self._caller]
        if self.has_given_slopes:
            callers.append(self._jacobian_caller())
        recording = record(callers, x, u, self.snapshot.reached.values())
        if is_live and recording.was_kept:  # whoever reads them expects those of the latest call
            raise Unrecordable("it stores its numbers in other objects")
        trials = []
        if std is not None:
            # Only a function that leaves no trace may be tried on inputs that were never given.
            invented = [_invented(u)] if self._caller.takes_u and self.snapshot.holds() else []
            trials = self._trials(self._outputs, _near(x, std), [*inputs, *invented])
        if trials or self.has_given_slopes:
            if not (last := self._trials(self._outputs, x, [u])):
                raise Unrecordable("it or its Jacobian fails")
            value = last[0].value
        check(recording, [*trials, Trial(x, u, value)])
        return recording

    def _take(self, recording: Recording) -> None:
        (operations, outputs), constants = recording.program, recording.constants
        self.program = operations, outputs[: self.size]
        if self.has_given_slopes:
            self.program_with_jacobian = recording.program
        elif self._needs_slopes:
            n = len(self._first.x)
            self.program_with_jacobian, more = with_slopes(self.program, n, len(constants))
            constants = [*constants, *more]
        self.constants = np.array([[[*constants, 0.0]]])

    def _outputs(self, x: Array, u: Any) -> Array:
        """Those of a recording: the value, and then any given Jacobian by rows."""
        if not self.has_given_slopes:
            return self.value(x, u)
        return np.append(self.value(x, u), self._given_slopes(x, u))

    @staticmethod
    def _trials(g: Callable[[Array, Any], Array], x: Array, inputs: Sequence[Any]) -> list[Trial]:
        """One that fails says nothing, since the filter may never come there."""
        trials = []
        for u in inputs:
            with suppress(Exception):
                trials.append(Trial(x, u, g(x, u)))
        return trials

    def _call_witnesses(self, std: Array, inputs: Sequence[Any]) -> None:
        """Keep some values, by which to tell later whether the function is still the same."""
        self._witnesses = self._trials(self.value, _near(self._first.x, std), inputs)
        if self.has_changed():
            self._witnesses = []
            warn(
                f"{self.name} gives another value when it is called again with the same x and u. "
                "A filter calls it many times in a step, so pass the time or any noise as u",
                AccuracyWarning,
            )

    def has_changed(self) -> bool:
        """Whether a function that Python calls gives other values than at first."""
        with np.errstate(all="ignore"):
            for x, u, value in self._witnesses:
                again = self._trials(self.value, x, [u])
                if not again or not _agree(again[0].value, value):
                    return True
        return False

    def value(self, x: Array, u: Any) -> Array:
        """By the recording if there is one, so that later changes to the function play no part."""
        if self.program is None:
            return as_vector(self._caller(x, u), self.size)
        with np.errstate(all="ignore"):
            return value_of(self.program, x, u, self.constants[0, 0])

    def _jacobian_caller(self) -> Caller:
        assert self._jacobian is not None
        return Caller(self._jacobian, self._jacobian_takes_u, self.takes_column)

    def _given_slopes(self, x: Array, u: Any) -> Array:
        slopes = self._jacobian_caller()(x, u).astype(float)
        wanted = self.size, len(x)
        is_vector = 1 in wanted and slopes.size == len(x) * self.size
        if slopes.shape != wanted and not is_vector:
            raise ModelError(f"its Jacobian must have shape {wanted}; got {slopes.shape}")
        return slopes.reshape(wanted)

    def linearise(self, x: Array, std: Array, u: Any, angles: Sequence[int], out: Array) -> None:
        """Fill the rows of `out` with the value and then its slope by each state.

        For a recorded function they come with the exact slopes, which the kernel doubts.
        """
        value = self.value(x, u)
        if self.has_given_slopes:
            out[1:] = self._given_slopes(x, u).T
        else:
            differences = Differences(lambda point: self.value(point, u), x, std, value, angles)
            out[1:] = differences.jacobian(exact=out[1:] if self.program else None)
        if self.program is None:
            leaves_trace = not (self.has_given_slopes or self.snapshot.holds())
            out[0] = self.value(x, u) if leaves_trace else value  # its last call is at the mean

    def failure(self, error: BaseException, step: int, series: int | None) -> ModelError:
        cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        failure = ModelError(f"{self.name} failed{place(step, series)}: {cause}")
        failure.series = series
        return failure


def _near(x: Array, std: Array) -> Array:
    """A point within a deviation of x that is not special, as x often is with its zeros."""
    return x + std * irregular(np.arange(len(x))) / 4  # type: ignore[no-any-return]


def _invented(u: Any) -> Any:
    """Another input of the same type: odd if it is whole, and otherwise not whole."""
    if np.asarray(u).dtype.kind == "f":
        return u + irregular(np.arange(np.size(u))).reshape(np.shape(u))[()] / 4
    return u * 2 + 1


def _agree(a: Array, b: Array) -> bool:
    return bool(np.allclose(a, b, rtol=_SAME_VALUE, atol=0, equal_nan=True))
