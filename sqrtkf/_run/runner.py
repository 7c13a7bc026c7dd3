"""Takes one model and its data through the kernels, as a plan says."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels import pages

from .._base.lazy import lazy
from .._base.numbers import Array, Numbers, number_type_of, read_numbers
from .._base.rotators import ROTATORS
from .._base.schedule import Workers
from .._loop.variant import Role
from .._model.model import Model, parts_of
from .._model.parts import Parts, check_gaps, extended_parts
from .._shortcuts.sparse.pattern import Pattern, pattern_of
from .algorithms import SRCF
from .engine import Code
from .folding import NEVER, first_folds, folding
from .launcher import Launcher
from .options import Options
from .plan import Plan, Purpose, plan_for
from .state import StateArrays, add_information_form, initial_state, is_diffuse, warn_of_doubts
from .system import Prior, System, system_of

ONE_SERIES = np.zeros((1, 1), np.int64)
"""The `members` argument of a kernel that runs the first series alone."""


class Segment(NamedTuple):
    """Some steps of some series."""

    start: int
    stop: int
    members: Array
    diffuse: bool = False
    is_last: bool = False
    """The state will be read after it, so a diffuse start must be folded in."""

    def of(self, stream: Array) -> Array:
        """These steps of an array of shape (series, steps or 1, ...)."""
        whole = stream.shape[1] in (1, self.stop - self.start)
        return stream if whole else stream[:, self.start : self.stop]

    def within(self, outputs: Mapping[str, Array], window: range) -> dict[str, Array]:
        """These steps of outputs that cover a window, which has all of the steps or none."""
        steps = slice(self.start - window.start, self.stop - window.start)
        return {name: a[:, steps] for name, a in outputs.items() if self.start in window}


def planned(
    parts: Parts, data: Numbers, options: Options, purpose: Purpose
) -> tuple[Plan, System, Pattern | None]:
    """A first plan says which zeros and gaps are worth looking for."""
    given = parts.form, data.values.shape, number_type_of(data), options, purpose
    plan, pattern = plan_for(*given), None
    parts = extended_parts(parts) if plan.extended else parts
    system = system_of(parts, plan.dtype, plan.reduced, plan.steps, plan.collapsed)
    if plan.may_be_sparse:
        if (key := (id(system), "pattern")) not in parts.packed:
            parts.packed[key] = pattern_of(system.inputs)
        if (pattern := parts.packed[key]) is not None:
            plan = plan_for(*given, sparse=True)
    elif plan.has_constant_rows and _may_have_gaps(data.values):
        plan = plan_for(*given, has_gaps=True)
    return plan, system, pattern


def _may_have_gaps(y: Array) -> bool:
    y = y[tuple(slice(None if stride else 1) for stride in y.strides)]  # without repeats
    with np.errstate(all="ignore"):
        return bool(np.isnan(np.vdot(y, y) if y.flags.c_contiguous else y.sum()))


class Runner:
    def __init__(
        self,
        model: Model,
        y: Any,
        options: Options,
        purpose: Purpose = "other",
        prior: Prior | None = None,
    ) -> None:
        """A `prior` takes the place of the model's."""
        parts, data = parts_of(model), read_numbers("y", y)
        self.plan, self.system, pattern = plan, system, _ = planned(parts, data, options, purpose)
        self.model, self.y = model, data.values[plan.new_axes]
        if parts.unknown:
            check_gaps(parts, self.y, plan.batched)
        self.engine = plan.engines[system.exact]
        self.prior: Prior = system.prior if prior is None else prior
        self.d = 0 if self.prior.flat is None else self.prior.flat.shape[-1]
        """The number of diffuse directions."""
        self.launcher = Launcher(plan, system, pattern, self.d > 0)
        self.pattern, self.is_timed = pattern, bool(plan.form.extent.steps)
        self._sized: dict[tuple[Role, bool], bool] = {}

    @property
    def given_model(self) -> Any:
        """The model as its user knows it."""
        return self.model

    def more_options(self) -> dict[str, Any]:
        """Those beyond the plan's that it takes to repeat the run."""
        return {}

    def own_data(self) -> None:
        """Copy y, so that outputs computed later cannot see the caller's changes to it."""
        given, self.y = self.y, in_working_type(self.y, self.plan.dtype)
        if self.y is given:  # a conversion is a copy already
            self.y = pages.empty(given.shape, self.plan.dtype)
            self.y[...] = given

    def given_data(self) -> Numbers:
        plan = self.plan
        per_series = len(self.y) != 1 or (plan.batched and not plan.form.extent.series)
        y = self.y.reshape(len(self.y), plan.steps, plan.form.p)
        return Numbers(y if per_series else y[0], plan.dtype.char in "fF")

    def with_srcf(self) -> Runner:
        """The same run by the algorithm that carries the smoother and the diffuse start."""
        if self.plan.builder == SRCF:
            return self
        options = self.plan.options._replace(algorithm=SRCF, rotator=self.plan.rotator)
        return Runner(self.model, self.given_data(), options, prior=self.prior)

    def in_extended_precision(self) -> Runner:
        """The same run, or for one that is extended already, one that rounds differently."""
        plan, other = self.plan, "givens" if self.plan.rotator.name != "givens" else "householder"
        rotator = ROTATORS[other] if plan.extended else None
        options = plan.options._replace(
            algorithm=None, rotator=rotator, specialize="auto", precision="extended"
        )
        return Runner(self.model, self.given_data(), options)

    def workers(self, passes: int = 1) -> Workers:
        plan = self.plan
        return Workers(
            plan.options.threads, plan.options.progress, passes * plan.count * plan.steps
        )

    def new_state(self) -> StateArrays:
        plan = self.plan
        return initial_state(self.prior, plan.count, plan.traits.has_data, plan.extended)

    def is_sized(self, role: Role, records: bool) -> bool:
        """Settled once, so that a second pass repeats the first to the last bit."""
        sized = self._sized.get((role, records))
        if sized is None:
            choice, work = self.plan.options.specialize, self.plan.count * self.plan.steps
            sized = self._sized[role, records] = self.engine.specializes(
                choice, role, records, work
            )
        return sized

    @property
    def was_sized(self) -> bool:
        return True in self._sized.values()

    @property
    def shortcuts(self) -> tuple[str, ...]:
        launcher = self.launcher
        taken = self.plan.collapsed, self.pattern is not None, launcher.was_cut, launcher.was_shared
        return tuple(compress(("collapsed", "sparse", "pieces", "shared"), taken))

    def segments(self, state: StateArrays, workers: Workers) -> Iterator[Segment]:
        """The segments in an order to advance `state` by; each depends on those before it.

        A series leaves the diffuse phase at a step that depends on its own data alone.
        """
        plan, members = self.plan, np.arange(self.plan.count, dtype=np.int64)
        start, departures = 0, [] if self.d else [(0, members)]
        while self.d and start < plan.steps and len(members):
            stop = self._diffuse_stop(start)
            yield from self.blocks(Segment(start, stop, members, diffuse=True))
            remains = is_diffuse(state, members)
            departures.append((stop, members[~remains]))
            start, members = stop, members[remains]
        if self.d:
            warn_of_doubts(state, plan.batched)
        for start, members in departures:
            if len(members) and start < plan.steps:
                if plan.traits.has_data:
                    self._enter_information_form(state, Segment(0, start, members), workers)
                yield from self.blocks(Segment(start, plan.steps, members))

    def _diffuse_stop(self, start: int) -> int:
        return min(max(2 * start, -(-self.d // self.plan.form.p)), self.plan.steps)

    def advance_alone(
        self, state: StateArrays, outputs: Mapping[str, Array], records: bool
    ) -> None:
        """Run what `segments` would give for a small plan without row D, with less ado."""
        plan, start, y = self.plan, 0, in_working_type(self.y, self.plan.dtype)
        arrays = {**self.system.inputs, **state, **outputs, "y": y, "members": ONE_SERIES}
        if self.d:
            whole = arrays
            timed = (*outputs, "y", *(self.system.inputs if self.is_timed else ()))
            code = self.engine.forward("filter", True, sized=False, diffuse=True)
            while start < plan.steps and (not start or is_diffuse(state, 0)):
                stop = self._diffuse_stop(start)
                segment = Segment(start, stop, ONE_SERIES, True, stop == plan.steps)
                part = {name: segment.of(whole[name]) for name in timed}
                self.launcher.forward(
                    code, {**whole, **part, "folding": self._folding(segment, "filter")}, start
                )
                start = stop
            warn_of_doubts(state, plan.batched)
            rest = Segment(start, plan.steps, ONE_SERIES)
            arrays = whole | {name: rest.of(whole[name]) for name in timed}
        if start < plan.steps:
            code = self.engine.forward("filter", records, self.is_sized("filter", records))
            self.launcher.forward(code, arrays, start)

    def blocks(self, whole: Segment) -> Iterator[Segment]:
        """The same steps, cut into calls at the multiples of the plan's block length."""
        (start, stop, members, diffuse, _), length = whole, self.plan.block_length
        for first in range(start - start % length, stop, length):
            end = min(first + length, stop)
            yield Segment(max(first, start), end, members, diffuse, end == self.plan.steps)

    def _enter_information_form(self, state: StateArrays, past: Segment, workers: Workers) -> None:
        plan, members = self.plan, past.members
        if plan.traits.has_root or plan.form.has_directions or not past.stop:
            add_information_form(state, members, plan.builder, past.stop, plan.batched)
            return
        # A pure information filter starts flat by itself, and more accurately.
        own = self.new_state()
        add_information_form(own, members, plan.builder, 0, plan.batched, self.model.diffuse)
        code = self.engine.warming()
        for block in self.blocks(past):
            self.launch(code, block, own, workers)
        for name in own:
            if not name.startswith(("loglik", "flat", "unfolded")):
                state[name][members] = own[name][members]

    def advance(
        self,
        segment: Segment,
        state: StateArrays,
        outputs: Mapping[str, Array],
        workers: Workers,
        role: Role = "filter",
        records: bool = True,
    ) -> None:
        """Run a segment. `outputs` cover its steps alone."""
        if segment.diffuse:
            runner = self.with_srcf()
            code = runner.engine.forward(role, True, sized=False, diffuse=True)
            outputs = {**outputs, "folding": self._folding(segment, role)}
        else:
            runner, code = self, self.engine.forward(role, records, self.is_sized(role, records))
        runner.launch(code, segment, {**state, **outputs}, workers)

    def _folding(self, segment: Segment, role: Role) -> Array:
        # Smoothed from the unfolded form, a regression keeps the digits of a QR factorisation.
        waits = role == "smooth" and self.plan.form.is_least_squares
        first = self.plan.steps if waits else self._first_folds
        last = segment.stop - 1 - segment.start
        return folding(first - segment.start, last if segment.is_last else NEVER)

    @lazy
    def _first_folds(self) -> Array | int:
        return first_folds(self.system.inputs["H"])

    def launch(
        self, code: Code, segment: Segment, arrays: Mapping[str, Array], workers: Workers
    ) -> None:
        inputs, steps = self.system.inputs, segment.stop - segment.start
        if steps < self.plan.steps and self.is_timed:
            inputs = {name: segment.of(stream) for name, stream in inputs.items()}
        given = {**inputs, **arrays, "y": in_working_type(segment.of(self.y), self.plan.dtype)}

        def work(members: Array) -> None:
            self.launcher.forward(code, {**given, "members": members[:, None]}, segment.start)

        workers.run(work, segment.members, steps, code.lanes, self.engine.step_seconds)


def in_working_type(y: Array, dtype: np.dtype) -> Array:
    if y.dtype == dtype and y.flags.aligned:
        return y
    with np.errstate(over="ignore"):  # the kernel reports an infinite y, with its step
        return y.astype(dtype, order="C")
