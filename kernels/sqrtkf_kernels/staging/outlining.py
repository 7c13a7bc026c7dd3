"""A block of staged code as a function of its own, which another thread can call."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from . import ir
from .integers import Int, is_constant
from .ir import I64, POINTER
from .trace import Trace, current, tracing

_SLOT = ir.array_type(I64, 16)
"""Room for the widest value."""


class Outline:
    """The block may read the values around it, but may not make matrices or `stop`.

    Its function takes its context and two integers, and returns a status.
    """

    context: ir.Value
    """Points to copies of the outer values that the block reads, once it has been written."""

    def __init__(self) -> None:
        self._outer = current()
        module = self._outer.function.module
        name = f"part{next(module.numbers)}"
        self.function = ir.Function(module, name, I64, [POINTER, I64, I64], is_internal=True)

    @contextmanager
    def block(self) -> Iterator[tuple[Int, Int]]:
        """What is staged in here becomes the function. It gives the function's two integers."""
        with tracing(Trace(self.function, self._outer.target)) as inner:
            _, one, two = self.function.args
            yield Int(one), Int(two)
            inner.leave(I64(0))
        if not is_constant(inner.workspace_bytes + inner.shared_bytes, 0):
            raise ValueError("a block that threads share can have no matrices of its own")
        inner.enter()
        inner.exit.ret(inner.status)
        self._pass_on(self._outer_values(), inner.setup.block)

    def _outer_values(self) -> list[ir.Value]:
        """The results of outer instructions that the block reads, each of them once."""
        used = dict.fromkeys(re.findall(r"%v\d+", str(self.function)))
        outer = self._outer.function.values
        return [outer[name] for name in used if name in outer]

    def _pass_on(self, values: list[ir.Value], entry: ir.Block) -> None:
        """Store the values in the context before the call, and load them on entry.

        Each is loaded under the name that it has outside, so no instruction needs changing.
        """
        outer = self._outer.builder
        self.context = self._outer.setup.alloca(ir.array_type(_SLOT, len(values)))
        loads = []
        for k, value in enumerate(values):
            outer.store(value, outer.gep(self.context, I64(k), _SLOT), align=8)
            loads += [
                f"%slot{k} = getelementptr {_SLOT.text}, {self.function.args[0]}, i64 {k}",
                f"{value.name} = load {value.type.text}, ptr %slot{k}, align 8",
            ]
        entry.instructions[:0] = loads
