"""Double-double numbers: a rounded value, and what the rounding left.

A sum errs by about 2⁻¹⁰⁴ of its terms, as if they had been rounded to that precision. Each
operation is written once in a module and called, since tracing it anew would slow compiling.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps

from . import ir
from .integers import Mask, flag, matched, vector_of, widen, width_of, zero_like
from .ir import DOUBLE, I64
from .reals import Number, Polar, Real
from .targets import has_fused_multiply_add
from .trace import Trace, current, target, tracing

Pair = tuple[Real, Real]
"""(high, low), which stand for their exact sum."""

_BOTTOM_HALF_BITS = 27
"""That leaves 26 of a double's 53 bits in the top half, so that two of those multiply exactly."""


def _written_once(body: Callable[..., Pair]) -> Callable[..., list[ir.Value]]:
    """Turn a function of plain reals into one of LLVM values, which is written once in a module."""

    @wraps(body)
    def call(*operands: ir.Value) -> list[ir.Value]:
        builder = current().builder
        refs = matched(*operands)
        kind = refs[0].type
        name = f"extended{body.__name__}.{kind.suffix}"
        if name not in builder.module.functions:
            _define(name, body, kind, parameters=len(refs))
        result = builder.call_function(builder.module.functions[name], refs)
        return [builder.extract_value(result, place, kind) for place in (0, 1)]

    return call


def _define(name: str, body: Callable[..., Pair], kind: ir.Type, parameters: int) -> None:
    pair = ir.struct_type(kind, kind)
    module = current().function.module
    traits = "alwaysinline nounwind"
    function = ir.Function(module, name, pair, [kind] * parameters, traits, is_internal=True)
    with tracing(Trace(function, target())) as trace:
        result = pair.undefined
        for place, part in enumerate(body(*map(Real, function.args))):
            result = trace.builder.insert_value(result, part.ref, place)
        trace.builder.ret(result)
        trace.enter()
        function.blocks.remove(trace.exit.block)  # it returns a pair, and no status


def _renormalised(large: Real, small: Real) -> Pair:
    """The rounded sum and its error, by Dekker's fast two-sum."""
    high = large + small
    return high, small - (high - large)


def _halves(a: Real) -> Pair:
    """Cut by a mask, which unlike Dekker's product cannot overflow."""
    builder = current().builder
    width = width_of(a.ref)
    bits = builder.convert("bitcast", a.ref, vector_of(I64, width))
    mask = widen(I64(-1 << _BOTTOM_HALF_BITS), width)
    top = Real(builder.convert("bitcast", builder.integer("and", bits, mask), a.ref.type))
    return top, a - top


def _exact_product(a: Real, b: Real) -> Pair:
    """The rounded product and its error."""
    product = (a * b).unfused()
    if has_fused_multiply_add():
        return product, a * b - product
    a1, a2 = _halves(a)
    b1, b2 = _halves(b)
    return product, (((a1 * b1 - product) + a1 * b2) + a2 * b1) + a2 * b2


def _corrected(estimate: Real, correction: Real) -> Pair:
    """estimate + correction. Zero, infinity and NaN stay what a plain operation makes them."""
    builder = current().builder
    is_usable = flag(correction.is_finite() & estimate.is_finite())
    high, low = _renormalised(estimate, correction)
    return (
        Real(builder.select(is_usable, high.ref, estimate.ref)),
        Real(builder.select(is_usable, low.ref, zero_like(estimate.ref))),
    )


@_written_once
def _sum(a: Real, a_low: Real, b: Real, b_low: Real) -> Pair:
    # Knuth's two-sum: a + b = high + error, exactly.
    high = a + b
    b_share = high - a
    a_share = high - b_share
    error = (a - a_share) + (b - b_share)
    return _renormalised(high, error + (a_low + b_low))


@_written_once
def _product(a: Real, a_low: Real, b: Real, b_low: Real) -> Pair:
    high, low = _exact_product(a, b)
    return high, a_low * b + (a * b_low + low)


@_written_once
def _tidied(high: Real, low: Real) -> Pair:
    return _renormalised(high, low)


@_written_once
def _quotient(a: Real, a_low: Real, b: Real, b_low: Real) -> Pair:
    estimate = a / b
    high, low = _exact_product(estimate, b)
    remainder = ((a - high) - low + a_low) - estimate * b_low  # a - estimate · b
    return _corrected(estimate, remainder / b)


@_written_once
def _root(a: Real, a_low: Real) -> Pair:
    estimate = a.sqrt()
    high, low = _exact_product(estimate, estimate)
    remainder = (a - high) - low + a_low  # a - estimate²
    return _corrected(estimate, remainder / (estimate + estimate))  # a step of Newton's method


class Extended(Real):
    """`ref` is the value rounded to double precision."""

    def __init__(self, high: ir.Value, low: ir.Value | None = None) -> None:
        self.ref = high
        self._low = zero_like(high) if low is None else low

    @property
    def refs(self) -> list[ir.Value]:
        return [self.ref, self._low]

    @property
    def addends(self) -> list[ir.Value]:
        """Pair values whose sum is the number. The first need not be its rounding."""
        return self.refs

    def __add__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        return Extended(*_sum(*self.addends, *_extended(other).addends))

    def __sub__(self, other: Number) -> Number:
        return self + -other if isinstance(other, Real | float | int) else NotImplemented

    def __mul__(self, other: Number) -> Number:
        if not isinstance(other, Real | float | int):
            return NotImplemented
        if not isinstance(other, Real) and other == 1:
            return self
        return _ExtendedProduct(_product(*self.refs, *_extended(other).refs))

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
        builder = current().builder
        high, low, other_high, other_low = matched(*self.refs, *_extended(other).refs)
        by_high = builder.fcmp(relation, high, other_high)
        by_low = builder.fcmp(relation, low, other_low)
        if not isinstance(other, Real) and other == 0:
            return Mask(by_high)
        is_tie = builder.fcmp("==", high, other_high)
        return Mask(builder.select(is_tie, by_low, by_high))

    def abs1(self) -> Real:
        magnitude, sign = Real(self.ref).polar()
        return Extended(magnitude.ref, (sign * Real(self._low)).ref)

    def polar(self) -> Polar:
        magnitude = self.abs1()
        sign = Real(self.ref).polar().phase
        return Polar(magnitude, phase=Extended(sign.ref))

    def is_finite(self) -> Number:
        return Real(self.ref).is_finite()

    def sqrt(self) -> Real:
        return Extended(*_root(*self.refs))


class _ExtendedProduct(Extended):
    """Most products are only ever added, which does not need their two parts tidied."""

    def __init__(self, addends: list[ir.Value]) -> None:
        self._addends = addends
        self._tidy: list[ir.Value] = []
        self._tidied_in: ir.Block | None = None

    @property
    def addends(self) -> list[ir.Value]:
        return self._addends

    @property
    def refs(self) -> list[ir.Value]:
        block = current().builder.block
        if self._tidied_in is not block:  # another block may not have run
            self._tidy = _tidied(*self._addends)
            self._tidied_in = block
        return self._tidy

    ref = property(lambda self: self.refs[0])
    _low = property(lambda self: self.refs[1])

    def __neg__(self) -> Real:
        return _ExtendedProduct([*map(current().builder.fneg, self._addends)])


def _extended(value: Number) -> Extended:
    return value if isinstance(value, Extended) else Extended(DOUBLE(float(value)))
