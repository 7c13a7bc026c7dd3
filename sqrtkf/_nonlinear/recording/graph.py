"""Numbers that record the arithmetic done on them, as the nodes of a graph of operations."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from sqrtkf_kernels.programs import Operation

from .arrays import as_nodes as as_nodes
from .arrays import ufunc_on_arrays
from .primitives import TRUTHS
from .refusals import NEEDS_FLOATS, NEEDS_INTEGER, PLAIN_ARITHMETIC, running_line
from .refusals import Unrecordable as Unrecordable
from .ufuncs import UFUNCS, Recorded, call_ufunc, select, truth

_MOST_OPERATIONS = 10_000
"""More would take over ten seconds to compile."""


class Graph:
    """The operations of one recording, each held once."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.constants_met = 0
        """On this path. Paths that begin alike share their constants, and so their nodes."""
        self.refusal: tuple[str, str | None] | None = None
        """Why and where the recording became void. The function may catch the error."""
        self.fails: Any = False
        """Whether plain numbers would have raised so far on this path."""
        self.raises: dict[str, None] = {}
        """The function's own errors, on the paths that end in one."""
        self.has_text = False
        """A node was formatted, so that some text is not what it would be."""
        self.examples: tuple[Any, ...] = (0.0, np.float64(0))
        """A number of each type that a node may stand for."""
        self.decide: Callable[[Node], bool] | None = None
        """Answers a branch, if something follows them."""
        self.may_catch: Callable[[], bool] = bool
        """Whether the code that is run handles exceptions."""
        self._nodes: dict[Operation, Node] = {}
        self._constant_places: dict[tuple[int, str], int] = {}
        self._meanings: list[int] = []
        self._meaning_of: dict[Operation, int] = {}

    def refuse(self, reason: str, line: str | None = None) -> NoReturn:
        self.refusal = self.refusal or (reason, line or running_line())
        raise Unrecordable(*self.refusal)

    def fail_if(self, condition: Any) -> None:
        self.fails = select(self.fails, True, condition)

    def node(self, operation: Operation, *operands: Node) -> Node:
        """The result of an operation, which is added if it is new."""
        node = self._nodes.get(operation)
        if node is None:
            if len(self._nodes) > _MOST_OPERATIONS:
                self.refuse("it has too many operations; use fewer terms or rounds")
            node = Node(self, len(self._nodes), operation, operands)
            self._nodes[operation] = node
        return node

    def as_node(self, value: Any) -> Node:
        """The node for a number. All but 0 and ±1 are data, so other values need no other code."""
        if type(value) is Node:
            if value.graph is not self:
                self.refuse("it keeps numbers from one call for the next; keep them in x")
            return value
        if not isinstance(value, float | int | Real | np.bool_):
            self.refuse(f"it computes with {type(value).__name__}; {PLAIN_ARITHMETIC}")
        if value in (0, 1, -1):
            return self.node(("whole", int(float(value))))
        self.constants_met += 1
        key = self.constants_met, float(value).hex()
        if key not in self._constant_places:
            self._constant_places[key] = len(self.constants)
            self.constants.append(float(value))
        return self.node(("constant", self._constant_places[key]))

    def apply(self, name: str, *given: Any) -> Node:
        """The result of a primitive on nodes or plain numbers."""
        operands = tuple(map(self.as_node, given))
        if len(operands) == 2:
            known = _trivial_result(name, *operands)
            if known is not None:
                return known
        return self.node((name, *(each.place for each in operands)), *operands)

    def meaning(self, node: Node) -> int:
        """A number that nodes share if they do the same to equal constants."""
        for each in islice(self._nodes.values(), len(self._meanings), node.place + 1):
            name, *places = each.operation
            if name == "constant":
                places = [self.constants[places[0]]]
            elif each.operands:
                places = [self._meanings[place] for place in places]
            self._meanings.append(self._meaning_of.setdefault((name, *places), each.place))
        return self._meanings[node.place]

    def release(self, node: Node) -> Node:
        """Hand out this object no more, so that it may `become` another. Gives a copy of it."""
        kept, given = (Node(self, node.place, node.operation, node.operands) for _ in range(2))
        self._nodes[node.operation] = kept
        return given

    def close(self) -> tuple[Operation, ...]:
        """Give all operations by place, and let go of the nodes."""
        operations = tuple(self._nodes)
        self._nodes.clear()
        self.decide = None
        return operations


def _trivial_result(name: str, a: Node, b: Node) -> Node | None:
    """The operand that is the result, if a 0 or a 1 makes it so."""
    if name in ("add", "sub") and b.whole == 0:  # a ± 0
        return a
    if name == "add" and a.whole == 0:  # 0 + b
        return b
    if name in ("mul", "div") and (b.whole == 1 or a.whole == 0):  # a · 1, a / 1, 0 · b, 0 / b
        return a
    if name == "mul" and (a.whole == 1 or b.whole == 0):  # 1 · b, a · 0
        return b
    return None


def _operator(ufunc: str, reflected: bool = False) -> Callable[[Node, Any], Any]:
    """The method for one of Python's binary operators."""

    def method(self: Node, other: Any) -> Any:
        a, b = (other, self) if reflected else (self, other)
        if isinstance(other, np.ndarray | list | tuple):
            return getattr(np, ufunc)(a, b)
        if not isinstance(other, Node | float | int | Real | np.bool_):
            return NotImplemented  # a class of the user's may have the reflected operator
        return call_ufunc(ufunc, a, b)

    return method


def _refusal(reason: str) -> Any:
    """A method whose answer would need the number's value."""

    def method(self: Node, other: Any = None) -> NoReturn:
        self.graph.refuse(reason)

    return method


class Node(Recorded):
    """One recording number: the result of an `operation`, at this `place` in its graph."""

    __slots__ = ("operands", "operation", "place", "whole")
    graph: Graph

    def __init__(
        self, graph: Graph, place: int, operation: Operation, operands: tuple[Node, ...]
    ) -> None:
        self.graph = graph
        self.place = place
        self.operation = operation
        self.operands = operands
        self.whole: int | None = operation[1] if operation[0] == "whole" else None
        """Its value, if it is known to be 0, 1 or -1."""

    __add__ = _operator("add")
    __sub__ = _operator("subtract")
    __mul__ = _operator("multiply")
    __truediv__ = _operator("divide")
    __floordiv__ = _operator("floor_divide")
    __mod__ = _operator("remainder")
    __pow__ = _operator("power")

    __radd__ = _operator("add", reflected=True)
    __rsub__ = _operator("subtract", reflected=True)
    __rmul__ = _operator("multiply", reflected=True)
    __rtruediv__ = _operator("divide", reflected=True)
    __rfloordiv__ = _operator("floor_divide", reflected=True)
    __rmod__ = _operator("remainder", reflected=True)
    __rpow__ = _operator("power", reflected=True)

    __lt__ = _operator("less")
    __le__ = _operator("less_equal")
    __gt__ = _operator("greater")
    __ge__ = _operator("greater_equal")
    __eq__ = _operator("equal")  # type: ignore[assignment]
    __ne__ = _operator("not_equal")  # type: ignore[assignment]
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")

    __float__ = _refusal(NEEDS_FLOATS)
    __int__ = __index__ = __hash__ = _refusal(NEEDS_INTEGER)

    def become(self, other: Node) -> None:
        self.place, self.operation, self.operands = other.place, other.operation, other.operands

    @property
    def is_truth(self) -> bool:
        return self.operation[0] in TRUTHS

    def __bool__(self) -> bool:
        if self.whole is not None:
            return self.whole != 0
        if self.graph.decide is None:
            self.graph.refuse("it branches on x or u")
        return self.graph.decide(truth(self))

    def __format__(self, form: str) -> str:
        self.graph.has_text = True
        return "<recorded>"

    def __repr__(self) -> str:
        return format(self)

    def __invert__(self) -> Any:
        return call_ufunc("invert", self)

    def __round__(self, digits: int | None = None) -> Any:
        if digits:
            self.graph.refuse("it calls round with digits; use np.round")
        return call_ufunc("rint", self)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Node:
        return self

    def __abs__(self) -> Any:
        return call_ufunc("absolute", self)

    def __copy__(self) -> Node:
        return self

    item = copy = __copy__

    def __deepcopy__(self, memo: Any) -> Node:
        return self

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a ufunc to an array of objects by their method of that name."""
        if name not in UFUNCS:
            raise AttributeError(name)
        return lambda *others, **_: call_ufunc(name, self, *others)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return ufunc_on_arrays(ufunc, method, inputs, options)
