"""Runs the updates of a live filter on the library's time loop, one at a time."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, split_low_parts, with_low_part
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call

from .._base.numbers import Array, real_type
from .._base.triangularize import lower_factor
from .._loop.proper import ProperPhase
from .._loop.variant import Feature, PhaseKind, Role, Sizes
from .._model.parts import Parts
from .._run.algorithms import SRCF, traits_of
from .._run.backward import backward_start
from .._run.diffuse import DIFFUSE_STATE, NEVER, collapse_steps, is_diffuse, warn_of_doubts
from .._run.engine import Engine, LoopCode, Problem, engine_for
from .._run.failures import KernelStop, error_for
from .._run.information import add_information_form
from .._run.outputs import with_low_names
from .._run.segment import ONE_SERIES
from .._run.state import StateArrays, copy_of, initial_state
from .._run.system import Prior, System, system_of
from .._shortcuts.adaptive.staged import AdaptivePhase, StairArray
from ..arrays import Builder
from .split_updates import SplitUpdates, Update

DIFFUSE_ARRAYS = tuple(with_low_names(DIFFUSE_STATE, extended=True))
"""The arrays that a state has only under a diffuse start, with their low parts."""

_MOST_ROWS_SPECIALISED = 20
"""Of n + p. A larger step gains too little to repay compiling for its sizes."""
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
        self.traits = traits_of(builder)
        self.extended = isinstance(parts.stacks["Q"], DoubleDouble)
        self.is_adaptive = is_adaptive
        self._specialize = specialize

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
        diffuse = "flat" in arrays
        # Both are rare, and not worth specialised code.
        wants_innovation = "whitened" in arrays
        is_general = diffuse or wants_innovation
        engine = self._engine(update.system, SRCF if diffuse else self.builder, phase)
        if self.is_adaptive and not (diffuse or update.is_given_motion or update.system.exact):
            engine = engine_for(engine.problem._replace(phase=AdaptivePhase, array=StairArray))
        code = engine.forward(
            Role.FILTER,
            records=is_general or self.traits.has_information,
            sized=not is_general and self._is_sized(len(update.y)),
            diffuse=diffuse,
        )
        return _bound(code, update, arrays)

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
            engine = self._engine(reduced.system, SRCF)
            code = engine.forward(Role.SMOOTH, records=True, sized=False, diffuse=diffuse)
            self._launch(_bound(code, reduced, arrays), time)

        posterior = backward_start(state, flat_count(state))
        code = self._engine(idle.system, SRCF).backward(sized=False, diffuse=diffuse)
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

    def _engine(self, system: System, builder: Builder, phase: PhaseKind = ProperPhase) -> Engine:
        p, n = system.inputs["H"].shape[-2:]
        reduced = traits_of(builder).reduced
        problem = Problem(
            builder=builder,
            rotator=self.rotator,
            dtype=self.dtype,
            sizes=Sizes(n, p, m=n if reduced else system.inputs["G"].shape[-1]),
            features=Feature.EXACT.value if system.exact else 0,
            correlated=system is self.whole_system and self.form.correlated,
            reduced=reduced,
            extended=self.extended,
            forgets=self.form.forgets,
            phase=phase,
        )
        return engine_for(problem)

    def _is_sized(self, p: int) -> bool:
        """Whether a sensor of p outputs gets code for its sizes.

        That goes by the sizes alone, so that a saved filter resumes on the same code.
        """
        if self._specialize != "auto":
            return bool(self._specialize)
        if self.traits.has_information or self.extended or not self.rotator.is_staged:
            return False
        is_small = self.form.n + self.form.p <= _MOST_ROWS_SPECIALISED
        # A time update has p = 1. A sensor of a new size must not stop a live loop to compile.
        return is_small and p in (1, self.form.p)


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
