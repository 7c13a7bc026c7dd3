"""A program's exact Jacobian, by forward-mode differentiation, and what can go wrong with it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

from sqrtkf_kernels.programs import Program

from ..staged.description import Doubt
from .graph import Graph, Node
from .primitives import PRIMITIVES, TRUTHS
from .pruning import needed_for, program_of

_SMOOTH_EVERYWHERE = {"add", "sub", "mul", "div", "sin", "cos", "tanh", "atan", "exp"}
"""A quotient is, while its divisor does not depend on x."""


@lru_cache(64)
def with_jacobian(
    program: Program, n: int, constant_count: int
) -> tuple[Program, tuple[float, ...]]:
    """A program that gives the Jacobian too, by rows, and the further constants that it reads.

    No value enters a derivative's form, so each new recording of a function can share this.
    """
    graph = Graph()
    graph.constants += [math.nan] * constant_count  # so that the further ones come after them
    values = _replayed(program, graph)
    columns = [_derivatives(graph, values, by=graph.node(("x", k))) for k in range(n)]
    jacobian = [entry for row in zip(*columns, strict=True) for entry in row]
    return program_of([*values, *jacobian]), tuple(graph.constants[constant_count:])


def _replayed(program: Program, graph: Graph) -> list[Node]:
    """The program's outputs, as nodes of an empty graph."""
    operations, outputs = program
    nodes: list[Node] = []
    for name, *places in operations:
        operands = [nodes[place] for place in places] if name in PRIMITIVES else []
        nodes.append(graph.node((name, *places), *operands))
    return [nodes[place] for place in outputs]


def _derivatives(graph: Graph, outputs: Sequence[Node], by: Node) -> list[Node]:
    """The derivative of each output by one state. That of any node is called its tangent."""
    zero = graph.as_node(0)
    tangent_at = {by.place: graph.as_node(1)}
    for node in needed_for(outputs):
        tangents = [tangent_at.get(each.place, zero) for each in node.operands]
        if any(tangent is not zero for tangent in tangents):
            tangent_at[node.place] = _chain_rule(node, tangents, zero)
    return [tangent_at.get(node.place, zero) for node in outputs]


def _chain_rule(node: Node, tangents: Sequence[Node], zero: Node) -> Node:
    """The node's tangent, from those of its operands."""
    name = node.operation[0]
    if name in ("if_less", "select"):  # the last two operands are the sides
        then, otherwise = tangents[-2:]
        if then is otherwise and name == "select":
            return then
        return node.graph.apply(name, *node.operands[:-2], then, otherwise)
    partials = PRIMITIVES[name].partials
    assert partials is not None
    total = zero
    for tangent, partial in zip(tangents, partials(node, *node.operands), strict=True):
        if tangent is not zero:
            total = total + tangent * partial
    return total


@lru_cache(64)
def doubt_about(program: Program) -> Doubt:
    """The worst that can go wrong with its exact Jacobian."""
    operations, _ = program
    varies: list[bool] = []  # whether each result depends on x
    doubt = Doubt.NONE
    for name, *places in operations:
        if name not in PRIMITIVES:
            varies.append(name == "x")
            continue
        operand_varies = [varies[place] for place in places]
        varies.append(any(operand_varies))
        if not any(operand_varies):
            continue
        if name == "floor":
            return Doubt.STAIRS
        divisor_varies = name == "div" and operand_varies[1]
        base_varies = name == "pow" and operand_varies[0]  # its exponent may be negative
        # A branch for one exact value, as in `if x == 0`, need not have the function's slope.
        is_special_case = name == "equal" and operations[places[0]][0] not in TRUTHS
        if divisor_varies or base_varies or is_special_case:
            doubt = Doubt.CANCELLATION
        elif name not in _SMOOTH_EVERYWHERE and doubt is Doubt.NONE:
            doubt = Doubt.INFINITY
    return doubt
