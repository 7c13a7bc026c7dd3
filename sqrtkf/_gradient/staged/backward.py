"""The gradient of the log-likelihood, in one pass back over the filter's factors.

It runs Durbin and Koopman's smoothing recursions, from r = 0 and N = 0 after the last step. With
L = F - Kp H, and r- and N- for the values that the step before receives,

    u  = Re⁻¹ e - Kp' r
    r- = H' u + F' r                    the smoothed mean is xs = x + P r-
    N- = H' Re⁻¹ H + L' N L             and its covariance is P - P N- P

Each step adds to the gradients, where ∂A is that by A:

    ∂c = r                              ∂(G Q G') = (r r' - N) / 2
    ∂d = u                              ∂R        = (u u' - Re⁻¹ - Kp' N Kp) / 2
    ∂F = r xs' - N L P                  ∂(G S)    = r u' + N Kp
    ∂H = u xs' - Z' P                   for Z = H' Re⁻¹ - L' N Kp

With a diffuse start these are averaged over δ given y. Then e, u, r and xs have k columns: one for
δ's estimate, and d for the factor of its covariance. The first gives ∂c and ∂d, and products such
as r r' sum over all. The code holds the k columns as rows, so that its `r.h @ r` is r r'.
"""

from __future__ import annotations

from sqrtkf_kernels.linalg import divide_right, set_identity
from sqrtkf_kernels.staging import Matrix, Size, backwards, larger, rolled, span, target, when
from sqrtkf_kernels.weights import scale_column

from ..._loop.context import each_series
from ...arrays._algebra import Term
from .arguments import GRADIENT_LOOP, GradientVariant, sizes_of
from .step import GradientStep
from .sums import Sums, new_sums

_stream = GRADIENT_LOOP.stream


def adjoint_loop(variant: GradientVariant) -> None:
    """Take each member series' r and N back over all steps of y, and add to the sums."""
    n, p, k = sizes_of(variant)
    states, noisy = _wanted_columns(n)
    for series in each_series(_stream("members")):
        carried_r = _stream("r").at(series, 0, k, n)
        carried_N = _stream("N").at(series, 0, n, n)
        with rolled():
            r = carried_r.load()
            N = carried_N.load()
        sums = new_sums(series, n, p, states, noisy)

        steps = _stream("y").length(1)
        for index in backwards(0, steps):
            step = GradientStep(variant, series, index, is_first=index == steps - 1)
            _step_back(step, step.term(r), step.term(N), sums, states=states, noisy=noisy)

        for total in sums:
            total.flush()
        with rolled():
            carried_r.assign(r)
            carried_N.assign(N)


def _wanted_columns(n: Size) -> tuple[slice, slice]:
    """Those of dF and dH, and those of dGQG. Code that is written out takes them all."""
    if target().unrolled:
        return slice(0, n), slice(0, n)
    first_state = GRADIENT_LOOP.scalar("first_state")
    state_count = larger(_stream("dF").length(3), _stream("dH").length(3))  # one may be absent
    states = slice(first_state, first_state + state_count)
    first_noisy = GRADIENT_LOOP.scalar("first_noisy")
    noisy = slice(first_noisy, first_noisy + _stream("dGQG").length(3))
    return states, noisy


def _step_back(
    step: GradientStep, r: Term, N: Term, sums: Sums, *, states: slice, noisy: slice
) -> None:
    """Add this step's share to the sums, and turn r and N into r- and N-."""
    H, t = step.H, step.index
    Kp, Re_inverse, scaled_e = _gain_and_inverses(step)

    u = scaled_e - r @ Kp  # Re⁻¹ e - Kp' r
    NKp = N @ Kp
    LN = _transposed(step, (step.times_F(N) - NKp @ H).matrix)  # L' N = (N F - N Kp H)'
    Z = H.h @ Re_inverse - LN @ Kp  # H' Re⁻¹ - L' N Kp
    earlier_r = u @ H + step.times_F(r)  # r- = H' u + F' r

    # ∂c = r and ∂d = u, at δ's estimate
    sums.dc.add(t, lambda: step.term(r.matrix.row(0)))
    sums.dd.add(t, lambda: step.term(u.matrix.row(0)))
    # 2 ∂R = u u' - Re⁻¹ - Kp' N Kp
    sums.dR.add(t, lambda: u.h @ u - Re_inverse - Kp.h @ NKp)
    # 2 ∂(G Q G') = r r' - N
    sums.dGQG.add(t, lambda: step.term(r.matrix[:, noisy]).h @ r - step.term(N.matrix[noisy]))
    # ∂(G S) = r u' + N Kp
    sums.dGS.add(t, lambda: r.h @ u + NKp)
    with when(_stream("predicted_root").present):
        P = _rows_of_P(step, states)
        x = step.load("predicted_mean", step.k, step.n)
        smoothed = P @ earlier_r.h + _transposed(step, x.matrix[:, states])  # xs = P r- + x
        # ∂F' = xs r' - P L' N
        sums.dF.add(t, lambda: smoothed @ r - P @ LN)
        # ∂H' = xs u' - P Z
        sums.dH.add(t, lambda: smoothed @ u - P @ Z)

    earlier_N = step.times_F(LN) + Z @ H  # N- = L' N F + Z H = L' N L + H' Re⁻¹ H
    N.matrix.assign(earlier_N.matrix)
    r.matrix.assign(earlier_r.matrix)


def _gain_and_inverses(step: GradientStep) -> tuple[Term, Term, Term]:
    """Kp, Re⁻¹ and Re⁻¹ e, from the filter's Re = Reh diag(w) Reh'. Missing outputs have zeros."""
    p = step.p
    Reh_inverse = Matrix.new(p, p)
    whitened = step.load("whitened", step.k, p)  # Reh⁻¹ e
    Kp = step.predictor_root  # Kp Reh, until it is divided in place
    set_identity(Reh_inverse)
    divide_right(Reh_inverse, step.Reh.matrix)
    divide_right(Kp.matrix, step.Reh.matrix)
    step.clear_missing(Reh_inverse)
    step.clear_missing(whitened.matrix)

    left_half = _transposed(step, Reh_inverse)  # Re⁻¹ = Reh'⁻¹ diag(1 / w) · Reh⁻¹
    for j in span(0, p):
        scale_column(left_half.matrix, j, 1.0 / step.weight("innovation_weights", p, j))
    Re_inverse = left_half @ step.term(Reh_inverse)
    return Kp, Re_inverse, whitened @ left_half.h


def _rows_of_P(step: GradientStep, rows: slice) -> Term:
    """Of P = Ph diag(w) Ph'."""
    Ph = step.load("predicted_root", step.n, step.n)
    weighted = Ph.matrix[rows].copy()
    for j in span(0, step.n):
        scale_column(weighted, j, step.weight("predicted_weights", step.n, j))
    return step.term(weighted) @ Ph.h


def _transposed(step: GradientStep, M: Matrix) -> Term:
    """A copy and not a view, so that its columns can be loaded as vectors."""
    return step.term(M.h.copy())
