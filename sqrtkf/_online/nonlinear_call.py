"""The compiled call and the plain path for one form of f or of h."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sqrtkf_kernels.staging import Call

from .._base.lazy import lazy
from .._base.numbers import Array
from .._model.parts import Parts
from .._nonlinear.callback import Callback
from .._nonlinear.controls import read_input
from .._nonlinear.function_pair import FunctionPair
from .._run.state import StateArrays, copy_of
from .._run.system import System
from .arguments import passes_gate
from .compiled_call import UNREAD, CallForm, CompiledCall, allocate_buffers, model_defaults
from .filter_state import FilterState
from .split_updates import SplitUpdates, Update
from .staged import CallKind
from .stepper import InnovationOutputs, Stepper

_prepared: set[object] = set()
"""The loops for any size that this process has loaded."""


class NonlinearCall:
    """Serves all the functions whose recordings differ in nothing but their constants.

    `run` is a linear filter's compiled call on a time loop that linearises. It takes None for H
    or F, and u in the place of d or c: `run(y, None, R, u, gate)` or `run(None, Q, None, u)`.

    An h has a second loop, which is general in its sizes and interprets the program. That gives
    innovations, and takes a sensor at any new size with nothing to compile.
    """

    def __init__(
        self,
        functions: FunctionPair,
        parts: Parts,
        stepper: Stepper,
        state: FilterState,
        is_new_size: bool = False,
    ) -> None:
        """`functions` has f or h alone, and `parts` has the noises that go with it."""
        self.functions = functions
        self._stepper = stepper
        self._state = state
        self._n = parts.form.n
        self._parts = parts
        self._updates = SplitUpdates(parts, stepper.dtype, reduced=True)

        width = functions.u_form.width if functions.u_form else 0
        self._u = np.zeros((1, 1, max(width, 1)))
        self._callback = Callback(functions, self._n, self._u)
        self._loop_arrays = {name: a.copy() for name, a in functions.arrays(self._n).items()}
        self._loop_arrays |= {"u": self._u, **self._callback.arrays}

        if functions.h is not None:
            self._form = CallForm(CallKind.UPDATE, functions.h.size)
        else:
            self._form = CallForm(CallKind.PREDICT, parts.form.m, has_G="G" in parts.stacks)
        self._outputs = InnovationOutputs(self._form.size, stepper.dtype)
        self._is_new_size = is_new_size
        self._compiled = self._compiled_call(state, self._bind_loop)
        self.run = self._compiled.run

    @lazy
    def _trial(self) -> tuple[CompiledCall, FilterState]:
        """An update that stores its innovation, and the spare state that it works on."""
        spare = FilterState(self._state.arrays)
        return self._compiled_call(spare, partial(self._bind_loop, for_any_size=True)), spare

    def prepare_other_sizes(self) -> None:
        """Compile the second loop now, so that it stops no live loop later."""
        phase, _ = self.functions.phase_for_any_size()
        key = phase, self._stepper.rotator
        if key not in _prepared:
            _ = self._trial
            _prepared.add(key)

    def _compiled_call(
        self, state: FilterState, bind_loop: Callable[[Update, dict[str, Array]], Call]
    ) -> CompiledCall:
        matrix, offset = ("H", "d") if self._form.kind is CallKind.UPDATE else ("F", "c")
        buffers = allocate_buffers(self._form, self._n, self._stepper.dtype)
        buffers[offset] = self._u
        defaults = model_defaults(self._parts, buffers, self._stepper.dtype)
        for name in (matrix, offset):  # None must do for these, whatever the model's sizes
            defaults[f"default_{name}"] = np.zeros_like(buffers[name])
        return CompiledCall(
            self._form, self._stepper, state, buffers, defaults, bind_loop=bind_loop
        )

    def switch_to(self, functions: FunctionPair) -> None:
        """Serve another function of the same form."""
        for name, values in functions.arrays(self._n).items():
            if name.endswith("constants"):
                self._loop_arrays[name][...] = values
        self.functions = functions
        self._callback.functions = functions

    def error(self, status: int) -> BaseException:
        """It names the function, if the failure lies there."""
        raised = self._callback.raised
        self._callback.raised = None
        time = self._state.time
        return self.functions.error(status, time, None, raised) or self._stepper.error(status, time)

    def innovation(self, y: Any, R: Any, u: Any) -> Array:
        call, spare = self._trial
        spare.buffer[...] = self._state.buffer
        spare.clock[...] = self._state.clock
        status = call.run(y, None, R, u, None)
        if status == UNREAD:
            self._run_on_copy(self._measurement_update(y, R), u, for_any_size=True)
        elif status:
            raise self.error(status)
        return self._outputs.standardised()

    def plain_update(self, y: Any, R: Any, u: Any, gate: float | None) -> bool:
        """Gives whether it was accepted."""
        squares = np.zeros((1, 1))
        state = self._run_on_copy(self._measurement_update(y, R), u, squares=squares)
        accepted = passes_gate(squares.item(), gate)
        if accepted:
            self._state.last_loglik[...] = state["loglik"] - self._state.arrays["loglik"]
            self._state.assign(state)
        return accepted

    def plain_predict(self, Q: Any, G: Any, u: Any) -> None:
        update = self._updates.time_update(self._state.time, Q=Q, G=G)
        self._state.assign(self._run_on_copy(update, u))
        self._state.clock += 1

    def _measurement_update(self, y: Any, R: Any) -> Update:
        H = np.zeros((self._form.size, self._n))  # which gives only the sensor's size
        return self._updates.measurement_update(self._state.time, y, H, R, d=0)

    def _run_on_copy(
        self, update: Update, u: Any, for_any_size: bool = False, **outputs: Array
    ) -> StateArrays:
        if u is not None:
            floats, _ = read_input("u", u)
            self._u.flat[:] = floats
        state = copy_of(self._state.arrays)
        status = self._bind_loop(update, state | outputs, for_any_size)()
        if status:
            raise self.error(status)
        return state

    def _bind_loop(
        self, update: Update, arrays: dict[str, Array], for_any_size: bool = False
    ) -> Call:
        phase = self.functions.phase()
        if for_any_size or self._is_new_size:
            # The stepper gives general code to a loop that stores its innovation.
            phase, table = self.functions.phase_for_any_size()
            arrays = arrays | table | self._outputs.arrays
        p = update.system.inputs["H"].shape[-2]
        # The compiled call's buffer for d or c holds u, which the loop must not add as an offset.
        no_offsets = {"d": np.zeros((1, 1, p)), "c": np.zeros((1, 1, self._n))}
        # The test for exact measurements needs an H, which a linearisation does not give.
        system = System(update.system.inputs | no_offsets | self._loop_arrays, exact=False)
        return self._stepper.bind(Update(system, update.y), arrays, phase)
