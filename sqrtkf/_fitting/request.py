"""What `fit` is asked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.containers import has_labels, is_pandas, is_stacked, tags_of
from .._base.errors import InputWarning, ModelError, check_count, warn
from .._base.numbers import Array, read_numbers
from .._estimates.box_cox import describe, is_out_of_domain, read_power, transformed
from .._estimates.regularity import written
from .._run.options import OptionArguments


class Request(NamedTuple):
    """The arguments of `fit` that both searches take."""

    y: Any
    """As the user gave it, with its labels."""
    each: bool
    max_evaluations: int | None
    options: OptionArguments
    fixed: Any = None
    start: Any = None
    power: float | None = None
    """Of the transform."""

    @classmethod
    def of(
        cls,
        y: Any,
        each: Any,
        max_evaluations: Any,
        options: OptionArguments,
        fixed: Any,
        start: Any,
        transform: Any,
    ) -> Request:
        if max_evaluations is not None:
            max_evaluations = check_count("max_evaluations", max_evaluations, 1)
        return cls(y, bool(each), max_evaluations, options, fixed, start, read_power(transform))

    @property
    def quiet_options(self) -> OptionArguments:
        return {**self.options, "progress": False}


def warn_if_stacked(y: Any) -> None:
    if is_pandas(y) and is_stacked(tags_of(y).index):
        warn(
            "the index of y has several levels, as that of stacked series does, and all its rows "
            "are taken as one series; give each=True for many, or y.to_numpy() for one",
            InputWarning,
        )


def read_data(request: Request) -> tuple[Array, dict[int, str]]:
    """y on the scale of the fit. With `each`, also why some series cannot be transformed."""
    y = read_numbers("y", request.y).values
    if request.power is None:
        return y, {}
    if not (request.each and y.ndim == 3):
        return checked_transform(y, request.power, tags_of(request.y).index), {}
    faults = {k: fault_in_domain(series, request.power) for k, series in enumerate(y)}
    return each_transformed(y, request.power), {k: fault for k, fault in faults.items() if fault}


def checked_transform(y: Array, power: float | None, index: Any) -> Array:
    if power is None:
        return y
    if fault := fault_in_domain(y, power, index):
        raise ModelError(fault)
    return transformed(y.astype(float), power)


def each_transformed(y: Array, power: float | None) -> Array:
    """A batch, with NaN for the series that cannot be transformed."""
    if power is None:
        return y
    is_bad = is_out_of_domain(y, power).any((1, 2), keepdims=True)
    return transformed(np.where(is_bad, np.nan, y.astype(float)), power)


def fault_in_domain(y: Array, power: float, index: Any = None) -> str | None:
    if y.dtype.kind == "c":
        raise ModelError("a transform is for real data")
    y = np.atleast_1d(y)
    is_bad = is_out_of_domain(y, power)
    if not is_bad.any():
        return None
    step = np.argwhere(is_bad)[0][1 if y.ndim == 3 else 0]
    where = written(index[step]) if has_labels(index) else f"step {step}"
    wanted = "no negative values" if power > 0 else "positive values"
    return f"{describe(power)} needs {wanted}, and y is {y[is_bad][0]:g} at {where}"


def by_place(argument: str, given: Any, names: Sequence[str]) -> dict[int, float]:
    """The values of some parameters, from a mapping by their names."""
    if not hasattr(given, "items"):
        raise ModelError(f"{argument} must map names to values, as a dict does; got {given!r:.80}")
    values = {}
    for name, value in given.items():
        if name not in names:
            raise ModelError(f"{argument} has {name!r}; the parameters are {', '.join(names)}")
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise ModelError(f"{argument}[{name!r}] must be a finite number; got {value!r}")
        values[names.index(name)] = float(value)
    return dict(sorted(values.items()))


def with_fixed(
    params: Array, cov: Array, stderr: Array, fixed: Mapping[int, float]
) -> tuple[Array, Array, Array]:
    """The free parameters' estimates, with the `fixed` ones, which have no errors."""
    *lead, free_count = params.shape
    k = free_count + len(fixed)
    free = free_places(fixed, k)
    all_params, all_stderr = np.full((2, *lead, k), np.nan)
    all_cov = np.full((*lead, k, k), np.nan)
    all_params[..., list(fixed)] = list(fixed.values())
    all_params[..., free] = params
    all_stderr[..., free] = stderr
    all_cov[..., free[:, None], free] = cov
    return all_params, all_cov, all_stderr


def free_places(fixed: Mapping[int, float], count: int) -> Array:
    return np.array([place for place in range(count) if place not in fixed], int)
