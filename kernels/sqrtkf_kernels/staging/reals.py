"""Staged real numbers of the processor's own types.

Where the processor can, a product that is added to something is fused with that sum. Of two
products it is the left one. This is decided here and never by LLVM, so the same source rounds the
same way in every kernel.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

from . import ir
from .integers import Condition, Int, Mask, element_of, matched, vector_of, width_of
from .ir import DOUBLE, I32, I64
from .targets import has_fused_multiply_add
from .trace import current, target

Number: TypeAlias = Any
"""A `Real`, a `Complex`, a `Strip` of either or a Python float; which one depends on the target."""


def real_type() -> ir.Type:
    return DOUBLE if target().real_bytes == 8 else ir.FLOAT


class Polar(NamedTuple):
    """number = magnitude · phase"""

    magnitude: Real
    phase: Number
    """Of magnitude 1; for a real number it is the sign."""


class Real:
    def __init__(self, ref: ir.Value) -> None:
        self.ref = ref

    @property
    def refs(self) -> list[ir.Value]:
        """All the values that make up the number."""
        return [self.ref]

    def _with(self, other: Real | float) -> list[ir.Value]:
        """This number and the other, as LLVM values of one width."""
        ref = other.ref if isinstance(other, Real) else element_of(self.ref)(float(other))
        return matched(self.ref, ref)

    def _arithmetic(self, operation: str, other: Number, reflected: bool = False) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        if operation == "fdiv":
            current().count("divide")
        left, right = self._with(other)
        if reflected:
            left, right = right, left
        return Real(current().builder.floating(operation, left, right))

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
        if has_fused_multiply_add() and not target().printed:
            a, b = self._with(other)
            return _RealProduct(a, b)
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
        return Mask(current().builder.fcmp(relation, *self._with(other)))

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
        return Real(current().call(f"llvm.{name}.{kind.suffix}", kind, self.ref, *others))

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

    def polar(self) -> Polar:
        magnitude = self.abs1()
        _, one = self._with(1.0)
        return Polar(magnitude, phase=Real(one)._intrinsic("copysign", self.ref))

    def is_nan(self) -> Condition:
        return Mask(current().builder.is_nan(self.ref))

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
        builder = current().builder
        kind = element_of(self.ref)
        symbol = name if kind == DOUBLE else f"{name}f"
        refs = matched(self.ref, *(x.ref for x in others))
        # Else the optimiser might put another function in its place, which rounds otherwise.
        builder.module.declare(symbol, kind, [kind] * len(refs), "nobuiltin")
        if width_of(refs[0]) == 1:
            return Real(current().call(symbol, kind, *refs))
        result = refs[0]  # every entry is replaced
        for lane in map(I32, range(width_of(result))):
            entries = (builder.extract_element(ref, lane) for ref in refs)
            result = builder.insert_element(result, current().call(symbol, kind, *entries), lane)
        return Real(result)

    def _converted(self, element: ir.Type) -> Real:
        if element_of(self.ref) == element:
            return self
        operation = "fpext" if element == DOUBLE else "fptrunc"
        kind = vector_of(element, width_of(self.ref))
        return Real(current().builder.convert(operation, self.ref, kind))

    def to_double(self) -> Real:
        return self if target().printed else self._converted(DOUBLE)

    def to_int(self) -> Int:
        return Int(current().builder.convert("fptosi", self.ref, I64))

    def to_working(self) -> Real:
        return self._converted(real_type())


class _RealProduct(Real):
    """Remembers its factors, so that adding it is one fused multiply-add."""

    def __init__(self, a: ir.Value, b: ir.Value, negated: bool = False) -> None:
        self._a, self._b = a, b
        self._negated = negated
        self._rounded = a  # until it is written
        self._rounded_in: ir.Block | None = None

    @property
    def ref(self) -> ir.Value:  # type: ignore[override]
        """The rounded product. Most are only ever fused, so it is written when it is wanted."""
        builder = current().builder
        if self._rounded_in is not builder.block:  # another block may not have run
            product = builder.floating("fmul", self._a, self._b)
            self._rounded = builder.fneg(product) if self._negated else product
            self._rounded_in = builder.block
        return self._rounded

    def __neg__(self) -> Real:
        return _RealProduct(self._a, self._b, not self._negated)

    def __add__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        signed = -Real(self._a) if self._negated else Real(self._a)
        a, term = signed._with(other)
        a, b, term = matched(a, self._b, term)
        return Real(a)._intrinsic("fma", b, term)

    def __sub__(self, other: Number) -> Number:
        return self + -other if isinstance(other, Real | float | int) else NotImplemented

    def __radd__(self, other: Number) -> Number:
        return self + other
