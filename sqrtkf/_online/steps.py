"""Single steps of a live filter on the library's kernels, in whatever phase it is."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call

from .._base.numbers import Array
from .._loop.variant import Feature
from .._model.parts import Parts
from .._run.algorithms import SRCF, traits_of
from .._run.engine import Engine, Problem, engine_for
from .._run.failures import error_for
from .._run.folding import NEVER, folding
from .._run.outputs import in_full
from .._run.runner import ONE_SERIES
from .._run.state import StateArrays, add_information_form, is_diffuse, warn_of_doubts
from .._run.system import System
from ..arrays import Builder
from .halves import Halves

_MOST_ROWS_SPECIALISED = 20
DIFFUSE = tuple(in_full(("flat", "unfolded"), True))
_WHEN_READY, _NOW = folding(0, NEVER), folding(0, 0)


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

    def engine(self, system: System, builder: Builder) -> Engine:
        (p, n), reduced = system.inputs["H"].shape[-2:], traits_of(builder).reduced
        sizes = n, p, n if reduced else system.inputs["G"].shape[-1]
        form = (
            Feature.EXACT.value * (system.exact and not system.nonlinear),
            self._is_correlated(system),
            reduced,
        )
        return engine_for(
            Problem(
                builder,
                self.rotator,
                self.dtype,
                sizes,
                *form,
                False,
                False,
                system.nonlinear,
                self.extended,
            )
        )

    def _is_sized(self, p: int) -> bool:
        """By the sizes alone, so that a saved filter resumes on the same code.

        A sensor of a new size must not stop a live loop to compile.
        """
        if self._specialize != "auto":
            return bool(self._specialize)
        is_small = self.form.n + self.form.p <= _MOST_ROWS_SPECIALISED
        is_plain = self.rotator.is_staged and not (self.traits.has_data or self.extended)
        return is_small and is_plain and p in (1, self.form.p)

    def bind(self, system: System, y: Array, arrays: dict[str, Array]) -> Call:
        diffuse = "flat" in arrays
        engine = self.engine(system, SRCF if diffuse else self.builder)
        records = diffuse or self.traits.has_data or "whitened" in arrays
        sized = not diffuse and "whitened" not in arrays and self._is_sized(len(y))
        given = {"y": y[None, None], "members": ONE_SERIES, "folding": _WHEN_READY}
        code = engine.forward("filter", records, sized, diffuse)
        return code.bind({**system.inputs, **given, **arrays})

    def run(
        self, system: System, y: Array, start: StateArrays, time: int, **more: Array
    ) -> StateArrays:
        """The state after the step. `start` is left as it was."""
        state = {name: values.copy() for name, values in start.items()}
        if status := self.bind(system, y, state | more)():
            raise self.error(status, time, system)
        if "flat" in state and "folding" not in more and not is_diffuse(state, 0):
            warn_of_doubts(state, False)
            state = {name: a for name, a in state.items() if name not in DIFFUSE}
            if "data" in state:
                add_information_form(state, ONE_SERIES[0], self.builder, time, False)
        return state

    def folded(self, state: StateArrays, time: int) -> StateArrays:
        """A diffuse state to read. The filter's own goes on waiting for a better time to fold."""
        folded = self.run(self.halves(True).idle(), self.nothing, state, time, folding=_NOW)
        warn_of_doubts(folded, False)
        return folded

    def error(self, status: int, time: int, system: System | None = None) -> Exception:
        if status < 0:
            return MemoryError("not enough memory for the kernel's working arrays")
        return error_for(status, time, None, self.builder, self._is_correlated(system))

    def _is_correlated(self, system: System | None) -> bool:
        return system is not None and system.prior is not None and self.form.correlated
