"""Staged real and complex numbers. Arithmetic on them writes instructions.

A number is a scalar or a vector, and the shorter operand is repeated to fit the longer.
Both kinds answer to `conj`, `abs2` and `polar`, so a kernel is written once for the two.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any

from . import ir
from .extended import Extended
from .integers import Condition, Int, Size, flag, matched, word
from .reals import Number, Polar, Real, real_type
from .trace import current, target


class Complex:
    def __init__(self, real: Real, imag: Real) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Number) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real + other, self.imag)
        if isinstance(other, _ComplexProduct):
            return other.added_to(self)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Number) -> Complex:
        return self + -other

    def __rsub__(self, other: Number) -> Complex:
        return -self + other

    def __mul__(self, other: Number) -> Complex:
        if isinstance(other, Complex):
            return _ComplexProduct(self, other)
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

    def polar(self) -> Polar:
        magnitude = self.abs2().sqrt()
        return Polar(magnitude, phase=select(magnitude > 0.0, self / magnitude, 1.0))

    def is_nan(self) -> Condition:
        return self.real.is_nan() | self.imag.is_nan()

    def is_finite(self) -> Condition:
        return self.real.is_finite() & self.imag.is_finite()

    def to_double(self) -> Complex:
        return Complex(self.real.to_double(), self.imag.to_double())


class _ComplexProduct(Complex):
    """Remembers its factors, so that adding it costs four fused multiply-adds and no more."""

    def __init__(self, a: Complex, b: Complex) -> None:
        super().__init__(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
        self.a, self.b = a, b

    def __neg__(self) -> Complex:
        return _ComplexProduct(-self.a, self.b)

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
        """Apply the function vector by vector. An operand that is no strip serves them all."""
        sequences = (x.parts if isinstance(x, Strip) else repeat(x) for x in operands)
        return Strip(map(function, *sequences))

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
        return real_of(current().builder.convert("sitofp", value.ref, real_type()))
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
