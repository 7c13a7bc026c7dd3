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


class Likelihood:
    """Holds det Re as a mantissa and an exponent, so that no length of series can overflow it."""

    def __init__(self) -> None:
        zero, one = as_real(0.0).to_double(), as_real(1.0).to_double()
        self._squares, self._count, self._exponent = Cell(zero), Cell(zero), Cell(zero)
        self._roots, self._weights = Cell(one), Cell(one)

    def add(self, innovation: Innovation, count: Number) -> Number:
        """Take in one step. Gives a number that is NaN if the step is not finite, else zero."""
        squares = Cell(as_real(0.0).to_double())
        for k in span(0, innovation.root.rows):
            whitened = innovation.whitened[k].to_double()
            square = whitened.abs2()
            self._multiply(self._roots, innovation.root[k, k].real, 2.0)
            if innovation.weights is not UNIT:
                weight = innovation.weights[k]
                self._multiply(self._weights, weight, 1.0)
                square = square / weight.to_double()
            squares.value += square
        self._squares.value += squares.value
        self._count.value += count.to_double()
        return (squares.value * 0.0).to_working()

    def _multiply(self, product: Cell, factor: Number, power: float) -> None:
        product.value, exponent = split_exponent(product.value * factor.to_double())
        self._exponent.value += power * exponent

    @property
    def squares(self) -> Number:
        return self._squares.value

    @property
    def value(self) -> Number:
        mantissa = self._roots.value * self._roots.value * self._weights.value
        log_determinant = logarithm(mantissa) + self._exponent.value * log_of(2)
        return log_density(self._squares.value + log_determinant, self._count.value)


def log_density(deviance: Number, count: Number) -> Number:
    """Of `count` Gaussian numbers, whose deviance is their whitened square + log det cov."""
    scale, volume = (1.0, math.pi) if target().is_complex else (0.5, 2 * math.pi)
    return 0.0 - scale * (deviance + count * log_of(volume))
