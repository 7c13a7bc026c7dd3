"""Lazy results for a dask array y: each chunk of series is one task."""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby
from operator import attrgetter, getitem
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
"""The cluster runs chunks side by side."""


def _in_chunk(first: int, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Make an error name the series of the whole batch."""
    try:
        return call(*arguments, **options)
    except (ModelError, NumericalError) as error:
        if error.series is not None:
            message = str(error).replace(f"series {error.series}", f"series {error.series + first}")
            error.args, error.series = (message,), error.series + first
        raise


def _field(result: Any, name: str) -> Any:
    return np.asarray(getattr(result, name) if name else result)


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
        return np.cumsum([0, *(self.counts or ())[:-1]]).tolist()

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
        chosen, starts = np.arange(sum(self.counts or ()))[key], self.starts
        homes = np.searchsorted(starts, chosen, "right") - 1
        if chosen.ndim == 0:
            return _Chunks(
                [_task(0, getitem, self.parts[homes], int(chosen - starts[homes]))], None
            )
        runs = groupby(zip(homes, chosen, strict=True), lambda pair: pair[0])
        local = [(home, [k - starts[home] for _, k in run]) for home, run in runs] or [(0, [])]
        parts = [_task(0, getitem, self.parts[home], np.array(some, int)) for home, some in local]
        return _Chunks(parts, tuple(len(some) for _, some in local))


class LazyGaussian:
    """The fields of a `Gaussian`, as dask arrays. It can be indexed, and given to `forecast`."""

    def __init__(self, chunks: _Chunks, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._chunks, self._shape, self._dtype = chunks, shape, dtype

    def _array(self, name: str, square: bool = False, real: bool = False) -> Any:
        shape = self._shape + self._shape[-1:] * square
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
        key, chunks = index if isinstance(index, tuple) else (index,), self._chunks
        lead = self.mean.shape[:-1]
        np.broadcast_to(0, lead)[key]  # NumPy's errors for what is out of range
        if sum(np.ndim(part) for part in key) > 1 or any(part is None for part in key):
            raise ModelError("a lazy estimate takes integers, slices and one list as its index")
        for at in (place for place, part in enumerate(key) if part is Ellipsis):
            key = key[:at] + (slice(None),) * (len(lead) - len(key) + 1) + key[at + 1 :]
        if chunks.counts is not None and key:
            chunks, key = chunks.select(key[0]), key[1:]
        shape = np.broadcast_to(0, self._shape[:-1])[key].shape + self._shape[-1:]
        whole = (slice(None),) * (chunks.counts is not None)
        return LazyGaussian(chunks.map(getitem, whole + key), shape, self._dtype)

    def __repr__(self) -> str:
        return f"LazyGaussian(shape={self.mean.shape}, dtype={self._dtype})"


class LazyResult:
    """The fields of a result, as dask arrays. Compute several together to share one pass."""

    def __init__(self, chunks: _Chunks, model: Model, plan: Plan, smoothed: bool) -> None:
        steps, (n, p), dtype = plan.steps, plan.form[:2], plan.dtype
        self._chunks, self._plan = chunks, plan
        self.model, self.algorithm, self.rotator = model, plan.builder.name, plan.rotator.name
        self._estimates = {"filtered": (steps, n), "predicted": (steps, n), "next_state": (n,)}
        self._estimates["fitted"] = steps, p
        self._arrays = {
            "innovations": ((steps, p), dtype),
            "standardized": ((steps, p), dtype),
            "gain": ((steps, n, p), dtype),
            "logliks": ((steps,), real_type(dtype)),
            "loglik": ((), np.dtype(float)),
        }
        if smoothed:
            self._estimates.update(smoothed=(steps, n), signal=(steps, p))
            self._estimates["observation_noise"] = steps, p
            self._estimates["state_noise"] = steps - (not plan.data.leads_on), model.m
            self._arrays["lag_one_cov"] = (max(steps - 1, 0), n, n), dtype

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*self._arrays, *self._estimates):
            raise AttributeError(f"a lazy result has no field {name!r}")
        if name in self._arrays:
            value = self._chunks.map(_field, name).array(*self._arrays[name])
        elif name == "next_state" and not self._plan.data.leads_on:
            value = None
        else:
            chunks = self._chunks.map(attrgetter(name))
            value = LazyGaussian(chunks, self._estimates[name], self._plan.dtype)
        setattr(self, name, value)
        return value

    def __repr__(self) -> str:
        plan, chunks = self._plan, len(self._chunks.parts)
        return f"LazyResult(series={plan.count}, steps={plan.steps}, chunks={chunks})"


def _on_each(call: Any, model: Any, chunks: _Chunks, *arguments: Any, **options: Any) -> _Chunks:
    """Call a function on each part, with the model and the inputs of that part's series."""
    counts, kind = chunks.counts, kind_of(model)
    if counts is None:
        series = parts_of(kind.linear_part(model)).form.extent.batch_size(None, "")
        task = _task(0, call, model, chunks.parts[0], *arguments, **options)
        return _Chunks([task], None if series is None else (series,))
    parts = []
    for first, count, part in zip(chunks.starts, counts, chunks.parts, strict=True):
        some, own = kind.for_series(model, options, slice(first, first + count))
        parts.append(_task(first, call, some, part, *arguments, **own))
    return _Chunks(parts, counts)


def lazily(call: Any, model: Any, y: Any, options: OptionArguments, **more: Any) -> Any:
    if np.isnan(y.shape).any():
        raise ModelError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
    blank = read_numbers("y", np.zeros((), y.dtype))
    data = blank._replace(values=np.broadcast_to(blank.values, y.shape))
    plan = kind_of(model).plan(model, data, options)
    has_series = plan.data.has_series
    y = y.rechunk(dict.fromkeys(range(has_series, y.ndim), -1))
    parts = _Chunks(list(y.to_delayed().flat), y.chunks[0] if has_series else None)
    # A worker may not know a registered name.
    chosen = {"algorithm": plan.builder, "rotator": plan.rotator}
    chunks = _on_each(call, model, parts, **{**_ONE_TASK, **options, **more, **chosen})
    if call.__name__ == "loglik":
        return chunks.map(_field, "").array((), float)
    return LazyResult(chunks, model, plan, smoothed=call.__name__ == "smooth")


def forecast_lazily(
    call: Any, model: Model, state: LazyGaussian, steps: int, dtype: np.dtype, options: Any
) -> list[Any]:
    """The states and the observations."""
    chosen = {"rotator": kind_of(model).read_options(options).rotator or "auto"}
    chunks = _on_each(call, model, state._chunks, steps, **{**_ONE_TASK, **options, **chosen})
    sizes = {"states": model.n, "observations": model.p}
    return [LazyGaussian(chunks.map(attrgetter(k)), (steps, sizes[k]), dtype) for k in sizes]
