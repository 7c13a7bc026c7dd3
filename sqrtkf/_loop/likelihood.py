"""The Gaussian log-likelihood, summed in double precision without a logarithm in the loop."""

from __future__ import annotations

import math

from sqrtkf_kernels.staging import (
    Cell,
    Number,
    Size,
    as_real,
    select,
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
            root = innovation.root[k, k].real
            if innovation.diffuse is not None:
                determined = innovation.diffuse[k, 0]
                root = select(determined > 0.0, determined, root)
                self._exponent.value += 2.0 * innovation.diffuse[k, 1].to_double()
            whitened = finite_part(innovation, k).to_double()
            square = whitened.abs2()
            self._multiply(self._roots, root, 2.0)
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
    def value(self) -> Number:
        mantissa = self._roots.value * self._roots.value * self._weights.value
        log_determinant = mantissa.log() + self._exponent.value * math.log(2)
        scale, volume = (1.0, math.pi) if target().is_complex else (0.5, 2 * math.pi)
        return 0.0 - scale * (
            self._squares.value + log_determinant + self._count.value * math.log(volume)
        )


def finite_part(innovation: Innovation, k: Size) -> Number:
    """A whitened innovation, which in the limit is zero where its variance is infinite."""
    if innovation.diffuse is None:
        return innovation.whitened[k]
    return select(innovation.diffuse[k, 0] > 0.0, 0.0, innovation.whitened[k])
