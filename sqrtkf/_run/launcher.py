"""One call of a kernel on a block of steps, by whatever shortcuts the plan allows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import LOW
from sqrtkf_kernels.staging import Call, helpers

from .._base.numbers import Array
from .._base.schedule import all_cores
from .._loop.backward import TAPE
from .._loop.variant import OUTPUTS, STATE, Feature
from .._nonlinear.functions import Callback, Functions
from .._shortcuts.pieces.stretch import Advance, Stretch, run_in_pieces, steps_to_forget
from .._shortcuts.sparse.pattern import Pattern
from .._shortcuts.wide.collapse import collapsed
from .engine import Code, Engine, engine_for
from .failures import error_for
from .outputs import in_full
from .plan import Plan
from .system import System

_SECONDS_THAT_REPAY_A_THREAD = 0.003
_STEPS_BETWEEN_GAPS = 400
"""With rarer gaps a constant model spends its time in the steady state, which is quicker still."""


class Launcher:
    __slots__ = (
        "_diffuse", "_leads", "_pattern", "_plan", "_system", "functions", "was_cut", "was_shared"
    )  # fmt: skip

    def __init__(self, plan: Plan, system: System, pattern: Pattern | None, diffuse: bool) -> None:
        self._plan, self._system, self._pattern, self._diffuse = plan, system, pattern, diffuse
        self._leads: dict[int, int | None] = {}
        """By a block's first step. It is settled once, so that a second pass repeats the first."""
        self.was_cut = self.was_shared = False
        self.functions: Functions | None = None

    def forward(self, code: Code, arrays: Mapping[str, Array], start: int = 0) -> None:
        """`start` is the number of the first step."""
        if not (self._plan.may_be_cut and self._forward_in_pieces(code, arrays, start)):
            self._call(code, arrays, start)

    def _call(self, code: Code, arrays: Mapping[str, Array], start: int) -> None:
        plan, rest = self._plan, None
        callback: Any = None
        if self._pattern is not None:
            arrays = {**arrays, "pattern": self._pattern.table(code.height)}
        if plan.collapsed:
            facts = self._system.sensors.exact, plan.has_constant_rows, self._diffuse
            arrays, rest = collapsed(arrays, plan.rotator, *facts)
        if (functions := self.functions) is not None and functions.may_call_python:
            count = len(arrays["loglik"]) if code.lanes > 1 else 1
            callback = Callback(functions, plan.form.n, arrays["u"], count)
            arrays = {**arrays, **callback.arrays}
        call = code.bind(arrays)
        if status := self.with_helpers(call) if code.teamed else call():
            step, series = call.report
            where = start + step, series if plan.batched else None
            if functions and (
                error := functions.error(status, *where, callback and callback.raised)
            ):
                raise error
            raise error_for(status, *where, plan.builder, plan.form.correlated)
        if rest is not None:
            members = arrays["members"][:, 0]
            arrays["loglik"][members, 0] += rest.sum(1)
            if "logliks" in arrays:
                arrays["logliks"][members] += rest

    def with_helpers(self, call: Call) -> int:
        plan, self.was_shared = self._plan, True
        with helpers(min(plan.team, plan.options.threads or plan.team, all_cores()) - 1):
            return call()

    def _batch_engine(self) -> Engine:
        problem = self._plan.engines[self._system.exact].problem
        return engine_for(problem._replace(batched=True, teamed=False))

    def _forward_in_pieces(self, code: Code, arrays: Mapping[str, Array], start: int) -> bool:
        plan, steps = self._plan, arrays["y"].shape[1]
        own, (role, records, sized, diffuse) = plan.engines[0], code.choices
        # Code for lanes is worth compiling when specialised code is, or the steps are dear.
        if diffuse or not (sized or own.is_large or plan.extended):
            return False
        lead = self._leads.get(start, 0)
        may_settle = own.problem.features & Feature.STEADY.value
        if lead is None or (may_settle and _has_few_gaps(arrays["y"])):
            self._leads.setdefault(start + steps, lead)
            return False
        state = {
            name: a for name, a in arrays.items() if name.removesuffix(LOW) in (*STATE, "loglik")
        }
        outputs = {name: a for name, a in arrays.items() if name.removesuffix(LOW) in OUTPUTS}
        inputs = {name: arrays[name] for name in (*self._system.inputs, "y")}
        stretch = Stretch(inputs, outputs, state, steps, ("mean", "root", "weights"))
        repeats, engine = None, self._batch_engine()
        if lead := lead or steps_to_forget(
            stretch, partial(self._call, code), plan.steps, engine.lanes
        ):
            self._leads[start], batch = lead, engine.forward(role, records, sized)

            def alone(part: Mapping[str, Array], first: int) -> None:
                self._call(code, part, start + first)

            repeats = self._run(stretch, lead, batch.lanes, partial(self._call, batch), alone)
        # A block that follows a diffuse start may be too short to tell.
        is_short = steps < plan.block_length // 2
        following = (
            0
            if is_short and not lead
            else lead and (2 * lead if repeats and repeats > 0.1 else lead)
        )
        self._leads.setdefault(start + steps, following)
        self.was_cut |= repeats is not None
        return repeats is not None

    def _run(self, stretch: Stretch, lead: int, lanes: int, *calls: Advance) -> float | None:
        seconds = stretch.steps * self._batch_engine().step_seconds / min(lanes, 4)
        threads = self._plan.options.threads if seconds > _SECONDS_THAT_REPAY_A_THREAD else 1
        return run_in_pieces(stretch, lead, lanes, threads, *calls)

    def backward(
        self,
        code: Code,
        sized: bool,
        diffuse: bool,
        tape: Mapping[str, Array],
        state: Mapping[str, Array],
        start: int,
    ) -> None:
        """`tape` has the outputs and the members too."""
        width = {}
        if self._pattern is not None and not diffuse:
            width["latent_width"] = np.empty((max(len(self._pattern.left_over), 1), 0))

        def call(code: Code, arrays: Mapping[str, Array], first: int = 0) -> None:
            bound = code.bind({**arrays, **width})
            self.with_helpers(bound) if code.teamed else bound()

        if self.was_cut and not diffuse and (lead := self._leads.get(start)):
            batch, steps = (
                self._batch_engine().backward(sized, False),
                tape["latent_shift"].shape[1],
            )
            taped = in_full(TAPE, self._plan.extended)
            outputs = {name: a for name, a in tape.items() if name not in (*taped, "members")}
            # Estimates are smoothed in place, but a piece may have to be run again.
            inputs = {
                name: tape[name].copy("K") if name.startswith("predicted") else tape[name]
                for name in taped
            }
            stretch = Stretch(
                inputs, outputs, state, steps, ("mu", "M", "M_weights"), backward=True
            )
            calls = partial(call, batch), partial(call, code)
            if self._run(stretch, lead, batch.lanes, *calls) is not None:
                return
        call(code, {**tape, **state})


def _has_few_gaps(y: Array) -> bool:
    return bool(np.count_nonzero(np.isnan(y)) * _STEPS_BETWEEN_GAPS < y.shape[1])
