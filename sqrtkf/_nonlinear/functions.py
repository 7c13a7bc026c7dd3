"""Hands f and h to the kernels, and names them in errors."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqrtkf_kernels.staging.arguments import REPORT_WORDS

from .._base.errors import ModelError, NumericalError, place
from .._base.numbers import Array
from .._run.algorithms import ALGORITHMS
from .._run.engine import LoopCode
from .._run.failures import KernelStop
from .._run.launcher import Launch, LaunchWrapper
from .._run.options import Options
from .._run.segment import Arrays
from .controls import ControlForm, Controls
from .function import UserFunction
from .model import Method
from .recording.graph import doubt_about
from .staged.description import About, Doubt, FunctionCode, FunctionFailure, Linearisation
from .staged.function import most_points
from .staged.phase import NonlinearPhase

SPLIT = ALGORITHMS["srcf_split"]
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
_MOST_ROWS_SPECIALISED = 16


def nonlinear_options(options: Options, rows: int) -> Options:
    """The code depends on the functions anyway, so it may as well be for their sizes."""
    if options.algorithm is not None and options.algorithm.name not in ("srcf", "srcf_split"):
        raise ModelError(
            f"a nonlinear model runs on 'srcf_split'; algorithm {options.algorithm.name!r} has "
            "information rows, which would need the inverse of a transition matrix"
        )
    if options.precision not in ("auto", "double"):
        raise ModelError(
            f"a nonlinear model runs in double precision; got precision={options.precision!r}"
        )
    is_sized = (
        rows <= _MOST_ROWS_SPECIALISED if options.specialize == "auto" else options.specialize
    )
    return options._replace(algorithm=SPLIT, steady=False, shortcuts=False, specialize=is_sized)


@dataclass(frozen=True, eq=False)
class Functions:
    """Either may be None, for an update alone."""

    f: UserFunction | None
    h: UserFunction | None
    state_angles: tuple[int, ...]
    output_angles: tuple[int, ...]
    method: Method
    u_form: ControlForm | None

    @property
    def needs_python(self) -> bool:
        return any(g is not None and g.program is None for g in (self.f, self.h))

    @property
    def may_call_python(self) -> bool:
        """Recorded functions do, for slopes that the kernel doubts."""
        return self.needs_python or any(_doubt(g) is not Doubt.NONE for g in (self.f, self.h) if g)

    def linearisation(self, is_given: bool = False) -> Linearisation:
        pairs = (self.f, self.state_angles), (self.h, self.output_angles)
        f, h = (
            FunctionCode(g.program, g.program_with_jacobian, g.size, angles, _doubt(g))
            if g
            else None
            for g, angles in pairs
        )
        if is_given:
            about = About.GIVEN
        elif h and self.method.iterations > 1:
            about = About.ITERATE
        else:
            about = About.ESTIMATE
        return Linearisation(f, h, self.state_angles, self.method.sigma is not None, about)

    def phase(self, is_given: bool = False) -> NonlinearPhase:
        return NonlinearPhase(self.linearisation(is_given))

    def arrays(self, n: int) -> dict[str, Array]:
        constants = {
            f"{k}_constants": g.constants for k, g in zip("fh", (self.f, self.h), strict=True) if g
        }
        return {"method": self.method.numbers(n), "u": np.zeros((1, 1, 1)), **constants}

    def error(
        self, status: int, step: int, series: int | None, raised: BaseException | None
    ) -> Any:
        """For a failure that lies with a function, or else None."""
        culprits: dict[int, UserFunction | None] = {
            FunctionFailure.BAD_F: self.f,
            FunctionFailure.BAD_H: self.h,
        }
        if (g := culprits.get(status)) is None:
            return None
        if raised is None:
            what = "its value at a sigma point" if self.method.sigma else "its value or its slope"
            message = f"{g.name} failed{place(step, series)}: {what} is NaN or infinite"
            hint = "; a NaN in u may reach only outputs that are missing" if self.u_form else ""
            return NumericalError(message + hint, step, series)
        if not isinstance(raised, Exception):
            return raised
        error = g.failure(raised, step, series)
        error.__cause__ = raised
        return error


def _doubt(g: UserFunction) -> Doubt:
    if g.program is None or g.program_with_jacobian is None or g.has_given_slopes:
        return Doubt.NONE
    return doubt_about(g.program)


class CallsFunctions(LaunchWrapper):
    """Lets each kernel call Python if it may need to, and names the function that fails."""

    def __init__(self, functions: Functions, n: int) -> None:
        self._functions, self._n = functions, n

    def forward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        callback = None
        if self._functions.may_call_python:
            count = len(arrays["loglik"]) if code.lanes > 1 else 1
            callback = Callback(self._functions, self._n, arrays["u"], count)
            arrays = {**arrays, **callback.arrays}
        try:
            proceed(code, arrays, start)
        except KernelStop as stop:
            raised = callback.raised if callback else None
            error = self._functions.error(stop.status, stop.step, stop.series, raised)
            if error is None:
                raise
        else:
            return
        raise error  # out here, it does not have the kernel's stop as its context


class Callback:
    """Lets one kernel call Python for values or slopes. It keeps what the functions raise."""

    def __init__(self, functions: Functions, n: int, u: Array, count: int = 1) -> None:
        """Series in vector lanes ask together, so each of the `count` needs room of its own."""
        self.functions, self._u = functions, u
        self.raised: BaseException | None = None
        width = max(n, functions.h.size if functions.h else 0)
        self._points = np.zeros((count, most_points(n), n))
        self._values = np.zeros((count, most_points(n), width))
        self._entry = _CALLBACK(self._serve)
        address = ctypes.cast(self._entry, ctypes.c_void_p).value
        self.arrays: Mapping[str, Array] = {
            "python": np.array([[[address]]], np.int64),
            "points": self._points[:, None],
            "values": self._values[:, None],
        }

    def _serve(self, words: Any) -> int:
        is_h, series, step, count = words[REPORT_WORDS : REPORT_WORDS + 4]
        g: Any = self.functions.h if is_h else self.functions.f
        try:
            if self.functions.method.sigma:
                self._evaluate(g, self._input(series, step), count)
            elif len(self._points) == 1:
                self._linearise(g, self._input(series, step), 0)
            else:
                for asking in np.flatnonzero(self._points[:, 2, 0]).tolist():
                    self._linearise(g, self._input(asking, step), asking)
        except BaseException as error:
            self.raised = error
            return 1
        return 0

    def _input(self, series: int, step: int) -> Any:
        if (form := self.functions.u_form) is None:
            return None
        return Controls(self._u[..., : form.width], form).at(series, step)

    def _evaluate(self, g: UserFunction, u: Any, count: int) -> None:
        """The mean comes last, for a function that keeps what it computed."""
        values = [g.value(point, u) for point in self._points[0, count - 1 :: -1]]
        self._values[0, count - 1 :: -1, : g.size] = values

    def _linearise(self, g: UserFunction, u: Any, room: int) -> None:
        x, std, mark = self._points[room, :3]
        mark[0] = 0
        functions = self.functions
        angles = functions.output_angles if g is functions.h else functions.state_angles
        g.linearise(x, std, u, angles, self._values[room, : len(x) + 1, : g.size])
