"""`fit` for one series whose orders are to be chosen."""

from __future__ import annotations

from ..._base.containers import tags_of
from ..._base.errors import InputWarning, ModelError, warn
from ..._run.options import read_options
from ...models import Family
from ...models._regression import for_index
from ..batched.checks import fault_in_dates
from ..batched.fit import Job, as_batch
from ..request import Request, read_data
from ..result import FitResult, with_candidates
from .choice import Choice, check_request, choose


def fit_automatic(family: Family, request: Request) -> FitResult:
    check_request(family, request)
    given, _ = read_data(request)
    y = as_batch(given)
    if y.shape[0] > 1 or y.shape[2] > 1:
        raise ModelError(
            f"AutoARIMA is for one series, and y has shape {given.shape}; give each=True for many"
        )
    index = tags_of(request.y).index
    family = for_index(family, index)
    for part in family.parts:
        part.check_data(y, index)
    if fault := fault_in_dates(family, index):
        warn(fault, InputWarning)

    (choice,) = choose([y[0]], [family], read_options(request.quiet_options))
    if not isinstance(choice, Choice):
        raise ModelError(choice)
    job = Job(choice.family, request, choice.fixed)
    found = job.shared_fit(y, choice.params[None], is_batch=given.ndim == 3)
    return with_candidates(found, choice.candidates)
