"""Lazy results for a dask array y: each chunk of series is one task."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from ._errors import ModelError, NumericalError
from ._job import Job
from ._model import Model
from ._numbers import Array, real_type
from ._options import OptionArguments, read_options


def _run_chunk(call: Callable[..., Any], model: Model, y: Array, first: int, options: Any) -> Any:
    try:
        return call(model, y, **options)
    except (ModelError, NumericalError) as error:
        if error.series is not None:
            message = str(error).replace(f"series {error.series}", f"series {error.series + first}")
            error.args, error.series = (message,), error.series + first
        raise


def _read(result: Any, path: str, level: float | None) -> Any:
    value = attrgetter(path)(result) if path else result
    return np.asarray(value) if level is None else np.stack(value(level), -1)


class _Chunks:
    """The delayed result of each chunk, and a job without data that knows their shapes."""

    def __init__(
        self, call: Callable[..., Any], model: Model, y: Any, options: Any, more: Any
    ) -> None:
        import dask

        if np.isnan(y.shape).any():
            raise ModelError("y has chunks of unknown size; call y.compute_chunk_sizes() first")
        self.job = job = Job(
            model, np.broadcast_to(np.zeros((), y.dtype), y.shape), read_options(options)
        )
        y = y.rechunk(dict.fromkeys(range(y.ndim == 3, y.ndim), -1))
        self.counts = y.chunks[0] if y.ndim == 3 else (job.count,)
        # The cluster runs chunks side by side, and a worker may not know a registered name.
        options = {"threads": 1, "progress": False, **options, **more}
        options.update(algorithm=job.builder, rotator=job.engine.rotator)
        self.results, first = [], 0
        for block, count in zip(y.to_delayed().flat, self.counts, strict=True):
            part = model._for_series(slice(first, first + count))
            self.results.append(dask.delayed(_run_chunk)(call, part, block, first, options))
            first += count

    def array(
        self, path: str, shape: tuple[int, ...], dtype: Any, level: float | None = None
    ) -> Any:
        import dask.array

        parts = [
            dask.array.from_delayed(
                dask.delayed(_read)(result, path, level), (count,) * self.job.batched + shape, dtype
            )
            for result, count in zip(self.results, self.counts, strict=True)
        ]
        return dask.array.concatenate(parts) if self.job.batched else parts[0]


class LazyGaussian:
    """The fields of a `Gaussian`, as dask arrays."""

    def __init__(self, chunks: _Chunks, name: str, lead: tuple[int, ...]) -> None:
        self._chunks, self._name, self._shape = chunks, name, (*lead, chunks.job.model.n)
        dtype, square = chunks.job.dtype, (*self._shape, self._shape[-1])
        self.mean = chunks.array(f"{name}.mean", self._shape, dtype)
        self.std = chunks.array(f"{name}.std", self._shape, real_type(dtype))
        self.weights = chunks.array(f"{name}.weights", self._shape, real_type(dtype))
        self.cov = chunks.array(f"{name}.cov", square, dtype)
        self.factor = chunks.array(f"{name}.factor", square, dtype)
        self.unit_factor = chunks.array(f"{name}.unit_factor", square, dtype)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        both = self._chunks.array(
            f"{self._name}.interval", (*self._shape, 2), self.mean.dtype, level
        )
        return both[..., 0], both[..., 1]


class LazyResult:
    """The fields of a result, as dask arrays. Compute several together to share one pass."""

    def __init__(self, chunks: _Chunks, smoothed: bool) -> None:
        job = chunks.job
        steps, n, p = job.steps, job.model.n, job.model.p
        self._chunks = chunks
        self._estimates = ("filtered", "predicted", "smoothed")[: 2 + smoothed]
        self.model, self.algorithm = job.model, job.builder.name
        self.rotator = job.engine.rotator.name
        self._arrays = {
            "innovations": ((steps, p), job.dtype),
            "standardized": ((steps, p), job.dtype),
            "gain": ((steps, n, p), job.dtype),
            "logliks": ((steps,), real_type(job.dtype)),
            "loglik": ((), np.dtype(float)),
        }
        if smoothed:
            self._arrays["lag_one_cov"] = (max(steps - 1, 0), n, n), job.dtype

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*self._arrays, *self._estimates, "next_state"):
            raise AttributeError(f"a lazy result has no field {name!r}")
        chunks = self._chunks
        if name in self._arrays:
            value = chunks.array(name, *self._arrays[name])
        elif name in self._estimates:
            value = LazyGaussian(chunks, name, (chunks.job.steps,))
        else:
            value = LazyGaussian(chunks, name, ()) if chunks.job.leads_on else None
        setattr(self, name, value)
        return value

    def __repr__(self) -> str:
        job = self._chunks.job
        return (
            f"LazyResult(series={job.count}, steps={job.steps}, chunks={len(self._chunks.counts)})"
        )


def lazily(call: Any, model: Model, y: Any, options: OptionArguments, **more: Any) -> Any:
    chunks = _Chunks(call, model, y, options, more)
    if call.__name__ == "loglik":
        return chunks.array("", (), float)
    return LazyResult(chunks, smoothed=call.__name__ == "smooth")
