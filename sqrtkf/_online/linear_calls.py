"""The compiled calls of a linear filter, each bound when its sizes are first met."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._model.covariances import Factor
from .._model.shapes import inputs_of, outputs_of
from .arguments import converted_arguments
from .compiled_call import UNREAD, CallForm, CompiledCall, allocate_buffers, model_defaults
from .filter_state import FilterState
from .staged import CallKind
from .stepper import Stepper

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
        self._bound: dict[CallForm, CompiledCall] = {}
        self.reset(usable=False)

    def reset(self, *, usable: bool) -> None:
        """Leave no call at hand. Unless they are `usable`, none is found again either."""
        self.are_usable = usable
        self.update: Run = read_nothing
        self.predict: Run = read_nothing
        self.step: Run = read_nothing
        self.updates_by_size: dict[int, Run] = {}
        """For sensors with an H of their own, by `H.size`, which is quicker to get than p."""

    def convert_and_update(self, y: Any, H: Any, R: Any, d: Any, gate: float | None) -> int:
        if not self.are_usable:
            return UNREAD
        is_factor = type(R) is Factor
        if is_factor:
            R = R.L
        arguments = converted_arguments(self._stepper.dtype, y=y, H=H, R=R, d=d)
        if arguments is None:
            return UNREAD
        y, H, R, d = arguments

        n = self._form.n
        p = self._form.p if H is None else outputs_of(np.shape(H), n)
        if p == 0:
            return UNREAD
        run = self._run_for(CallForm(CallKind.UPDATE, p, is_factor))
        if not is_factor:
            self.updates_by_size[p * n] = run
            if p == self._form.p:
                self.update = run
        return run(y, H, R, d, gate)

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
        if not is_factor and G is None and not is_given_motion:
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

    def _bind(self, form: CallForm) -> CompiledCall:
        stepper = self._stepper
        buffers = allocate_buffers(form, self._form.n, stepper.dtype)
        defaults = model_defaults(stepper.parts, buffers, stepper.dtype)
        return CompiledCall(form, stepper, self._state, buffers, defaults, bind_loop=stepper.bind)
