"""One call of a time loop on a block of steps, through the wrappers that capabilities add."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from sqrtkf_kernels.host import cores
from sqrtkf_kernels.staging import Call, helpers

from .engine import LoopCode
from .failures import KernelStop, error_for
from .plan import Plan
from .segment import Arrays

Launch: TypeAlias = Callable[[LoopCode, Arrays, int], None]
"""Runs code on these arrays, whose first step has this number. It may raise a `KernelStop`."""


class LaunchWrapper:
    """Stands between a run and its kernels.

    It may change the arrays or the code, call `proceed` any number of times, and mend the results.
    The arrays that it hands on must be the code's arguments, of the right shapes, since only their
    types are checked. Threads may be in it at once, each with "members" of its own.
    """

    shortcut: str | None = None
    """Its name among a result's `shortcuts`. One that decides at each launch sets it then."""

    def forward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        proceed(code, arrays, start)

    def backward(self, code: LoopCode, arrays: Arrays, start: int, proceed: Launch) -> None:
        proceed(code, arrays, start)


class Launcher:
    """Each of the `wrappers` goes around those before it."""

    __slots__ = ("_plan", "_was_shared", "wrappers")

    def __init__(self, plan: Plan, wrappers: Sequence[LaunchWrapper]) -> None:
        self._plan, self.wrappers = plan, wrappers
        self._was_shared = False

    @property
    def shortcuts(self) -> tuple[str, ...]:
        """The names of those that were taken."""
        names = [wrapper.shortcut for wrapper in self.wrappers if wrapper.shortcut]
        if self._was_shared:
            names.append("shared")
        return tuple(names)

    def forward(self, code: LoopCode, arrays: Arrays, start: int = 0) -> None:
        launch: Launch = self._launch
        for wrapper in self.wrappers:
            launch = _around(wrapper.forward, launch)
        try:
            launch(code, arrays, start)
        except KernelStop as stop:
            raise error_for(stop, self._plan.builder, self._plan.form.correlated) from None

    def backward(self, code: LoopCode, arrays: Arrays, start: int) -> None:
        launch: Launch = self._launch
        for wrapper in self.wrappers:
            launch = _around(wrapper.backward, launch)
        launch(code, arrays, start)

    def _launch(self, code: LoopCode, arrays: Arrays, start: int) -> None:
        call = code.bind(arrays)
        status = self.with_helpers(call) if code.teamed else call()
        if status:
            step, series = call.report
            raise KernelStop(status, start + step, series if self._plan.batched else None)

    def with_helpers(self, call: Call) -> int:
        """Make a call whose code lets threads share its steps."""
        plan = self._plan
        self._was_shared = True
        threads = min(plan.team, plan.options.threads or plan.team, cores())
        with helpers(threads - 1):
            return call()


def _around(wrap: Callable[[LoopCode, Arrays, int, Launch], None], inner: Launch) -> Launch:
    return lambda code, arrays, start: wrap(code, arrays, start, inner)
