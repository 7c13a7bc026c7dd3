"""Whole generated functions: kernels, and the routines that general-size kernels call.

Sharing routines keeps compile time from growing with the number of places that use them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from itertools import count
from typing import Any, ParamSpec

from llvmlite import ir

from .arguments import REPORT_WORDS, argument, integer_argument
from .flow import check_bounds
from .integers import Int, Size, is_constant, word
from .matrix import ALIGNMENT, Matrix
from .targets import Target
from .trace import I8, I64, POINTER, SIGNATURE, Trace, current, target, tracing

OUT_OF_MEMORY = -1

Parameters = ParamSpec("Parameters")


def define(module: ir.Module, name: str, layout: Target, body: Callable[[], None]) -> ir.Function:
    """Add a function to the module by running `body`.

    Its matrices live in zeroed memory that it allocates and frees, unless it borrows some.
    """
    function = ir.Function(module, SIGNATURE, name)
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
    return function


def _allocate_workspace(trace: Trace) -> None:
    setup, size = trace.setup, word(trace.workspace_bytes + trace.shared_bytes + ALIGNMENT)
    memory = setup.call(trace.declare("calloc", POINTER, I64, I64), [size, I64(1)])
    address = setup.ptrtoint(memory, I64)
    slack = setup.and_(setup.neg(address), I64(ALIGNMENT - 1))
    start = setup.gep(memory, [slack], source_etype=I8)
    setup.store(start, trace.workspace_slot)
    setup.store(setup.gep(start, [word(trace.workspace_bytes)], source_etype=I8), trace.shared_slot)
    setup.cbranch(setup.icmp_unsigned("==", address, I64(0)), trace.exit.block, trace.body)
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


def _flatten(value: Any) -> tuple[Any, list[Size]]:
    """Split an argument into what selects the code and what is passed at run time."""
    if isinstance(value, Matrix):
        form = (value.is_real, value.by_columns, value.conjugated, value.padded, value.lower)
        sizes = [value.rows, value.columns, value.column_step, value.row_step]
        return form, [value.address(), *sizes, 0 if value.plane is None else value.plane]
    if value is None or isinstance(value, bool):
        return value, []
    return "size", [value]


def _restore(form: Any, indices: Iterator[int]) -> Any:
    if form == "size":
        return integer_argument(next(indices))
    if not isinstance(form, tuple):
        return form
    real, by_columns, conjugated, padded, lower = form
    pointer = argument(next(indices), POINTER)
    rows, columns, across, down, plane = (integer_argument(next(indices)) for _ in range(5))
    steps = across, None if real else plane, 0, 1 if by_columns else down
    return Matrix(pointer, rows, columns, *steps, conjugated, padded, lower)


def routine(body: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """Emit a function of matrices, sizes and flags once in general-size code, and call it."""

    @wraps(body)
    def expand_or_call(*arguments: Any) -> None:
        if target().sized:
            return body(*arguments)  # type: ignore[call-arg]
        forms, words = zip(*map(_flatten, arguments), strict=True)
        module, name = current().function.module, f"{body.__name__}{forms}"
        if name not in module.globals:
            indices = count()
            restored = (_restore(form, indices) for form in forms)
            function = define(module, name, target(), lambda: body(*restored))  # type: ignore[call-arg]
            function.linkage = "internal"
        call(module.globals[name], [each for group in words for each in group])
        return None

    return expand_or_call  # type: ignore[return-value]
