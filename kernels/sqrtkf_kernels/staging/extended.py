"""Double-double numbers: a rounded value, and what the rounding left.

A sum errs by about 2⁻¹⁰⁴ of its terms, as if they had been rounded to that precision. Each
operation is written once in a module and called, since tracing it anew would slow compiling.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps

from llvmlite import ir

from .integers import Mask, matched, vector_of, widen, width_of
from .reals import DOUBLE, Number, Real, type_suffix
from .targets import has_fused_multiply_add
from .trace import I64, Trace, current, target, tracing

Two = tuple[Real, Real]


def _shared(body: Callable[..., Two]) -> Callable[..., list[ir.Value]]:
    """Make a function of plain reals a function of the module."""

    @wraps(body)
    def call(*operands: ir.Value) -> list[ir.Value]:
        builder, refs = current().builder, matched(*operands)
        kind = refs[0].type
        name = f"extended{body.__name__}.{type_suffix(kind)}"
        if (function := builder.module.globals.get(name)) is None:
            both = ir.LiteralStructType([kind, kind])
            function = ir.Function(builder.module, ir.FunctionType(both, [kind] * len(refs)), name)
            function.linkage = "internal"
            for attribute in ("alwaysinline", "nounwind"):
                function.attributes.add(attribute)
            with tracing(Trace(function, target())) as trace:
                result = both(ir.Undefined)
                for place, part in enumerate(body(*map(Real, function.args))):
                    result = trace.builder.insert_value(result, part.ref, place)
                trace.builder.ret(result)
                trace.setup.branch(trace.body)
                function.blocks.remove(trace.exit.block)
        result = builder.call(function, refs)
        return [builder.extract_value(result, place) for place in (0, 1)]

    return call


def _renormalised(large: Real, small: Real) -> Two:
    high = large + small
    return high, small - (high - large)


def _halves(a: Real) -> Two:
    """Cut by a mask, which unlike Dekker's product cannot overflow."""
    builder, width = current().builder, width_of(a.ref)
    bits = builder.bitcast(a.ref, vector_of(I64, width))
    top = Real(builder.bitcast(builder.and_(bits, widen(I64(-1 << 27), width)), a.ref.type))
    return top, a - top


def _exact_product(a: Real, b: Real) -> Two:
    product = Real((a * b).ref)
    if has_fused_multiply_add():
        return product, a * b - product
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    return product, (((a1 * b1 - product) + a1 * b2) + a2 * b1) + a2 * b2


def _corrected(estimate: Real, correction: Real) -> Two:
    """Zero, infinity and NaN stay what a plain operation makes them."""
    builder, is_usable = current().builder, correction.is_finite() & estimate.is_finite()
    plain = estimate.ref, estimate.ref.type(None)
    high, low = (
        Real(builder.select(is_usable.ref, better.ref, own))  # type: ignore[union-attr]
        for better, own in zip(_renormalised(estimate, correction), plain, strict=True)
    )
    return high, low


@_shared
def _sum(a: Real, a_low: Real, b: Real, b_low: Real) -> Two:
    high = a + b
    of_b = high - a
    return _renormalised(high, ((a - (high - of_b)) + (b - of_b)) + (a_low + b_low))


@_shared
def _product(a: Real, a_low: Real, b: Real, b_low: Real) -> Two:
    high, low = _exact_product(a, b)
    return high, a_low * b + (a * b_low + low)


@_shared
def _tidied(high: Real, low: Real) -> Two:
    return _renormalised(high, low)


@_shared
def _quotient(a: Real, a_low: Real, b: Real, b_low: Real) -> Two:
    estimate = a / b
    high, low = _exact_product(estimate, b)
    return _corrected(estimate, (((a - high) - low + a_low) - estimate * b_low) / b)


@_shared
def _root(a: Real, a_low: Real) -> Two:
    estimate = a.sqrt()
    high, low = _exact_product(estimate, estimate)
    return _corrected(estimate, ((a - high) - low + a_low) / (estimate + estimate))


class Extended(Real):
    """`ref` is the value rounded to double precision."""

    def __init__(self, high: ir.Value, low: ir.Value | None = None) -> None:
        self.ref, self._low = high, high.type(None) if low is None else low

    @property
    def refs(self) -> list[ir.Value]:
        return [self.ref, self._low]

    @property
    def term(self) -> list[ir.Value]:
        """Two values with the number's sum."""
        return self.refs

    def __add__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        return Extended(*_sum(*self.term, *_extended(other).term))

    def __sub__(self, other: Number) -> Number:
        return self + -other if isinstance(other, Real | float | int) else NotImplemented

    def __mul__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        if not isinstance(other, Real) and other == 1:
            return self
        return _Product(_product(*self.refs, *_extended(other).refs))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        return Extended(*_quotient(*self.refs, *_extended(other).refs))

    def __rtruediv__(self, other: Number) -> Number:
        return _extended(other) / self

    def __neg__(self) -> Real:
        return Extended(*map(current().builder.fneg, self.refs))

    def _compare(self, relation: str, other: Number) -> Mask:
        builder, refs = current().builder, matched(*self.refs, *_extended(other).refs)
        by_high, by_low = (builder.fcmp_ordered(relation, *refs[k::2]) for k in (0, 1))
        if not isinstance(other, Real) and other == 0:
            return Mask(by_high)
        return Mask(builder.select(builder.fcmp_ordered("==", *refs[::2]), by_low, by_high))

    def abs1(self) -> Real:
        magnitude, sign = Real(self.ref).polar()
        return Extended(magnitude.ref, (sign * Real(self._low)).ref)

    def polar(self) -> tuple[Real, Number]:
        return self.abs1(), Extended(Real(self.ref).polar()[1].ref)

    def is_finite(self) -> Number:
        return Real(self.ref).is_finite()

    def sqrt(self) -> Real:
        return Extended(*_root(*self.refs))


class _Product(Extended):
    """Most products are only ever added, which does not need their two parts tidied."""

    def __init__(self, term: list[ir.Value]) -> None:
        self._term = term
        self._written: tuple[ir.Block, list[ir.Value]] | None = None

    @property
    def term(self) -> list[ir.Value]:
        return self._term

    @property
    def refs(self) -> list[ir.Value]:
        block = current().builder.block
        if self._written is None or self._written[0] is not block:
            self._written = block, _tidied(*self._term)
        return self._written[1]

    ref = property(lambda self: self.refs[0])
    _low = property(lambda self: self.refs[1])

    def __neg__(self) -> Real:
        return _Product([*map(current().builder.fneg, self._term)])


def _extended(value: Number) -> Extended:
    return value if isinstance(value, Extended) else Extended(DOUBLE(float(value)))
