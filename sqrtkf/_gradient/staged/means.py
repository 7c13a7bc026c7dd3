"""For a diffuse start: the filter's recursion for the k means [x, X], from its stored gains.

The columns of X are updated as means for which y and the offsets are zero.
"""

from __future__ import annotations

from sqrtkf_kernels.linalg import divide_right
from sqrtkf_kernels.staging import Matrix, rolled, select, span, strips, target, when

from ..._loop.context import each_series
from ...arrays._algebra import Term
from .arguments import GRADIENT_LOOP, GradientVariant, sizes_of
from .step import GradientStep

_stream = GRADIENT_LOOP.stream


def means_loop(variant: GradientVariant) -> None:
    """Carry the k means forward, and store them and their whitened innovations."""
    n, _, k = sizes_of(variant)
    for series in each_series(_stream("members")):
        carried = _stream("means").at(series, 0, k, n)
        with rolled():
            means = carried.load()
        for index in span(0, _stream("y").length(1)):
            _step_forward(GradientStep(variant, series, index, is_first=index == 0), means)
        with rolled():
            carried.assign(means)


def _step_forward(step: GradientStep, means: Matrix) -> None:
    """x+ = F x + (Kp Reh)(Reh⁻¹ e) + c, in place."""
    x = step.term(means)
    c = step.input("c", step.n).matrix
    d = step.input("d", step.p).matrix
    with when(_stream("predicted_mean").present):
        step.record("predicted_mean", step.k, step.n).assign(means)
    whitened = _whitened_innovations(step, x, d)
    step.record("whitened", step.k, step.p).assign(whitened.matrix)

    moved = (step.times_F_transposed(x) + whitened @ step.predictor_root.h).matrix
    # X dies away, and subnormal numbers are slow.
    least = float(target().limits.tiny) / target().eps
    for j in span(0, step.n):
        for rows in strips(0, step.k, most=1):
            means[rows, j] = select(moved[rows, j].abs1() < least, 0.0, moved[rows, j])
        means[0, j] += c[j]


def _whitened_innovations(step: GradientStep, x: Term, d: Matrix) -> Term:
    """Reh⁻¹ e, for e = y - d - H x."""
    e = (-(x @ step.H.h)).matrix
    for j in span(0, step.p):
        e[0, j] += step.y[j] - d[j]
    step.clear_missing(e)
    # As rows this is e' Reh'⁻¹. Reversing the outputs' order makes Reh' lower, as the solve needs.
    divide_right(
        e.flipped(rows=False, columns=True), step.Reh.matrix.h.flipped(rows=True, columns=True)
    )
    return step.term(e)
