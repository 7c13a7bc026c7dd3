"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

from .._base.errors import ModelError, check_count
from .._run.options import OptionArguments
from ..models import Family
from .batched.fit import fit_family
from .black_box.fit import fit_function
from .request import Request
from .result import FitResult


def fit(
    build: Any,
    y: Any,
    start: Any = None,
    bounds: Any = None,
    *,
    names: Sequence[str] | None = None,
    max_evaluations: int | None = None,
    each: bool = False,
    **options: Unpack[OptionArguments],
) -> FitResult:
    """Maximise the likelihood of y over a family from `sqrtkf.models`, or `build(params) -> Model`.

    A function needs a `start`, and may have `bounds`: a (low, high) pair for each parameter, with
    None for no limit. Trial parameters that give an invalid model are stepped around. The series of
    a batch share the parameters, or have their own with `each`. Without convergence there is a
    `ConvergenceWarning`, and the best point seen is returned.
    """
    if max_evaluations is not None:
        max_evaluations = check_count("max_evaluations", max_evaluations, 1)
    request = Request(y, bool(each), max_evaluations, options)
    if callable(build):
        return fit_function(build, request, start=start, bounds=bounds, names=names)
    if not isinstance(build, Family):
        raise ModelError(
            f"build must be a function from parameters to a Model, or a family; got {build!r}"
        )
    if start is not None or bounds is not None or names is not None:
        raise ModelError("a family has its own start, bounds and names; or fit family.build")
    return fit_family(build, request)
