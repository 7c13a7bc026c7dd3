"""Powers of two and logarithms, worked out from a number's exponent bits."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from . import ir
from .integers import element_of, vector_of, widen, width_of
from .ir import I32
from .numbers import as_real, maximum, minimum, real_of, select
from .reals import DOUBLE, Number, Real
from .trace import current, target

_HIGHEST_POWER_IN_SERIES = 41
"""In the series for a logarithm |z| < 0.172, so later terms are below extended precision."""

_LOW_PARTS_OF_LOGS = {
    2: 2.3190468138462996e-17,
    math.pi: 1.0265951162707826e-17,
    2 * math.pi: 1.4447872176368647e-16,
}
"""What the true logarithm of each constant has beyond `math.log` of it."""


class PowerOfTwo(NamedTuple):
    value: Real
    reciprocal: Real


class _Bits:
    """The bit pattern of a real number that is not negative: exponent + bias, then the fraction."""

    def __init__(self, number: Real) -> None:
        limits = np.finfo("f8" if element_of(number.ref) == DOUBLE else "f4")
        self.fraction_bits = int(limits.nmant)
        self.bias = int(limits.maxexp) - 1
        self.kind = number.ref.type
        self.width = width_of(number.ref)
        self._integer = ir.int_type(limits.bits)
        self.pattern = current().builder.convert(
            "bitcast", number.ref, vector_of(self._integer, self.width)
        )
        self.biased_exponent = self.apply("lshr", self.pattern, self.fraction_bits)

    def apply(self, instruction: str, *operands: ir.Value | int) -> ir.Value:
        """One of LLVM's integer instructions, at the width of the pattern."""
        refs = (widen(self._integer(x), self.width) if isinstance(x, int) else x for x in operands)
        return current().builder.integer(instruction, *refs)

    def number(self, pattern: ir.Value) -> Real:
        return real_of(current().builder.convert("bitcast", pattern, self.kind))

    def power(self, biased_exponent: ir.Value) -> PowerOfTwo:
        opposite = self.apply("sub", 2 * self.bias, biased_exponent)  # -e + bias
        return PowerOfTwo(
            value=self.number(self.apply("shl", biased_exponent, self.fraction_bits)),
            reciprocal=self.number(self.apply("shl", opposite, self.fraction_bits)),
        )


def power_near(size: Real) -> PowerOfTwo:
    """A power of two within a factor 2 of `size`. It and its reciprocal are normal numbers."""
    tiny = float(target().limits.tiny)
    bits = _Bits(minimum(maximum(size, tiny), 1 / tiny))
    return bits.power(bits.biased_exponent)


def power_near_root(square: Real) -> PowerOfTwo:
    """The power of two s with 1 <= square / s² < 4, from the exponent alone."""
    bits = _Bits(square)
    # e // 2 + bias = ((e + bias) + bias) // 2
    twice_biased = bits.apply("add", bits.biased_exponent, bits.bias)
    return bits.power(bits.apply("lshr", twice_biased, 1))


def split_exponent(number: Real) -> tuple[Real, Real]:
    """(m, e) with number = m · 2^e and 1 <= m < 2, for a positive normal number."""
    builder = current().builder
    bits = _Bits(number)
    fraction = bits.apply("and", bits.pattern, (1 << bits.fraction_bits) - 1)
    exponent = bits.apply("sub", bits.biased_exponent, bits.bias)
    exponent = builder.convert("trunc", exponent, vector_of(I32, bits.width))
    pattern_of_one = bits.bias << bits.fraction_bits
    mantissa = bits.number(bits.apply("or", fraction, pattern_of_one))
    if target().extended:  # the low part must be scaled too
        mantissa = number * bits.power(bits.biased_exponent).reciprocal
    return mantissa, real_of(builder.convert("sitofp", exponent, bits.kind))


def logarithm(number: Real) -> Real:
    """In the number's own precision, which the C library has only for plain ones."""
    if not target().extended:
        return number.elementary("log")
    # number = m · 2^e, with m between √½ and √2
    mantissa, exponent = split_exponent(number)
    is_high = mantissa > 2**0.5
    mantissa = mantissa * select(is_high, 0.5, 1.0)
    exponent = exponent + select(is_high, 1.0, 0.0)
    # log m = 2 artanh z = z · Σ (2 / k) z^(k - 1) over odd k
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square = z * z
    series = as_real(0.0)
    for k in range(_HIGHEST_POWER_IN_SERIES, 0, -2):
        series = series * square + as_real(2.0) / k
    is_normal = (number >= float(target().limits.tiny)) & (number < 2.0**1023)
    plain = real_of(Real(number.ref).elementary("log").ref)
    return select(is_normal, series * z + exponent * log_of(2), plain)  # type: ignore[no-any-return]


def log_of(constant: float) -> Number:
    """The logarithm of 2, π or 2π: to the target's precision, and to double precision at least."""
    high = math.log(constant)
    return as_real(high) + _LOW_PARTS_OF_LOGS[constant] if target().extended else high
