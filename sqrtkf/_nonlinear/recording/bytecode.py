"""The names that a function's code looks up."""

from __future__ import annotations

import dis
from collections import Counter
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

_OPAQUE_INSTRUCTIONS = ("IMPORT_NAME", "MATCH_CLASS")
"""An import reaches a module, and a class pattern reads attributes, with no look-up to show it."""
_KNOWN_IMPORTS = ("math", "numpy")
_OPAQUE_METHODS = ("format", "format_map")
"""A format string can name attributes."""


class NamesRead(NamedTuple):
    globals: frozenset[str]
    attributes: frozenset[str]
    modules: frozenset[str]
    """Those of `_KNOWN_IMPORTS` that it imports."""
    is_opaque: bool
    """The code can reach things without naming them here."""
    may_branch: bool
    may_catch: bool
    """It has an `except` or a `finally`, or suppresses errors."""


@lru_cache(256)
def names_in(code: CodeType) -> NamesRead:
    """Those of this code and of the code nested in it."""
    global_names: set[str] = set()
    attributes: set[str] = set()
    is_opaque = False
    counts: Counter[str] = Counter()
    modules: set[str] = set()
    instructions = list(dis.get_instructions(code))
    for k, instruction in enumerate(instructions):
        if instruction.opname == "IMPORT_NAME" and instruction.argval in _KNOWN_IMPORTS:
            is_absolute = instructions[k - 2].argval == 0  # which loads its level
            if is_absolute:
                modules.add(instruction.argval)
                continue
        counts[instruction.opname] += 1
        if instruction.opname.endswith(("_GLOBAL", "_NAME")):
            global_names.add(instruction.argval)
        elif instruction.opcode in dis.hasname:
            attributes.add(instruction.argval)
        elif instruction.opname in ("COMPARE_OP", "CONTAINS_OP"):
            attributes.add("__eq__")
        is_opaque |= instruction.opname in _OPAQUE_INSTRUCTIONS
    is_opaque |= not attributes.isdisjoint(_OPAQUE_METHODS)
    if "type" in global_names:
        attributes.add("__class__")
    may_branch = any("JUMP" in name and "_IF_" in name for name in counts)
    may_catch = counts["PUSH_EXC_INFO"] > counts["WITH_EXCEPT_START"]  # a `with` has one of each
    may_catch |= "suppress" in global_names | attributes

    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            nested = names_in(constant)
            global_names |= nested.globals
            attributes |= nested.attributes
            modules |= nested.modules
            is_opaque |= nested.is_opaque
            may_catch |= nested.may_catch
    return NamesRead(
        frozenset(global_names),
        frozenset(attributes),
        frozenset(modules),
        is_opaque,
        may_branch,
        may_catch,
    )
