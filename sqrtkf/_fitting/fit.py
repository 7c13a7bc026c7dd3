"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from .._base.containers import is_frame, is_pandas
from .._base.errors import ModelError
from .._base.lazy import late_import
from .._run.options import OptionArguments
from ..models import Family
from ..models._auto_arima import automatic_part
from ..models._regression import regressions_of
from .answer import warn_of_failures
from .batched.fit import fit_family
from .black_box.fit import fit_function
from .request import Request, warn_if_stacked
from .result import FitResult


class _Keywords(OptionArguments, total=False):
    names: Sequence[str] | None
    max_evaluations: int | None
    fixed: Mapping[str, float] | None
    transform: str | float | None


@overload
def fit(
    build: Any,
    y: Any,
    start: Any = None,
    bounds: Any = None,
    *,
    each: Literal[False] = False,
    **keywords: Unpack[_Keywords],
) -> FitResult: ...


@overload
def fit(
    build: Any,
    y: Any,
    start: Any = None,
    bounds: Any = None,
    *,
    each: bool,
    **keywords: Unpack[_Keywords],
) -> Any: ...


def fit(
    build: Any,
    y: Any,
    start: Any = None,
    bounds: Any = None,
    *,
    names: Sequence[str] | None = None,
    max_evaluations: int | None = None,
    each: bool = False,
    fixed: Mapping[str, float] | None = None,
    transform: str | float | None = None,
    **options: Unpack[OptionArguments],
) -> Any:
    """Maximise the likelihood of y over a family from `sqrtkf.models`, or `build(params) -> Model`.

    A function needs a `start`, and may have `bounds`: a (low, high) pair for each parameter, with
    None for no limit. Trial parameters that give an invalid model are stepped around. A family's
    `start` is optional: all parameters, a dict of some, or an earlier result. `fixed` holds some
    by name, and `transform` is "log" or a Box-Cox power.

    The series of a batch share the parameters, or have their own with `each`. A family then also
    takes a table, a dict or a list of series, and gives a `ManyFits`. Without convergence there is
    a `ConvergenceWarning`, and the best point seen is returned.
    """
    request = Request.of(y, each, max_evaluations, options, fixed, start, transform)
    if not each:
        warn_if_stacked(y)
    if callable(build):
        found = fit_function(build, request, bounds, names)
    elif not isinstance(build, Family):
        raise ModelError(
            f"build must be a function from parameters to a Model, or a family; got {build!r}"
        )
    elif bounds is not None or names is not None:
        raise ModelError("a family has its own bounds and names; or fit family.build")
    elif each and not _is_plain_batch(build, y):
        return late_import("_fitting.many.fit").fit_many(build, request)
    elif automatic_part(build):
        found = late_import("_fitting.orders.fit").fit_automatic(build, request)
    else:
        found = fit_family(build, request)
    warn_of_failures(found)
    return found


def _is_plain_batch(family: Family, y: Any) -> bool:
    """Whether one model can hold all the series, and y has no names or dates to keep."""
    if automatic_part(family) or any(part.differs for part in regressions_of(family)):
        return False
    if isinstance(y, list | tuple):
        if any(is_pandas(entry) or is_frame(entry) for entry in y):
            return False
        try:
            return np.ndim(y) == 3  # type: ignore[arg-type]
        except ValueError:  # their lengths differ
            return False
    return getattr(y, "ndim", 0) == 3
