"""Runs one phase of the time loop on some tracks, a vector of them at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.staging import Call

from ..._base.errors import ModelError, NumericalError
from ..._base.numbers import Array
from ..._loop.variant import Feature, PhaseKind, Role, Sizes
from ..._run.engine import LoopCode, Problem, engine_for
from ..._run.failures import KernelStop, error_for
from ..._run.launcher import LaunchWrapper
from ..stepper import Stepper

_MOST_ROWS_SPECIALISED = 16
"""Of n + p. In lanes, code for larger sizes takes too long to compile."""

Bind = Callable[[Mapping[str, Array]], Call]


class LoopForm(NamedTuple):
    """What a loop is compiled for."""

    phase: PhaseKind
    p: int = 1
    is_usual: bool = True
    """It has the model's own sizes. Other sensors share general code, so a new size is free."""
    exact: bool = False
    forgets: bool = False
    records: bool = False
    in_lanes: bool = True


class Loops:
    def __init__(self, stepper: Stepper, specialize: bool | str) -> None:
        self._stepper = stepper
        self._specialize = specialize
        self._codes: dict[Any, tuple[LoopCode, Bind]] = {}
        self._members = np.zeros((0, 1), np.int64)

    def run(
        self,
        form: LoopForm,
        arrays: dict[str, Array],
        ids: Array,
        wrapper: LaunchWrapper | None = None,
    ) -> None:
        """On the states in `arrays`, in place. What those lack is as in an update of nothing."""
        code, bind = self.code_for(form)
        count = len(ids)
        if not count <= len(self._members) <= 4 * count + 64:
            self._members = np.arange(2 * count, dtype=np.int64)[:, None]
        arrays["members"] = self._members[:count]
        if wrapper is None:
            call = bind(arrays)
            if status := call():
                error = error_for(_stop(status), self._stepper.builder, correlated=False)
                raise naming(error, ids[call.report[1]])
            return

        calls = []

        def launch(_: LoopCode, arrays: Mapping[str, Array], start: int) -> None:
            calls.append(bind(arrays))
            if status := calls[-1]():
                raise _stop(status)

        try:
            wrapper.forward(code, arrays, 0, launch)
        except KernelStop as stop:
            error = error_for(stop, self._stepper.builder, correlated=False)
            raise naming(error, ids[calls[-1].report[1]]) from None
        except (ModelError, NumericalError) as error:
            naming(error, ids[calls[-1].report[1]])
            raise

    def code_for(self, form: LoopForm) -> tuple[LoopCode, Bind]:
        if form in self._codes:
            return self._codes[form]
        stepper = self._stepper
        n = stepper.form.n
        problem = Problem(
            builder=stepper.builder,
            rotator=stepper.rotator,
            dtype=stepper.dtype,
            sizes=Sizes(n, form.p, m=n),
            features=Feature.EXACT.value if form.exact else 0,
            correlated=False,
            reduced=True,
            extended=stepper.extended,
            forgets=form.forgets,
            batched=form.in_lanes,
            phase=form.phase,
        )
        code = engine_for(problem).forward(Role.FILTER, form.records, self._is_sized(form))
        code.blank.optimised()  # so that a live loop does not stop for that later
        idle = stepper.updates.idle()
        defaults = {**idle.system.inputs, "y": idle.y[None, None]}
        defaults.pop("forgetting", None)
        self._codes[form] = code, code.fixing(defaults)
        return self._codes[form]

    def _is_sized(self, form: LoopForm) -> bool:
        """That goes by the sizes alone, and so not by the other tracks."""
        if self._specialize != "auto":
            return bool(self._specialize)
        stepper = self._stepper
        is_small = stepper.form.n + form.p <= _MOST_ROWS_SPECIALISED
        return is_small and form.is_usual and stepper.rotator.is_staged and not stepper.extended


def _stop(status: int) -> KernelStop:
    """A bank counts no steps."""
    return KernelStop(status, step=None)  # type: ignore[arg-type]


def naming(error: Exception, track: int) -> Exception:
    error.args = (f"track {track}: {error}",)
    error.series = int(track)  # type: ignore[attr-defined]
    return error
