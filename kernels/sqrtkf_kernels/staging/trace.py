"""The LLVM function that is being written while a kernel's source runs."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

from llvmlite import ir

from .settings import setting
from .targets import Target

I1, I8, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
POINTER = ir.PointerType()
SIGNATURE = ir.FunctionType(I64, [POINTER])
"""Every generated function takes a block of 64-bit words and returns a status."""

Counted: TypeAlias = Literal["sqrt", "divide"]
"""The operations that a counting target counts."""

_local = threading.local()


class Trace:
    """A function under construction.

    `setup` writes its first block, which holds whatever depends on the arguments alone;
    `builder` writes the rest.
    """

    def __init__(self, function: ir.Function, target: Target) -> None:
        self.function = function
        self.target = target
        self.setup = ir.IRBuilder(function.append_basic_block("setup"))
        self.body = function.append_basic_block("body")
        self.builder = ir.IRBuilder(self.body)
        self.exit = ir.IRBuilder(function.append_basic_block("exit"))
        self.status = self.exit.phi(I64)
        self.unrolling = target.unrolled
        """Whether loops with constant bounds are being written out."""
        self.is_cold = False
        """Whether the code that is being written seldom runs."""
        self.workspace_slot = self.setup.alloca(POINTER)
        self.workspace = self.builder.load(self.workspace_slot)
        """Points to the memory of this function's matrices."""
        self.workspace_bytes: Any = 0
        self.shared_slot = self.setup.alloca(POINTER)
        """Holds a pointer to the memory past the workspace, which callees borrow in turn."""
        self.shared_bytes: Any = 0
        self.borrows_workspace = False
        self.checks_bounds = bool(setting("BOUNDSCHECK"))
        self.callees: set[str] = set()
        """The kernels that it calls by name, which must be loaded before it."""
        self.holds_address = False
        """Whether the code holds an address that is valid in this process alone."""

    def leave(self, status: ir.Value) -> None:
        """End the current block by returning `status`."""
        self.status.add_incoming(status, self.builder.block)
        self.builder.branch(self.exit.block)

    def declare(self, name: str, result: ir.Type, *parameters: ir.Type) -> ir.Function:
        module = self.function.module
        if name not in module.globals:
            return ir.Function(module, ir.FunctionType(result, parameters), name)
        return module.globals[name]

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        callee = self.declare(name, result, *(argument.type for argument in arguments))
        return self.builder.call(callee, arguments)

    def counter(self, operation: Counted) -> ir.GlobalVariable:
        module = self.function.module
        name = f"count.{operation}"
        if name not in module.globals:
            variable = ir.GlobalVariable(module, I64, name)
            variable.initializer = I64(0)
            variable.linkage = "internal"
        return module.globals[name]

    def count(self, operation: Counted) -> None:
        if self.target.counting:
            counter = self.counter(operation)
            self.builder.store(self.builder.add(self.builder.load(counter), I64(1)), counter)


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
