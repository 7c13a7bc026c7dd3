"""`OnlineFilter` for a nonlinear model: the same calls, with functions in the place of F and H.

As in `online.py`, the usual path of `update` and `predict` spares every call that it can.
"""

from __future__ import annotations

from collections.abc import Hashable
from copy import copy
from dataclasses import astuple, dataclass
from functools import lru_cache
from types import MethodType
from typing import Any, Literal

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array
from .._base.pickles import public_class
from .._estimates.gaussian import Gaussian
from .._model.model import parts_of
from .._model.parts import with_dense_noise
from .._nonlinear.alone import MOST_RECORDINGS, Use, function_alone, indices_of
from .._nonlinear.calling import warn_of_stray_inputs
from .._nonlinear.controls import EXACT_AS_FLOAT, ControlForm, read_input
from .._nonlinear.function_pair import FunctionPair
from .._nonlinear.method import Method, Unscented
from .._nonlinear.model import NonlinearModel, is_own, stated_outputs
from .._nonlinear.options import common_options, nonlinear_options
from .._nonlinear.recording.live import Streaks
from .._nonlinear.recording.snapshot import Snapshot
from .._nonlinear.trials import Start
from .._run.options import written_options
from .arguments import checked_gate, size_of
from .compiled_call import UNREAD, check_status
from .filterpy import AbsentAttribute
from .nonlinear_call import NonlinearCall
from .online import OnlineFilter

FunctionRole = Literal["f", "h"]

_FLOAT = np.dtype(float)
_ONE_FLOAT = ControlForm((), _FLOAT)
_ONE_INTEGER = ControlForm((), np.dtype(np.int64))


@dataclass(frozen=True, slots=True)
class _Recording:
    """One of the user's functions as it was when it was met, and the call that serves it."""

    snapshot: Snapshot | None
    """Of all that it can read. None for one that Python calls, which is never stale."""
    functions: FunctionPair
    call: NonlinearCall


@lru_cache(MOST_RECORDINGS)
def _form_of_floats(shape: tuple[int, ...]) -> ControlForm:
    return ControlForm(shape, _FLOAT)


def _read_u(u: Any, is_noisy: bool = False) -> tuple[Any, ControlForm]:
    """u as a compiled call takes it, and its form. The commonest forms go round `read_input`."""
    if type(u) is np.ndarray and u.dtype == _FLOAT:
        return u if u.ndim == 1 else u.ravel(), _form_of_floats(u.shape)
    if isinstance(u, float):
        return u, _ONE_FLOAT
    if type(u) is int and abs(u) < EXACT_AS_FLOAT:
        return float(u), _ONE_FLOAT if is_noisy else _ONE_INTEGER
    return read_input("u", u, is_noisy)


@public_class
class NonlinearFilter(OnlineFilter):
    """What `OnlineFilter` gives for a `NonlinearModel`. It also takes `method` and `iterations`."""

    F = AbsentAttribute("write online.predict(f=f) in each step, or give f to the model")
    H = AbsentAttribute("write online.update(y, h=h) in each step, or give h to the model")

    def __init__(self, model: NonlinearModel, *, lag: int | None = None, **options: Any) -> None:
        if lag is not None or "inputs" in options:
            raise ModelError(
                "a nonlinear OnlineFilter has no lag, and takes its inputs as u= in each call"
            )
        self._nonlinear = model
        self._method = Method.read(options)
        self._method.numbers(model.n)  # which refuses sigma points that do not suit n
        # h is not called yet: it may be a method of an object that is still being made or copied.
        p = stated_outputs(model) or 1
        self._linear = model.linear_part(p)
        chosen = nonlinear_options(common_options(options), model.n + p)
        super().__init__(self._linear, **written_options(chosen))
        self._f = model.f
        self._h = model.h
        self._recordings: dict[Hashable, _Recording] = {}
        self._streaks = Streaks()
        self._nonlinear_calls: dict[Hashable, NonlinearCall] = {}
        self._first_sizes: dict[str, int] = {}
        self._has_checked_inputs = False
        self._has_input_noise = model.input_noise is not None

    @property
    def model(self) -> Any:
        return self._nonlinear

    @OnlineFilter.state.setter  # type: ignore[attr-defined, untyped-decorator]
    def state(self, state: Gaussian) -> None:
        if isinstance(state, Gaussian) and np.isinf(state.std).any():
            raise ModelError("a nonlinear model needs a state that is not diffuse")
        OnlineFilter.state.fset(self, state)  # type: ignore[attr-defined]

    def innovation(  # type: ignore[override]
        self,
        y: Any,
        h: Any = None,
        R: Any = None,
        *,
        u: Any = None,
        angles: Any = None,
        rotations: Any = None,
    ) -> Array:
        """The standardised innovation that `update` would see. Nothing changes."""
        size = size_of(y)
        if size == 0:
            return np.empty(0)
        u_form = None
        if u is not None:
            u, u_form = _read_u(u)
        call = self._call_for("h", self._h if h is None else h, u, u_form, size, angles, rotations)
        return call.innovation(y, R, u)

    def update(  # type: ignore[override]
        self,
        y: Any,
        h: Any = None,
        R: Any = None,
        *,
        u: Any = None,
        angles: Any = None,
        rotations: Any = None,
        gate: Any = None,
    ) -> bool:
        """Take in one sensor: the model's h, or another with its R, `angles` and `rotations`."""
        if gate is not None and type(gate) is not float:  # the compiled call checks a float
            gate = checked_gate(gate)
        size = y.size if type(y) is np.ndarray else size_of(y)
        if size == 0:
            self._filter_state.last_loglik.fill(0.0)
            return True
        u_form = None
        if u is not None:
            u, u_form = _read_u(u)
        call = self._call_for("h", self._h if h is None else h, u, u_form, size, angles, rotations)
        status = call.run(y, None, R, u, gate)
        if not status:
            return True
        if status == UNREAD:
            return call.plain_update(y, R, u, gate)
        return check_status(status, call.error)

    def predict(self, f: Any = None, Q: Any = None, G: Any = None, *, u: Any = None) -> None:  # type: ignore[override]
        """Move on to the next step; what is not given comes from the model."""
        u_form = None
        if u is not None:
            u, u_form = _read_u(u, self._has_input_noise)
        call = self._call_for("f", self._f if f is None else f, u, u_form)
        status = call.run(None, Q, None, u) if G is None else UNREAD
        if status == UNREAD:
            call.plain_predict(Q, G, u)
        elif status:
            check_status(status, call.error)

    def step(self, y: Any, *, u: Any = None, gate: float | None = None) -> bool:  # type: ignore[override]
        """`update(y, u=u)`, then `predict(u=u)`. Gives whether the update was accepted."""
        if u is not None and not self._has_checked_inputs:
            warn_of_stray_inputs({"f": self._f, "h": self._h})
            self._has_checked_inputs = True
        with self._undone_on_error():
            accepted = self.update(y, u=u, gate=gate)
            self.predict(u=u)
        return accepted

    def _call_for(
        self,
        role: FunctionRole,
        g: Any,
        u: Any,
        u_form: ControlForm | None,
        size: int | None = None,
        angles: Any = None,
        rotations: Any = None,
    ) -> NonlinearCall:
        """The call that runs g. It is recorded again, unless all that it reads is as it was."""
        identity = g if type(g) is MethodType else id(g)  # `identity_of`, without its call
        if angles is not None or rotations is not None:
            angles, rotations = indices_of(angles), indices_of(rotations)
        key = role, identity, u_form, size, angles, rotations  # a named tuple would cost a call
        recording = self._recordings.get(key)
        if recording is None or (recording.snapshot is not None and not recording.snapshot.holds()):
            if len(self._recordings) > MOST_RECORDINGS:
                self._recordings.clear()
            use = Use(role, u_form, size, angles, rotations)
            recording = self._record(g, use, u, is_new=recording is None)
            self._recordings[key] = recording
        call = recording.call
        if call.functions is not recording.functions:
            call.switch_to(recording.functions)
        return call

    def _record(self, g: Any, use: Use, u: Any, *, is_new: bool) -> _Recording:
        start = self._start(u, use.u_form)
        streaks = None if is_new else self._streaks
        functions = function_alone(self._nonlinear, g, use, self._method, start, streaks)
        (function,) = functions.present
        u_width = None if use.u_form is None else use.u_form.width
        is_new_size = use.role == "h" and self._is_new_size(g, function.size)
        sizes = u_width, function.constants.size, function.size
        form = functions.linearisation(), sizes, is_new_size
        call = self._nonlinear_calls.get(form)
        if call is None:
            call = self._nonlinear_calls[form] = self._new_call(g, functions, is_new_size)
        return _Recording(function.snapshot if function.program else None, functions, call)

    def _is_new_size(self, h: Any, size: int) -> bool:
        """A sensor gets code of its own for the first size that it has, and for no other."""
        name = getattr(h, "__qualname__", type(h).__qualname__)
        line = getattr(getattr(h, "__code__", None), "co_firstlineno", 0)
        return self._first_sizes.setdefault(f"{name}:{line}", size) != size

    def _new_call(self, g: Any, functions: FunctionPair, is_new_size: bool) -> NonlinearCall:
        model = self._nonlinear
        h = functions.h
        is_models_h = is_own(model, "h", g)
        linear = self._linear
        if h and is_models_h and h.size != self._form.p and not stated_outputs(model):
            linear = model.linear_part(h.size)  # p was only a guess
        parts = with_dense_noise(parts_of(linear))
        call = NonlinearCall(functions, parts, self._core.stepper, self._filter_state, is_new_size)
        has_one_size = is_models_h and functions.u_form is None and stated_outputs(model)
        if h and not has_one_size:
            call.prepare_other_sizes()
        return call

    def _start(self, u: Any, u_form: ControlForm | None) -> Start:
        """Where a function is tried and recorded: at the present estimate."""
        if u_form is not None:
            floats, _ = read_input("u", u)
            u = u_form.typed(floats)
        return Start(self._mean, lambda: self.state.std, u, self.time)

    def __getstate__(self) -> dict[str, Any]:
        sigma = self._method.sigma
        method = {
            "sigma": None if sigma is None else astuple(sigma),
            "iterations": self._method.iterations,
            "first_sizes": dict(self._first_sizes),  # so that it resumes on the same code
        }
        # The model's functions may lead back here, and then it would be restored only after this.
        return super().__getstate__() | {"model": copy(self._nonlinear), "nonlinear": method}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        sigma = saved["nonlinear"]["sigma"]
        iterations = saved["nonlinear"]["iterations"]
        method = {"method": Unscented(*sigma) if sigma else "ekf", "iterations": iterations}
        if saved["state"]["mean"].shape[-1] != saved["model"].n:
            raise ModelError(f"the saved filter has another number of states than {saved['model']}")
        NonlinearFilter.__init__(self, saved["model"], **(method | saved["options"]))
        self._first_sizes.update(saved["nonlinear"].get("first_sizes", {}))
        self._resume(saved)
