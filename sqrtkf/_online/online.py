"""The filter for live data."""

from __future__ import annotations

import os
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np

from sqrtkf_kernels.staging import Call

from .._base.errors import ModelError
from .._base.numbers import Array, read_numbers, working_type
from .._base.triangularize import lower_factor
from .._calls.filter import gaussian_of
from .._estimates.gaussian import Gaussian
from .._loop.variant import Feature
from .._model.model import Model, parts_of
from .._run.algorithms import SRCF, traits_of
from .._run.engine import Problem, engine_for
from .._run.failures import error_for
from .._run.folding import NEVER, folding
from .._run.options import OptionArguments, read_options, written_options
from .._run.plan import best_rotator
from .._run.runner import ONE_SERIES
from .._run.state import State, add_information_form, initial_state, is_diffuse, warn_of_doubts
from .._run.system import System, system_of
from . import storage
from .halves import Halves, Revealed, complex_in_real_filter


class _Trial(NamedTuple):
    """Where the filter stands, or would stand if a call were accepted."""

    state: State
    revealed: Revealed | None
    standardized: Any = None


class OnlineFilter:
    """A filter that takes its data as it comes.

    Call `update` for each sensor that reports in a step and then `predict`, or `step` for the two
    together. A call that is refused, or raises, leaves the filter as it was. One filter must not
    be shared between threads.
    """

    def __init__(self, model: Model, **options: Unpack[OptionArguments]) -> None:
        parts = parts_of(model)
        self._form = form = parts.form
        if form.extent.series:
            raise ModelError(f"an OnlineFilter follows one series; got {model!r}")
        self._model, chosen = model, read_options(options)
        self._dtype = working_type(form.kind)
        self._builder = builder = chosen.algorithm or SRCF
        horizon = max(form.extent.steps.values(), default=1)
        self._whole = system_of(parts, self._dtype, traits_of(builder).reduced, horizon)
        self._rotator = rotator = chosen.rotator or best_rotator(builder, form.n + form.p)
        self._options = chosen._replace(
            algorithm=builder, rotator=rotator, specialize=chosen.specialize is True
        )
        self._halves = {
            r: Halves(parts, self._dtype, r) for r in (True, traits_of(builder).reduced)
        }
        self._state = initial_state(self._whole.prior, 1, traits_of(builder).has_data)
        self._revealed: Revealed | None = None
        self._time = 0
        self._y = np.zeros(model.p, self._dtype)
        self._whole_step: Call | None = None
        if "flat" not in self._state and traits_of(builder).has_data:
            add_information_form(self._state, ONE_SERIES[0], builder, 0, False)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def state(self) -> Gaussian:
        """A copy of the estimate: filtered after `update`, predicted after `predict` or `step`."""
        return gaussian_of(self._folded(), None, self._model.state_names)[0]

    @property
    def loglik(self) -> float:
        """The log-likelihood of all the data accepted so far."""
        return self._folded()["loglik"].item()

    @property
    def time(self) -> int:
        """The number of predictions made, which selects the model's per-step matrices."""
        return self._time

    def innovation(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> Array:
        """The standardised innovation that `update` would see. Nothing changes."""
        return self._updated(y, H, R, d).standardized()

    def update(
        self, y: Any, H: Any = None, R: Any = None, d: Any = None, *, gate: float | None = None
    ) -> bool:
        """Take in one sensor, of any size; what is not given comes from the model.

        It is refused, giving False, if the squared norm of its standardised innovation exceeds
        `gate`. A sensor with an R of its own is uncorrelated with the process noise.
        """
        trial = self._updated(y, H, R, d)
        accepted = _passes(trial, gate)
        if accepted:
            self._accept(trial, 0)
        return accepted

    def predict(self, F: Any = None, Q: Any = None, G: Any = None, c: Any = None) -> None:
        """Move on to the next step; what is not given comes from the model."""
        self._accept(self._predicted(_Trial(self._state, self._revealed), F, Q, G, c), 1)

    def step(self, y: Any, *, gate: float | None = None) -> bool:
        """`update(y)`, then `predict()`. Gives whether the update was accepted."""
        if gate is None and (call := self._whole_step or self._bind_whole_step()):
            buffer = self._y
            if not (type(y) is np.ndarray and y.dtype is buffer.dtype and y.shape == buffer.shape):
                y = self._read(y, len(buffer))
            buffer[...] = y
            if status := call():
                raise self._error(status, self._whole)
            self._time += 1
            return True
        trial = self._updated(y)
        accepted = _passes(trial, gate)
        self._accept(self._predicted(trial if accepted else _Trial(self._state, self._revealed)), 1)
        return accepted

    def _bind_whole_step(self) -> Call | None:
        """A constant model steps in one call, on arguments that are bound once."""
        if not (self._form.extent.steps or self._revealed or "flat" in self._state):
            self._whole_step = self._bind(self._whole, self._y, self._state)
        return self._whole_step

    def _updated(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> _Trial:
        halves = self._halves_for(self._state)
        system = halves.measurement(self._time, {"H": H, "R": R, "d": d})
        values = self._read(y, system.inputs["H"].shape[-2])
        whitened, weights = np.empty_like(values), np.ones_like(values.real)
        outputs = {"whitened": whitened[None, None], "innovation_weights": weights[None, None]}
        state = self._run(system, values, self._state, outputs)
        revealed = halves.revealed(self._time, system, values) if R is None else None
        if revealed and self._revealed:
            raise ModelError("S correlates one update in a step with u; give R for the others")
        return _Trial(state, revealed or self._revealed, lambda: whitened / np.sqrt(weights))

    def _predicted(
        self, start: _Trial, F: Any = None, Q: Any = None, G: Any = None, c: Any = None
    ) -> _Trial:
        given = {"F": F, "Q": Q, "G": G, "c": c}
        system = self._halves_for(start.state).transition(self._time, given, start.revealed)
        return _Trial(self._run(system, np.full(1, np.nan, self._dtype), start.state, {}), None)

    def _folded(self) -> State:
        """The state to read. The filter's own goes on waiting for a better time to fold."""
        if "flat" not in self._state:
            return self._state
        state = {name: values.copy() for name, values in self._state.items()}
        idle, nothing = self._halves[True].idle(), np.full(1, np.nan, self._dtype)
        if status := self._bind(idle, nothing, {**state, "folding": folding(0, 0)})():
            raise self._error(status, idle)
        return state

    def _halves_for(self, state: State) -> Halves:
        return self._halves["flat" in state or traits_of(self._builder).reduced]

    def _run(self, system: System, y: Array, start: State, outputs: dict[str, Array]) -> State:
        state = {name: values.copy() for name, values in start.items()}
        if status := self._bind(system, y, state | outputs)():
            raise self._error(status, system)
        if "flat" in state and not is_diffuse(state, ONE_SERIES[0]).any():
            warn_of_doubts(state, False)
            del state["flat"], state["unfolded"]
            if "data" in state:
                add_information_form(state, ONE_SERIES[0], self._builder, self._time, False)
        return state

    def _bind(self, system: System, y: Array, arrays: dict[str, Array]) -> Call:
        options, diffuse = self._options, "flat" in arrays
        builder = SRCF if diffuse else self._builder
        (p, n), reduced = system.inputs["H"].shape[-2:], traits_of(builder).reduced
        sizes = n, p, n if reduced else system.inputs["G"].shape[-1]
        form = Feature.EXACT.value * system.exact, self._is_correlated(system), reduced
        engine = engine_for(Problem(builder, self._rotator, self._dtype, sizes, *form, False))
        code = engine.forward("filter", True, bool(options.specialize) and not diffuse, diffuse)
        given = {"y": y[None, None], "members": ONE_SERIES, "folding": folding(0, NEVER)}
        return code.bind({**system.inputs, **given, **arrays})

    def _accept(self, trial: _Trial, steps: int) -> None:
        self._state, self._revealed, self._whole_step = trial.state, trial.revealed, None
        self._time += steps

    def _error(self, status: int, system: System) -> Exception:
        return error_for(status, self._time, None, self._builder, self._is_correlated(system))

    def _is_correlated(self, system: System) -> bool:
        return system is self._whole and self._form.correlated

    def _read(self, y: Any, p: int) -> Array:
        values = np.full(p, np.nan) if y is None else read_numbers("y", y).values
        if values.shape != (p,) and (values.shape, p) != ((), 1):
            raise ModelError(
                f"y must have shape ({p},), one entry for each row of H; got {values.shape}"
            )
        if values.dtype.kind == "c" and self._dtype.kind != "c":
            raise complex_in_real_filter("y")
        if self._dtype.char in "dD":
            return values.astype(self._dtype).reshape(p)
        with np.errstate(over="ignore"):  # the kernel reports an infinite y
            return values.astype(self._dtype).reshape(p)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file without pickles. It replaces `path` whole or not at all."""
        storage.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Unpack[OptionArguments]) -> OnlineFilter:
        """Resume a saved filter exactly. Pass `algorithm` or `rotator` if they were your own.

        With another algorithm or rotator it goes on from the same estimate, in that one's form.
        """
        self = object.__new__(cls)
        storage.read(path, self.__setstate__, options)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "options": written_options(self._options),
            "time": self._time,
            "state": self._state,
            "revealed": self._revealed._asdict() if self._revealed else {},
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        OnlineFilter.__init__(self, saved["model"], **saved["options"])
        # The kernels trust these arrays' shapes, so the saved values go into fresh ones.
        if "flat" not in saved["state"]:
            self._state = {k: a for k, a in self._state.items() if k not in ("flat", "unfolded")}
        elif "unfolded" not in saved["state"]:  # format 1 folded each row in at once
            saved["state"] = {**saved["state"], "unfolded": self._state["unfolded"]}
        self._time, state = saved["time"], self._state
        is_foreign = not self._rotator.weighted and (saved["state"]["weights"] != 1).any()
        converts = saved.get("converts") or is_foreign
        if not converts and saved["state"].keys() != state.keys():
            raise ModelError("the saved state does not suit the algorithm")
        for name in state.keys() - ({"inverse_root", "data"} if converts else set()):
            np.copyto(state[name], saved["state"][name].reshape(state[name].shape), "no")
        if converts:
            state["root"][...] = lower_factor(state["root"], state["weights"])
            state["weights"].fill(1.0)
            if "data" in state and "flat" not in state:
                add_information_form(state, ONE_SERIES[0], self._builder, self._time, False)
        self._revealed = Revealed(**saved["revealed"]) if saved["revealed"] else None

    def __repr__(self) -> str:
        return f"OnlineFilter(time={self._time}, loglik={self.loglik:.7g}, state={self.state})"


def _passes(trial: _Trial, gate: Any) -> bool:
    if gate is None:
        return True
    if not (isinstance(gate, Real) and float(gate) >= 0):
        raise ModelError(f"gate must be a number that is not negative; got {gate!r}")
    standardized: Callable[[], Array] = trial.standardized
    return bool(np.nansum(abs(standardized()) ** 2) <= gate)
