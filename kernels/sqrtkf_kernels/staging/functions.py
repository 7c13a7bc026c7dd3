"""Whole generated functions, their working memory, and calls between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from . import ir
from .arguments import REPORT_WORDS, argument, integer_argument
from .flow import check_bounds
from .integers import Int, Size, is_constant, word
from .ir import I8, I64, POINTER
from .matrix import ALIGNMENT
from .targets import Target
from .trace import Trace, current, tracing

OUT_OF_MEMORY = -1
"""The status of a function that could not allocate its workspace."""


def define(
    module: ir.Module, name: str, layout: Target, body: Callable[[], None], parameters: int = 1
) -> Trace:
    """Add a function to the module by running `body`.

    Its matrices live in zeroed memory that it allocates and frees, unless it borrows some.
    """
    function = ir.Function(module, name, I64, [POINTER] * parameters, "noinline nounwind")
    with tracing(Trace(function, layout)) as trace:
        body()
        trace.leave(I64(0))
        if trace.borrows_workspace or is_constant(trace.workspace_bytes + trace.shared_bytes, 0):
            trace.enter()
        else:
            _allocate_workspace(trace)
        trace.exit.ret(trace.status)
    return trace


def _allocate_workspace(trace: Trace) -> None:
    """End the setup block by allocating [padding | workspace | shared], and free that on exit."""
    setup = trace.setup
    size = word(trace.workspace_bytes + trace.shared_bytes + ALIGNMENT)
    memory = setup.call_external("calloc", POINTER, [size, I64(1)])
    address = setup.ptrtoint(memory)

    negated = setup.integer("sub", I64(0), address)
    padding = setup.integer("and", negated, I64(ALIGNMENT - 1))  # -address % ALIGNMENT
    workspace = setup.gep(memory, padding, I8)
    setup.store(workspace, trace.workspace_slot)
    shared = setup.gep(workspace, word(trace.workspace_bytes), I8)
    setup.store(shared, trace.shared_slot)

    trace.enter(has_failed=setup.icmp("==", address, I64(0)))
    trace.status.add_incoming(I64(OUT_OF_MEMORY), setup.block)
    trace.exit.call_external("free", ir.VOID, [memory])


def borrow_workspace(index: int, body: Callable[[], None]) -> None:
    """Run `body` on the caller's memory, whose address and size are the arguments from `index`."""
    trace = current()
    trace.borrows_workspace = True
    trace.setup.store(argument(index, POINTER), trace.workspace_slot)
    body()
    check_bounds(lambda: trace.workspace_bytes <= integer_argument(index + 1))


def code_of(kernel: Size) -> Int:
    """Where the code of the kernel at this `Kernel.address` now lies."""
    builder = current().builder
    field = builder.inttoptr(word(kernel))
    return Int(builder.load_atomic(field, I64))  # another thread may replace it


def call(code: Int, words: Sequence[Size]) -> Int:
    """Call the function at an address, and give its status."""
    trace = current()
    builder = trace.builder
    block = trace.setup.alloca(ir.array_type(I64, REPORT_WORDS + len(words)))
    for index, value in enumerate(words, REPORT_WORDS):
        builder.store(word(value), builder.gep(block, I64(index), I64))
    return call_at(code, block)


def call_at(code: Int, *arguments: ir.Value) -> Int:
    """Call a function that returns a word. A kernel takes a pointer to its block of words."""
    builder = current().builder
    return Int(builder.call(builder.inttoptr(code.ref), I64, arguments))


def foreign(address: int) -> Int:
    """The address of a function in this process. Code that holds one is never stored."""
    current().holds_address = True
    return Int(I64(address))
