"""Single steps of a live filter on the library's kernels, in whatever phase it is."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call

from .._base.numbers import Array
from .._loop.proper import ProperPhase
from .._loop.variant import Feature, PhaseKind, Role, Sizes
from .._model.parts import Parts
from .._run.algorithms import SRCF, traits_of
from .._run.diffuse import DIFFUSE_STATE, NEVER, collapse_steps, is_diffuse, warn_of_doubts
from .._run.engine import Engine, Problem, engine_for
from .._run.failures import KernelStop, error_for
from .._run.information import add_information_form
from .._run.outputs import with_low_names
from .._run.segment import ONE_SERIES
from .._run.state import StateArrays
from .._run.system import System
from ..arrays import Builder
from .halves import Halves

_MOST_ROWS_SPECIALISED = 20
DIFFUSE = tuple(with_low_names(DIFFUSE_STATE, True))
_WHEN_READY, _NOW = collapse_steps(0, NEVER), collapse_steps(0, 0)


class Steps:
    def __init__(
        self,
        parts: Parts,
        dtype: np.dtype,
        builder: Builder,
        rotator: Rotator,
        specialize: bool | str,
    ) -> None:
        self.form, self.dtype, self.builder, self.rotator = parts.form, dtype, builder, rotator
        self.extended = isinstance(parts.stacks["Q"], DoubleDouble)
        self.traits, self._specialize = traits_of(builder), specialize
        self._halves = {r: Halves(parts, dtype, r) for r in (True, self.traits.reduced)}
        self.nothing = np.full(1, np.nan, dtype)
        """The y of a step that measures nothing."""

    def halves(self, is_diffuse: bool = False) -> Halves:
        return self._halves[is_diffuse or self.traits.reduced]

    def engine(self, system: System, builder: Builder, phase: PhaseKind = ProperPhase) -> Engine:
        p, n = system.inputs["H"].shape[-2:]
        reduced = traits_of(builder).reduced
        problem = Problem(
            builder=builder,
            rotator=self.rotator,
            dtype=self.dtype,
            sizes=Sizes(n, p, m=n if reduced else system.inputs["G"].shape[-1]),
            features=Feature.EXACT.value if system.exact else 0,
            correlated=self._is_correlated(system),
            reduced=reduced,
            extended=self.extended,
            phase=phase,
        )
        return engine_for(problem)

    def _is_sized(self, p: int) -> bool:
        """By the sizes alone, so that a saved filter resumes on the same code.

        A sensor of a new size must not stop a live loop to compile.
        """
        if self._specialize != "auto":
            return bool(self._specialize)
        is_small = self.form.n + self.form.p <= _MOST_ROWS_SPECIALISED
        is_plain = self.rotator.is_staged and not (self.traits.has_information or self.extended)
        return is_small and is_plain and p in (1, self.form.p)

    def bind(
        self, system: System, y: Array, arrays: dict[str, Array], phase: PhaseKind = ProperPhase
    ) -> Call:
        diffuse = "flat" in arrays
        engine = self.engine(system, SRCF if diffuse else self.builder, phase)
        records = diffuse or self.traits.has_information or "whitened" in arrays
        sized = not diffuse and "whitened" not in arrays and self._is_sized(len(y))
        given = {"y": y[None, None], "members": ONE_SERIES}
        if diffuse:
            given["collapse_steps"] = _WHEN_READY
        code = engine.forward(Role.FILTER, records, sized, diffuse)
        return code.bind({**system.inputs, **given, **arrays})

    def run(
        self, system: System, y: Array, start: StateArrays, time: int, **more: Array
    ) -> StateArrays:
        """The state after the step. `start` is left as it was."""
        state = {name: values.copy() for name, values in start.items()}
        if status := self.bind(system, y, state | more)():
            raise self.error(status, time, system)
        if "flat" in state and "collapse_steps" not in more and not is_diffuse(state, 0):
            warn_of_doubts(state, False)
            state = {name: a for name, a in state.items() if name not in DIFFUSE}
            if "data" in state:
                add_information_form(state, ONE_SERIES[0], self.builder, time)
        return state

    def folded(self, state: StateArrays, time: int) -> StateArrays:
        """A diffuse state to read. The filter's own goes on waiting for a better time to fold."""
        folded = self.run(self.halves(True).idle(), self.nothing, state, time, collapse_steps=_NOW)
        warn_of_doubts(folded, False)
        return folded

    def error(self, status: int, time: int, system: System | None = None) -> Exception:
        if status < 0:
            return MemoryError("not enough memory for the kernel's working arrays")
        return error_for(KernelStop(status, time), self.builder, self._is_correlated(system))

    def _is_correlated(self, system: System | None) -> bool:
        return system is not None and system.prior is not None and self.form.correlated
