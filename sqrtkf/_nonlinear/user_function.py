"""A user's f or h: recorded as a program if it can be, and otherwise called from the kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any

import numpy as np

from sqrtkf_kernels.programs import Program

from .._base.errors import AccuracyWarning, InputWarning, ModelError, SpeedWarning, place, warn
from .._base.numbers import Array
from .calling import Caller, as_vector, first_call, takes_input
from .controls import ControlForm
from .differences import Differences
from .recording.derivatives import with_jacobian
from .recording.live import require_watchable
from .recording.primitives import value_of
from .recording.recorder import Recording, check, record, refuse_whole_arithmetic
from .recording.refusals import Unrecordable, line_naming
from .recording.snapshot import Snapshot
from .trials import Start, Trial, agree, invented_input, point_near, trials_of

_announced: set[CodeType | type] = set()
"""The code, or the class of a callable object, that a `SpeedWarning` has named already."""


class UserFunction:
    """A function as it stands at this moment, tried at `start`.

    Its value must have any `size` that is given. Until `record` succeeds it has no `program`, and
    is called through Python.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        start: Start,
        *,
        size: int | None,
        jacobian: Callable[..., Any] | None,
        needs_jacobian: bool,
    ) -> None:
        own_name = getattr(function, "__name__", role)
        self.name = role if own_name in (role, "<lambda>") else f"{role} ({own_name})"
        self._needs_jacobian = needs_jacobian
        self._jacobian = jacobian if needs_jacobian else None
        self.snapshot = Snapshot(function, self._jacobian)
        """From before the first call, so that it never holds for a function that stores things."""
        try:
            with np.errstate(all="ignore"):
                self._caller, value = first_call(function, start.x, start.u, size)
        except Exception as error:
            raise self.failure(error, start.step, series=None) from error
        self._first = Trial(start.x.copy(), start.u, value)
        self._jacobian_takes_u = takes_input(self._jacobian, start.u)
        self.size = len(value)
        self.program: Program | None = None
        """It gives the value alone."""
        self.program_with_jacobian: Program | None = None
        self.constants = np.zeros((1, 1, 1))
        """The numbers that the programs read, as the kernel takes them."""
        self.raises: list[str] = []
        """The errors of the function's own that the programs turn into NaN."""
        self._witnesses: list[Trial] = []
        """Values by which to tell later whether a function without a program is still the same."""

    @property
    def has_given_jacobian(self) -> bool:
        return self._jacobian is not None

    @property
    def takes_column(self) -> bool:
        return self._caller.takes_column

    def prefer_column(self, std: Array, other_needs_one: Callable[[], bool]) -> None:
        """For an x0 that is a column, choose whether this function gets one too.

        Broadcasting lets some functions take a column or a 1-D x, and give different values. Such
        a one gets a column if the model's other function can take nothing else.
        """
        x, u = self._first.x, self._first.u
        on_column = self._caller._replace(takes_column=True)
        near = point_near(x, std)
        try:
            with np.errstate(all="ignore"):
                if agree(as_vector(on_column(near, u), self.size), self.value(near, u)):
                    return
                value = as_vector(on_column(x, u), self.size)
        except Exception:
            return
        if other_needs_one():
            self._caller = on_column
            self._first = Trial(x, u, value)
            return
        warn(
            f"{self.name} gives another value for a column than for a 1-D x, and gets the 1-D x. "
            "If it is written for a column, begin it with x = x.reshape(-1, 1); if not, give a 1-D "
            "x0",
            InputWarning,
        )

    # Recording.

    def record(
        self, std: Array | None, inputs: Sequence[Any], form: ControlForm | None, is_live: bool
    ) -> None:
        """Make the programs, or else warn that Python will call the function."""
        try:
            self.require_recording(std, inputs, form, is_live)
            return
        except Unrecordable as error:
            reason, line = str(error), error.line
        if std is not None:
            with np.errstate(all="ignore"):
                self._keep_witnesses(std, inputs)
        self.announce_fallback(reason, line)

    def require_recording(
        self, std: Array | None, inputs: Sequence[Any], form: ControlForm | None, is_live: bool
    ) -> None:
        """The recording is checked at x and, given its `std`, near it under these `inputs`."""
        with np.errstate(all="ignore"):
            recording = self._checked_recording(std, inputs, is_live)
            if form and not form.computes_as_floats:
                refuse_whole_arithmetic(recording, form.dtype)
            self._take_programs(recording)

    def _checked_recording(
        self, std: Array | None, inputs: Sequence[Any], is_live: bool
    ) -> Recording:
        x, u, value = self._first
        callers = [self._caller]
        if self.has_given_jacobian:
            callers.append(self._jacobian_caller())
        recording = record(callers, x, u, self.snapshot)
        if is_live:
            require_watchable(recording, self.snapshot)

        nearby = [] if std is None else self._trials_nearby(std, inputs)
        if nearby or self.has_given_jacobian:
            # The last call must be at x, for a function that keeps what it computed. And the first
            # call gave no Jacobian to compare with.
            again = trials_of(self._recorded_outputs, x, [u])
            if not again:
                raise Unrecordable("it or its Jacobian fails; see that both work at the prior")
            value = again[0].value
        check(recording, [*nearby, Trial(x, u, value)])
        return recording

    def _trials_nearby(self, std: Array, inputs: Sequence[Any]) -> list[Trial]:
        # Only a function that leaves no trace may be tried on inputs that were never given.
        if self._caller.takes_u and self.snapshot.holds():
            inputs = [*inputs, invented_input(self._first.u)]
        return trials_of(self._recorded_outputs, point_near(self._first.x, std), inputs)

    def _recorded_outputs(self, x: Array, u: Any) -> Array:
        """What a recording should give: the value, and then any given Jacobian by rows."""
        if not self.has_given_jacobian:
            return self.value(x, u)
        return np.append(self.value(x, u), self._given_jacobian(x, u))

    def _take_programs(self, recording: Recording) -> None:
        operations, outputs = recording.program
        constants = recording.constants
        program = operations, outputs[: self.size]
        if self.has_given_jacobian:
            self.program_with_jacobian = recording.program
        elif self._needs_jacobian:
            n = len(self._first.x)
            self.program_with_jacobian, further = with_jacobian(program, n, len(constants))
            constants = [*constants, *further]
        # Only now, since a Jacobian that is too long leaves the whole function to Python.
        self.program = program
        self.raises = recording.raises
        self.constants = np.array([[[*constants, 0.0]]])  # the zero keeps it from being empty

    def announce_fallback(self, reason: str, line: str | None = None) -> None:
        """Warn, once for its code."""
        function = self._caller.function
        code = getattr(function, "__code__", type(function))
        if code not in _announced:
            _announced.add(code)
            warn(
                f"{self.name} is called through Python, since it cannot be recorded: "
                + self.blame(reason, line),
                SpeedWarning,
            )

    def blame(self, reason: str, line: str | None) -> str:
        """Without a `line` to blame, the function's first one is named."""
        line = line or line_naming(None, self.snapshot.reached.values())
        return f"at {line} {reason}" if line else reason

    # Watching a function that Python calls.

    def _keep_witnesses(self, std: Array, inputs: Sequence[Any]) -> None:
        self._witnesses = trials_of(self.value, point_near(self._first.x, std), inputs)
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
                again = trials_of(self.value, x, [u])
                if not again or not agree(again[0].value, value):
                    return True
        return False

    # Values and Jacobians in Python.

    def value(self, x: Array, u: Any) -> Array:
        """By the recording if there is one, so that later changes to the function play no part."""
        if self.program is None:
            return as_vector(self._caller(x, u), self.size)
        with np.errstate(all="ignore"):
            return value_of(self.program, x, u, self.constants[0, 0])

    def linearise(self, x: Array, std: Array, u: Any, angles: Sequence[int], out: Array) -> None:
        """Fill the first row of `out` with the value, and the rest with the transposed Jacobian.

        For a recorded function, `out` already has the value, and the exact Jacobian that the
        kernel doubts.
        """
        value = self.value(x, u)
        if self.has_given_jacobian:
            out[1:] = self._given_jacobian(x, u).T
        else:
            differences = Differences(lambda point: self.value(point, u), x, std, value, angles)
            out[1:] = differences.jacobian(exact=out[1:] if self.program else None)
        if self.program is not None:
            return
        if not self.has_given_jacobian and not self.snapshot.holds():
            value = self.value(x, u)  # it may keep what it computed, so its last call is at x
        out[0] = value

    def _jacobian_caller(self) -> Caller:
        assert self._jacobian is not None
        return Caller(self._jacobian, self._jacobian_takes_u, self.takes_column)

    def _given_jacobian(self, x: Array, u: Any) -> Array:
        jacobian = self._jacobian_caller()(x, u).astype(float)
        wanted = self.size, len(x)
        is_vector = 1 in wanted and jacobian.size == len(x) * self.size
        if jacobian.shape != wanted and not is_vector:
            raise ModelError(f"its Jacobian must have shape {wanted}; got {jacobian.shape}")
        return jacobian.reshape(wanted)

    def failure(self, error: BaseException, step: int, series: int | None) -> ModelError:
        """The error to raise for one that the function has raised."""
        cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        failure = ModelError(f"{self.name} failed{place(step, series)}: {cause}")
        failure.series = series
        return failure
