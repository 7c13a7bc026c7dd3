"""The compiled calls of a linear filter, each bound when its sizes are first met."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sqrtkf_kernels.staging import Call

from .._base.numbers import Array
from .._model.covariances import Factor
from .._model.shapes import inputs_of, outputs_of
from .arguments import converted_arguments
from .compiled_call import (
    UNREAD,
    CallForm,
    CompiledCall,
    allocate_buffers,
    live_recipe,
    model_defaults,
)
from .filter_state import FilterState
from .split_updates import Update
from .staged import CallKind
from .stepper import InnovationOutputs, Stepper
from .templates import CopiedCall, template_for

Run = Callable[..., int]
"""A `CompiledCall.run`, or `read_nothing`."""


def read_nothing(*arguments: Any) -> int:
    """In the place of a compiled call that is not at hand, so that a caller need not test."""
    return UNREAD


def _unless_given_motion(run: Run, F: Any, Q: Any, G: Any, c: Any) -> int:
    """For a prediction that is bound for the model's own F and Q."""
    return run(F, Q, G, c) if F is None and Q is None else UNREAD


class LinearCalls:
    """`update`, `predict` and `step` are at hand for the model's own sizes, to be tried at once.

    If one gives `UNREAD`, its `convert_and_` method finds the call that suits the arguments. That
    gives `UNREAD` too if they need the plain path.
    """

    def __init__(self, stepper: Stepper, state: FilterState) -> None:
        self._stepper = stepper
        self._form = stepper.form
        self._state = state
        self._bound: dict[CallForm, CompiledCall | CopiedCall] = {}
        self._trials: dict[CallForm, _TrialCall] = {}
        self._latest_trial: _TrialCall | None = None
        self.reset(usable=False)

    def reset(self, *, usable: bool) -> None:
        """Leave no call at hand. Unless they are `usable`, none is found again either."""
        self.are_usable = usable
        self.update: Run = read_nothing
        self.predict: Run = read_nothing
        self.predict_by_factor: Run = read_nothing
        """It takes the lower factor of Q, and no G."""
        self.step: Run = read_nothing
        self.updates_by_size: dict[int, Run] = {}
        """For sensors with an H of their own, by `H.size`, which is quicker to get than p."""

    def convert_and_update(self, y: Any, H: Any, R: Any, d: Any, gate: float | None) -> int:
        sensor = self._converted_sensor(y, H, R, d)
        if sensor is None:
            return UNREAD
        form, arguments = sensor
        run = self._run_for(form)
        if not form.is_factor:
            self.updates_by_size[form.size * self._form.n] = run
            if form.size == self._form.p:
                self.update = run
        return run(*arguments, gate)

    def innovation(self, y: Any, H: Any, R: Any, d: Any) -> Array | None:
        """None if it needs the plain path, which also explains a failure."""
        if self.are_usable and self._latest_trial is not None:
            found = self._latest_trial.innovation(y, H, R, d)
            if found is not None:
                return found
        sensor = self._converted_sensor(y, H, R, d)
        if sensor is None:
            return None
        form, arguments = sensor
        trial = self._trials.get(form)
        if trial is None:
            trial = self._trials[form] = _TrialCall(form, self._stepper, self._state)
        if not form.is_factor:
            self._latest_trial = trial
        return trial.innovation(*arguments)

    def _converted_sensor(
        self, y: Any, H: Any, R: Any, d: Any
    ) -> tuple[CallForm, list[Any]] | None:
        """The form of its call and the four arguments, or None if it needs the plain path."""
        if not self.are_usable:
            return None
        is_factor = type(R) is Factor
        if is_factor:
            R = R.L
        arguments = converted_arguments(self._stepper.dtype, y=y, H=H, R=R, d=d)
        if arguments is None:
            return None
        p = self._form.p if H is None else outputs_of(np.shape(arguments[1]), self._form.n)
        return (CallForm(CallKind.UPDATE, p, is_factor), arguments) if p else None

    def convert_and_predict(self, F: Any, Q: Any, G: Any, c: Any) -> int:
        if not self.are_usable:
            return UNREAD
        is_factor = type(Q) is Factor
        if is_factor:
            Q = Q.L
        arguments = converted_arguments(self._stepper.dtype, F=F, Q=Q, G=G, c=c)
        if arguments is None:
            return UNREAD
        F, Q, G, c = arguments

        m = self._form.m if G is None else inputs_of(np.shape(G), self._form.n)
        if m == 0:
            return UNREAD
        has_G = G is not None or "G" in self._stepper.parts.stacks
        is_adaptive = self._stepper.is_adaptive
        is_given_motion = is_adaptive and (F is not None or Q is not None)
        run = self._run_for(CallForm(CallKind.PREDICT, m, is_factor, has_G, is_given_motion))
        if is_factor and G is None and not is_adaptive:
            self.predict_by_factor = run
        elif not is_factor and G is None and not is_given_motion:
            self.predict = partial(_unless_given_motion, run) if is_adaptive else run
        return run(F, Q, G, c)

    def convert_and_step(self, y: Any) -> int:
        if not self.are_usable:
            return UNREAD
        arguments = converted_arguments(self._stepper.dtype, y=y)
        if arguments is None:
            return UNREAD
        self.step = self._run_for(CallForm(CallKind.STEP, self._form.p))
        return self.step(*arguments)

    def compile_ahead(self) -> None:
        """For a diffuse start, whose end would otherwise stall the loop."""
        stepper = self._stepper
        live_recipe(CallKind.UPDATE, stepper.dtype, False)
        live_recipe(CallKind.PREDICT, stepper.dtype, stepper.traits.reduced)

    def error(self, status: int) -> Exception:
        """For the failure of an update or a prediction."""
        return self._stepper.error(status, self._state.time)

    def step_error(self, status: int) -> Exception:
        return self._stepper.error(status, self._state.time, correlated=self._form.correlated)

    def _run_for(self, form: CallForm) -> Run:
        call = self._bound.get(form)
        if call is None:
            call = self._bound[form] = self._bind(form)
        return call.run

    def _bind(self, form: CallForm) -> CompiledCall | CopiedCall:
        stepper = self._stepper
        if form.kind is CallKind.UPDATE:
            stepper.loops.prepare_for_sensors()
        template = template_for(form, stepper)
        if template is not None:
            return template.copy_for(self._state, _defaults_for(form, stepper, template.buffers))
        buffers = allocate_buffers(form, self._form.n, stepper.dtype)
        defaults = _defaults_for(form, stepper, buffers)
        return CompiledCall(form, stepper, self._state, buffers, defaults, bind_loop=stepper.bind)


class _TrialCall:
    """An update on a copy of the state, for its innovation."""

    def __init__(self, form: CallForm, stepper: Stepper, state: FilterState) -> None:
        self._original = state.buffer
        self._copy = FilterState(state.arrays)
        self._copy.clock = state.clock
        self._outputs = InnovationOutputs(form.size, stepper.dtype)

        def bind_loop(update: Update, arrays: dict[str, Array]) -> Call:
            return stepper.bind(update, arrays | self._outputs.arrays)

        buffers = allocate_buffers(form, stepper.form.n, stepper.dtype)
        defaults = _defaults_for(form, stepper, buffers)
        self._call = CompiledCall(form, stepper, self._copy, buffers, defaults, bind_loop)

    def innovation(self, y: Any, H: Any, R: Any, d: Any) -> Array | None:
        self._copy.buffer[...] = self._original
        return None if self._call.run(y, H, R, d, None) else self._outputs.standardised()


def _defaults_for(form: CallForm, stepper: Stepper, buffers: dict[str, Array]) -> dict[str, Array]:
    """The model keeps them for its next filter."""
    key = form, stepper.dtype
    defaults = stepper.parts.cache.get(key)
    if defaults is None:
        defaults = stepper.parts.cache[key] = model_defaults(stepper.parts, buffers, stepper.dtype)
    return defaults
