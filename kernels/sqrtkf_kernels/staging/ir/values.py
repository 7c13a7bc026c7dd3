"""LLVM's types and values. There is one object for each type, so types compare by identity."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Sequence
from functools import cache


class Type:
    """A scalar is a vector of `width` 1, and its own `element`."""

    def __init__(self, text: str, suffix: str = "", width: int = 1, element: Type | None = None):
        self.text = text
        self.suffix = suffix
        """As the names of intrinsics spell it, such as "v4f64"."""
        self.width = width
        self.element = element or self
        self.zero = Value(self, "zeroinitializer", is_constant=True)
        self.undefined = Value(self, "undef")

    def __call__(self, number: float) -> Value:
        """A constant of this scalar type."""
        if self is FLOAT:
            number = ctypes.c_float(number).value
        if self is FLOAT or self is DOUBLE:  # both are written as the bits of a double
            return Value(self, f"0x{struct.pack('>d', number).hex()}", is_constant=True)
        return Value(self, str(int(number)), is_constant=True)

    def vector(self, entries: Sequence[Value]) -> Value:
        """A vector of these constants, which have this scalar type."""
        text = ", ".join(f"{self.text} {entry.name}" for entry in entries)
        return Value(vector_type(self, len(entries)), f"<{text}>", is_constant=True)


class Value:
    """A constant, a global, an argument or the result of an instruction."""

    __slots__ = ("is_constant", "name", "type")

    def __init__(self, kind: Type, name: str, is_constant: bool = False) -> None:
        self.type = kind
        self.name = name
        self.is_constant = is_constant

    def __str__(self) -> str:
        """As an operand."""
        return f"{self.type.text} {self.name}"


@cache
def int_type(bits: int) -> Type:
    return Type(f"i{bits}", f"i{bits}")


@cache
def vector_type(element: Type, width: int) -> Type:
    return Type(f"<{width} x {element.text}>", f"v{width}{element.suffix}", width, element)


@cache
def array_type(element: Type, length: int) -> Type:
    return Type(f"[{length} x {element.text}]")


@cache
def struct_type(*fields: Type) -> Type:
    return Type(f"{{{', '.join(field.text for field in fields)}}}")


I1, I8, I32, I64 = (int_type(bits) for bits in (1, 8, 32, 64))
FLOAT = Type("float", "f32")
DOUBLE = Type("double", "f64")
POINTER = Type("ptr")
VOID = Type("void")
