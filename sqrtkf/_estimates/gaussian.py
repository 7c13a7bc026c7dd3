"""The form of every estimate."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sqrtkf_kernels.stacks import gram_stack

from .._base.errors import ModelError, NumericalError, place
from .._base.lazy import lazy
from .._base.memory import INDEX_FIRST, require_memory, within_memory
from .._base.numbers import (
    Array,
    Numbers,
    all_finite,
    converted,
    number_type_of,
    read_finite,
    working_type,
)
from .._base.schedule import in_threads
from .._base.triangularize import lower_factor, unit_lower_factor
from .._model.covariances import Factor, side_by_side, unit_rows
from .._model.flat import with_infinite_part
from .._model.prior import Directions, prior_arguments
from .factored import FactoredCovariance, Source, bytes_held, for_each_series, narrowed
from .frames import frame
from .labels import Labels
from .plots import Curve, draw

_new = object.__new__


class Gaussian:
    """A mean and a covariance in factored form, with leading axes for series and steps.

    Indexing selects along the leading axes. All but the mean is computed on first use. A state
    that the data has not determined has infinite variance.
    """

    mean: Array
    _source: Source
    names: tuple[Any, ...] | None = None
    """Of the components, if they have any."""
    _labels: Labels | None = None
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
        dtype = working_type(number_type_of(centre), number_type_of(root))
        self.mean = converted("mean", centre.values, dtype).copy()
        self._source = FactoredCovariance(lower_factor(converted("factor", root.values, dtype)))

    @property
    def _spread(self) -> FactoredCovariance:
        if not isinstance(self._source, FactoredCovariance):
            self._source = self._source()
        return self._source

    def _for_all(self, values: Array) -> Array:
        return for_each_series(values, self.mean.shape[:-1])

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
        root, weights, _ = self._spread.whole()
        require_memory(3 * root.nbytes, "factor", INDEX_FIRST)
        factor = lower_factor(root, weights)
        self._with_infinity(np.einsum("...ii->...i", factor))
        return self._for_all(factor)

    @lazy
    def cov(self) -> Array:
        root, weights, flat = self._spread.whole()
        require_memory(2 * root.nbytes, "cov", INDEX_FIRST)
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
        root, weights, _, loose = self._spread
        require_memory(2 * root.nbytes, "std", INDEX_FIRST)
        with np.errstate(all="ignore"):
            scaled = root if weights is None else root * weights[..., None, :]
            variances = np.einsum("...ij,...ij->...i", scaled, root.conj()).real
        std = np.sqrt(variances)
        if not all_finite(std) or (variances < np.finfo(std.dtype).tiny ** 0.5).any():
            scaled, sizes = unit_rows(
                root if weights is None else root * weights[..., None, :] ** 0.5
            )
            std = np.linalg.norm(scaled, axis=-1) * sizes[..., 0]
        return self._for_all(self._with_infinity(std if loose is None else np.hypot(std, loose)))

    @lazy
    def _unit_form(self) -> tuple[Array, Array]:
        require_memory(6 * self._spread.root.nbytes, "unit_factor", INDEX_FIRST)
        unit, weights = unit_lower_factor(*self._spread.whole()[:2])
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

    @within_memory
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

    @within_memory
    def __getitem__(self, index: Any) -> Gaussian:
        key, lead = index if isinstance(index, tuple) else (index,), self.mean.shape[:-1]
        mean = self.mean[(*key, slice(None))]
        labels = self._labels and self._labels.select(key, lead)
        return estimate(mean, narrowed(self._source, key, lead), labels, self.names)

    def __len__(self) -> int:
        if self.mean.ndim == 1:
            raise TypeError("one estimate has no len(); its mean has")
        return len(self.mean)

    def __bool__(self) -> bool:
        return True

    @within_memory
    def to_frame(self, names: bool = False) -> Any:
        """A pandas DataFrame of means and standard deviations, with a row for each step.

        With `names` its columns have two levels, (field, name).
        """
        return frame_of({"": self}, names)

    def plot(self, level: float = 0.95, components: Any = None, ax: Any = None) -> Any:
        """Draw each component with its band, and give the matplotlib axes."""
        return draw({"mean": curve_of(self, level)}, level, components, ax)

    def __getstate__(self) -> dict[str, Any]:
        labels = self._labels and tuple(self._labels)
        return {
            "mean": self.mean,
            "spread": tuple(self._spread),
            "labels": labels,
            "names": self.names,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.mean, self._source = state["mean"], FactoredCovariance(*state["spread"])
        self._labels = state["labels"] and Labels(*state["labels"])
        self.names = state.get("names")

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + bytes_held(vars(self).values())

    def __repr__(self) -> str:
        if self.mean.ndim > 1:
            return f"Gaussian(shape={self.mean.shape}, dtype={self.mean.dtype})"
        mean, std = (np.array2string(a, precision=4, threshold=8) for a in (self.mean, self.std))
        return f"Gaussian(mean={mean}, std={std})"


def estimate(
    mean: Array,
    spread: Source,
    labels: Labels | None = None,
    names: tuple[Any, ...] | None = None,
    sized: bool = False,
    threads: int | None = 1,
) -> Gaussian:
    """A `Gaussian` of numbers that need no checking. The last two say how `cov` is computed."""
    self = _new(Gaussian)
    self.mean, self._source, self._labels = mean, spread, labels
    self.names, self._sized, self._threads = names, sized, threads
    return self


def snapshot(mean: Array, spread: Source, names: tuple[Any, ...] | None) -> Gaussian:
    """`estimate` for a live loop, where each assignment counts."""
    self = _new(Gaussian)
    self.mean, self._source, self.names = mean, spread, names
    return self


def covariance_of(gaussian: Gaussian) -> FactoredCovariance:
    return gaussian._spread


def labels_of(gaussian: Gaussian) -> Labels | None:
    return gaussian._labels


def unknown_for(gaussian: Gaussian, series: Array) -> Gaussian:
    """With NaN for the mean, and infinite variances, in a mask of the series of a batch."""
    is_unknown = np.broadcast_to(series[:, None, None], gaussian.mean.shape)
    mean = np.where(is_unknown, np.nan, gaussian.mean)

    def spread() -> FactoredCovariance:
        own, endless = gaussian._spread, is_unknown[..., None].astype(mean.dtype)
        root = np.broadcast_to(own.root, (*mean.shape, own.root.shape[-1]))
        flat = endless if own.flat is None else side_by_side(own.flat, endless)
        return own._replace(root=root, flat=flat)

    return estimate(mean, spread, gaussian._labels, gaussian.names)


def curve_of(gaussian: Gaussian, level: float) -> Curve:
    return Curve(gaussian.mean, *gaussian.interval(level), gaussian._labels, gaussian.names)


def frame_of(
    estimates: dict[str, Gaussian], named: bool, others: dict[str, tuple[Array, Any]] | None = None
) -> Any:
    """The means and deviations of estimates by prefix, and `others` with their names."""
    fields: dict[str, Any] = {
        prefix + part: (getattr(gaussian, part), gaussian.names)
        for prefix, gaussian in estimates.items()
        for part in ("mean", "std")
    } | (others or {})
    arrays, names = ({field: pair[k] for field, pair in fields.items()} for k in (0, 1))
    return frame(arrays, next(iter(estimates.values()))._labels, names if named else None)


@prior_arguments.register
def _as_prior(prior: Gaussian) -> tuple[Any, Any, Any]:
    (root, weights, flat), lead = prior._spread.whole(), prior.mean.shape[:-1]
    if len(lead) > 1:
        raise ModelError(f"prior must be one estimate, or one for each series; got {prior!r}")
    single = prior.mean.dtype.char in "fF"
    root = root if weights is None else root * np.sqrt(weights)[..., None, :]
    diffuse: Any = False
    if flat is not None and flat.any():
        used = flat.reshape(-1, flat.shape[-1]).any(0)
        diffuse = Directions(for_each_series(flat, lead)[..., used])
    return (
        Numbers(prior.mean, single),
        Factor(Numbers(for_each_series(root, lead), single)),
        diffuse,
    )
