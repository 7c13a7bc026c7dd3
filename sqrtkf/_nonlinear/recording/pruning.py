"""From the nodes that a function gives to a program of only the operations that they need."""

from __future__ import annotations

from collections.abc import Sequence

from sqrtkf_kernels.programs import Operation, Program

from .graph import Node


def needed_for(outputs: Sequence[Node]) -> list[Node]:
    """The outputs and all that they depend on, in the order of recording."""
    found: dict[int, Node] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node.place not in found:
            found[node.place] = node
            waiting += node.operands
    return [found[place] for place in sorted(found)]


def program_of(outputs: Sequence[Node]) -> Program:
    """The operations that the outputs need, numbered afresh."""
    nodes = needed_for(outputs)
    places = {node.place: place for place, node in enumerate(nodes)}
    operations: list[Operation] = []
    for node in nodes:
        if node.operands:
            operations.append((node.operation[0], *(places[x.place] for x in node.operands)))
        else:
            operations.append(node.operation)
    return tuple(operations), tuple(places[node.place] for node in outputs)
