"""Turns a kernel's status into an error that names the cause."""

from __future__ import annotations

from .._base.errors import ModelError, NumericalError, place
from .._loop.failure import Failure
from ..arrays import Builder


class KernelStop(Exception):
    """A time loop has given a status. Users never see this, but the error that it stands for."""

    def __init__(self, status: int, step: int, series: int | None = None) -> None:
        super().__init__(status, step, series)
        self.status, self.step, self.series = status, step, series


def error_for(stop: KernelStop, builder: Builder, correlated: bool) -> Exception:
    failure, step, series = Failure(stop.status), stop.step, stop.series
    where = place(step, series)
    if failure is Failure.INFINITE_Y:
        return _model_error(f"y is infinite{where}; mark a missing value by NaN", series)
    if failure is Failure.SINGULAR_INNOVATION:
        message = (
            f"the innovation covariance R + H P H' is singular{where}: "
            "something already known exactly is measured without noise"
        )
        return NumericalError(message, step, series)
    if failure is Failure.OVERFLOW:
        return NumericalError(f"the estimate or its likelihood overflows{where}", step, series)
    if failure is Failure.WIND_UP:
        message = (
            f"the variance of some states is too large for this precision{where}: under "
            "forgetting it grows for as long as y does not see them. Excite them, bring "
            "forgetting nearer to 1, or use Q in its place; a very vague prior should be diffuse"
        )
        return NumericalError(message, step, series)
    if failure is Failure.SINGULAR_P:
        needs = "positive definite to add an offset"
        return unmet_assumption(builder, "the predicted covariance P", needs, step, series)
    needs = "invertible" if failure is Failure.SINGULAR_F else "positive definite"
    matrix = _inverted_matrices(builder, correlated)[failure]
    return unmet_assumption(builder, matrix, needs, step, series)


def _inverted_matrices(builder: Builder, correlated: bool) -> dict[Failure, str]:
    """With correlated noise, an information filter conditions one noise on the other."""
    matrices = {Failure.SINGULAR_F: "F", Failure.SINGULAR_R: "R", Failure.SINGULAR_Q: "Q"}
    if correlated and builder.correlation == "case1":
        matrices[Failure.SINGULAR_R] = "R - S' Q⁻¹ S"
    elif correlated:
        matrices[Failure.SINGULAR_F] = "F - G S R⁻¹ H"
        matrices[Failure.SINGULAR_Q] = "Q - S R⁻¹ S'"
    return matrices


def unmet_assumption(
    builder: Builder, matrix: str, needs: str, step: int, series: int | None
) -> Exception:
    message = (
        f"{matrix} is singular{place(step, series)}, and algorithm {builder.name!r} needs it "
        f"{needs}; algorithm 'srcf' would work"
    )
    return _model_error(message, series)


def _model_error(message: str, series: int | None) -> ModelError:
    error = ModelError(message)
    error.series = series
    return error
