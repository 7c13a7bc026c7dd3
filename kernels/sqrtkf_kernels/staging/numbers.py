"""Staged real and complex numbers. Arithmetic on them writes instructions.

A number is a scalar or a vector, and the shorter operand is repeated to fit the longer.
Both kinds answer to `conj`, `abs2` and `polar`, so a kernel is written once for the two.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any

import numpy as np
from llvmlite import ir

from .extended import Extended
from .integers import (
    Condition,
    Int,
    Size,
    element_of,
    flag,
    matched,
    vector_of,
    widen,
    width_of,
    word,
)
from .reals import DOUBLE, Number, Real, real_type
from .trace import I32, current, target


class Complex:
    def __init__(self, real: Real, imag: Real) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Number) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real + other, self.imag)
        if isinstance(other, _Product):
            return other.added_to(self)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Number) -> Complex:
        return self + -other

    def __rsub__(self, other: Number) -> Complex:
        return -self + other

    def __mul__(self, other: Number) -> Complex:
        if isinstance(other, Complex):
            return _Product(self, other)
        if isinstance(other, Strip):
            return NotImplemented
        return Complex(self.real * other, self.imag * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Number) -> Complex:
        if isinstance(other, Complex):
            return self * other.conj() / other.abs2()
        return Complex(self.real / other, self.imag / other)

    def __rtruediv__(self, other: Number) -> Complex:
        return self.conj() * other / self.abs2()

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def conj(self) -> Complex:
        return Complex(self.real, -self.imag)

    def abs2(self) -> Number:
        return self.real * self.real + self.imag * self.imag

    def abs1(self) -> Number:
        return self.real.abs1() + self.imag.abs1()

    def polar(self) -> tuple[Real, Number]:
        magnitude = self.abs2().sqrt()
        return magnitude, select(magnitude > 0.0, self / magnitude, 1.0)

    def is_nan(self) -> Condition:
        return self.real.is_nan() | self.imag.is_nan()

    def is_finite(self) -> Condition:
        return self.real.is_finite() & self.imag.is_finite()

    def to_double(self) -> Complex:
        return Complex(self.real.to_double(), self.imag.to_double())


class _Product(Complex):
    """Remembers its factors, so that adding it costs four fused multiply-adds and no more."""

    def __init__(self, a: Complex, b: Complex) -> None:
        super().__init__(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
        self.a, self.b = a, b

    def __neg__(self) -> Complex:
        return _Product(-self.a, self.b)

    def added_to(self, z: Complex) -> Complex:
        a, b = self.a, self.b
        return Complex(
            z.real + a.real * b.real - a.imag * b.imag, z.imag + a.real * b.imag + a.imag * b.real
        )


class Strip:
    """Several vectors that are computed on as one number.

    They stay apart because LLVM takes a vector of odd length to pieces in every loop.
    """

    def __init__(self, parts: Iterable[Number]) -> None:
        self.parts = list(parts)

    @staticmethod
    def map(function: Callable[..., Number], *operands: Any) -> Strip:
        columns = (x.parts if isinstance(x, Strip) else repeat(x) for x in operands)
        return Strip(map(function, *columns))

    def __add__(self, other: Number) -> Strip:
        return Strip.map(operator.add, self, other)

    def __sub__(self, other: Number) -> Strip:
        return Strip.map(operator.sub, self, other)

    def __mul__(self, other: Number) -> Strip:
        return Strip.map(operator.mul, self, other)

    __rmul__ = __mul__

    def abs2(self) -> Strip:
        return Strip(part.abs2() for part in self.parts)

    def abs1(self) -> Strip:
        return Strip(part.abs1() for part in self.parts)


def real_of(*refs: ir.Value) -> Real:
    """The target's number from its `refs`, or from one plain value."""
    return Extended(*refs) if target().extended else Real(*refs)


def as_real(value: Real | float | Size) -> Real:
    if isinstance(value, Int):
        return real_of(current().builder.sitofp(value.ref, real_type()))
    return value if isinstance(value, Real) else real_of(real_type()(float(value)))


def as_complex(value: Number) -> Complex:
    return value if isinstance(value, Complex) else Complex(as_real(value), as_real(0.0))


def select(condition: Condition, then: Any, otherwise: Any) -> Any:
    """`then if condition else otherwise`, entry by entry, for numbers or for integers."""
    if isinstance(condition, bool):
        return then if condition else otherwise
    if isinstance(then, Strip):
        return Strip.map(select, condition, then, otherwise)
    choose = current().builder.select
    if isinstance(then, Size) and isinstance(otherwise, Size):
        return Int(choose(*matched(flag(condition), word(then), word(otherwise))))
    if isinstance(then, Complex) or isinstance(otherwise, Complex):
        a, b = as_complex(then), as_complex(otherwise)
        return Complex(select(condition, a.real, b.real), select(condition, a.imag, b.imag))
    pairs = zip(as_real(then).refs, as_real(otherwise).refs, strict=True)
    return real_of(*(choose(*matched(flag(condition), *pair)) for pair in pairs))


def maximum(left: Number, right: Number) -> Number:
    return select(left > right, left, right)


def minimum(left: Number, right: Number) -> Number:
    return select(left < right, left, right)


class _Bits:
    """The bit pattern of a real number that is not negative."""

    def __init__(self, number: Real) -> None:
        self.kind = number.ref.type
        limits = np.finfo("f8" if element_of(number.ref) == DOUBLE else "f4")
        self.shift, self.bias = int(limits.nmant), int(limits.maxexp) - 1
        self.integer, self.width = ir.IntType(limits.bits), width_of(number.ref)
        self.pattern = current().builder.bitcast(number.ref, vector_of(self.integer, self.width))
        self.exponent = self.apply("lshr", self.pattern, self.shift)

    def apply(self, operation: str, *operands: Any) -> ir.Value:
        refs = (widen(self.integer(x), self.width) if isinstance(x, int) else x for x in operands)
        return getattr(current().builder, operation)(*refs)

    def number(self, pattern: ir.Value) -> Real:
        return real_of(current().builder.bitcast(pattern, self.kind))

    def power(self, exponent: ir.Value) -> tuple[Real, Real]:
        opposite = self.apply("sub", 2 * self.bias, exponent)
        up, down = (self.number(self.apply("shl", e, self.shift)) for e in (exponent, opposite))
        return up, down


def power_near(size: Real) -> tuple[Real, Real]:
    """A power of two within a factor 2 of `size`, and its reciprocal. Both are normal numbers."""
    tiny = float(target().limits.tiny)
    bits = _Bits(minimum(maximum(size, tiny), 1 / tiny))
    return bits.power(bits.exponent)


def power_near_root(square: Real) -> tuple[Real, Real]:
    """The power of two s with 1 <= square / s² < 4, and its reciprocal, from the exponent alone."""
    bits = _Bits(square)
    return bits.power(bits.apply("lshr", bits.apply("add", bits.exponent, bits.bias), 1))


def split_exponent(number: Real) -> tuple[Real, Real]:
    """(m, e) with number = m · 2^e and 1 <= m < 2, for a positive normal number."""
    bits, builder = _Bits(number), current().builder
    fraction = bits.apply("and_", bits.pattern, (1 << bits.shift) - 1)
    exponent = builder.trunc(
        bits.apply("sub", bits.exponent, bits.bias), vector_of(I32, bits.width)
    )
    mantissa = bits.number(bits.apply("or_", fraction, bits.bias << bits.shift))
    if target().extended:
        mantissa = number * bits.power(bits.exponent)[1]
    return mantissa, real_of(builder.sitofp(exponent, bits.kind))


def logarithm(number: Real) -> Real:
    """In the number's own precision, which the C library has only for plain ones."""
    if not target().extended:
        return number.elementary("log")
    mantissa, exponent = split_exponent(number)
    is_high = mantissa > 2**0.5
    mantissa, exponent = mantissa * select(is_high, 0.5, 1.0), exponent + select(is_high, 1.0, 0.0)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = z * z, as_real(0.0)
    for k in range(41, 0, -2):  # log m = 2 artanh z
        series = series * square + as_real(2.0) / k
    is_normal = (number >= float(target().limits.tiny)) & (number < 2.0**1023)
    plain = real_of(Real(number.ref).elementary("log").ref)
    return select(is_normal, series * z + exponent * log_of(2), plain)  # type: ignore[no-any-return]


_LOW_PARTS_OF_LOGS = {
    2: 2.3190468138462996e-17,
    math.pi: 1.0265951162707826e-17,
    2 * math.pi: 1.4447872176368647e-16,
}


def log_of(constant: float) -> Number:
    """Of 2, π or 2π themselves: to the target's precision, and to double precision at least."""
    high = math.log(constant)
    return as_real(high) + _LOW_PARTS_OF_LOGS[constant] if target().extended else high
