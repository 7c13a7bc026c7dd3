"""Runs the updates of a live filter on the library's time loop, one at a time."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, split_low_parts, with_low_part
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call

from .._base.numbers import Array, real_type
from .._base.triangularize import lower_factor
from .._loop.arguments import STATE
from .._loop.proper import ProperPhase
from .._loop.variant import PhaseKind, Role
from .._model.parts import Parts
from .._run.algorithms import SRCF
from .._run.backward import backward_start
from .._run.diffuse import DIFFUSE_STATE, NEVER, collapse_steps, is_diffuse, warn_of_doubts
from .._run.engine import LoopCode
from .._run.failures import KernelStop, error_for
from .._run.information import add_information_form
from .._run.outputs import with_low_names
from .._run.segment import ONE_SERIES
from .._run.state import StateArrays, copy_of, initial_state
from .._run.system import Prior, system_of
from ..arrays import Builder
from .blocks import bind_in_blocks
from .loops import FilterForm, UpdateForm, loops_for
from .split_updates import SplitUpdates, Update

DIFFUSE_ARRAYS = tuple(with_low_names(DIFFUSE_STATE, extended=True))
"""The arrays that a state has only under a diffuse start, with their low parts."""

_ARRAYS_OF_BLOCKS = frozenset([*STATE, "squares"])
"""An update in blocks has no other outputs."""
_COLLAPSE_WHEN_READY = collapse_steps(earliest=0, forced=NEVER)
_COLLAPSE_NOW = collapse_steps(earliest=0, forced=0)


class Stepper:
    """For one model, algorithm and rotator. It holds no state, so it can serve many filters."""

    def __init__(
        self,
        parts: Parts,
        dtype: np.dtype,
        builder: Builder,
        rotator: Rotator,
        specialize: bool | str,
        is_adaptive: bool,
    ) -> None:
        """If it `is_adaptive`, updates that leave the state constant take that shortcut."""
        self.parts = parts
        self.form = parts.form
        self.dtype = dtype
        self.builder = builder
        self.rotator = rotator
        self.extended = isinstance(parts.stacks["Q"], DoubleDouble)
        self.is_adaptive = is_adaptive
        n, p, forgets = self.form.n, self.form.p, self.form.forgets
        self.loops = loops_for(
            FilterForm(
                builder, rotator, dtype, n, p, self.extended, forgets, specialize, is_adaptive
            )
        )
        self.traits = self.loops.traits

        self._srcf_updates = SplitUpdates(parts, dtype, reduced=True)
        self.updates = self._srcf_updates
        """In the form that the filter's own algorithm takes."""
        if not self.traits.reduced:
            self.updates = SplitUpdates(parts, dtype, reduced=False)

        horizon = max(self.form.extent.steps.values(), default=1)
        self.whole_system = system_of(parts, dtype, self.traits.reduced, horizon)
        """The model itself, for a step that makes both updates at once."""

    def updates_for(self, state: StateArrays) -> SplitUpdates:
        """A diffuse start runs on `srcf`, whatever the algorithm."""
        return self._srcf_updates if "flat" in state else self.updates

    def allocate_state(self, prior: Prior) -> StateArrays:
        """Any information form is left for `fill_information_form`."""
        return initial_state(
            prior, count=1, has_information=self.traits.has_information, extended=self.extended
        )

    def fill_information_form(self, state: StateArrays, time: int) -> None:
        """If the algorithm carries one. A diffuse state gets it when it collapses."""
        if "data" in state and "flat" not in state:
            add_information_form(state, ONE_SERIES[0], self.builder, time)

    def bind(
        self, update: Update, arrays: dict[str, Array], phase: PhaseKind = ProperPhase
    ) -> Call:
        """A call that makes the update in place. `arrays` has the state, and any outputs."""
        form = self._form_of(update, arrays, phase)
        if self.loops.takes_blocks(form.p) and _suits_blocks(form, arrays):
            return bind_in_blocks(update, arrays, self.form.p, self.bind)
        return _bound(self.loops.filtering(form), update, arrays)

    def measure(self, update: Update, start: StateArrays, time: int) -> tuple[StateArrays, float]:
        """As `run`, with the log-likelihood of this update alone."""
        if "flat" in start:  # the state's own sum lacks a part until it collapses
            loglik = np.zeros((1, 1), real_type(self.dtype))
            return self.run(update, start, time, logliks=loglik), loglik.item()
        # A difference of two long sums would lose digits.
        zeros = {name: np.zeros((1, 1)) for name in with_low_names(["loglik"], self.extended)}
        state = self.run(update, start | zeros, time)
        alone = state["loglik"].item()
        total = with_low_part(state, "loglik")
        total[...] = total + with_low_part(start, "loglik")
        return state, alone

    def run(self, update: Update, start: StateArrays, time: int, **outputs: Array) -> StateArrays:
        """The state after the update. `start` is left as it was."""
        state = copy_of(start)
        self._launch(self.bind(update, state | outputs), time)
        has_collapsed = "flat" in state and not is_diffuse(state, members=0)
        if has_collapsed:
            warn_of_doubts(state, batched=False)
            state = {name: a for name, a in state.items() if name not in DIFFUSE_ARRAYS}
            self.fill_information_form(state, time)
        return state

    def collapsed(self, diffuse_state: StateArrays, time: int) -> StateArrays:
        """A copy to be read. The state itself goes on waiting for a better time to collapse."""
        state = copy_of(diffuse_state)
        arrays = state | {"collapse_steps": _COLLAPSE_NOW}
        self._launch(self.bind(self._srcf_updates.idle(), arrays), time)
        warn_of_doubts(state, batched=False)
        return state

    def smooth(
        self,
        updates: list[Update],
        state: StateArrays,
        time: int,
        tape: dict[str, Array],
        outputs: dict[str, Array],
    ) -> None:
        """Take `state` through the updates in place, and then smooth back into `outputs`.

        Those and the `tape` need an entry for each update, and one for the state after the last.
        """
        diffuse = "flat" in state
        idle = self._srcf_updates.idle()
        for k, update in enumerate([*updates, idle]):
            arrays = {name: values[:, k : k + 1] for name, values in tape.items()} | state
            if diffuse and update is idle:
                arrays["collapse_steps"] = _COLLAPSE_NOW
            reduced = _reduced(update)
            engine = self.loops.engine(self._form_of(reduced, arrays, ProperPhase), SRCF)
            code = engine.forward(Role.SMOOTH, records=True, sized=False, diffuse=diffuse)
            self._launch(_bound(code, reduced, arrays), time)

        posterior = backward_start(state, flat_count(state))
        code = self.loops.engine(UpdateForm(p=1, m=1), SRCF).backward(sized=False, diffuse=diffuse)
        code.bind({**tape, **outputs, **posterior, "members": ONE_SERIES})()

    def error(self, status: int, time: int, *, correlated: bool = False) -> Exception:
        """What a kernel's status stands for. Only the `whole_system` can be `correlated`."""
        if status < 0:
            return MemoryError("not enough memory for the kernel's working arrays")
        return error_for(KernelStop(status, time), self.builder, correlated)

    def _launch(self, call: Call, time: int) -> None:
        status = call()
        if status:
            raise self.error(status, time)

    def _form_of(self, update: Update, arrays: dict[str, Array], phase: PhaseKind) -> UpdateForm:
        system = update.system
        return UpdateForm(
            len(update.y),
            system.inputs["G"].shape[-1],
            system.exact,
            system is self.whole_system and self.form.correlated,
            update.is_given_motion,
            "flat" in arrays,
            "whitened" in arrays,
            phase,
        )


class InnovationOutputs:
    """Room for the time loop to leave the innovation of p outputs in."""

    def __init__(self, p: int, dtype: np.dtype) -> None:
        self._whitened = np.empty(p, dtype)
        self._weights = np.ones(p, real_type(dtype))
        self.arrays = {
            "whitened": self._whitened[None, None],
            "innovation_weights": self._weights[None, None],
        }

    def standardised(self) -> Array:
        return self._whitened / np.sqrt(self._weights)


def flat_count(state: StateArrays) -> int:
    """d, the number of diffuse directions that the state began with."""
    return state["flat"].shape[-1] if "flat" in state else 0


def _suits_blocks(form: UpdateForm, arrays: dict[str, Array]) -> bool:
    is_plain = form.phase is ProperPhase and not (form.exact or form.diffuse)
    return is_plain and arrays.keys() <= _ARRAYS_OF_BLOCKS


def _bound(code: LoopCode, update: Update, arrays: dict[str, Array]) -> Call:
    arguments = {**update.system.inputs, "y": update.y[None, None], "members": ONE_SERIES}
    if "flat" in arrays:
        arguments["collapse_steps"] = _COLLAPSE_WHEN_READY
    return code.bind(arguments | arrays)


def _reduced(update: Update) -> Update:
    """As `srcf` takes it, with the lower factor of G Q G' in the place of Q's."""
    inputs = update.system.inputs
    Q = lower_factor(inputs["G"] @ with_low_part(inputs, "Q"))
    system = update.system._replace(inputs=inputs | split_low_parts({"Q": Q}))
    return Update(system, update.y)
