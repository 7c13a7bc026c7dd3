"""Puts object code into executable memory, whether it is new or comes from disk."""

from __future__ import annotations

from functools import cache

import llvmlite.binding as llvm


def load_code(code: bytes, symbol: str) -> int:
    """The address of this function of an object file. It stays valid while the process lives."""
    engine = _engine()
    llvm.check_jit_execution()  # where the system forbids it, the first call would be a crash
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return int(engine.get_function_address(symbol))


@cache
def native_target() -> llvm.Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    return llvm.Target.from_triple(llvm.get_process_triple())


@cache
def _engine() -> llvm.ExecutionEngine:
    machine = native_target().create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
