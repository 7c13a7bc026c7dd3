"""The filter for live data. The package's docstring says how a call goes.

`update`, `predict`, `step` and `state` take less time than a few calls of Python functions would.
So up to their first way out they call no helper, and look up no member of an enum.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pkgutil import resolve_name
from types import MethodType
from typing import Any, Unpack

import numpy as np

from .._base.errors import ModelError
from .._base.lazy import late_import
from .._base.numbers import Array
from .._base.pickles import public_class
from .._calls.filter import gaussian_of
from .._calls.kinds import kind_of
from .._estimates.gaussian import Gaussian, estimate, snapshot, unedited
from .._model.model import Model, parts_of, refuse_forgetting
from .._run.options import OptionArguments, read_options, written_options
from .._run.system import prior_of
from . import storage
from .arguments import checked_gate, complex_in_real_filter, measures_nothing, passes_gate, size_of
from .compiled_call import UNREAD, check_status
from .core import LiveCore
from .files import Arrays, Header, read_file
from .filterpy import AbsentAttribute
from .linear_calls import read_nothing
from .setup import stepper_for


@public_class
class OnlineFilter:
    """A filter that takes its data as it comes.

    Call `update` for each sensor that reports in a step and then `predict`, or `step` for the two
    together. A call that is refused, or raises, leaves the filter as it was. One filter must not
    be shared between threads.
    """

    x = AbsentAttribute(
        "read online.state.mean, or assign online.state = sqrtkf.Gaussian(x, online.state.factor)"
    )
    P = AbsentAttribute(
        "read online.state.cov, or assign online.state = sqrtkf.Gaussian(online.state.mean, cov=P)"
    )
    F = AbsentAttribute("write online.predict(F=F) in each step, or give F to the model")
    Q = AbsentAttribute("write online.predict(Q=Q) in each step, or give Q to the model")
    H = AbsentAttribute("write online.update(y, H=H) in each step, or give H to the model")
    R = AbsentAttribute("write online.update(y, R=R) in each step, or give R to the model")

    def __new__(cls, model: Any = None, **options: Any) -> Any:
        if cls is not OnlineFilter or type(model) is Model:
            return object.__new__(cls)
        return object.__new__(resolve_name(f"sqrtkf:{kind_of(model).live_filter}"))

    def __init__(
        self, model: Any, *, lag: int | None = None, **options: Unpack[OptionArguments]
    ) -> None:
        """With a `lag`, `smoothed` looks back that many steps."""
        linear = kind_of(model).linear_part(model)
        form = parts_of(linear).form
        if form.extent.series:
            raise ModelError(f"an OnlineFilter follows one series; got {linear!r}")
        if lag is not None:
            refuse_forgetting(model, "a filter with a lag")
        self._model = model
        self._names = linear.state_names
        stepper, self._options = stepper_for(linear, read_options(options))
        self._core = LiveCore(stepper, lag)
        is_continuous = linear is not model
        self._motion = late_import("_online.continuous").Motion(model) if is_continuous else None

        # What the live calls read is kept close by. None of it is ever replaced.
        self._form = form
        self._is_time_invariant = not (form.extent.steps or is_continuous)
        self._calls = self._core.calls
        self._filter_state = self._core.state
        self._buffer = self._filter_state.buffer
        self._mean = self._filter_state.mean
        self._covariance_in = self._filter_state.covariance_in

    @property
    def model(self) -> Any:
        return self._model

    @property
    def state(self) -> Gaussian:
        """A copy of the estimate: filtered after `update`, predicted after `predict` or `step`.

        Assign a `Gaussian` to go on from it. `time` and `loglik` stay, and `smoothed` starts anew.
        """
        if self._filter_state.is_diffuse:
            return gaussian_of(self._core.readable_state(), None, self._names)[0]
        # The covariance is unpacked only if it is read. Bytes are the quickest copy of the buffer,
        # and a bound method is quicker to make than a partial.
        covariance = MethodType(self._covariance_in, self._buffer.tobytes())
        return snapshot(self._mean.copy(), covariance, self._names)

    @state.setter
    def state(self, state: Gaussian) -> None:
        n = self._form.n
        dtype = self._core.stepper.dtype
        if not isinstance(state, Gaussian) or state.mean.shape != (n,):
            raise ModelError(f"state must be a sqrtkf.Gaussian of shape ({n},); got {state!r}")
        state = unedited(state)
        is_simple = self._calls.are_usable and not self._core.stepper.traits.has_information
        if is_simple and state.mean.dtype is dtype and self._filter_state.take_estimate(state):
            return
        if np.iscomplexobj(state.mean) and dtype.kind != "c":
            raise complex_in_real_filter("state")
        start = self._core.state_from(prior_of(state, dtype), self.time)
        start["loglik"][...] = self.loglik
        self._core.restart(start)

    @property
    def smoothed(self) -> Gaussian | None:
        """x[time - lag] given all the data so far, or None while there is no such step."""
        window = self._core.window
        if window is None:
            raise ModelError("smoothed needs a filter that was made with a lag")
        found = window.smoothed(self._core.stepper, self.time)
        if found is None:
            return None
        mean, covariance = found
        return estimate(mean, covariance, names=self._names)

    @property
    def lag(self) -> int | None:
        return self._core.lag

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the data accepted so far."""
        return self._core.readable_state()["loglik"].item()

    @property
    def last_loglik(self) -> float:
        """The log-likelihood of the latest update that was accepted, or zero before the first."""
        return self._filter_state.last_loglik.item()

    @property
    def time(self) -> int:
        """The number of predictions made, which selects the model's per-step matrices."""
        return self._filter_state.clock.item()

    def innovation(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> Array:
        """The standardised innovation that `update` would see. Nothing changes."""
        found = self._calls.innovation(y, H, R, d)
        if found is not None:
            return found
        if measures_nothing(y, H):
            return np.empty(0, self._core.stepper.dtype)
        return self._core.innovation(y, H, R, d)

    def update(
        self, y: Any, H: Any = None, R: Any = None, d: Any = None, *, gate: float | None = None
    ) -> bool:
        """Take in one sensor, of any size; what is not given comes from the model.

        It is refused, giving False, if the squared norm of its standardised innovation exceeds
        `gate`. A sensor with an R of its own is uncorrelated with the process noise.
        """
        if gate is not None and type(gate) is not float:  # the compiled call checks a float
            gate = checked_gate(gate)
        if H is None:
            run = self._calls.update
        elif type(H) is np.ndarray:
            run = self._calls.updates_by_size.get(H.size, read_nothing)
        else:
            run = read_nothing
        status = run(y, H, R, d, gate)
        if not status:
            return True

        if status == UNREAD:
            if measures_nothing(y, H):
                self._filter_state.last_loglik.fill(0.0)
                return True
            status = self._calls.convert_and_update(y, H, R, d, gate)
        if status != UNREAD:
            return check_status(status, self._calls.error)

        accepted = self._passes(gate, y, H, R, d)
        if accepted:
            self._core.update(y, H, R, d)
        return accepted

    def predict(
        self, F: Any = None, Q: Any = None, G: Any = None, c: Any = None, dt: Any = None
    ) -> None:
        """Move on to the next step; what is not given comes from the model.

        A `ContinuousModel` takes the interval `dt` in the place of F, Q and G.
        """
        if self._motion is not None:
            self._predict_over(dt, F, Q, G, c)
            return
        if dt is not None:
            raise _no_use_for_dt()
        status = self._calls.predict(F, Q, G, c) if G is None else UNREAD
        if status:
            self._finish_prediction(status, F, Q, G, c)

    def _predict_over(self, dt: Any, F: Any, Q: Any, G: Any, c: Any) -> None:
        motion: Any = self._motion
        if not (F is None and Q is None and G is None):
            raise ModelError("a ContinuousModel finds F, Q and G itself; write predict(dt=...)")
        motion.take(dt)
        if c is None:
            c = motion.c
        status = self._calls.predict_by_factor(motion.F, motion.Qh, None, c)
        if status:
            matrices = motion.arguments(reduced=self._core.stepper.traits.reduced)
            self._finish_prediction(status, *matrices, c=c)  # type: ignore[misc]

    def _finish_prediction(self, status: int, F: Any, Q: Any, G: Any, c: Any) -> None:
        """After a first way that gave this status, and not zero."""
        if status == UNREAD:
            status = self._calls.convert_and_predict(F, Q, G, c)
        if status == UNREAD:
            self._core.predict(F, Q, G, c)
        else:
            check_status(status, self._calls.error)

    def step(self, y: Any, *, gate: float | None = None, dt: Any = None) -> bool:
        """`update(y)`, then `predict(dt=dt)`. Gives whether the update was accepted."""
        if gate is None and dt is None and self._is_time_invariant:
            status = self._calls.step(y)
            if not status:
                return True
            if status == UNREAD:
                status = self._calls.convert_and_step(y)
            if status != UNREAD:
                return check_status(status, self._calls.step_error)

        # Only an update that changes nothing but the estimate and the likelihood can be undone.
        # One of an empty y changes nothing at all.
        is_simple_update = self._calls.are_usable and not self._form.correlated
        if is_simple_update or size_of(y) == 0:
            with self._undone_on_error():
                accepted = self.update(y, gate=gate)
                self.predict(dt=dt)
            return accepted

        motion = self._motion_over(dt)
        accepted = self._passes(gate, y)
        if accepted:
            self._core.step(y, *motion)
        else:
            self._core.predict(*motion)
        return accepted

    def _motion_over(self, dt: Any) -> tuple[Any, ...]:
        """The arguments of a prediction on the plain path."""
        if self._motion is None:
            if dt is not None:
                raise _no_use_for_dt()
            return ()
        self._motion.take(dt)
        return *self._motion.arguments(reduced=self._core.stepper.traits.reduced), self._motion.c

    def _passes(self, gate: Any, y: Any, H: Any = None, R: Any = None, d: Any = None) -> bool:
        """Whether the gate lets this measurement through, on the plain path."""
        if gate is None:
            return True
        limit = checked_gate(gate)
        squared_norm = np.nansum(abs(self.innovation(y, H, R, d)) ** 2)
        return passes_gate(squared_norm, limit)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        buffer = self._buffer.copy()
        loglik = self._filter_state.arrays["loglik"].item()  # as stored, without any collapse
        last_loglik = self.last_loglik
        try:
            yield
        except Exception:
            self._buffer[...] = buffer
            self._filter_state.arrays["loglik"][...] = loglik
            self._filter_state.last_loglik[...] = last_loglik
            raise

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file without pickles. It replaces `path` whole or not at all."""
        storage.write(path, self.__getstate__())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], model: Any = None, **options: Unpack[OptionArguments]
    ) -> OnlineFilter:
        """Resume a saved filter exactly. Pass `algorithm` or `rotator` if they were your own.

        With another algorithm, rotator or precision it goes on from the same estimate. A
        file holds no code, so a nonlinear filter needs its `model` again.
        """

        def restored(header: Header, arrays: Arrays) -> OnlineFilter:
            kind, unpacked = cls, storage.unpacked
            if header.get("format") == storage.SWITCHING_FORMAT:
                kind = resolve_name(storage.SWITCHING_FORMAT)
                unpacked = late_import("_online.switching.storage").unpacked
            self: OnlineFilter = kind.__new__(kind, model)
            self.__setstate__(unpacked(header, arrays, options, model))
            return self

        return read_file(path, restored)

    def __getstate__(self) -> dict[str, Any]:
        users_attributes = {name: v for name, v in vars(self).items() if not name.startswith("_")}
        return {
            "model": self._model,
            "options": written_options(self._options),
            **self._core.saved(),
            "own": users_attributes,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        OnlineFilter.__init__(self, saved["model"], lag=saved.get("lag"), **saved["options"])
        self._resume(saved)

    def _resume(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved.get("own", {}))
        self._core.restore(saved)

    def __repr__(self) -> str:
        return f"OnlineFilter(time={self.time}, loglik={self.loglik:.7g}, state={self.state})"


def _no_use_for_dt() -> ModelError:
    return ModelError("dt is for a ContinuousModel; a Model takes the F and Q of the step")


def core_of(online: OnlineFilter) -> LiveCore:
    """For a filter that is made of others."""
    return online._core  # noqa: SLF001
