"""One model, its data and its options, and the calls into compiled code that they lead to."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from sqrtkf_kernels import pages
from sqrtkf_kernels.staging import Call

from ._engine import SRCF, Code, best_builder, engine_for, traits_of
from ._errors import ModelError
from ._failures import error_for
from ._loop.plan import SHAPES, Role, is_by_columns, is_real, sizes_of
from ._model import Model, check_model
from ._numbers import Array, Numbers, has_index, read_numbers, real_type, working_type
from ._options import Options
from ._schedule import Workers, block_length
from ._state import State, add_information_form, initial_state, is_diffuse
from ._system import Prior, system_of

ONE_SERIES = np.zeros(1, np.int64)
_MOST_PREPARED = 16

Purpose = Literal["filter", "show", "other"]
"""To "filter" is to keep filtered estimates; to "show" is to keep the arrays as in the paper."""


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
    def __init__(self, model: Model, y: Any, options: Options, purpose: Purpose = "other") -> None:
        check_model(model)
        values, single = data = read_numbers("y", y)
        # All that follows from the form of y is worked out once for each model.
        key = values.shape, values.dtype, single, options, purpose
        if (prepared := model._prepared.get(key)) is None:
            self._prepare(model, data, options, purpose)
            if len(model._prepared) >= _MOST_PREPARED:
                model._prepared.clear()
            model._prepared[key] = vars(self).copy()
        else:
            self.__dict__ = prepared.copy()
        self.model, self.y = model, values[self._new_axes]
        self.index = y.index if y is not values and has_index(y) else None
        self._sized: dict[tuple[Role, bool], bool] = {}

    def _prepare(self, model: Model, data: Numbers, options: Options, purpose: Purpose) -> None:
        self.options, self._new_axes = options, _new_axes(data.values.shape, model.p)
        lead = data.values[self._new_axes].shape
        self.steps: int = lead[1]
        self.leads_on = model._extent.check_steps(self.steps, "y")
        series = model._extent.batch_size(lead[0] if data.values.ndim == 3 else None, "y")
        self.batched, self.count = series is not None, 1 if series is None else series
        self.dtype = working_type([data, *model._numbers])
        builder = options.algorithm or best_builder(model, purpose == "filter" and not self.batched)
        reduced = purpose != "show" and traits_of(builder).reduced
        self.builder, self.system = builder, system_of(model, self.dtype, reduced, self.steps)
        self.engine = engine_for(
            self.system, builder, options.rotator, self.batched, options.steady
        )
        self._block_length = block_length(model.n, model.p, self.batched)
        is_short = 0 < self.steps <= self._block_length
        self.is_small = is_short and self.count == 1 and not options.progress
        """One series and one block of time, which call for no planning."""
        self.start_from(self.system.prior)

    def start_from(self, prior: Prior) -> None:
        self.prior, is_proper, engine = prior, prior.flat is None, self.engine
        self.is_one_call = self.is_small and is_proper and not engine.traits.has_data
        self.unused = ("flat",) * is_proper + ("weights",) * (not engine.rotator.weighted)
        """The endings of the outputs that this job does not have."""
        self.calls: dict[Any, Any] = {}

    @property
    def d(self) -> int:
        """The number of diffuse directions."""
        return 0 if self.prior.flat is None else self.prior.flat.shape[-1]

    def own_data(self) -> None:
        """Copy y, so that outputs computed later cannot see the caller's changes to it."""
        given, self.y = self.y, in_working_type(self.y, self.dtype)
        if self.y is given:  # a conversion is a copy already
            self.y = pages.empty(given.shape, self.dtype)
            self.y[...] = given

    def given_data(self) -> Numbers:
        per_series = len(self.y) != 1 or (self.batched and not self.model._extent.series)
        y = self.y.reshape(len(self.y), self.steps, self.model.p)
        return Numbers(y if per_series else y[0], self.dtype.char in "fF")

    def with_srcf(self) -> Job:
        """The same job for the algorithm that carries the smoother and the diffuse start."""
        if self.builder == SRCF:
            return self
        options = self.options._replace(algorithm=SRCF, rotator=self.engine.rotator)
        return Job(self.model, self.given_data(), options)

    def workers(self, passes: int = 1) -> Workers:
        steps = passes * self.count * self.steps
        return Workers(self.options.threads, self.options.progress, steps)

    def new_state(self) -> State:
        return initial_state(self.prior, self.count, self.engine.traits.has_data)

    def output_type(self, name: str, d: int) -> tuple[tuple[int, ...], np.dtype]:
        """The shape and type of one step's entry."""
        return _output_type(name, self.model.n, self.model.p, d, self.dtype)[:2]

    def maker(self, name: str, series: int, steps: int, d: int = 0) -> Callable[[], Array]:
        shape, dtype, by_columns = _output_type(name, self.model.n, self.model.p, d, self.dtype)
        if by_columns:
            return lambda: pages.empty((series, steps, *shape[::-1]), dtype).swapaxes(2, 3)
        # Only the diffuse phase writes flat directions.
        return partial(
            np.zeros if name.endswith("flat") else pages.empty, (series, steps, *shape), dtype
        )

    def allocate(self, name: str, series: int, steps: int, d: int = 0) -> Array:
        return self.maker(name, series, steps, d)()

    def is_sized(self, role: Role, records: bool) -> bool:
        """Settled once, so that a second pass repeats the first to the last bit."""
        sized = self._sized.get((role, records))
        if sized is None:
            choice, work = self.options.specialize, self.count * self.steps
            sized = self._sized[role, records] = self.engine.specializes(
                choice, role, records, work
            )
        return sized

    @property
    def was_sized(self) -> bool:
        return True in self._sized.values()

    def segments(self, state: State, workers: Workers) -> Iterator[Segment]:
        """The segments in an order to advance `state` by; each depends on those before it.

        A series leaves the diffuse phase at a step that depends on its own data alone.
        """
        n, p = self.model.n, self.model.p
        members = ONE_SERIES if self.count == 1 else np.arange(self.count, dtype=np.int64)
        start, departures = 0, [] if self.d else [(0, members)]
        while self.d and start < self.steps and len(members):
            stop = min(max(2 * start, -(-self.d // p)), self.steps)
            yield from self.blocks(Segment(start, stop, members, diffuse=True))
            if not np.count_nonzero(state["flat"][..., :n, :]):
                departures.append((stop, members))
                break
            remains = is_diffuse(state, members)
            departures.append((stop, members[~remains]))
            start, members = stop, members[remains]
        for start, members in departures:
            if len(members) and start < self.steps:
                if self.engine.traits.has_data:
                    self._enter_information_form(state, Segment(0, start, members), workers)
                yield from self.blocks(Segment(start, self.steps, members))

    def blocks(self, whole: Segment) -> Iterator[Segment]:
        """The same steps, cut into calls."""
        start, stop, members, diffuse = whole
        for first in range(start, stop, self._block_length):
            yield Segment(first, min(first + self._block_length, stop), members, diffuse)

    def _enter_information_form(self, state: State, past: Segment, workers: Workers) -> None:
        builder, members = self.builder, past.members
        if self.engine.traits.has_root or not past.stop:
            add_information_form(state, members, builder, past.stop, self.batched)
            return
        # A pure information filter starts flat by itself, and more accurately.
        own = self.new_state()
        add_information_form(own, members, builder, 0, self.batched, self.model.diffuse)
        code = self.engine.warming()
        for block in self.blocks(past):
            self.launch(code, block, own, workers)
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
        inputs, y, steps = self.system.inputs, self.y, segment.stop - segment.start
        if steps < self.steps and self.model._extent.steps:
            inputs = {name: segment.of(stream) for name, stream in inputs.items()}
        y = in_working_type(segment.of(y), self.dtype)

        def work(members: Array) -> None:
            call = code.bind({**inputs, **arrays, "y": y, "members": members[:, None]})
            if status := call():
                raise self.error(status, call, segment.start)

        workers.run(work, segment.members, steps, code.lanes, self.engine.step_seconds)

    def error(self, status: int, call: Call, start: int = 0) -> Exception:
        step, series = call.report
        where = start + step, series if self.batched else None
        return error_for(status, *where, self.builder, self.system.correlated)


@lru_cache(1024)
def _output_type(name: str, n: int, p: int, d: int, dtype: np.dtype) -> tuple[Any, np.dtype, bool]:
    shape = tuple(sizes_of(n, p, d)[axis] for axis in SHAPES[name])
    return shape, real_type(dtype) if is_real(name) else dtype, is_by_columns(name)


def _new_axes(shape: tuple[int, ...], p: int) -> tuple[Any, ...]:
    """The index that makes y (series, steps, p). An empty list stands for no steps of any p."""
    if len(shape) == 1 and (p == 1 or shape == (0,)):
        return None, slice(None), None
    if len(shape) in (2, 3) and shape[-1] == p:
        return (None,) if len(shape) == 2 else ()
    raise ModelError(
        f"y must have shape {'(T,), ' * (p == 1)}(T, {p}) or (B, T, {p}), "
        f"since H has {p} row{'s' * (p > 1)}; got {shape}"
    )


def in_working_type(y: Array, dtype: np.dtype) -> Array:
    if y.dtype == dtype and y.flags.aligned:
        return y
    with np.errstate(over="ignore"):  # the kernel reports an infinite y, with its step
        return y.astype(dtype, order="C")
