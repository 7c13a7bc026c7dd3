"""The block of 64-bit words that a kernel is called with, and the memory that they point to."""

from __future__ import annotations

from . import ir
from .cpython import WORD_BYTES
from .integers import Int, Size, vector_of, widen, width_of, word
from .ir import I8, I32, I64
from .trace import Counted, current

REPORT_WORDS = 2
"""The argument block starts with this many words in which a kernel can report details."""


def _word_at(builder: ir.Builder, pointer: ir.Value, index: int) -> ir.Value:
    return builder.gep(pointer, I64(index), I64)


def fixed_word(pointer: ir.Value, index: int, kind: ir.Type = I64) -> ir.Value:
    """pointer[index], read once at the top of the function."""
    setup = current().setup
    return setup.load(_word_at(setup, pointer, index), kind)


def fixed_field(pointer: ir.Value, offset: int, kind: ir.Type = I64) -> ir.Value:
    """The field of an object at this offset in bytes, read once at the top of the function."""
    return fixed_word(pointer, offset // WORD_BYTES, kind)


def argument(index: int, kind: ir.Type = I64) -> ir.Value:
    return fixed_word(current().function.args[0], REPORT_WORDS + index, kind)


def integer_argument(index: int) -> Int:
    return Int(argument(index), fixed=True)


def report(*details: Size) -> None:
    """Leave integers for the Python caller."""
    builder = current().builder
    for index, detail in enumerate(details):
        builder.store(word(detail), _word_at(builder, current().function.args[0], index))


def take_count(operation: Counted) -> Int:
    """How often the operation has run since the last call, on a counting target."""
    builder = current().builder
    counter = current().counter(operation)
    count = builder.load(counter, I64)
    builder.store(I64(0), counter)
    return Int(count)


def _pointer_to(base: Size, offset: Size) -> ir.Value:
    builder = current().builder
    start = builder.inttoptr(word(base))
    return builder.gep(start, word(offset), I8)


def load_at(base: Size, offset: Size, kind: ir.Type) -> ir.Value:
    """Load from the address base + offset. A vector of bases has one for each lane."""
    builder = current().builder
    lanes = width_of(word(base))
    if lanes == 1:
        return builder.load(_pointer_to(base, offset), kind, align=1)
    # Gather and scatter instructions are no faster, and most processors lack them.
    result = vector_of(kind, lanes).undefined
    for lane in map(I32, range(lanes)):
        own_base = Int(builder.extract_element(word(base), lane))
        result = builder.insert_element(result, load_at(own_base, offset, kind), lane)
    return result


def store_at(base: Size, offset: Size, kind: ir.Type, value: ir.Value) -> None:
    """The reverse of `load_at`. A scalar is repeated to fill a vector."""
    builder = current().builder
    lanes = width_of(word(base))
    if lanes == 1:
        pointer = _pointer_to(base, offset)
        builder.store(widen(value, kind.width), pointer, align=1)
        return
    for lane in map(I32, range(lanes)):
        own_base = Int(builder.extract_element(word(base), lane))
        own_value = builder.extract_element(widen(value, lanes), lane)
        store_at(own_base, offset, kind, own_value)


def load_word(address: Size, offset: Size = 0) -> Int:
    """The 64-bit integer at address + offset."""
    return Int(load_at(address, offset, I64))
