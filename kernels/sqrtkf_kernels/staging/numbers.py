"""Staged real and complex numbers. Arithmetic on them writes instructions.

A number is a scalar or a vector, and the shorter operand is repeated to fit the longer.
Both kinds answer to `conj`, `abs2` and `polar`, so a kernel is written once for the two.

Where the processor can, a product that is added to something is fused with that sum. Of two
products it is the left one. This is decided here and never by LLVM, so the same source rounds the
same way in every kernel.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir

from .integers import (
    Condition,
    Int,
    Mask,
    Size,
    element_of,
    flag,
    matched,
    vector_of,
    widen,
    width_of,
    word,
)
from .targets import has_fused_multiply_add
from .trace import I32, I64, current, target

Number: TypeAlias = Any
"""A `Real`, a `Complex`, a `Strip` of either or a Python float; which one depends on the target."""

_DOUBLE = ir.DoubleType()


def real_type() -> ir.Type:
    return _DOUBLE if target().real_bytes == 8 else ir.FloatType()


def _type_suffix(kind: ir.Type) -> str:
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{kind.element.intrinsic_name}"
    return str(kind.intrinsic_name)


class Real:
    def __init__(self, ref: ir.Value) -> None:
        self.ref = ref

    def _with(self, other: Real | float) -> list[ir.Value]:
        ref = other.ref if isinstance(other, Real) else element_of(self.ref)(float(other))
        return matched(self.ref, ref)

    def _arithmetic(self, operation: str, other: Number, reflected: bool = False) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        if operation == "fdiv":
            current().count("divide")
        operands = self._with(other)[:: -1 if reflected else 1]
        return Real(getattr(current().builder, operation)(*operands))

    def __add__(self, other: Number) -> Number:
        if isinstance(other, _RealProduct):
            return other + self
        return self._arithmetic("fadd", other)

    def __sub__(self, other: Number) -> Number:
        if isinstance(other, _RealProduct):
            return -other + self
        return self._arithmetic("fsub", other)

    def __rsub__(self, other: Number) -> Number:
        return -self + other

    def __mul__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        if not isinstance(other, Real) and other == 1:
            return self
        if has_fused_multiply_add():
            return _RealProduct(*self._with(other))
        return self._arithmetic("fmul", other)

    def __truediv__(self, other: Number) -> Number:
        return self._arithmetic("fdiv", other)

    def __rtruediv__(self, other: Number) -> Number:
        return self._arithmetic("fdiv", other, reflected=True)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Real:
        return Real(current().builder.fneg(self.ref))

    def _compare(self, relation: str, other: Number) -> Mask:
        """False where either side is NaN."""
        return Mask(current().builder.fcmp_ordered(relation, *self._with(other)))

    def __lt__(self, other: Number) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Number) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Number) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Number) -> Mask:
        return self._compare(">=", other)

    def __eq__(self, other: Number) -> Mask:  # type: ignore[override]
        return self._compare("==", other)

    def _intrinsic(self, name: str, *others: ir.Value) -> Real:
        kind = self.ref.type
        return Real(current().call(f"llvm.{name}.{_type_suffix(kind)}", kind, self.ref, *others))

    @property
    def real(self) -> Real:
        return self

    def conj(self) -> Real:
        return self

    def abs2(self) -> Number:
        return self * self

    def abs1(self) -> Real:
        """|real part| + |imaginary part|: a magnitude that needs no square root."""
        return self._intrinsic("fabs")

    def polar(self) -> tuple[Real, Number]:
        """The magnitude, and the factor of magnitude 1 that restores the number."""
        return self.abs1(), Real(self._with(1.0)[1])._intrinsic("copysign", self.ref)

    def is_nan(self) -> Condition:
        return Mask(current().builder.fcmp_unordered("uno", self.ref, self.ref))

    def is_finite(self) -> Condition:
        return self.abs1() < math.inf

    def sqrt(self) -> Real:
        current().count("sqrt")
        return self._intrinsic("sqrt")

    def floor(self) -> Real:
        return self._intrinsic("floor")

    def log(self) -> Real:
        return self.elementary("log")

    def elementary(self, name: str, *others: Real) -> Real:
        """A function of the C library.

        It goes entry by entry: a vector form may bind to a library that a later process lacks.
        """
        builder, kind = current().builder, element_of(self.ref)
        refs, symbol = matched(self.ref, *(x.ref for x in others)), name + "f" * (kind != _DOUBLE)
        if width_of(result := refs[0]) == 1:
            return Real(current().call(symbol, kind, *refs))
        for lane in map(I32, range(width_of(result))):
            entries = (builder.extract_element(ref, lane) for ref in refs)
            result = builder.insert_element(result, current().call(symbol, kind, *entries), lane)
        return Real(result)

    def _converted(self, element: ir.Type) -> Real:
        if element_of(self.ref) == element:
            return self
        convert = current().builder.fpext if element == _DOUBLE else current().builder.fptrunc
        return Real(convert(self.ref, vector_of(element, width_of(self.ref))))

    def to_double(self) -> Real:
        return self._converted(_DOUBLE)

    def to_int(self) -> Int:
        return Int(current().builder.fptosi(self.ref, I64))

    def to_working(self) -> Real:
        return self._converted(real_type())


class _RealProduct(Real):
    """Remembers its factors, so that adding it is one fused multiply-add."""

    def __init__(self, a: ir.Value, b: ir.Value, negated: bool = False) -> None:
        self._a, self._b, self._negated = a, b, negated
        self._written: tuple[ir.Block, ir.Value] | None = None

    @property
    def ref(self) -> ir.Value:  # type: ignore[override]
        """The rounded product. Most are only ever fused, so it is written when it is wanted."""
        builder = current().builder
        if self._written is None or self._written[0] is not builder.block:
            product = builder.fmul(self._a, self._b)
            self._written = builder.block, builder.fneg(product) if self._negated else product
        return self._written[1]

    def __neg__(self) -> Real:
        return _RealProduct(self._a, self._b, not self._negated)

    def __add__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        a = Real(self._a)
        a, term = (-a if self._negated else a)._with(other)
        first, *rest = matched(a, self._b, term)
        return Real(first)._intrinsic("fma", *rest)

    def __sub__(self, other: Number) -> Number:
        return self + -other if isinstance(other, Real | float | int) else NotImplemented

    def __radd__(self, other: Number) -> Number:
        return self + other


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


def as_real(value: Real | float | Size) -> Real:
    if isinstance(value, Int):
        return Real(current().builder.sitofp(value.ref, real_type()))
    return value if isinstance(value, Real) else Real(real_type()(float(value)))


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
    return Real(choose(*matched(flag(condition), as_real(then).ref, as_real(otherwise).ref)))


def maximum(left: Number, right: Number) -> Number:
    return select(left > right, left, right)


def minimum(left: Number, right: Number) -> Number:
    return select(left < right, left, right)


class _Bits:
    """The bit pattern of a real number that is not negative."""

    def __init__(self, number: Real) -> None:
        self.kind = number.ref.type
        limits = np.finfo("f8" if element_of(number.ref) == _DOUBLE else "f4")
        self.shift, self.bias = int(limits.nmant), int(limits.maxexp) - 1
        self.integer, self.width = ir.IntType(limits.bits), width_of(number.ref)
        self.pattern = current().builder.bitcast(number.ref, vector_of(self.integer, self.width))
        self.exponent = self.apply("lshr", self.pattern, self.shift)

    def apply(self, operation: str, *operands: Any) -> ir.Value:
        refs = (widen(self.integer(x), self.width) if isinstance(x, int) else x for x in operands)
        return getattr(current().builder, operation)(*refs)

    def number(self, pattern: ir.Value) -> Real:
        return Real(current().builder.bitcast(pattern, self.kind))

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
    return mantissa, Real(builder.sitofp(exponent, bits.kind))
