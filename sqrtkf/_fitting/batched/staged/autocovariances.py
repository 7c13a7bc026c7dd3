"""The autocovariances γ of a moving average, and of an ARMA process. Each is added to a sum."""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Matrix,
    Number,
    Size,
    backwards,
    select,
    smaller,
    span,
    total,
)


def add_moving_average(gamma: Matrix, variance: Number, ma: Matrix) -> None:
    """γ[k] = σ² Σ θ[j] θ[j + k]"""
    for k in span(0, smaller(ma.rows, gamma.rows)):
        products = Cell(0.0)
        for j in span(k, ma.rows):
            products.value += ma[j - k] * ma[j]
        gamma[k] += variance * products.value


def add_arma(gamma: Matrix, variance: Number, ma: Matrix, ar: Matrix) -> None:
    """For polynomials that are padded to one length. Both are overwritten.

    In Gray and Markel's lattice form the process is w = Σ v[m] b[m], for the autoregression's
    uncorrelated backward prediction errors b. So roots that nearly cancel cost few digits. The
    lattice then carries cov(b, w) forward, one lag at a time.
    """
    length = ar.rows
    with_w = Matrix.new(gamma.rows + 1)
    """cov(b[m], w)"""
    error_variance = Cell(variance)
    for m in backwards(0, length):
        with_w[m] = ma[m] * error_variance.value
        error_variance.value *= _step_down(ma, ar, m)
    ladder, reflections = ma, ar

    for k in span(0, gamma.rows):
        gamma[k] += total(0, length, lambda m: ladder[m] * with_w[m], 0.0)
        forward_error = Cell(0.0)  # the new noise has nothing to do with an earlier w
        for m in backwards(1, length):
            forward_error.value -= reflections[m] * with_w[m - 1]
            with_w[m] = with_w[m - 1] + reflections[m] * forward_error.value
        with_w[0] = forward_error.value


def _step_down(ma: Matrix, ar: Matrix, m: Size) -> Number:
    """Levinson's recursion in reverse, from degree m. Gives the growth of the error's variance.

    Entry m of `ar` is the reflection coefficient, and that of `ma` is v[m]. Both stay.
    """
    reflection = ar[m]
    growth = 1.0 / ((1.0 - reflection) * (1.0 + reflection))
    growth = select(growth > 0.0, growth, math.nan)  # the process is not stationary
    for j in span(0, m):
        ma[j] -= ma[m] * ar[m - j]
    for j in span(1, m // 2 + 1):
        low, high = ar[j], ar[m - j]
        ar[j] = (low - reflection * high) * growth
        ar[m - j] = (high - reflection * low) * growth
    return growth
