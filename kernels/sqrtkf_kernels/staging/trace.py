"""The LLVM function that is being written while a kernel's source runs."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

from . import ir
from .ir import I64, POINTER
from .settings import setting
from .targets import Target

Counted: TypeAlias = Literal["sqrt", "divide"]
"""The operations that a counting target counts."""

_local = threading.local()


class Trace:
    """A function under construction.

    `setup` writes its first block, which holds whatever depends on the arguments alone. `pointers`
    writes the second, which finds each matrix in the workspace. `builder` writes the rest.
    """

    def __init__(self, function: ir.Function, target: Target) -> None:
        self.function = function
        self.target = target
        self.setup = ir.Builder(function.append_block("setup"))
        self.pointers = ir.Builder(function.append_block("pointers"))
        self._body = function.append_block("body")
        self.builder = ir.Builder(self._body)
        self.exit = ir.Builder(function.append_block("exit"))
        self.status = self.exit.phi(I64)
        self.unrolling = target.unrolled
        """Whether loops with constant bounds are being written out."""
        self.is_cold = False
        """Whether the code that is being written seldom runs."""
        self.workspace_slot = self.setup.alloca(POINTER)
        self.workspace = self.pointers.load(self.workspace_slot, POINTER)
        """Points to the memory of this function's matrices."""
        self.workspace_bytes: Any = 0
        self.shared_slot = self.setup.alloca(POINTER)
        """Holds a pointer to the memory past the workspace, which callees borrow in turn."""
        self.shared_bytes: Any = 0
        self.borrows_workspace = False
        self.checks_bounds = bool(setting("BOUNDSCHECK"))
        self.callees: set[str] = set()
        """The kernels that it calls by name, which must be loaded before it."""
        self.delegates = False
        """Whether it leaves its inner loops to other kernels, and so needs few of LLVM's passes."""
        self.array_types: dict[int, str] = {}
        """The dtype of each argument that it reads as an array."""
        self.holds_address = False
        """Whether the code holds an address that is valid in this process alone."""

    def leave(self, status: ir.Value) -> None:
        """End the current block by returning `status`."""
        self.status.add_incoming(status, self.builder.block)
        self.builder.branch(self.exit.block)

    def enter(self, has_failed: ir.Value | None = None) -> None:
        """End the first two blocks. If the setup `has_failed`, the body is skipped."""
        if has_failed is None:
            self.setup.branch(self.pointers.block)
        else:
            self.setup.cbranch(has_failed, self.exit.block, self.pointers.block)
        self.pointers.branch(self._body)

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        return self.builder.call_external(name, result, arguments)

    def counter(self, operation: Counted) -> ir.Value:
        return self.function.module.variable(f"count.{operation}")

    def count(self, operation: Counted) -> None:
        if self.target.counting:
            builder = self.builder
            counter = self.counter(operation)
            builder.store(builder.integer("add", builder.load(counter, I64), I64(1)), counter)


def current() -> Trace:
    trace: Trace | None = getattr(_local, "trace", None)
    if trace is None:
        raise RuntimeError("staged code runs only while a kernel is being compiled")
    return trace


def target() -> Target:
    """What the kernel being compiled is generated for."""
    return current().target


@contextmanager
def tracing(trace: Trace) -> Iterator[Trace]:
    outer = getattr(_local, "trace", None)
    _local.trace = trace
    try:
        yield trace
    finally:
        _local.trace = outer
