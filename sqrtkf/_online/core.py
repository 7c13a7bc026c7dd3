"""A live filter without its public face: all that it carries, and the plain path."""

from __future__ import annotations

from typing import Any, NamedTuple

from sqrtkf_kernels.double_double import split_low_parts, with_low_part

from .._base.errors import ModelError, check_count
from .._base.numbers import Array
from .._run.state import StateArrays, copy_of
from .._run.system import Prior
from .filter_state import FilterState
from .lag import Window
from .linear_calls import LinearCalls
from .restoring import restored_state
from .split_updates import ConditionalNoise, Update
from .stepper import InnovationOutputs, Stepper


class _Trial(NamedTuple):
    """An update, and where the filter would stand if it were accepted."""

    update: Update
    state: StateArrays
    noise: ConditionalNoise | None
    loglik: float | None = None
    """Of a measurement update alone."""


class LiveCore:
    """`update`, `predict` and `step` work on copies, so one that raises changes nothing."""

    def __init__(self, stepper: Stepper, lag: int | None = None) -> None:
        self.stepper = stepper
        first = self.state_from(stepper.whole_system.prior, time=0)
        self.state = FilterState(first, maker=stepper.loops)
        self.calls = LinearCalls(stepper, self.state)
        self.lag = None if lag is None else check_count("lag", lag)
        self.window = None if self.lag is None else Window(self.lag, first)
        self._noise: ConditionalNoise | None = None
        """What this step's measurements have told of the process noise."""
        self._choose_path()

    def state_from(self, prior: Prior, time: int) -> StateArrays:
        state = self.stepper.allocate_state(prior)
        self.stepper.fill_information_form(state, time)
        return state

    def restart(self, state: StateArrays) -> None:
        """Go on from this state, and forget how the filter came to it. The clock stays."""
        if self.lag is not None:
            self.window = Window(self.lag, state)
        self._move_to(state, noise=None)

    def readable_state(self) -> StateArrays:
        """The state, or a collapsed copy of one that is diffuse."""
        state = self.state
        if state.is_diffuse:
            return self.stepper.collapsed(state.arrays, state.time)
        return state.arrays

    def innovation(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> Array:
        """The standardised innovation that `update` would see."""
        start, time = self.state.arrays, self.state.time
        update = self.stepper.updates_for(start).measurement_update(time, y, H, R, d)
        outputs = InnovationOutputs(len(update.y), self.stepper.dtype)
        self.stepper.run(update, start, time, **outputs.arrays)
        return outputs.standardised()

    def update(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> None:
        self._accept(self._try_update(y, H, R, d))

    def predict(self, F: Any = None, Q: Any = None, G: Any = None, c: Any = None) -> None:
        self._accept_prediction(self._try_prediction(self.state.arrays, self._noise, F, Q, G, c))

    def step(self, y: Any, *motion: Any) -> None:
        """`motion` has any arguments of `predict`."""
        filtered = self._try_update(y)
        predicted = self._try_prediction(filtered.state, filtered.noise, *motion)
        self._accept(filtered)
        self._accept_prediction(predicted)

    def _try_update(self, y: Any, H: Any = None, R: Any = None, d: Any = None) -> _Trial:
        start, time = self.state.arrays, self.state.time
        updates = self.stepper.updates_for(start)
        update = updates.measurement_update(time, y, H, R, d)
        self.stepper.loops.prepare_for_sensors()
        if self.state.is_diffuse and self.window is None and not self.stepper.extended:
            self.calls.compile_ahead()
        state, loglik = self.stepper.measure(update, start, time)

        noise = updates.conditional_noise(time, update) if R is None else None
        if noise is None:
            return _Trial(update, state, self._noise, loglik)
        if self._noise is not None:
            raise ModelError("S correlates one update in a step with u; give R for the others")
        return _Trial(update, state, noise, loglik)

    def _try_prediction(
        self,
        start: StateArrays,
        noise: ConditionalNoise | None,
        F: Any = None,
        Q: Any = None,
        G: Any = None,
        c: Any = None,
    ) -> _Trial:
        time = self.state.time
        update = self.stepper.updates_for(start).time_update(time, F, Q, G, c, noise=noise)
        return _Trial(update, self.stepper.run(update, start, time), noise=None)

    def _accept(self, trial: _Trial) -> None:
        self._move_to(trial.state, trial.noise)
        if trial.loglik is not None:
            self.state.last_loglik[...] = trial.loglik
        if self.window is not None:
            self.window.add(trial.update)

    def _accept_prediction(self, trial: _Trial) -> None:
        self._accept(trial)
        self.state.clock += 1
        if self.window is not None:
            self.window.begin_step(trial.state)

    def _move_to(self, state: StateArrays, noise: ConditionalNoise | None) -> None:
        self.state.assign(state)
        self._noise = noise
        self._choose_path()

    def _choose_path(self) -> None:
        model_has_gaps = bool(self.stepper.parts.undefined_outputs)
        needs_plain_path = (
            self.state.is_diffuse
            or self._noise is not None
            or self.window is not None
            or model_has_gaps
            or self.stepper.extended
        )
        self.calls.reset(usable=not needs_plain_path)

    def saved(self) -> dict[str, Any]:
        """Its entries of a saved filter, where "revealed" is the conditional noise."""
        return {
            "time": self.state.time,
            "state": copy_of(self.state.arrays),
            "revealed": {} if self._noise is None else split_low_parts(self._noise._asdict()),
            "last_loglik": self.state.last_loglik.item(),
            "lag": self.lag,
            "window": {} if self.window is None else self.window.saved_arrays(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """The opposite of `saved`, for a core that was made with the same lag."""
        self.state.clock[...] = saved["time"]
        self.state.last_loglik[...] = saved.get("last_loglik", 0.0)  # older files lack it
        converts = bool(saved.get("converts"))

        def restore_state(arrays: StateArrays) -> StateArrays:
            return restored_state(arrays, self.stepper, self.state.time, converts=converts)

        if self.window is not None:
            self.window.restore(saved["window"], restore_state)
        noise = self._restored_noise(saved["revealed"]) if saved["revealed"] else None
        self._move_to(restore_state(saved["state"]), noise)

    def _restored_noise(self, saved: dict[str, Array]) -> ConditionalNoise:
        names = ConditionalNoise._fields
        if self.stepper.extended:
            return ConditionalNoise(*(with_low_part(saved, name) for name in names))
        return ConditionalNoise(*(saved[name] for name in names))
