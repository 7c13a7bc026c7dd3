"""What either search answers, and the `FitResult` that is made of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.containers import tags_of
from .._base.errors import ConvergenceWarning, warn
from .._base.numbers import Array
from .._calls.kinds import kind_of
from .._calls.linear import LinearKind
from .._run.options import written_options
from ..models import Fitted
from .history import FitData
from .request import Request
from .result import FitResult


class Answer(NamedTuple):
    """With `each`, the first five have an axis for the series."""

    params: Array
    cov: Array
    stderr: Array
    model: Any
    """None for a family, which can build it."""
    loglik: float | Array
    failures: list[str]
    """Why each search did not converge, or "" if it did. Without `each` there is just one."""
    evaluations: int


def fit_result(
    request: Request,
    answer: Answer,
    y: Array,
    names: tuple[str, ...],
    fixed: Mapping[int, float],
    family: Fitted | None = None,
) -> FitResult:
    """`y` has the numbers that were fitted."""
    converged = np.array([not reason for reason in answer.failures])
    messages = tuple(map(message_for, answer.failures))
    kind = kind_of(answer.model) if family is None else LinearKind()
    options = written_options(kind.read_options(request.options))
    options |= kind.own_options(request.options)
    tags = tags_of(request.y)
    return FitResult(
        params=answer.params,
        stderr=answer.stderr,
        model=answer.model,
        loglik=answer.loglik,
        converged=converged if request.each else converged.item(),
        message=messages if request.each else messages[0],
        names=names,
        evaluations=answer.evaluations,
        cov=answer.cov,
        _data=tuple(FitData(y, tags.index, tags.columns, options)),
        _family=family,
        _fixed=tuple(fixed),
        _power=request.power,
    )


def message_for(failure: str) -> str:
    return f"did not converge: {failure}" if failure else "converged"


def warn_of_failures(found: Any, series: Any = None, preface: str = "") -> None:
    """For a `FitResult`, or a `ManyFits` with the names of its `series`."""
    if isinstance(found.message, str):
        if not found.converged:
            warn(f"{preface}fit {found.message}", ConvergenceWarning)
        return
    failed = np.flatnonzero(~found.converged).tolist()
    if not failed:
        return
    first, *others = (k if series is None else series[k] for k in failed)
    message = f"fit of {len(failed)} series failed; series {first!r} {found.message[failed[0]]}"
    warn(preface + message + others_like_it(others), ConvergenceWarning)


def others_like_it(names: list[Any]) -> str:
    """The end of a warning about one series."""
    if not names:
        return ""
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return f" (also series {', '.join(map(repr, names[:10]))}{more})"
