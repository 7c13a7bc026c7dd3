"""The form of every estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.stacks import gram_stack

from . import _frames, _plots
from ._covariances import unit_rows
from ._errors import ModelError, NumericalError, place
from ._lazy import lazy
from ._loop.diffuse import CANCELLATION_POWER
from ._memory import require_memory
from ._numbers import Array, adjoint, all_finite, converted, read_finite, working_type
from ._schedule import in_threads
from ._triangularize import lower_factor, unit_lower_factor


class Spread(NamedTuple):
    """The covariance root · diag(weights) · root' + ∞ · flat · flat'.

    A leading axis of length 1 is shared by all series.
    """

    root: Array
    weights: Array | None = None
    flat: Array | None = None


class Gaussian:
    """A mean and a covariance in factored form, with leading axes for series and steps.

    Indexing selects along the leading axes. All but the mean is computed on first use. A state
    that the data has not determined has infinite variance.
    """

    mean: Array
    _source: Spread | Callable[[], Spread]
    _labels: _frames.Labels | None = None
    _sized: bool = False
    _threads: int | None = 1

    def __init__(self, mean: Any, factor: Any) -> None:
        """From a mean (..., n) and any factor (..., n, k) of the covariance."""
        centre, root = read_finite("mean", mean), read_finite("factor", factor)
        if centre.values.shape[-1:] in ((), (0,)) or root.values.shape[:-1] != centre.values.shape:
            raise ModelError(
                "mean and factor must have shapes (..., n) and (..., n, k); "
                f"got {centre.values.shape} and {root.values.shape}"
            )
        dtype = working_type([centre, root])
        self.mean = converted("mean", centre.values, dtype).copy()
        self._source = Spread(lower_factor(converted("factor", root.values, dtype)))

    @classmethod
    def _of(
        cls,
        mean: Array,
        spread: Spread | Callable[[], Spread],
        labels: _frames.Labels | None = None,
    ) -> Gaussian:
        self = object.__new__(cls)
        self.mean, self._source, self._labels = mean, spread, labels
        return self

    @property
    def _spread(self) -> Spread:
        if not isinstance(self._source, Spread):
            self._source = self._source()
        return self._source

    def _for_all(self, values: Array) -> Array:
        mean = self.mean
        is_shared = mean.ndim > 1 and len(values) != len(mean)
        return np.broadcast_to(values, (len(mean), *values.shape[1:])) if is_shared else values

    def _undetermined(self) -> Any:
        """A mask of the states with infinite variance, if there are any."""
        flat = self._spread.flat
        return flat.any(-1) if flat is not None and flat.any() else None

    def _with_infinity(self, values: Array) -> Array:
        if (mask := self._undetermined()) is not None:
            values[mask] = np.inf
        return values

    @lazy
    def factor(self) -> Array:
        """The lower factor L of the covariance L L', with a real diagonal that is not negative."""
        root, weights, _ = self._spread
        _check_room(3 * root.nbytes, "factor")
        factor = lower_factor(root, weights)
        self._with_infinity(np.einsum("...ii->...i", factor))
        return self._for_all(factor)

    @lazy
    def cov(self) -> Array:
        root, weights, flat = self._spread
        _check_room(2 * root.nbytes, "cov")
        mapper = partial(in_threads, threads=self._threads)
        cov, is_finite = gram_stack(root, weights, self._sized, mapper)
        if not is_finite:
            *_, series, step = None, None, *map(int, np.argwhere(~np.isfinite(cov))[0][:-2])
            message = f"cov overflows {cov.dtype}{place(step, series)}; read factor or std instead"
            raise NumericalError(message, step, series)
        if flat is not None and (mask := self._undetermined()) is not None:
            some = mask.any(-1)
            cov[some] = with_infinite_part(cov[some], flat[some], flat[some])
        return self._for_all(cov)

    @lazy
    def std(self) -> Array:
        """The standard deviation of each component."""
        root, weights, _ = self._spread
        with np.errstate(all="ignore"):
            scaled = root if weights is None else root * weights[..., None, :]
            variances = np.einsum("...ij,...ij->...i", scaled, root.conj()).real
        std = np.sqrt(variances)
        if not all_finite(std) or (variances < np.finfo(std.dtype).tiny ** 0.5).any():
            scaled, sizes = unit_rows(
                root if weights is None else root * weights[..., None, :] ** 0.5
            )
            std = np.linalg.norm(scaled, axis=-1) * sizes[..., 0]
        return self._for_all(self._with_infinity(std))

    @lazy
    def _unit_form(self) -> tuple[Array, Array]:
        unit, weights = unit_lower_factor(*self._spread[:2])
        if not all_finite(weights):
            raise NumericalError(f"weights overflows {weights.dtype}; read factor instead")
        return self._for_all(unit), self._for_all(self._with_infinity(weights))

    @property
    def unit_factor(self) -> Array:
        """The unit lower triangular U of the covariance U diag(weights) U'. No root is taken."""
        return self._unit_form[0]

    @property
    def weights(self) -> Array:
        """The variance of each component given those before it; see `unit_factor`."""
        return self._unit_form[1]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper bounds that hold each component with this probability.

        For complex numbers they bound the real and the imaginary part, each on its own.
        """
        from statistics import NormalDist

        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ModelError(f"level must lie between 0 and 1; got {level!r}")
        reach = -NormalDist().inv_cdf((1 - float(level)) / 2) * self.std
        if self.mean.dtype.kind == "c":
            reach = np.repeat(reach * 0.5**0.5, 2, -1).view(self.mean.dtype)
        return self.mean - reach, self.mean + reach

    def __getitem__(self, index: Any) -> Gaussian:
        index = index if isinstance(index, tuple) else (index,)
        lead = self.mean.ndim - 1

        def part(values: Array | None) -> Any:
            if values is None:
                return None
            whole = (slice(None),) * (values.ndim - lead)
            return self._for_all(values)[(*index, *whole)]

        labels = self._labels and self._labels.select(index, self.mean.shape[:-1])
        return Gaussian._of(part(self.mean), Spread(*map(part, self._spread)), labels)

    def to_frame(self) -> Any:
        """A pandas DataFrame of means and standard deviations, with a row for each step."""
        return _frames.frame({"mean": self.mean, "std": self.std}, self._labels)

    def plot(self, level: float = 0.95, components: Any = None, ax: Any = None) -> Any:
        """Draw each component with its band, and give the matplotlib axes."""
        return _plots.draw({"mean": self}, level, components, ax)

    def __getstate__(self) -> dict[str, Any]:
        labels = self._labels and tuple(self._labels)
        return {"mean": self.mean, "spread": tuple(self._spread), "labels": labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.mean, self._source = state["mean"], Spread(*state["spread"])
        self._labels = state["labels"] and _frames.Labels(*state["labels"])

    def __repr__(self) -> str:
        if self.mean.ndim > 1:
            return f"Gaussian(shape={self.mean.shape}, dtype={self.mean.dtype})"
        mean, std = (np.array2string(a, precision=4, threshold=8) for a in (self.mean, self.std))
        return f"Gaussian(mean={mean}, std={std})"


def without_cancellation(left: Array, right: Array) -> Array:
    """left @ right, with exact zeros where the terms cancel."""
    product, level = left @ right, np.finfo(right.dtype).eps ** CANCELLATION_POWER
    return np.where(abs(product) > level * (abs(left) @ abs(right)), product, 0)


def with_infinite_part(finite: Array, left: Array, right: Array) -> Array:
    """finite + ∞ · left · right'."""
    product = without_cancellation(unit_rows(left)[0], adjoint(unit_rows(right)[0]))
    return np.where(product != 0, np.copysign(np.inf, product.real), finite)


def _check_room(size: int, name: str) -> None:
    require_memory(size, name, "index the estimate first, as in out.filtered[-1]")
