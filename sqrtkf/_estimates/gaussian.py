"""The form of every estimate."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from sqrtkf_kernels.stacks import gram_stack

from .._base.errors import InputWarning, ModelError, NumericalError, place, warn
from .._base.lazy import lazy
from .._base.memory import INDEX_FIRST, require_memory, within_memory
from .._base.numbers import (
    Array,
    Numbers,
    all_finite,
    converted,
    identity,
    number_type_of,
    read_finite,
    working_type,
)
from .._base.schedule import in_threads
from .._base.triangularize import lower_factor, unit_lower_factor
from .._model.covariances import (
    CovarianceForm,
    Diagonal,
    Factor,
    lower_factors,
    numbers_of,
    side_by_side,
    unit_rows,
)
from .._model.flat import with_infinite_part
from .._model.prior import Directions, prior_arguments
from .box_cox import restored
from .factored import (
    FactoredCovariance,
    Source,
    bytes_held,
    for_each_series,
    narrowed,
    with_weights_folded_in,
)
from .frames import frame
from .labels import Labels
from .plots import Curve, draw

_new = object.__new__
"""Makes a `Gaussian` without the checks of its `__init__`."""
_DERIVED = frozenset({"cov", "factor", "std"})
"""They are computed from the covariance, which is never read back from them."""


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
    """Whether `cov` is worth a kernel that is compiled for its very shape."""
    _threads: int | None = 1
    """How many may compute `cov`."""
    _is_triangular: bool = False
    """Whether its root is known to be the square lower factor."""

    def __init__(self, mean: Any, factor: Any = None, *, cov: Any = None) -> None:
        """From a mean (..., n) and either any factor (..., n, k) of the covariance, or `cov`.

        That is (..., n, n), one matrix for all, or a short form as in a `Model`.
        """
        if (factor is None) == (cov is None):
            raise ModelError("a Gaussian takes either a factor or cov=, and not both")
        centre = read_finite("mean", mean)
        root = read_finite("factor", factor) if cov is None else _factor_of(cov, centre)
        shape = centre.values.shape
        has_components = len(shape) > 0 and shape[-1] > 0
        if not has_components or root.values.shape[:-1] != shape:
            raise ModelError(
                "mean and factor must have shapes (..., n) and (..., n, k); "
                f"got {shape} and {root.values.shape}"
            )
        dtype = working_type(number_type_of(centre), number_type_of(root))
        self.mean = converted("mean", centre.values, dtype).copy()
        L = converted("factor", root.values, dtype)
        self._source = FactoredCovariance(lower_factor(L) if cov is None else L)
        self._is_triangular = True

    @property
    def _covariance(self) -> FactoredCovariance:
        if not isinstance(self._source, FactoredCovariance):
            self._source = self._source()
        return self._source

    def _for_each_series(self, values: Array) -> Array:
        return for_each_series(values, self.mean.shape[:-1])

    def _undetermined(self) -> Any:
        """A mask of the states with infinite variance, or None if there are none."""
        flat = self._covariance.flat
        return flat.any(-1) if flat is not None and flat.any() else None

    def _mark_undetermined(self, values: Array) -> None:
        """In an array (..., n), put infinity for the states with infinite variance."""
        is_undetermined = self._undetermined()
        if is_undetermined is not None:
            values[is_undetermined] = np.inf

    @lazy
    def factor(self) -> Array:
        """The lower factor L of the covariance L L', with a real diagonal that is not negative."""
        root, weights, _ = self._covariance.with_dense_root()
        require_memory(3 * root.nbytes, "factor", INDEX_FIRST)
        factor = lower_factor(root, weights)
        diagonal = np.einsum("...ii->...i", factor)  # a view that can be written to
        self._mark_undetermined(diagonal)
        return self._for_each_series(factor)

    @lazy
    def cov(self) -> Array:
        root, weights, flat = self._covariance.with_dense_root()
        require_memory(2 * root.nbytes, "cov", INDEX_FIRST)
        mapper = partial(in_threads, threads=self._threads)
        cov, is_finite = gram_stack(root, weights, self._sized, mapper)
        if not is_finite:
            raise _overflow_in(cov)
        if flat is not None and (is_undetermined := self._undetermined()) is not None:
            has_flat = is_undetermined.any(-1)
            cov[has_flat] = with_infinite_part(cov[has_flat], flat[has_flat], flat[has_flat])
        return self._for_each_series(cov)

    @lazy
    def std(self) -> Array:
        """The standard deviation of each component."""
        covariance = self._covariance
        require_memory(2 * covariance.root.nbytes, "std", INDEX_FIRST)
        std = _row_norms(covariance.root, covariance.weights)
        if covariance.noise_std is not None:
            std = np.hypot(std, covariance.noise_std)
        self._mark_undetermined(std)
        return self._for_each_series(std)

    @lazy
    def _unit_form(self) -> tuple[Array, Array]:
        require_memory(6 * self._covariance.root.nbytes, "unit_factor", INDEX_FIRST)
        root, root_weights, _ = self._covariance.with_dense_root()
        unit, weights = unit_lower_factor(root, root_weights)
        if not all_finite(weights):
            raise NumericalError(f"weights overflows {weights.dtype}; read factor instead")
        self._mark_undetermined(weights)
        return self._for_each_series(unit), self._for_each_series(weights)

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
        tail = (1 - float(level)) / 2
        half_width = -NormalDist().inv_cdf(tail) * self.std
        if self.mean.dtype.kind == "c":
            # Each part has half the variance. Pairs of reals are read as complex numbers, since a
            # product with 1 + 1j would turn an infinite width into NaN.
            half_width = np.repeat(half_width * 0.5**0.5, 2, -1).view(self.mean.dtype)
        return self.mean - half_width, self.mean + half_width

    @within_memory
    def __getitem__(self, index: Any) -> Gaussian:
        key = index if isinstance(index, tuple) else (index,)
        lead = self.mean.shape[:-1]
        mean = self.mean[(*key, slice(None))]
        labels = None if self._labels is None else self._labels.select(key, lead)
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
        return {
            "mean": self.mean,
            "spread": tuple(self._covariance),  # the key that stored pickles have
            "labels": None if self._labels is None else tuple(self._labels),
            "names": self.names,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.mean = state["mean"]
        self._source = FactoredCovariance(*state["spread"])
        self._labels = None if state["labels"] is None else Labels(*state["labels"])
        self.names = state.get("names")

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + bytes_held(vars(self).values())

    def __repr__(self) -> str:
        if self.mean.ndim > 1:
            return f"Gaussian(shape={self.mean.shape}, dtype={self.mean.dtype})"
        mean, std = (np.array2string(a, precision=4, threshold=8) for a in (self.mean, self.std))
        return f"Gaussian(mean={mean}, std={std})"


def _factor_of(cov: Any, mean: Numbers) -> Numbers:
    """The lower factor of a covariance, for each of the means."""
    shape = mean.values.shape
    n = shape[-1] if shape else 0
    values, single = numbers_of(cov) if isinstance(cov, CovarianceForm) else read_finite("cov", cov)
    given = values.shape
    is_diagonal = values.ndim < 2 or isinstance(cov, Diagonal)
    if is_diagonal and given[-1:] in ((), (n,)):
        values = values[..., None] * identity(n)
    elif is_diagonal:
        values = values.ravel()  # to be refused below
    is_factor = isinstance(cov, Factor)
    if not n or values.shape[:-1] not in (shape, (n,)) or not (is_factor or values.shape[-1] == n):
        raise ModelError(
            f"mean and cov must have shapes (..., n) and (..., n, n); got {shape} and {given}"
        )
    stack = values if values.ndim == 4 else values.reshape(1, -1, *values.shape[-2:])
    root = lower_factors("cov", stack, is_factor, single)[0].reshape(*values.shape[:-1], n)
    return Numbers(root if root.ndim > len(shape) else np.broadcast_to(root, (*shape, n)), single)


def _row_norms(root: Array, weights: Array | None) -> Array:
    """The square roots of the diagonal of root · diag(weights) · root'."""
    with np.errstate(all="ignore"):
        weighted = root if weights is None else root * weights[..., None, :]
        variances = np.einsum("...ij,...ij->...i", weighted, root.conj()).real
    norms: Array = np.sqrt(variances)
    if not all_finite(norms) or (variances < np.finfo(norms.dtype).tiny ** 0.5).any():
        # Squares overflowed, or may have underflowed, so each row is scaled before it is squared.
        rows, sizes = unit_rows(with_weights_folded_in(root, weights))
        norms = np.linalg.norm(rows, axis=-1) * sizes[..., 0]
    return norms


def _overflow_in(cov: Array) -> NumericalError:
    """The error that names the first of a stack of covariances that is not finite."""
    position = np.argwhere(~np.isfinite(cov))[0][:-2].tolist()
    step = position[-1] if len(position) >= 1 else None
    series = position[-2] if len(position) >= 2 else None
    message = f"cov overflows {cov.dtype}{place(step, series)}; read factor or std instead"
    return NumericalError(message, step, series)


def estimate(
    mean: Array,
    covariance: Source,
    labels: Labels | None = None,
    names: tuple[Any, ...] | None = None,
    sized: bool = False,
    threads: int | None = 1,
) -> Gaussian:
    """A `Gaussian` of numbers that need no checking. The last two say how `cov` is computed."""
    gaussian = _new(Gaussian)
    gaussian.mean = mean
    gaussian._source = covariance
    gaussian._labels = labels
    gaussian.names = names
    gaussian._sized = sized
    gaussian._threads = threads
    return gaussian


def snapshot(mean: Array, covariance: Source, names: tuple[Any, ...] | None) -> Gaussian:
    """`estimate` for a live loop, where each assignment counts."""
    gaussian = _new(Gaussian)
    gaussian.mean = mean
    gaussian._source = covariance
    gaussian.names = names
    return gaussian


def unedited(gaussian: Gaussian) -> Gaussian:
    """For an estimate that a filter will go on from. It warns of edits that would be lost."""
    if vars(gaussian).keys().isdisjoint(_DERIVED):
        return gaussian
    fresh = estimate(gaussian.mean, gaussian._source, sized=gaussian._sized)
    for field in _DERIVED & vars(gaussian).keys():
        if not np.array_equal(getattr(gaussian, field), getattr(fresh, field), equal_nan=True):
            warn(
                f"the estimate's {field} has been edited, which does not change the estimate; "
                "make a new one, such as sqrtkf.Gaussian(mean, cov=P)",
                InputWarning,
            )
            return fresh
    return gaussian


def covariance_of(gaussian: Gaussian) -> FactoredCovariance:
    return gaussian._covariance


def source_of(gaussian: Gaussian) -> tuple[Source, bool]:
    """Its covariance, which may be yet to compute, and whether it is a plain lower factor."""
    return gaussian._source, gaussian._is_triangular


def labels_of(gaussian: Gaussian) -> Labels | None:
    return gaussian._labels


def unknown_for(gaussian: Gaussian, series: Array) -> Gaussian:
    """The estimate of a batch, with NaN means and infinite variances for a mask of its series."""
    is_unknown = np.broadcast_to(series[:, None, None], gaussian.mean.shape)
    mean = np.where(is_unknown, np.nan, gaussian.mean)

    def covariance() -> FactoredCovariance:
        own = gaussian._covariance
        root = np.broadcast_to(own.root, (*mean.shape, own.root.shape[-1]))
        # One more flat direction, along all the states of an unknown series.
        direction = is_unknown[..., None].astype(mean.dtype)
        flat = direction if own.flat is None else side_by_side(own.flat, direction)
        return own._replace(root=root, flat=flat)

    return estimate(mean, covariance, gaussian._labels, gaussian.names)


def relabelled(gaussian: Gaussian, labels: Labels) -> Gaussian:
    return estimate(gaussian.mean, gaussian._source, labels, gaussian.names)


def curve_of(gaussian: Gaussian, level: float, power: float | None = None) -> Curve:
    """With the `power` of a transform, it is the median and the bounds on the scale before that."""
    lines = gaussian.mean, *gaussian.interval(level)
    mean, lower, upper = (restored(line, power) for line in lines)
    return Curve(mean, lower, upper, labels=gaussian._labels, names=gaussian.names)


def frame_of(
    estimates: dict[str, Gaussian], named: bool, others: dict[str, tuple[Array, Any]] | None = None
) -> Any:
    """A DataFrame with the fields "mean" and "std" of each estimate, after its key as a prefix.

    `others` has further fields, each as its values and the names of their components.
    """
    fields = {}
    for prefix, gaussian in estimates.items():
        fields[f"{prefix}mean"] = gaussian.mean, gaussian.names
        fields[f"{prefix}std"] = gaussian.std, gaussian.names
    fields.update(others or {})
    arrays = {field: values for field, (values, _) in fields.items()}
    names = {field: components for field, (_, components) in fields.items()}
    first = next(iter(estimates.values()))
    return frame(arrays, first._labels, names if named else None)


@prior_arguments.register
def _as_prior(prior: Gaussian) -> tuple[Numbers, Factor, Directions | bool]:
    root, weights, flat = unedited(prior)._covariance.with_dense_root()
    lead = prior.mean.shape[:-1]
    if len(lead) > 1:
        raise ModelError(f"prior must be one estimate, or one for each series; got {prior!r}")
    single = prior.mean.dtype.char in "fF"
    x0 = Numbers(prior.mean, single)
    root = with_weights_folded_in(root, weights)
    P0 = Factor(Numbers(for_each_series(root, lead), single))
    if flat is None or not flat.any():
        return x0, P0, False
    is_column_used = flat.reshape(-1, flat.shape[-1]).any(0)
    return x0, P0, Directions(for_each_series(flat, lead)[..., is_column_used])
