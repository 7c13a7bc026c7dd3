"""From LLVM IR to object code.

numba optimises, under its own settings. A draft needs only LLVM, and is spared numba's import.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from ..host import uninterrupted
from .cache import Entry
from .loader import native_target
from .meter import with_meter
from .settings import all_settings, cpu_name, setting
from .targets import cpu_features


class _Generator(NamedTuple):
    machine: llvm.TargetMachine
    all_passes: Callable[[], tuple[llvm.ModulePassManager, llvm.PassBuilder]]


def drafted(name: str, written: Entry) -> Entry:
    """LLVM's quickest way to code: it runs no passes, and hardly allocates registers."""
    machine = _machine(0, repr(all_settings()))
    module = _parsed(with_meter(written.source, name), machine)
    module.get_function(f"{name}.code").name = written.symbol(name)
    return written._replace(code=machine.emit_object(module))


def optimised(written: Entry) -> Entry:
    module, machine = _after_passes(written)
    return written._replace(code=machine.emit_object(module), packed_source=b"")


def optimised_ir(written: Entry) -> str:
    module, _ = _after_passes(written)
    return str(module)


def assembly(written: Entry) -> str:
    module, machine = _after_passes(written)
    return str(machine.emit_assembly(module))


def _parsed(source: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    triple = f'target triple = "{llvm.get_process_triple()}"'
    layout = f'target datalayout = "{machine.target_data}"'
    module = llvm.parse_assembly(f"{triple}\n{layout}\n{source}")
    module.verify()
    return module


def _after_passes(written: Entry) -> tuple[llvm.ModuleRef, llvm.TargetMachine]:
    generator = _generator(repr(all_settings()))
    module = _parsed(written.source, generator.machine)
    passes, pass_builder = generator.all_passes()
    if written.delegates:
        passes = _essential_passes()
    passes.run(module, pass_builder)
    return module, generator.machine


def _essential_passes() -> llvm.ModulePassManager:
    """Put variables in registers, and drop the branches that are never taken."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    return passes


@cache
def _generator(settings: str) -> _Generator:
    """numba's code generator. It keeps the settings that it was made under, so they are its key.

    It is among numba's internals. Should a release change them, or numba fail to import in the
    middle of a long job, LLVM's own pipeline serves.
    """
    try:
        with uninterrupted():  # a half-imported numba would be broken for the program too
            from numba.core.codegen import JITCPUCodegen

        codegen: Any = JITCPUCodegen("sqrtkf")
        return _Generator(codegen._tm, codegen._module_pass_manager)
    except Exception:
        return _plain_generator(settings)


def _plain_generator(settings: str) -> _Generator:
    level = min(setting("OPT"), 3)
    machine = _machine(level, settings)

    def all_passes() -> tuple[llvm.ModulePassManager, llvm.PassBuilder]:
        options = llvm.create_pipeline_tuning_options(speed_level=level)
        pass_builder = llvm.create_pass_builder(machine, options)
        return pass_builder.getModulePassManager(), pass_builder

    return _Generator(machine, all_passes)


@cache
def _machine(level: int, settings: str) -> llvm.TargetMachine:
    """Set up for code that is loaded at run time, as numba's is."""
    target = native_target()
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=cpu_name(), features=",".join(cpu_features()), opt=level, reloc=relocation, jit=True
    )
