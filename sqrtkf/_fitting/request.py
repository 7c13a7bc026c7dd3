"""What either search is asked, what it answers, and the `FitResult` that is made of the two."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._base.containers import tags_of
from .._base.errors import ConvergenceWarning, warn
from .._base.numbers import Array
from .._calls.kinds import kind_of
from .._calls.linear import LinearKind
from .._run.options import OptionArguments, written_options
from ..models import Fitted
from .result import FitData, FitResult


class Request(NamedTuple):
    """The arguments of `fit` that both searches take."""

    y: Any
    """As the user gave it, with its labels."""
    each: bool
    max_evaluations: int | None
    options: OptionArguments

    @property
    def quiet_options(self) -> OptionArguments:
        return {**self.options, "progress": False}


class Answer(NamedTuple):
    """With `each`, the first four have an axis for the series."""

    params: Array
    cov: Array
    model: Any
    """None for a family, which can build it."""
    loglik: float | Array
    failures: list[str]
    """Why each search did not converge, or "" if it did. Without `each` there is just one."""
    evaluations: int
    stderr: Array | None = None
    """None if it is that of `cov`."""


def fit_result(
    request: Request,
    answer: Answer,
    y: Array,
    names: tuple[str, ...],
    family: Fitted | None = None,
) -> FitResult:
    """It warns of any failure. `y` has the numbers that were fitted."""
    converged = np.array([not reason for reason in answer.failures])
    messages = tuple(
        f"did not converge: {reason}" if reason else "converged" for reason in answer.failures
    )
    if not converged.all():
        _warn_of_failure(converged, messages, request.each)

    kind = kind_of(answer.model) if family is None else LinearKind()
    options = written_options(kind.read_options(request.options))
    options |= kind.own_options(request.options)
    tags = tags_of(request.y)
    return FitResult(
        params=answer.params,
        stderr=np.sqrt(answer.cov.diagonal(0, -1, -2)) if answer.stderr is None else answer.stderr,
        model=answer.model,
        loglik=answer.loglik,
        converged=converged if request.each else converged.item(),
        message=messages if request.each else messages[0],
        names=names,
        evaluations=answer.evaluations,
        cov=answer.cov,
        _data=tuple(FitData(y, tags.index, tags.columns, options)),
        _family=family,
    )


def _warn_of_failure(converged: Array, messages: tuple[str, ...], each: bool) -> None:
    failed = np.flatnonzero(~converged)
    first = failed[0]
    subject = f"fit of {len(failed)} series failed; series {first}" if each else "fit"
    warn(f"{subject} {messages[first]}", ConvergenceWarning)
