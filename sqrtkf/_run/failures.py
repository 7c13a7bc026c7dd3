"""Turns a kernel's status into an error that names the cause."""

from __future__ import annotations

from .._base.errors import ModelError, NumericalError, place
from .._loop.variant import Failure
from ..arrays import Builder


def error_for(
    status: int, step: int, series: int | None, builder: Builder, correlated: bool
) -> Exception:
    failure, where = Failure(status), place(step, series)
    if failure is Failure.INFINITE_Y:
        return _located(ModelError(f"y is infinite{where}; mark a missing value by NaN"), series)
    if failure is Failure.SINGULAR_INNOVATION:
        message = (
            f"the innovation covariance R + H P H' is singular{where}: "
            "something already known exactly is measured without noise"
        )
        return NumericalError(message, step, series)
    if failure is Failure.OVERFLOW:
        return NumericalError(f"the estimate or its likelihood overflows{where}", step, series)
    case1 = builder.correlation == "case1"
    matrix, needs = {
        Failure.SINGULAR_F: ("F - G S R⁻¹ H" if correlated and not case1 else "F", "invertible"),
        Failure.SINGULAR_R: ("R - S' Q⁻¹ S" if correlated and case1 else "R", "positive definite"),
        Failure.SINGULAR_Q: (
            "Q - S R⁻¹ S'" if correlated and not case1 else "Q",
            "positive definite",
        ),
        Failure.SINGULAR_P: ("the predicted covariance P", "positive definite to add an offset"),
    }[failure]
    return unmet_assumption(builder, matrix, needs, step, series)


def unmet_assumption(
    builder: Builder, matrix: str, needs: str, step: int, series: int | None
) -> Exception:
    message = (
        f"{matrix} is singular{place(step, series)}, and algorithm {builder.name!r} needs it "
        f"{needs}; algorithm 'srcf' would work"
    )
    return _located(ModelError(message), series)


def _located(error: ModelError, series: int | None) -> ModelError:
    error.series = series
    return error
