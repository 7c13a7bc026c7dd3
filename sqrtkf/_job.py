"""One model, its data and its options, and the calls into compiled code that they lead to."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ._engine import SRCF, Code, best_builder, engine_for, traits_of
from ._errors import ModelError
from ._failures import error_for
from ._loop.plan import ARGUMENTS, SHAPES, Feature, Role, is_real, sizes_of
from ._model import Model, check_model
from ._numbers import Array, Numbers, is_pandas, read_numbers, real_type, working_type
from ._options import Options
from ._schedule import Workers, time_blocks
from ._state import State, add_information_form, initial_state, is_diffuse
from ._system import Prior, system_of

ABSENT = np.empty((0, 0, 0, 0))
_NOTHING = dict.fromkeys(ARGUMENTS, ABSENT)
ONE_SERIES = np.zeros(1, np.int64)


class Segment(NamedTuple):
    """Some steps of some series."""

    start: int
    stop: int
    members: Array
    diffuse: bool = False

    def of(self, stream: Array) -> Array:
        """These steps of an array of shape (series, steps or 1, ...)."""
        whole = stream.shape[1] in (1, self.stop - self.start)
        return stream if whole else stream[:, self.start : self.stop]


class Job:
    def __init__(self, model: Model, y: Any, options: Options, reduces: bool = True) -> None:
        check_model(model)
        self.model, self.options = model, options
        self.index = y.index if is_pandas(y) and hasattr(y, "index") else None
        data = read_numbers("y", y)
        self.y, series = shaped(data.values, model.p), None
        if data.values.ndim == 3:
            series = len(self.y)
        self.steps: int = self.y.shape[1]
        self.leads_on = model._extent.check_steps(self.steps, "y")
        series = model._extent.batch_size(series, "y")
        self.batched, self.count = series is not None, 1 if series is None else series
        self.dtype = working_type([data, *model._numbers])
        self.builder = builder = options.algorithm or best_builder(model)
        self.system = system_of(model, self.dtype, reduces and traits_of(builder).reduced, self.steps)
        self.engine = engine_for(self.system, builder, options.rotator, self.batched, options.steady)
        self.prior = self.system.prior
        self._sized: dict[tuple[Role, bool], bool] = {}

    @property
    def d(self) -> int:
        """The number of diffuse directions."""
        return 0 if self.prior.flat is None else self.prior.flat.shape[-1]

    def own_data(self) -> None:
        """Copy y, so that outputs computed later cannot see the caller's changes to it."""
        self.y = _in_working_type(self.y, self.dtype, copy=True)

    def given_data(self) -> Numbers:
        per_series = len(self.y) != 1 or (self.batched and not self.model._extent.series)
        return Numbers(self.y if per_series else self.y[0], self.dtype.char in "fF")

    def with_srcf(self, prior: Prior | None = None) -> Job:
        """The same job for the algorithm that carries the smoother and the diffuse start."""
        if self.builder == SRCF and prior is None:
            return self
        options = self.options._replace(algorithm=SRCF, rotator=self.engine.rotator)
        job = Job(self.model, self.given_data(), options)
        job.prior = prior or self.prior
        return job

    def workers(self, passes: int = 1) -> Workers:
        return Workers(self.options.threads, self.options.progress, passes * self.count * self.steps)

    def new_state(self) -> State:
        return initial_state(self.prior, self.count, self.builder)

    def output_type(self, name: str, d: int) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type of one step's entry."""
        sizes = sizes_of(self.model.n, self.model.p, d)
        dtype = real_type(self.dtype) if is_real(name) else self.dtype
        return tuple([sizes[axis] for axis in SHAPES[name]]), dtype

    def allocate(self, name: str, series: int, steps: int, d: int = 0) -> Array:
        shape, dtype = self.output_type(name, d)
        # Only the diffuse phase writes flat directions.
        return (np.zeros if name.endswith("flat") else np.empty)((series, steps, *shape), dtype)

    def is_sized(self, role: Role, records: bool) -> bool:
        """Settled once, so that a second pass repeats the first to the last bit."""
        if (role, records) not in self._sized:
            work = self.count * self.steps
            sized = self.engine.specializes(self.options.specialize, role, records, work)
            self._sized[role, records] = sized
        return self._sized[role, records]

    @property
    def was_sized(self) -> bool:
        return any(self._sized.values())

    def segments(self, state: State, workers: Workers) -> Iterator[Segment]:
        """The segments in an order to advance `state` by; each depends on those before it.

        A series leaves the diffuse phase at a step that depends on its own data alone.
        """
        n, p = self.model.n, self.model.p
        members = ONE_SERIES if self.count == 1 else np.arange(self.count, dtype=np.int64)
        start, departures = 0, [] if self.d else [(0, members)]
        while self.d and start < self.steps and len(members):
            stop = min(max(2 * start, -(-self.d // p)), self.steps)
            for block in time_blocks(start, stop, n, p):
                yield Segment(*block, members, diffuse=True)
            remains = is_diffuse(state, members)
            departures.append((stop, members[~remains]))
            start, members = stop, members[remains]
        for start, members in departures:
            if len(members) and start < self.steps:
                if self.engine.traits.has_data:
                    self._enter_information_form(state, Segment(0, start, members), workers)
                for block in time_blocks(start, self.steps, n, p):
                    yield Segment(*block, members)

    def _enter_information_form(self, state: State, past: Segment, workers: Workers) -> None:
        builder, members = self.builder, past.members
        if self.engine.traits.has_root or not past.stop:
            add_information_form(state, members, builder, past.stop, self.batched)
            return
        # A pure information filter starts flat by itself, and more accurately.
        own = self.new_state()
        add_information_form(own, members, builder, 0, self.batched, self.model.diffuse)
        code = self.engine.forward("filter", True, sized=False)
        code = code._replace(features=code.features | Feature.WARMING.value)
        for block in time_blocks(0, past.stop, self.model.n, self.model.p):
            self.launch(code, Segment(*block, members), own, workers)
        for name in own.keys() - {"loglik", "flat"}:
            state[name][members] = own[name][members]

    def advance(
        self,
        segment: Segment,
        state: State,
        outputs: Mapping[str, Array],
        workers: Workers,
        role: Role = "filter",
        records: bool = True,
    ) -> None:
        """Run a segment. `outputs` cover its steps alone."""
        if segment.diffuse:
            job = self.with_srcf()
            code = job.engine.forward(role, True, sized=False, diffuse=True)
        else:
            job, code = self, self.engine.forward(role, records, self.is_sized(role, records))
        job.launch(code, segment, {**state, **outputs}, workers)

    def launch(
        self, code: Code, segment: Segment, arrays: Mapping[str, Array], workers: Workers
    ) -> None:
        system, steps = self.system, segment.stop - segment.start
        inputs, y = system.inputs, self.y
        if steps < self.steps:
            inputs, y = {name: segment.of(stream) for name, stream in inputs.items()}, segment.of(y)
        arguments = arguments_for(code, self.d, {**inputs, **arrays})
        arguments["y"] = _in_working_type(y, self.dtype)

        def work(members: Array) -> None:
            call = code.kernel.bind(*{**arguments, "members": members[:, None]}.values())
            if status := call():
                step, series = call.report
                where = segment.start + step, series if self.batched else None
                raise error_for(status, *where, self.builder, system.correlated)

        workers.run(work, segment.members, steps, code.lanes, self.engine.step_seconds)


def arguments_for(code: Code, d: int, arrays: Mapping[str, Array]) -> dict[str, Any]:
    """All the arguments of a filter kernel, in order."""
    return {**_NOTHING, **arrays, "features": code.features, "rotator": code.rotator, "d_count": d}


def shaped(y: Any, p: int) -> Any:
    """y as (series, steps, p)."""
    if y.ndim == 1 and (p == 1 or y.size == 0):
        return y.reshape(1, -1, p) if y.size else y.reshape(1, 0, p)
    if y.ndim in (2, 3) and y.shape[-1] == p:
        return y[None] if y.ndim == 2 else y
    raise ModelError(
        f"y must have shape {'(T,), ' * (p == 1)}(T, {p}) or (B, T, {p}), "
        f"since H has {p} row{'s' * (p > 1)}; got {y.shape}"
    )


def _in_working_type(y: Array, dtype: np.dtype, copy: bool = False) -> Array:
    if y.dtype == dtype and y.flags.aligned:
        return y.copy() if copy else y
    with np.errstate(over="ignore"):  # the kernel reports an infinite y, with its step
        return y.astype(dtype, order="C")
