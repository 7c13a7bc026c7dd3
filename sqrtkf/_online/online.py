"""The filter for live data."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from numbers import Real
from operator import getitem
from types import MethodType
from typing import Any, NamedTuple, Unpack

import numpy as np

from sqrtkf_kernels.double_double import split_low_parts, with_low_part

from .._base.errors import ModelError, check_count
from .._base.numbers import Array, type_for
from .._calls.filter import gaussian_of
from .._estimates.gaussian import Gaussian, estimate, snapshot
from .._model.covariances import Factor
from .._model.model import Model, parts_of
from .._model.parts import extended_parts, with_dense_noise
from .._model.shapes import inputs_of, outputs_of
from .._nonlinear.model import NonlinearModel
from .._run.algorithms import SRCF, best_rotator
from .._run.information import add_information_form
from .._run.options import OptionArguments, read_options, written_options
from .._run.segment import ONE_SERIES
from .._run.state import StateArrays, initial_state
from .._run.system import prior_of, system_of
from . import storage
from .carried import Carried, restored
from .halves import Revealed, complex_in_real_filter
from .lag import Half, Window
from .ports import Port, Ports, as_port_takes
from .staged import LiveStatus
from .steps import Steps

_REFUSED, _UNREAD = int(LiveStatus.REFUSED), int(LiveStatus.UNREAD)


class _Trial(NamedTuple):
    """Where the filter would stand if a call were accepted."""

    state: StateArrays
    revealed: Revealed | None
    half: Half


class Elsewhere:
    """An attribute that filterpy's filters have. Assigning it here would change nothing."""

    def __init__(self, advice: str) -> None:
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise self._error()

    def __set__(self, instance: Any, value: Any) -> None:
        raise self._error()

    def _error(self) -> AttributeError:
        return AttributeError(f"an OnlineFilter has no attribute {self._name}; {self._advice}")


class OnlineFilter:
    """A filter that takes its data as it comes.

    Call `update` for each sensor that reports in a step and then `predict`, or `step` for the two
    together. A call that is refused, or raises, leaves the filter as it was. One filter must not
    be shared between threads.
    """

    x = Elsewhere(
        "read online.state.mean, or assign online.state = sqrtkf.Gaussian(x, online.state.factor)"
    )
    P = Elsewhere(
        "read online.state.cov, or assign "
        "online.state = sqrtkf.Gaussian(online.state.mean, np.linalg.cholesky(P))"
    )
    F = Elsewhere("write online.predict(F=F) in each step, or give F to the model")
    Q = Elsewhere("write online.predict(Q=Q) in each step, or give Q to the model")
    H = Elsewhere("write online.update(y, H=H) in each step, or give H to the model")
    R = Elsewhere("write online.update(y, R=R) in each step, or give R to the model")

    def __new__(cls, model: Any = None, **options: Any) -> Any:
        return object.__new__(_class_for(model) if cls is OnlineFilter else cls)

    def __init__(
        self, model: Any, *, lag: int | None = None, **options: Unpack[OptionArguments]
    ) -> None:
        """With a `lag`, `smoothed` looks back that many steps."""
        parts = with_dense_noise(parts_of(model))
        self._form = form = parts.form
        if form.extent.series:
            raise ModelError(f"an OnlineFilter follows one series; got {model!r}")
        self._model, self._names, chosen = model, model.state_names, read_options(options)
        builder, dtype = chosen.algorithm or SRCF, type_for(chosen.precision, form.kind)
        parts = extended_parts(parts) if chosen.precision == "extended" else parts
        rotator = chosen.rotator or best_rotator(builder, form.n + form.p)
        self._options = chosen._replace(algorithm=builder, rotator=rotator)
        self._steps = steps = Steps(parts, dtype, builder, rotator, chosen.specialize)
        horizon = max(form.extent.steps.values(), default=1)
        self._whole = system_of(parts, dtype, steps.traits.reduced, horizon)
        self._carried = Carried(self._started(self._whole.prior, 0))
        self._buffer, self._n = self._carried.buffer, form.n
        self._mean, self._spread_in = self._carried.state["mean"][0, 0], self._carried.spread_in
        self._ports = Ports(parts, self._whole, steps, self._carried)
        self._lag = None if lag is None else check_count("lag", lag)
        self._has_G, self._has_gaps = "G" in parts.stacks, bool(parts.unknown)
        self._begin(self._carried.copy())

    def _started(self, prior: Any, time: int) -> StateArrays:
        state = initial_state(prior, 1, self._steps.traits.has_information, self._steps.extended)
        if "flat" not in state and "data" in state:
            add_information_form(state, ONE_SERIES[0], self._steps.builder, time)
        return state

    def _begin(self, state: StateArrays) -> None:
        self._window = None if self._lag is None else Window(self._lag, state)
        self._move_to(state, None)

    def _move_to(self, state: StateArrays, revealed: Revealed | None) -> None:
        self._carried.take(state)
        self._revealed, self._is_diffuse = revealed, "flat" in state
        # Otherwise a call has more to keep track of than its port does.
        self._is_plain = not (
            self._is_diffuse or revealed or self._window or self._has_gaps or self._steps.extended
        )
        # Ports at hand, for the model's own sizes and by the size of H.
        self._update: Port = _unread
        self._predict: Port = _unread
        self._step: Port = _unread
        self._sensors: dict[int, Port] = {}

    @property
    def model(self) -> Model:
        return self._model

    @property
    def state(self) -> Gaussian:
        """A copy of the estimate: filtered after `update`, predicted after `predict` or `step`.

        Assign a `Gaussian` to go on from it. `time` and `loglik` stay, and `smoothed` starts anew.
        """
        if self._is_diffuse:
            return gaussian_of(self._folded(), None, self._names)[0]
        spread = MethodType(self._spread_in, self._buffer.tobytes())
        return snapshot(self._mean.copy(), spread, self._names)

    @state.setter
    def state(self, state: Gaussian) -> None:
        if not isinstance(state, Gaussian) or state.mean.shape != (self._n,):
            raise ModelError(
                f"state must be a sqrtkf.Gaussian of shape ({self._n},); got {state!r}"
            )
        if np.iscomplexobj(state.mean) and self._steps.dtype.kind != "c":
            raise complex_in_real_filter("state")
        started = self._started(prior_of(state, self._steps.dtype), self.time)
        started["loglik"][...] = self.loglik
        self._begin(started)

    @property
    def smoothed(self) -> Gaussian | None:
        """x[time - lag] given all the data so far, or None while there is no such step."""
        if self._window is None:
            raise ModelError("smoothed needs a filter that was made with a lag")
        found = self._window.smoothed(self._steps, self.time)
        return found and estimate(*found, None, self._names)

    @property
    def lag(self) -> int | None:
        return self._lag

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the data accepted so far."""
        return self._folded()["loglik"].item()

    @property
    def time(self) -> int:
        """The number of predictions made, which selects the model's per-step matrices."""
        return self._carried.clock.item()

    def _folded(self) -> StateArrays:
        state = self._carried.state
        return self._steps.folded(state, self.time) if self._is_diffuse else state

    def innovation(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> Array:
        """The standardised innovation that `update` would see. Nothing changes."""
        if _measures_nothing(y, H):
            return np.empty(0, self._steps.dtype)
        system, values = self._measurement(y, H, R, d)
        whitened, weights = np.empty_like(values), np.ones_like(values.real)
        outputs = {"whitened": whitened[None, None], "innovation_weights": weights[None, None]}
        self._steps.run(system, values, self._carried.state, self.time, **outputs)
        return whitened / np.sqrt(weights)

    def update(
        self, y: Any, H: Any = None, R: Any = None, d: Any = None, *, gate: float | None = None
    ) -> bool:
        """Take in one sensor, of any size; what is not given comes from the model.

        It is refused, giving False, if the squared norm of its standardised innovation exceeds
        `gate`. A sensor with an R of its own is uncorrelated with the process noise.
        """
        if gate is not None and type(gate) is not float:
            gate = checked_gate(gate)
        port = self._update
        if H is not None:
            port = self._sensors.get(H.size, _unread) if type(H) is np.ndarray else _unread
        if not (status := port(y, H, R, d, gate)):
            return True
        if status == _UNREAD and _measures_nothing(y, H):
            return True
        if (status := self._settled(status, "update", y, H, R, d, gate)) != _UNREAD:
            return not status
        trial = self._updated(y, H, R, d, gate)
        if trial:
            self._accept(trial)
        return trial is not None

    def predict(self, F: Any = None, Q: Any = None, G: Any = None, c: Any = None) -> None:
        """Move on to the next step; what is not given comes from the model."""
        status = self._predict(F, Q, G, c) if G is None else _UNREAD
        if not status or self._settled(status, "predict", F, Q, G, c) != _UNREAD:
            return
        self._accept(
            self._predicted(self._carried.state, self._revealed, F, Q, G, c), moves_on=True
        )

    def step(self, y: Any, *, gate: float | None = None) -> bool:
        """`update(y)`, then `predict()`. Gives whether the update was accepted."""
        if gate is None and not self._form.extent.steps:
            status = self._step(y)
            if not status or self._settled(status, "step", y) != _UNREAD:
                return True
        if (self._is_plain and not self._form.correlated) or size_of(y) == 0:
            with self._undone_on_error():
                accepted = self.update(y, gate=gate)
                self.predict()
            return accepted
        trial = self._updated(y, None, None, None, gate)
        start = trial[:2] if trial else (self._carried.state, self._revealed)
        following = self._predicted(*start)
        if trial:
            self._accept(trial)
        self._accept(following, moves_on=True)
        return trial is not None

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        buffer, loglik = self._buffer.copy(), self.loglik
        try:
            yield
        except Exception:
            self._buffer[...], self._carried.state["loglik"][...] = buffer, loglik
            raise

    def _settled(self, status: int, kind: str, *given: Any) -> int:
        """Find the port for what none has read as it came, and raise a step's failure."""
        if status == _UNREAD and self._is_plain:
            at = 2 if kind == "update" else 1
            if is_factor := len(given) > at and type(given[at]) is Factor:
                given = (*given[:at], given[at].L, *given[at + 1 :])
            arguments = as_port_takes(kind, given, self._steps.dtype)
            if arguments is not None and (key := self._key(kind, arguments, is_factor))[1]:
                status = self._port(key, arguments)(*arguments)
        if status not in (0, _REFUSED, _UNREAD):
            raise self._steps.error(status, self.time, self._whole if kind == "step" else None)
        return status

    def _port(self, key: tuple[str, int, bool, bool], arguments: list[Any]) -> Port:
        (kind, size, is_factor, _), port = key, self._ports[key]
        if kind == "step":
            self._step = port
        elif kind == "predict" and not is_factor and arguments[2] is None:
            self._predict = port
        elif kind == "update" and not is_factor:
            self._sensors[size * self._n] = port
            self._update = self._sensors.get(self._form.p * self._n, _unread)
        return port

    def _key(self, kind: str, arguments: list[Any], is_factor: bool) -> tuple[str, int, bool, bool]:
        if kind == "predict":
            if (G := arguments[2]) is None:
                return kind, self._form.m, is_factor, self._has_G
            return kind, inputs_of(np.shape(G), self._n), is_factor, True
        H = arguments[1] if kind == "update" else None
        return (
            kind,
            self._form.p if H is None else outputs_of(np.shape(H), self._n),
            is_factor,
            False,
        )

    def _measurement(self, y: Any, H: Any, R: Any, d: Any) -> tuple[Any, Array]:
        halves = self._steps.halves(self._is_diffuse)
        return halves.measurement(self.time, y, {"H": H, "R": R, "d": d})

    def _updated(self, y: Any, H: Any, R: Any, d: Any, gate: Any) -> _Trial | None:
        """None if the gate refuses it."""
        if gate is not None:
            limit = checked_gate(gate)
            if np.nansum(abs(self.innovation(y, H, R, d)) ** 2) > limit:
                return None
        system, values = self._measurement(y, H, R, d)
        state = self._steps.run(system, values, self._carried.state, self.time)
        revealed = self._steps.halves().revealed(self.time, system, values) if R is None else None
        if revealed and self._revealed:
            raise ModelError("S correlates one update in a step with u; give R for the others")
        return _Trial(state, revealed or self._revealed, Half(system, values))

    def _predicted(self, start: StateArrays, revealed: Revealed | None, *given: Any) -> _Trial:
        named = dict.fromkeys("FQGc") | dict(zip("FQGc", given, strict=False))
        steps = self._steps
        system = steps.halves("flat" in start).transition(self.time, named, revealed)
        state = steps.run(system, steps.nothing, start, self.time)
        return _Trial(state, None, Half(system, steps.nothing))

    def _accept(self, trial: _Trial, moves_on: bool = False) -> None:
        self._move_to(trial.state, trial.revealed)
        self._carried.clock += moves_on
        if self._window:
            self._window.add(trial.half, trial.state if moves_on else None)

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
        self: OnlineFilter = cls.__new__(cls, model)
        storage.read(path, self.__setstate__, options, model)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "options": written_options(self._options),
            "time": self.time,
            "state": self._carried.copy(),
            "revealed": split_low_parts(self._revealed._asdict()) if self._revealed else {},
            "lag": self._lag,
            "window": self._window.arrays() if self._window else {},
            "own": {name: value for name, value in vars(self).items() if not name.startswith("_")},
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        OnlineFilter.__init__(self, saved["model"], lag=saved.get("lag"), **saved["options"])
        self._resume(saved)

    def _resume(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved.get("own", {}))
        self._carried.clock[...] = saved["time"]

        def checked(state: StateArrays) -> StateArrays:
            return restored(state, self._steps, self.time, bool(saved.get("converts")))

        if self._window:
            self._window.restore(saved["window"], checked)
        revealed, read = None, with_low_part if self._steps.extended else getitem
        if saved["revealed"]:
            revealed = Revealed(*(read(saved["revealed"], name) for name in Revealed._fields))
        self._move_to(checked(saved["state"]), revealed)

    def __repr__(self) -> str:
        return f"OnlineFilter(time={self.time}, loglik={self.loglik:.7g}, state={self.state})"


def _class_for(model: Any) -> type:
    is_linear = not isinstance(model, NonlinearModel)
    return OnlineFilter if is_linear else import_module(f"{__package__}.nonlinear").NonlinearFilter  # type: ignore[no-any-return]


def size_of(y: Any) -> int | None:
    """None where it cannot be told at a glance."""
    if isinstance(y, list | tuple):
        return len(y)
    return 1 if isinstance(y, float | int) else math.prod(y.shape) if hasattr(y, "shape") else None


def _measures_nothing(y: Any, H: Any) -> bool:
    return size_of(y) == 0 and (H is None or size_of(H) == 0)


def _unread(*given: Any) -> int:
    return _UNREAD


def checked_gate(gate: Any) -> float:
    if not (isinstance(gate, int | Real) and float(gate) >= 0):
        raise ModelError(f"gate must be a number that is not negative; got {gate!r}")
    return float(gate)
