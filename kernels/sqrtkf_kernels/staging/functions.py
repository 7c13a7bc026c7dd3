"""Whole generated functions, their working memory, and calls between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from llvmlite import ir

from .arguments import REPORT_WORDS, argument, integer_argument
from .flow import check_bounds
from .integers import Int, Size, is_constant, word
from .matrix import ALIGNMENT
from .targets import Target
from .trace import I8, I64, POINTER, SIGNATURE, Trace, current, tracing

OUT_OF_MEMORY = -1
"""The status of a function that could not allocate its workspace."""


def define(
    module: ir.Module, name: str, layout: Target, body: Callable[[], None], parameters: int = 1
) -> Trace:
    """Add a function to the module by running `body`.

    Its matrices live in zeroed memory that it allocates and frees, unless it borrows some.
    """
    function = ir.Function(module, ir.FunctionType(I64, [POINTER] * parameters), name)
    function.attributes.add("noinline")
    function.attributes.add("nounwind")
    with tracing(Trace(function, layout)) as trace:
        body()
        trace.leave(I64(0))
        if trace.borrows_workspace or is_constant(trace.workspace_bytes + trace.shared_bytes, 0):
            trace.setup.branch(trace.body)
        else:
            _allocate_workspace(trace)
        trace.exit.ret(trace.status)
    return trace


def _allocate_workspace(trace: Trace) -> None:
    """End the setup block by allocating [padding | workspace | shared], and free that on exit."""
    setup = trace.setup
    size = word(trace.workspace_bytes + trace.shared_bytes + ALIGNMENT)
    memory = setup.call(trace.declare("calloc", POINTER, I64, I64), [size, I64(1)])
    address = setup.ptrtoint(memory, I64)

    padding = setup.and_(setup.neg(address), I64(ALIGNMENT - 1))  # -address % ALIGNMENT
    workspace = setup.gep(memory, [padding], source_etype=I8)
    setup.store(workspace, trace.workspace_slot)
    shared = setup.gep(workspace, [word(trace.workspace_bytes)], source_etype=I8)
    setup.store(shared, trace.shared_slot)

    has_failed = setup.icmp_unsigned("==", address, I64(0))
    setup.cbranch(has_failed, trace.exit.block, trace.body)
    trace.status.add_incoming(I64(OUT_OF_MEMORY), setup.block)
    trace.exit.call(trace.declare("free", ir.VoidType(), POINTER), [memory])


def borrow_workspace(index: int, body: Callable[[], None]) -> None:
    """Run `body` on the caller's memory, whose address and size are the arguments from `index`."""
    trace = current()
    trace.borrows_workspace = True
    trace.setup.store(argument(index, POINTER), trace.workspace_slot)
    body()
    check_bounds(lambda: trace.workspace_bytes <= integer_argument(index + 1))


def call(callee: ir.Function | Int, words: Sequence[Size]) -> Int:
    """Call a generated function, or the one at an address, and give its status."""
    trace = current()
    builder = trace.builder
    block = trace.setup.alloca(ir.ArrayType(I64, REPORT_WORDS + len(words)))
    block.type = POINTER
    for index, value in enumerate(words, REPORT_WORDS):
        builder.store(word(value), builder.gep(block, [I64(index)], source_etype=I64))
    if isinstance(callee, Int):
        callee = builder.inttoptr(callee.ref, SIGNATURE.as_pointer())
    return Int(builder.call(callee, [block]))


def foreign(address: int) -> Int:
    """The address of a function in this process. Code that holds one is never stored."""
    current().holds_address = True
    return Int(I64(address))
