"""The likelihood and its slopes on NumPy arrays. An invalid row gets -inf, and slopes of zero."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from .._base.errors import ModelError, TooLargeError
from .._base.numbers import Array
from .._calls.filter import loglik
from .._calls.gradient import warn_if_inaccurate
from .._gradient.as_given import by_form_of_covariance
from .._gradient.chain import Gradients
from .._gradient.routes import gradients_of
from .._model.covariances import Factor
from .._model.model import parts_of
from .._model.shapes import COVARIANCES
from .._run.options import Options
from .call import Argument, Call
from .rows import Rows

SECOND_DERIVATIVES = (
    "the log-likelihood of sqrtkf has no second derivatives; take differences of its gradient"
)


def evaluate(call: Call, wanted: Sequence[Argument], operands: Sequence[Array]) -> list[Array]:
    """The likelihood, and then the slope by each `wanted` operand. The mapped axes come first."""
    with np.errstate(all="ignore"):  # a sampler's wild proposals are not worth a warning
        batch = Rows(call, operands)
        logliks = np.full(batch.count, -np.inf)
        slopes = {each: np.zeros((batch.count, *each.series_shape)) for each in wanted}
        if batch.count:
            _on_valid_rows(partial(_fill, batch, logliks, slopes), 0, batch.count)
    return [
        logliks.reshape(batch.members + call.shape),
        *(slopes[each].reshape(batch.members + call.slope_shape(each)) for each in wanted),
    ]


def _fill(batch: Rows, logliks: Array, slopes: dict[Argument, Array], rows: slice) -> None:
    if not slopes:
        logliks[rows] = loglik(batch.model(rows), batch.y(rows))
        return
    found = _gradients(batch, rows, slopes.keys())
    logliks[rows] = found.loglik
    for operand, slope in slopes.items():
        slope[rows] = _slope(operand, found, batch.stack(operand.name, rows))


def _on_valid_rows(run: Callable[[slice], None], start: int, stop: int) -> None:
    """One invalid row fails its whole batch, so a batch that fails is halved."""
    try:
        run(slice(start, stop))
    except TooLargeError:
        raise
    except (ModelError, np.linalg.LinAlgError):
        if stop - start > 1:
            middle = (start + stop) // 2
            _on_valid_rows(run, start, middle)
            _on_valid_rows(run, middle, stop)


def _gradients(batch: Rows, rows: slice, wanted: Collection[Argument]) -> Gradients:
    """Those of `sqrtkf.gradient`, before it sums over the series."""
    names = {operand.name for operand in wanted}
    by_y = "y" in names
    if by_y:
        names = names - {"y"} | {"d"}
    model = batch.model(rows, with_each_offset=by_y)
    # Collapsed outputs give the gradient by only the diagonal of R.
    by_all_of_R = any(operand.name == "R" and not operand.is_diagonal for operand in wanted)
    options = Options(shortcuts=not (by_all_of_R and parts_of(model).form.is_wide))
    found = gradients_of(model, batch.y(rows), options, names)
    warn_if_inaccurate(found)
    return found


def _slope(operand: Argument, found: Gradients, values: Array) -> Array:
    """For each row, from the gradient by the full matrix or vector. `values` is its own stack."""
    # The likelihood depends on y only through y - d.
    stack = -found.stacks["d"] if operand.name == "y" else found.stacks[operand.name]
    steps = operand.stack_shape[1]
    # d may have been written out for each step, and a transition may lack the last one.
    stack = stack.sum(1, keepdims=True) if steps == 1 else stack[:, :steps]
    if operand.name in COVARIANCES:
        stack = by_form_of_covariance(
            stack, values, is_factor=operand.form is Factor, is_diagonal=operand.is_diagonal
        )
    if not operand.shape:  # one number stands for all components
        return stack.reshape(len(stack), -1).sum(1)
    return stack.reshape(len(stack), *operand.series_shape)
