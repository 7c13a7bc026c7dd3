"""Lazy results for a dask array y: each chunk of series is one task."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from operator import attrgetter, getitem, itemgetter
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, NumericalError
from .._base.lazy import lazy
from .._base.numbers import read_numbers, real_type
from .._model.model import Model, parts_of
from .._run.options import OptionArguments
from .._run.plan import Plan
from .kinds import kind_of

_ONE_TASK = {"threads": 1, "progress": False}
"""The options of a task. The cluster runs chunks side by side, and reports their progress."""


def _in_chunk(first: int, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Make the call for a chunk that starts at series `first`. Errors count in the whole batch."""
    try:
        return call(*arguments, **options)
    except (ModelError, NumericalError) as error:
        if error.series is not None:
            in_batch = first + error.series
            error.args = (str(error).replace(f"series {error.series}", f"series {in_batch}"),)
            error.series = in_batch
        raise


def _field(result: Any, name: str) -> Any:
    return np.asarray(getattr(result, name))


def _interval(gaussian: Any, level: float) -> Any:
    return np.stack(gaussian.interval(level), -1)


def _task(first: int, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    import dask

    return dask.delayed(_in_chunk)(first, call, *arguments, **options)


class _Chunks(NamedTuple):
    """A delayed object for each chunk of series."""

    parts: list[Any]
    counts: tuple[int, ...] | None
    """How many series each has. None stands for one part, without an axis for the series."""

    @property
    def starts(self) -> list[int]:
        """The first series of each part."""
        if self.counts is None:
            return [0]
        return np.cumsum([0, *self.counts[:-1]]).tolist()

    def map(self, call: Callable[..., Any], *arguments: Any) -> _Chunks:
        pairs = zip(self.starts, self.parts, strict=True)
        return self._replace(parts=[_task(first, call, part, *arguments) for first, part in pairs])

    def array(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """Join parts that are arrays, with this shape for each series."""
        import dask.array

        if self.counts is None:
            return dask.array.from_delayed(self.parts[0], shape, dtype)
        pairs = zip(self.parts, self.counts, strict=True)
        return dask.array.concatenate(
            [dask.array.from_delayed(part, (count, *shape), dtype) for part, count in pairs]
        )

    def select(self, key: Any) -> _Chunks:
        """Index along the series."""
        assert self.counts is not None
        starts = self.starts
        chosen = np.arange(sum(self.counts))[key]
        homes = np.searchsorted(starts, chosen, side="right") - 1  # the part that each lies in
        places = chosen - np.take(starts, homes)  # and where in that part
        if chosen.ndim == 0:
            return _Chunks([_task(0, getitem, self.parts[homes], int(places))], counts=None)
        if not len(chosen):
            return _Chunks([_task(0, getitem, self.parts[0], np.zeros(0, int))], counts=(0,))

        # Consecutive series from one part make a new part.
        parts = []
        counts = []
        for home, run in groupby(zip(homes, places, strict=True), key=itemgetter(0)):
            within = np.array([place for _, place in run], int)
            parts.append(_task(0, getitem, self.parts[home], within))
            counts.append(len(within))
        return _Chunks(parts, tuple(counts))


class LazyGaussian:
    """The fields of a `Gaussian`, as dask arrays. It can be indexed, and given to `forecast`."""

    def __init__(self, chunks: _Chunks, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._chunks = chunks
        self._shape = shape
        """Of the mean of one series."""
        self._dtype = dtype

    def _array(self, name: str, square: bool = False, real: bool = False) -> Any:
        shape = (*self._shape, self._shape[-1]) if square else self._shape
        dtype = real_type(self._dtype) if real else self._dtype
        return self._chunks.map(_field, name).array(shape, dtype)

    @lazy
    def mean(self) -> Any:
        return self._array("mean")

    std = property(lambda self: self._array("std", real=True))
    weights = property(lambda self: self._array("weights", real=True))
    cov = property(lambda self: self._array("cov", square=True))
    factor = property(lambda self: self._array("factor", square=True))
    unit_factor = property(lambda self: self._array("unit_factor", square=True))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        both = self._chunks.map(_interval, level).array((*self._shape, 2), self._dtype)
        return both[..., 0], both[..., 1]

    def __len__(self) -> int:
        return len(self.mean[..., 0])

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> LazyGaussian:
        key = _checked_key(index, lead=self.mean.shape[:-1])
        chunks = self._chunks
        if chunks.counts is not None and key:
            chunks = chunks.select(key[0])
            key = key[1:]
        *lead, size = self._shape
        shape = (*np.broadcast_to(0, lead)[key].shape, size)
        if chunks.counts is not None:  # the parts still have an axis for the series
            key = (slice(None), *key)
        return LazyGaussian(chunks.map(getitem, key), shape, self._dtype)

    def __repr__(self) -> str:
        return f"LazyGaussian(shape={self.mean.shape}, dtype={self._dtype})"


def _checked_key(index: Any, lead: tuple[int, ...]) -> tuple[Any, ...]:
    """An index of leading axes with these lengths, as a tuple without an ellipsis."""
    key = index if isinstance(index, tuple) else (index,)
    np.broadcast_to(0, lead)[key]  # NumPy's errors for what is out of range
    if sum(np.ndim(part) for part in key) > 1 or any(part is None for part in key):
        raise ModelError("a lazy estimate takes integers, slices and one list as its index")
    for place, part in enumerate(key):
        if part is Ellipsis:
            skipped = len(lead) - (len(key) - 1)
            return key[:place] + (slice(None),) * skipped + key[place + 1 :]
    return key


class LazyResult:
    """The fields of a result, as dask arrays. Compute several together to share one pass."""

    def __init__(self, chunks: _Chunks, model: Model, plan: Plan, is_smoothed: bool) -> None:
        self._chunks = chunks
        self._plan = plan
        self.model = model
        self.algorithm = plan.builder.name
        self.rotator = plan.rotator.name
        T, n, p = plan.steps, plan.form.n, plan.form.p
        self._estimates: dict[str, tuple[int, ...]] = {
            "filtered": (T, n),
            "predicted": (T, n),
            "next_state": (n,),
            "fitted": (T, p),
        }
        """The shape of each one's mean, for one series."""
        self._arrays: dict[str, tuple[tuple[int, ...], np.dtype]] = {
            "innovations": ((T, p), plan.dtype),
            "standardized": ((T, p), plan.dtype),
            "gain": ((T, n, p), plan.dtype),
            "logliks": ((T,), real_type(plan.dtype)),
            "loglik": ((), np.dtype(float)),
        }
        """The shape for one series, and the type."""
        if is_smoothed:
            transitions = T if plan.y_shape.leads_on else T - 1
            self._estimates |= {
                "smoothed": (T, n),
                "signal": (T, p),
                "observation_noise": (T, p),
                "state_noise": (transitions, plan.form.m),
            }
            self._arrays["lag_one_cov"] = (max(T - 1, 0), n, n), plan.dtype

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*self._arrays, *self._estimates):
            raise AttributeError(f"a lazy result has no field {name!r}")
        if name in self._arrays:
            value = self._chunks.map(_field, name).array(*self._arrays[name])
        elif name == "next_state" and not self._plan.y_shape.leads_on:
            value = None
        else:
            chunks = self._chunks.map(attrgetter(name))
            value = LazyGaussian(chunks, self._estimates[name], self._plan.dtype)
        setattr(self, name, value)
        return value

    def __repr__(self) -> str:
        plan = self._plan
        chunks = len(self._chunks.parts)
        return f"LazyResult(series={plan.count}, steps={plan.steps}, chunks={chunks})"


def lazy_loglik(loglik: Callable[..., Any], model: Any, y: Any, options: OptionArguments) -> Any:
    """A dask array of what `loglik` gives."""
    chunks = _on_chunks_of_y(loglik, model, y, _plan_for(model, y, options), options)
    return chunks.map(np.asarray).array((), float)


def lazy_result(
    call: Callable[..., Any],
    model: Any,
    y: Any,
    options: OptionArguments,
    *,
    keep: str | Iterable[str] | None,
    is_smoothed: bool,
) -> Any:
    """A `LazyResult` of `filter` or `smooth`."""
    plan = _plan_for(model, y, options)
    chunks = _on_chunks_of_y(call, model, y, plan, {**options, "keep": keep})
    return LazyResult(chunks, model, plan, is_smoothed)


def lazy_forecast(
    forecast: Callable[..., Any],
    model: Model,
    state: LazyGaussian,
    steps: int,
    dtype: np.dtype,
    options: Mapping[str, Any],
) -> tuple[Any, Any]:
    """The states and the observations that `forecast` gives, each a `LazyGaussian`."""
    rotator = kind_of(model).read_options(options).rotator or "auto"
    task_options = {**_ONE_TASK, **options, "rotator": rotator}
    chunks = _on_each(forecast, model, state._chunks, steps, **task_options)
    states = LazyGaussian(chunks.map(attrgetter("states")), (steps, model.n), dtype)
    observations = LazyGaussian(chunks.map(attrgetter("observations")), (steps, model.p), dtype)
    return states, observations


def _plan_for(model: Any, y: Any, options: OptionArguments) -> Plan:
    """From the shape and the type of y, none of which is computed."""
    if np.isnan(y.shape).any():
        raise ModelError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
    zero = read_numbers("y", np.zeros((), y.dtype))
    stand_in = zero._replace(values=np.broadcast_to(zero.values, y.shape))
    return kind_of(model).plan(model, stand_in, options)


def _on_chunks_of_y(
    call: Callable[..., Any], model: Any, y: Any, plan: Plan, options: Mapping[str, Any]
) -> _Chunks:
    """A task needs whole series, so y stays cut along the series alone."""
    has_series = plan.y_shape.has_series
    uncut_axes = range(1, y.ndim) if has_series else range(y.ndim)
    y = y.rechunk(dict.fromkeys(uncut_axes, -1))
    chunks = _Chunks(list(y.to_delayed().flat), counts=y.chunks[0] if has_series else None)
    # Tasks get the objects, since a worker may not know a registered name.
    task_options = {**_ONE_TASK, **options, "algorithm": plan.builder, "rotator": plan.rotator}
    return _on_each(call, model, chunks, **task_options)


def _on_each(
    call: Callable[..., Any], model: Any, chunks: _Chunks, *arguments: Any, **options: Any
) -> _Chunks:
    """Call a function on each part, with the model and the inputs of that part's series."""
    kind = kind_of(model)
    if chunks.counts is None:  # the model may still make a batch of the one part
        series = parts_of(kind.linear_part(model)).form.extent.batch_size(None, "")
        task = _task(0, call, model, chunks.parts[0], *arguments, **options)
        return _Chunks([task], counts=None if series is None else (series,))
    tasks = []
    for first, count, part in zip(chunks.starts, chunks.counts, chunks.parts, strict=True):
        own_model, own_options = kind.for_series(model, options, slice(first, first + count))
        tasks.append(_task(first, call, own_model, part, *arguments, **own_options))
    return _Chunks(tasks, chunks.counts)
