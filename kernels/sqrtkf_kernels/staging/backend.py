"""All that is asked of numba. Only a process that compiles imports this module."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.extending import intrinsic

from .settings import all_settings
from .trace import POINTER

Write = Callable[[ir.Module], ir.Function]


class Compiled(NamedTuple):
    address: int
    code: bytes | None
    """An object file, if numba gave one."""
    library: Any
    """It owns the code at `address`."""


def compile_function(name: str, write: Write, thorough: Callable[[], bool]) -> Compiled:
    """Compile the function that `write` adds to a module.

    `thorough` is asked afterwards whether it is worth all of LLVM's passes.

    An object file can be had only from numba's internals. Should a release of numba change them,
    its public interface still gives code for this process.
    """
    try:
        return _through_internals(name, write, thorough)
    except (AttributeError, ImportError, TypeError):
        return _through_cfunc(write)


def _through_internals(name: str, write: Write, thorough: Callable[[], bool]) -> Compiled:
    from numba.core.compiler_lock import global_compiler_lock

    codegen = _codegen(repr(all_settings()))
    library = codegen.create_library(name)
    module = library.create_ir_module(name)
    write(module)
    with global_compiler_lock:
        # numba would run most passes twice, for the sake of reference counts that we do not have.
        library._final_module.link_in(llvm.parse_assembly(str(module)))
        library._final_module.verify()
        all_passes, pass_builder = codegen._module_pass_manager()
        passes = all_passes if thorough() else _essential_passes()
        passes.run(library._final_module, pass_builder)
        library.enable_object_caching()
        library._finalize_final_module()
        address = library.get_pointer_to_function(name)
        return Compiled(address, library._get_compiled_object(), library)


def _essential_passes() -> llvm.ModulePassManager:
    """Put variables in registers, and drop the branches that are never taken."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    return passes


@cache
def _codegen(settings: str) -> Any:
    """numba's code generator. It keeps the settings that it was made under, so they are its key."""
    from numba.core.codegen import JITCPUCodegen

    return JITCPUCodegen("sqrtkf")


def _through_cfunc(write: Write) -> Compiled:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = write(builder.module)
        pointers = [builder.inttoptr(word, POINTER) for word in arguments[: len(callee.args)]]
        return builder.call(callee, pointers)

    # No function has more parameters, and a C caller may leave out those that go unused.
    signature = numba.int64(numba.int64, numba.int64, numba.int64)
    staged = intrinsic(lambda context, a, b, c: (signature, generate))
    function = numba.cfunc(signature)(lambda a, b, c: staged(a, b, c))
    return Compiled(function.address, code=None, library=function)
