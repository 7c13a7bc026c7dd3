"""Staged real numbers of the processor's own types.

Where the processor can, a product that is added to something is fused with that sum. Of two
products it is the left one. This is decided here and never by LLVM, so the same source rounds the
same way in every kernel.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

from llvmlite import ir

from .integers import Condition, Int, Mask, element_of, matched, vector_of, width_of
from .targets import has_fused_multiply_add
from .trace import I32, I64, current, target

Number: TypeAlias = Any
"""A `Real`, a `Complex`, a `Strip` of either or a Python float; which one depends on the target."""

DOUBLE = ir.DoubleType()


def real_type() -> ir.Type:
    return DOUBLE if target().real_bytes == 8 else ir.FloatType()


def type_suffix(kind: ir.Type) -> str:
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{kind.element.intrinsic_name}"
    return str(kind.intrinsic_name)


class Real:
    def __init__(self, ref: ir.Value) -> None:
        self.ref = ref

    @property
    def refs(self) -> list[ir.Value]:
        """All the values that make up the number."""
        return [self.ref]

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
        return Real(current().call(f"llvm.{name}.{type_suffix(kind)}", kind, self.ref, *others))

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

    def unfused(self) -> Real:
        """The number as it is rounded: if it is a product, no later sum is fused with it."""
        return Real(self.ref)

    def floor(self) -> Real:
        return self._intrinsic("floor")

    def elementary(self, name: str, *others: Real) -> Real:
        """A function of the C library.

        It goes entry by entry: a vector form may bind to a library that a later process lacks.
        """
        builder, kind = current().builder, element_of(self.ref)
        refs, symbol = matched(self.ref, *(x.ref for x in others)), name + "f" * (kind != DOUBLE)
        if width_of(result := refs[0]) == 1:
            return Real(current().call(symbol, kind, *refs))
        for lane in map(I32, range(width_of(result))):
            entries = (builder.extract_element(ref, lane) for ref in refs)
            result = builder.insert_element(result, current().call(symbol, kind, *entries), lane)
        return Real(result)

    def _converted(self, element: ir.Type) -> Real:
        if element_of(self.ref) == element:
            return self
        convert = current().builder.fpext if element == DOUBLE else current().builder.fptrunc
        return Real(convert(self.ref, vector_of(element, width_of(self.ref))))

    def to_double(self) -> Real:
        return self._converted(DOUBLE)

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
