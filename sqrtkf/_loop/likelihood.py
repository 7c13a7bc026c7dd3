"""The Gaussian log-likelihood, summed in double precision without a logarithm in the loop."""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Number,
    as_real,
    log_of,
    logarithm,
    span,
    split_exponent,
    target,
)
from sqrtkf_kernels.weights import UNIT

from .state import Innovation
from .triangles import zero_if_finite


class Likelihood:
    """Holds det Re as a mantissa and an exponent, so that no length of series can overflow it."""

    def __init__(self) -> None:
        zero = as_real(0.0).to_double()
        one = as_real(1.0).to_double()
        self._squares = Cell(zero)  # Σ e' Re⁻¹ e
        self._count = Cell(zero)
        # Π det Re = pivots² · weights · 2^exponent
        self._exponent = Cell(zero)
        self._pivots = Cell(one)
        self._weights = Cell(one)

    def add(self, innovation: Innovation, count: Number) -> Number:
        """Take in a step with `count` observed numbers. Gives `zero_if_finite` of its square."""
        squares = Cell(as_real(0.0).to_double())
        for k in span(0, innovation.root.rows):
            whitened = innovation.whitened[k].to_double()
            square = whitened.abs2()
            self._multiply(self._pivots, innovation.root[k, k].real, power=2.0)
            if innovation.weights is not UNIT:
                weight = innovation.weights[k]
                self._multiply(self._weights, weight, power=1.0)
                square = square / weight.to_double()
            squares.value += square
        self._squares.value += squares.value
        self._count.value += count.to_double()
        return zero_if_finite(squares.value).to_working()

    def _multiply(self, product: Cell, factor: Number, power: float) -> None:
        """Keep the mantissa in `product`, which enters the determinant to this `power`."""
        product.value, exponent = split_exponent(product.value * factor.to_double())
        self._exponent.value += power * exponent

    @property
    def squares(self) -> Number:
        return self._squares.value

    @property
    def value(self) -> Number:
        mantissa = self._pivots.value * self._pivots.value * self._weights.value
        log_determinant = logarithm(mantissa) + self._exponent.value * log_of(2)
        return log_density(self._squares.value + log_determinant, self._count.value)


def log_density(deviance: Number, count: Number) -> Number:
    """Of `count` Gaussian numbers, whose deviance is their whitened square + log det cov."""
    if target().is_complex:
        scale, base = 1.0, math.pi
    else:
        scale, base = 0.5, 2 * math.pi
    # Subtracted from zero and not negated, so that no data gives 0.0 and not -0.0.
    return 0.0 - scale * (deviance + count * log_of(base))
