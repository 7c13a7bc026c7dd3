"""Records a loop such as `while a > pi: a -= 2 * pi`, which has endless paths, as a remainder."""

from __future__ import annotations

import dis
from functools import lru_cache
from types import CodeType, FrameType

import numpy as np

from .graph import Node
from .ufuncs import select

_STORES = ("STORE_FAST", "STORE_SUBSCR")
_WITHOUT_EFFECT = (
    "LOAD_", "BINARY_", "UNARY_", "JUMP_BACKWARD", "COMPARE_OP", "TO_BOOL", "NOT_TAKEN", "NOP",
    "COPY", "SWAP", "EXTENDED_ARG",
)  # fmt: skip
"""How the names of such instructions begin."""


def finish_loop(previous: Node, condition: Node, frame: FrameType) -> bool:
    """If these are two rounds of such a loop, give its variable the final value, and say so.

    One line of `frame` has found `previous` to be true, and now asks for the `condition`.
    """
    name = condition.operation[0]
    if name not in ("less", "less_equal") or previous.operation[0] != name:
        return False
    side = 1 if _constant(condition.operands[1]) is None else 0  # of the loop's variable
    variable = condition.graph.node(condition.operands[side].operation)
    bound = _constant(condition.operands[1 - side])
    step = _step(previous.operands[side], variable)
    if step is None or bound is None or bound != _constant(previous.operands[1 - side]):
        return False
    nears_bound = step < 0 if side else step > 0
    is_simple = any(frame.f_lasti in span for span in _simple_loops(frame.f_code))
    if not (nears_bound and is_simple and _holds(frame, variable)):
        return False

    # The frame has the very object, so that one must become the result. Copies keep its place.
    now = variable.graph.release(variable)
    condition.operands = tuple(now if each is variable else each for each in condition.operands)
    rest = np.fmod(now - bound, step)
    beyond = bound + rest + step
    last = select(abs(rest) > 0, beyond, bound + rest) if name == "less" else beyond
    variable.become(select(condition, last, now))
    return True


def _constant(node: Node) -> float | None:
    name, place, *_ = node.operation
    return float(node.graph.constants[place]) if name == "constant" else node.whole


def _step(before: Node, after: Node) -> float | None:
    """The number that was added. It is new in each round, so nothing else can hold `after`."""
    sign = {"add": 1, "sub": -1}.get(after.operation[0])
    if sign is None or after.operands[0].place != before.place:
        return None
    name, place, *_ = after.operands[1].operation
    return sign * float(after.graph.constants[place]) if name == "constant" else None


def _holds(frame: FrameType, node: Node) -> bool:
    """Whether it is in a local variable or array, and so is what the loop has stored."""
    for value in frame.f_locals.values():
        entries = value.flat if isinstance(value, np.ndarray) else value
        if value is node or (
            isinstance(value, np.ndarray | list) and any(entry is node for entry in entries)
        ):
            return True
    return False


@lru_cache(64)
def _simple_loops(code: CodeType) -> list[range]:
    """The offsets of each loop that has one test and one assignment, and does nothing else."""
    instructions = list(dis.get_instructions(code))
    loops = []
    for jump in instructions:
        if "JUMP_BACKWARD" in jump.opname:
            span = range(jump.argval, jump.offset + 1)
            names = [each.opname for each in instructions if each.offset in span]
            effects = [name for name in names if not name.startswith(_WITHOUT_EFFECT)]
            tests = sum(name.startswith("POP_JUMP") for name in effects)
            stores = sum(name.startswith(_STORES) and name.count("STORE") == 1 for name in effects)
            if (tests, stores, len(effects)) == (1, 1, 2):
                loops.append(span)
    return loops
