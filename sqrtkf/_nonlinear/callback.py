"""Answers a kernel that calls Python for f or h. staged/python_call.py has the kernel's side."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np

from sqrtkf_kernels.staging.arguments import REPORT_WORDS

from .._base.numbers import Array
from .._run.engine import LoopCode
from .._run.failures import KernelStop
from .._run.launcher import Launch, LaunchWrapper
from .._run.segment import Arrays
from .by_errors import JointFunction
from .controls import Controls
from .function_pair import FunctionPair
from .staged.python_call import ASKS, MEAN, RAISED, SERVED, STD, CallWords, most_points
from .user_function import UserFunction

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
"""Like a generated function, it takes a block of words and gives a status."""
_REQUEST_WORDS = slice(REPORT_WORDS, REPORT_WORDS + len(CallWords._fields))


class CallsFunctions(LaunchWrapper):
    """Lets each kernel call Python if it may need to, and names the function that fails."""

    def __init__(self, functions: FunctionPair, n: int) -> None:
        self._functions = functions
        self._n = n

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
    """Serves one kernel with values or Jacobians, and keeps what the functions raise."""

    def __init__(self, functions: FunctionPair, n: int, u: Array, count: int = 1) -> None:
        """Series in vector lanes ask together, so each of the `count` needs room of its own."""
        self.functions = functions
        self.raised: BaseException | None = None
        self._u = u
        self._n = n
        width = n + functions.noisy_inputs
        size = max(n, functions.h.size if functions.h else 0)
        self._points = np.zeros((count, most_points(width), width))
        self._values = np.zeros((count, most_points(width), size))
        self._entry = _CALLBACK(self._serve)
        """Its address is valid only while it is alive."""
        address = ctypes.cast(self._entry, ctypes.c_void_p).value
        self.arrays: Mapping[str, Array] = {
            "python": np.array([[[address]]], np.int64),
            "points": self._points[:, None],
            "values": self._values[:, None],
        }

    def _serve(self, words: Any) -> int:
        request = CallWords._make(words[_REQUEST_WORDS])
        g = self.functions.h if request.is_h else self.functions.f
        try:
            assert g is not None
            if self.functions.method.sigma:
                self._evaluate(g, self._input(request.series, request.step), request.points)
            elif len(self._points) == 1:
                self._linearise(g, self._input(request.series, request.step), room=0)
            else:
                for series in np.flatnonzero(self._points[:, ASKS, 0]).tolist():
                    self._linearise(g, self._input(series, request.step), room=series)
        except BaseException as error:  # no exception can pass through the kernel
            self.raised = error
            return RAISED
        return SERVED

    def _input(self, series: int, step: int) -> Any:
        form = self.functions.u_form
        if form is None:
            return None
        return Controls(self._u[..., : form.width], form).at(series, step)

    def _evaluate(self, g: UserFunction, u: Any, count: int) -> None:
        # Backwards, so that a function that keeps what it computed is called at the mean last.
        backwards = slice(count - 1, None, -1)
        if g is self.functions.f and self.functions.noisy_inputs:
            values = list(map(JointFunction(g, u, self._n).value, self._points[0, backwards]))
        else:
            values = [g.value(point, u) for point in self._points[0, backwards, : self._n]]
        self._values[0, backwards, : g.size] = values

    def _linearise(self, g: UserFunction, u: Any, room: int) -> None:
        points = self._points[room]
        points[ASKS, 0] = 0
        code = self.functions.code_of(g)
        states = self.functions.states
        width = self._n + code.noisy_inputs
        x, std = points[MEAN, :width], points[STD, :width]
        out = self._values[room, : 1 + width, : g.size]
        if code.noisy_inputs or states.rotations or code.space.rotations:
            joint = JointFunction(g, u, self._n)
            joint.linearise(x, std, (states, code.space), out, has_exact=code.program is not None)
        else:
            g.linearise(x, std, u, code.space.angles, out=out)
