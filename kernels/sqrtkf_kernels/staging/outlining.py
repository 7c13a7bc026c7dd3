"""A block of staged code as a function of its own, which another thread can call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from llvmlite import ir

from .integers import Int, is_constant
from .trace import I64, POINTER, Trace, current, tracing

OUTLINE = ir.FunctionType(I64, [POINTER, I64, I64])
"""It takes its context, and two integers."""
_SLOT = ir.ArrayType(I64, 16)
"""Room for the widest value."""


class Outline:
    """The block may read the values around it, but may not make matrices or `stop`."""

    def __init__(self) -> None:
        self._outer = current()
        module = self._outer.function.module
        name = self._outer.function.name
        self.function = ir.Function(module, OUTLINE, module.get_unique_name(f"{name}.part"))
        self.function.linkage = "internal"
        for argument, label in zip(self.function.args, ("context", "one", "two"), strict=True):
            argument.name = label
        # The block takes its names from the outer scope, so none clashes with an outer value's.
        self._own_names = self.function.scope
        self.function.scope = self._outer.function.scope
        self.context: ir.Value = None
        """Points to copies of the outer values that the block reads, once it has been written."""

    @contextmanager
    def block(self) -> Iterator[tuple[Int, Int]]:
        """What is staged in here becomes the function. It gives the function's two integers."""
        with tracing(Trace(self.function, self._outer.target)) as inner:
            _, one, two = self.function.args
            yield Int(one), Int(two)
            inner.leave(I64(0))
        if not is_constant(inner.workspace_bytes + inner.shared_bytes, 0):
            raise ValueError("a block that threads share can have no matrices of its own")
        inner.setup.branch(inner.body)
        inner.exit.ret(inner.status)
        self._pass_on(self._outer_values(), inner.setup)

    def _outer_values(self) -> list[ir.Value]:
        """The results of outer instructions that the block reads, each of them once."""
        used: list[ir.Value] = []
        for block in self.function.blocks:
            for instruction in block.instructions:
                used += instruction.operands
                if isinstance(instruction, ir.PhiInstr):
                    used += [value for value, _ in instruction.incomings]
        outer = {
            id(value): value
            for value in used
            if isinstance(value, ir.Instruction) and value.function is not self.function
        }
        return list(outer.values())

    def _pass_on(self, values: list[ir.Value], entry: ir.IRBuilder) -> None:
        """Store the values in the context before the call, and load them on entry.

        Each is loaded under the name that it has outside, so no instruction needs changing.
        """
        outer = self._outer.builder
        self.context = self._outer.setup.alloca(ir.ArrayType(_SLOT, len(values)))
        self.context.type = POINTER
        entry.position_at_start(entry.block)
        entry.block.scope = self._own_names
        for k, value in enumerate(values):
            outer.store(value, outer.gep(self.context, [I64(k)], source_etype=_SLOT), align=8)
            slot = entry.gep(self.function.args[0], [I64(k)], name="slot", source_etype=_SLOT)
            entry.load(slot, value.name, align=8, typ=value.type)
