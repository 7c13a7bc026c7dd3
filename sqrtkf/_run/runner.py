"""Takes one model and its data through the kernels, as a plan says."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sqrtkf_kernels import pages

from .._base.numbers import Array, Numbers, read_numbers
from .._base.rotators import ROTATORS
from .._base.schedule import Workers
from .._loop.variant import Role
from .._model.model import Model, parts_of
from .._model.parts import check_gaps
from .algorithms import SRCF
from .data import in_working_type
from .diffuse import DiffuseSchedule, is_diffuse, warn_of_doubts
from .engine import LoopCode
from .information import add_information_form
from .launcher import Launcher
from .options import Options
from .outputs import with_low_names
from .plan import Purpose
from .segment import ONE_SERIES, Arrays, Segment
from .setup import Setup, Shortcut
from .state import StateArrays, initial_state
from .system import Prior

_FILTER = Role.FILTER
"""Looking up a member of an enum takes long enough for a short series to notice."""


class Runner:
    """Its passes are in forward.py and backward.py. A `prior` takes the place of the model's."""

    more_on_tape: tuple[str, ...] = ()
    """Outputs of the smoother's forward pass that `finish_states` needs."""

    def __init__(
        self,
        model: Model,
        y: Any,
        options: Options,
        purpose: Purpose = Purpose.OTHER,
        prior: Prior | None = None,
        shortcuts: Sequence[Shortcut] = (),
    ) -> None:
        parts = parts_of(model)
        setup = Setup(parts, read_numbers("y", y), options, purpose, prior, shortcuts)
        self.model = model
        self.plan = plan = setup.plan
        self.system = system = setup.system
        self.prior: Prior = prior or system.prior
        self.y = setup.y
        """(series or 1, steps, p)"""
        if parts.undefined_outputs:
            check_gaps(parts, self.y, plan.batched)
        self.engine = plan.exact_engine if system.exact else plan.engine
        self.launcher = Launcher(plan, setup.wrappers)
        self.d = 0
        """The number of diffuse directions."""
        if self.prior.flat is not None:
            self.d = self.prior.flat.shape[-1]
            self._diffuse = DiffuseSchedule(plan, system.inputs["H"], self.d)
        self._has_inputs_per_step = bool(plan.form.extent.steps)
        self._shortcuts = shortcuts
        self._sized: dict[tuple[Role, bool], bool] = {}

    # What it takes to repeat the run.

    @property
    def given_model(self) -> Any:
        """The model as its user knows it."""
        return self.model

    def more_options(self) -> dict[str, Any]:
        """Those beyond the plan's."""
        return {}

    def own_data(self) -> None:
        """Copy y, so that outputs computed later cannot see the caller's changes to it."""
        given = self.y
        self.y = in_working_type(given, self.plan.dtype)
        if self.y is given:  # a conversion is a copy already
            self.y = pages.empty(given.shape, self.plan.dtype)
            self.y[...] = given

    def given_data(self) -> Numbers:
        """A y that leads to the same plan."""
        plan = self.plan
        needs_series = len(self.y) != 1 or (plan.batched and not plan.form.extent.series)
        y = self.y.reshape(len(self.y), plan.steps, plan.form.p)
        return Numbers(y if needs_series else y[0], single=plan.dtype.char in "fF")

    # Other runs.

    def related(self, model: Model, y: Any, options: Options, prior: Prior | None = None) -> Runner:
        """A run of a linear model that is offered the same shortcuts."""
        return Runner(model, y, options, prior=prior, shortcuts=self._shortcuts)

    def with_srcf(self) -> Runner:
        """The run that carries the smoother and the diffuse start: the same, by `srcf`."""
        if self.plan.builder == SRCF:
            return self
        options = self.plan.options._replace(algorithm=SRCF, rotator=self.plan.rotator)
        return self.related(self.model, self.given_data(), options, self.prior)

    def in_extended_precision(self) -> Runner:
        """The same run, or for one that is extended already, one that rounds differently."""
        plan, rotator = self.plan, None
        if plan.extended:
            rotator = ROTATORS["householder" if plan.rotator.name == "givens" else "givens"]
        options = plan.options._replace(
            algorithm=None, rotator=rotator, specialize="auto", precision="extended"
        )
        return self.related(self.model, self.given_data(), options)

    # What a pass needs.

    def workers(self, passes: int = 1) -> Workers:
        plan = self.plan
        total = passes * plan.count * plan.steps
        return Workers(plan.options.threads, plan.options.progress, total)

    def new_state(self) -> StateArrays:
        plan = self.plan
        return initial_state(self.prior, plan.count, plan.traits.has_information, plan.extended)

    def finish_states(self, states: Array, tape: Arrays) -> None:
        """For states that do not simply add: mend a segment's smoothed or drawn ones, in place."""

    def is_sized(self, role: Role, records: bool) -> bool:
        """Settled once, so that a second pass repeats the first to the last bit."""
        sized = self._sized.get((role, records))
        if sized is None:
            plan = self.plan
            choice = plan.options.specialize
            if choice == "auto":
                sized = self.engine.note_work(role, records, plan.count * plan.steps)
            else:
                sized = choice
            self._sized[role, records] = sized
        return sized

    @property
    def was_sized(self) -> bool:
        return True in self._sized.values()

    def segments(self, state: StateArrays, workers: Workers) -> Iterator[Segment]:
        """The segments in an order to advance `state` by; each depends on those before it.

        A series leaves the diffuse phase at a step that depends on its own data alone.
        """
        plan = self.plan
        members = np.arange(plan.count, dtype=np.int64)
        start = 0
        proper: list[Segment] = []
        if self.d:
            while start < plan.steps and len(members):
                stop = self._diffuse.stop_after(start)
                yield from self.blocks(Segment(start, stop, members, diffuse=True))
                remains = is_diffuse(state, members)
                proper.append(Segment(stop, plan.steps, members[~remains]))
                start, members = stop, members[remains]
            warn_of_doubts(state, plan.batched)
        else:
            proper.append(Segment(0, plan.steps, members))
        for segment in proper:
            if len(segment.members) and segment.steps:
                if plan.traits.has_information:
                    past = Segment(0, segment.start, segment.members)
                    self._enter_information_form(state, past, workers)
                yield from self.blocks(segment)

    def blocks(self, whole: Segment) -> Iterator[Segment]:
        return whole.blocks(self.plan.block_length, self.plan.steps)

    def _enter_information_form(self, state: StateArrays, past: Segment, workers: Workers) -> None:
        """For the series that leave the diffuse phase after these steps, if there were any."""
        plan = self.plan
        can_start_flat = not plan.traits.has_root and not plan.form.has_directions
        if past.steps and can_start_flat:
            self._repeat_in_information_form(state, past, workers)
        else:
            add_information_form(state, past.members, plan.builder, past.stop, batched=plan.batched)

    def _repeat_in_information_form(
        self, state: StateArrays, past: Segment, workers: Workers
    ) -> None:
        """A pure information filter starts flat by itself, more accurately than by inverting P."""
        plan, members = self.plan, past.members
        own = self.new_state()
        flat = self.model.diffuse
        add_information_form(own, members, plan.builder, 0, batched=plan.batched, flat=flat)
        code = self.engine.warming()
        for block in self.blocks(past):
            self.launch(code, block, own, workers)
        # The likelihood stays that of the diffuse phase.
        estimate = ("mean", "root", "weights", "inverse_root", "data")
        for name in with_low_names(estimate, plan.extended):
            state[name][members] = own[name][members]

    def advance(
        self,
        segment: Segment,
        state: StateArrays,
        outputs: Arrays,
        workers: Workers,
        role: Role = Role.FILTER,
        records: bool = True,
    ) -> None:
        """Run a segment. `outputs` cover its steps alone."""
        arrays = {**state, **outputs}
        if segment.diffuse:
            runner = self.with_srcf()
            code = runner.engine.forward(role, records=True, sized=False, diffuse=True)
            arrays["collapse_steps"] = self._diffuse.collapse_steps(segment, role)
            runner.launch(code, segment, arrays, workers)
        else:
            code = self.engine.forward(role, records, self.is_sized(role, records))
            self.launch(code, segment, arrays, workers)

    def launch(self, code: LoopCode, segment: Segment, arrays: Arrays, workers: Workers) -> None:
        """Add the segment's model and data to these arrays, and spread its series over threads."""
        y = in_working_type(segment.of(self.y), self.plan.dtype)
        given = {**self._inputs_of(segment), **arrays, "y": y}

        def work(members: Array) -> None:
            self.launcher.forward(code, {**given, "members": members[:, None]}, segment.start)

        workers.run(work, segment.members, segment.steps, code.lanes, self.engine.step_seconds)

    def _inputs_of(self, segment: Segment) -> Arrays:
        if not self._has_inputs_per_step:
            return self.system.inputs
        return {name: segment.of(stream) for name, stream in self.system.inputs.items()}

    # The same for one short series, where scheduling would take longer than the kernels.

    @property
    def can_advance_alone(self) -> bool:
        plan = self.plan
        has_one_builder = not self.d or plan.builder is SRCF
        return plan.is_small and has_one_builder and not plan.traits.has_information

    def advance_alone(self, state: StateArrays, outputs: Arrays, records: bool) -> None:
        """Make the calls that `advance` would for all the `segments`."""
        plan = self.plan
        y = in_working_type(self.y, plan.dtype)
        arrays = {**self.system.inputs, **state, **outputs, "y": y, "members": ONE_SERIES}
        start = 0
        if self.d:
            start = self._advance_diffuse_alone(arrays, outputs)
            arrays = self._cut(arrays, outputs, Segment(start, plan.steps, ONE_SERIES))
        if start < plan.steps:
            code = self.engine.forward(_FILTER, records, self.is_sized(_FILTER, records))
            self.launcher.forward(code, arrays, start)

    def _advance_diffuse_alone(self, arrays: Arrays, outputs: Arrays) -> int:
        """Gives the first step after the diffuse phase."""
        steps, start = self.plan.steps, 0
        code = self.engine.forward(_FILTER, records=True, sized=False, diffuse=True)
        while start == 0 or (start < steps and is_diffuse(arrays, 0)):
            stop = self._diffuse.stop_after(start)
            segment = Segment(start, stop, ONE_SERIES, diffuse=True, is_last=stop == steps)
            part = self._cut(arrays, outputs, segment)
            part["collapse_steps"] = self._diffuse.collapse_steps(segment, _FILTER)
            self.launcher.forward(code, part, start)
            start = stop
        warn_of_doubts(arrays, self.plan.batched)
        return start

    def _cut(self, arrays: Arrays, outputs: Arrays, segment: Segment) -> dict[str, Array]:
        part = {**arrays, **self._inputs_of(segment)}
        for name in (*outputs, "y"):
            part[name] = segment.of(arrays[name])
        return part
