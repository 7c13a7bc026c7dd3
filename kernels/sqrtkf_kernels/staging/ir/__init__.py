"""Writes LLVM's intermediate representation as text: the few instructions that kernels use.

It stands in for `llvmlite.ir`, which takes about twice as long to write a kernel as LLVM
takes to draft it. Nothing is checked here, since LLVM checks the whole module when it reads it.

    values.py   types and values
    module.py   blocks, functions and the module
    builder.py  instructions
"""

from .builder import Builder
from .module import Block, Function, Module, Phi
from .values import (
    DOUBLE,
    FLOAT,
    I1,
    I8,
    I32,
    I64,
    POINTER,
    VOID,
    Type,
    Value,
    array_type,
    int_type,
    struct_type,
    vector_type,
)

__all__ = [
    "DOUBLE", "FLOAT", "I1", "I8", "I32", "I64", "POINTER", "VOID", "Block", "Builder", "Function",
    "Module", "Phi", "Type", "Value", "array_type", "int_type", "struct_type", "vector_type",
]  # fmt: skip
