"""The smoother and its result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

from .._base.lazy import lazy
from .._base.memory import within_memory
from .._base.numbers import Array, index_of, is_dask
from .._estimates.gaussian import Gaussian
from .._model.model import Model
from .._run.options import OptionArguments, read_options
from .._run.runner import Runner
from .dask import lazily
from .fields import SMOOTH_FIELDS, kept_outputs
from .filter import FilterResult


class SmoothResult(FilterResult):
    """What `smooth` gives: all of `filter`'s fields, `smoothed` and `lag_one_cov`."""

    _FIELDS = SMOOTH_FIELDS
    _MAIN = "smoothed"

    @lazy
    def smoothed(self) -> Gaussian:
        """x[t] given all of y."""
        return self._gaussian("smoothed")

    @lazy
    def lag_one_cov(self) -> Array:
        """cov(x[t+1], x[t]) given all of y, for t up to T - 2."""
        return self._store.get("lag_one_cov")[0][..., :-1, :, :]


@within_memory
def smooth(
    model: Model,
    y: Any,
    *,
    keep: str | Iterable[str] | None = None,
    **options: Unpack[OptionArguments],
) -> SmoothResult:
    """Estimate each state from all the data. The arguments are those of `filter`.

    By default "smoothed" is kept; keep="means" keeps the smoothed means alone.
    """
    if is_dask(y):
        kept_outputs(SMOOTH_FIELDS, "smoothed", keep)
        return lazily(smooth, model, y, options, keep=keep)
    return SmoothResult(Runner(model, y, read_options(options)), keep, index_of(y))
