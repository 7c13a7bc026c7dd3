"""Staged integers and conditions. Python's own `int` and `bool` stand for known values.

Throughout staging, a `ref` is the LLVM value, a scalar or a vector, that a staged object wraps.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from . import ir
from .ir import I1, I32, I64
from .trace import current


def width_of(ref: ir.Value) -> int:
    return ref.type.width


def element_of(ref: ir.Value) -> ir.Type:
    return ref.type.element


def vector_of(element: ir.Type, width: int) -> ir.Type:
    return element if width == 1 else ir.vector_type(element, width)


def zero_like(ref: ir.Value) -> ir.Value:
    return ref.type.zero


def widen(ref: ir.Value, width: int) -> ir.Value:
    """Repeat a scalar or a shorter vector until it is `width` long."""
    have = width_of(ref)
    if have == width:
        return ref
    builder = current().builder
    if have == 1:
        if ref.is_constant:
            return ref.type.vector([ref] * width)
        ref = builder.insert_element(ir.vector_type(ref.type, 1).undefined, ref, I32(0))
    return builder.shuffle_vector(ref, ref, [i % have for i in range(width)])


def matched(*refs: ir.Value) -> list[ir.Value]:
    """The values, each widened to the widest."""
    width = max([ref.type.width for ref in refs])
    return [widen(ref, width) for ref in refs] if width > 1 else list(refs)


class Mask:
    """A condition known at run time: one flag, or one for each entry of a vector."""

    def __init__(self, ref: ir.Value) -> None:
        self.ref = ref

    def __bool__(self) -> bool:
        raise TypeError("this condition is known only at run time; use when() or select()")

    def __and__(self, other: Condition) -> Condition:
        if isinstance(other, bool):
            return self if other else False
        return Mask(current().builder.integer("and", *matched(self.ref, other.ref)))

    def __or__(self, other: Condition) -> Condition:
        if isinstance(other, bool):
            return True if other else self
        return Mask(current().builder.integer("or", *matched(self.ref, other.ref)))

    __rand__ = __and__
    __ror__ = __or__

    def bits(self) -> ir.Value:
        """An integer with one bit for each flag."""
        return current().builder.convert("bitcast", self.ref, ir.int_type(width_of(self.ref)))


Condition: TypeAlias = Mask | bool
"""`is True` and `is False` thus ask whether a condition is settled at compile time."""


def flag(condition: Condition) -> ir.Value:
    """The condition as an LLVM value."""
    return I1(condition) if isinstance(condition, bool) else condition.ref


def negate(condition: Condition) -> Condition:
    if isinstance(condition, bool):
        return not condition
    return Mask(
        current().builder.integer("xor", condition.ref, widen(I1(1), width_of(condition.ref)))
    )


def anywhere(condition: Condition) -> Condition:
    """Whether the condition holds in at least one entry."""
    if isinstance(condition, bool) or width_of(condition.ref) == 1:
        return condition
    bits = condition.bits()
    return Mask(current().builder.icmp("!=", bits, bits.type(0)))


class Int:
    """A 64-bit integer known at run time, or a vector of them.

    A `fixed` one depends on the arguments alone. It is computed in the setup block, so it may
    size a workspace.
    """

    def __init__(self, ref: ir.Value, fixed: bool = False) -> None:
        self.ref = ref
        self.fixed = fixed

    def __add__(self, other: Size) -> Size:
        return self if is_constant(other, 0) else _arithmetic("add", self, other)

    def __sub__(self, other: Size) -> Size:
        return self if is_constant(other, 0) else _arithmetic("sub", self, other)

    def __rsub__(self, other: Size) -> Size:
        return _arithmetic("sub", other, self)

    def __mul__(self, other: Size) -> Size:
        if is_constant(other, 0):
            return 0
        return self if is_constant(other, 1) else _arithmetic("mul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Size:
        return 0 - self

    def __floordiv__(self, divisor: int) -> Size:
        """For values that are not negative."""
        return self if divisor == 1 else _arithmetic("udiv", self, divisor)

    def __mod__(self, divisor: int) -> Size:
        """For values that are not negative."""
        return 0 if divisor == 1 else _arithmetic("urem", self, divisor)

    def __and__(self, other: Size) -> Size:
        return _arithmetic("and", self, other)

    def _compare(self, relation: str, other: Size) -> Mask:
        return Mask(current().builder.icmp(relation, *matched(self.ref, word(other))))

    def __lt__(self, other: Size) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Size) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Size) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Size) -> Mask:
        return self._compare(">=", other)

    def __eq__(self, other: Any) -> Mask:  # type: ignore[override]
        return self._compare("==", other)

    def __ne__(self, other: Any) -> Mask:  # type: ignore[override]
        return self._compare("!=", other)


Size: TypeAlias = Int | int


def is_constant(size: Size, value: int) -> bool:
    return isinstance(size, int) and size == value


def is_fixed(size: Size) -> bool:
    return isinstance(size, int) or size.fixed


def word(size: Size) -> ir.Value:
    """The size as an LLVM value."""
    return I64(size) if isinstance(size, int) else size.ref


def _builder_for(*sizes: Size) -> tuple[ir.Builder, bool]:
    """Where to write arithmetic on these sizes, and whether its result is fixed."""
    fixed = all(map(is_fixed, sizes))
    builder = current().setup if fixed else current().builder
    return builder, fixed


def _arithmetic(operation: str, left: Size, right: Size) -> Int:
    builder, fixed = _builder_for(left, right)
    return Int(builder.integer(operation, *matched(word(left), word(right))), fixed)


def if_less(left: Size, right: Size, then: Size, otherwise: Size) -> Size:
    """`then if left < right else otherwise`, which stays fixed when all four are."""
    if isinstance(left, int) and isinstance(right, int):
        return then if left < right else otherwise
    builder, fixed = _builder_for(left, right, then, otherwise)
    a, b, c, d = matched(*map(word, (left, right, then, otherwise)))
    return Int(builder.select(builder.icmp("<", a, b), c, d), fixed)


def smaller(left: Size, right: Size) -> Size:
    return if_less(left, right, left, right)


def larger(left: Size, right: Size) -> Size:
    return if_less(left, right, right, left)


def round_up(size: Size, multiple: int) -> Size:
    return (size + (multiple - 1)) // multiple * multiple


def opaque(size: Size) -> Size:
    """A fixed size whose formula LLVM cannot see.

    Its loop analysis takes many seconds over addresses that are long sums of sizes.
    """
    if isinstance(size, int):
        return size
    return Int(current().setup.opaque(size.ref), fixed=True)


def counting_from(start: Size, width: int) -> Size:
    """The vector start, start + 1, ... of `width` entries."""
    if width == 1:
        return start
    from_zero = I64.vector([I64(k) for k in range(width)])
    return Int(from_zero) + start
