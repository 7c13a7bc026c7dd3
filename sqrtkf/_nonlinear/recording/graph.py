"""Numbers that record the arithmetic done on them, as the nodes of a graph of operations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from sqrtkf_kernels.programs import Operation, Program

from .ufuncs import UFUNCS, Recorded, call_ufunc

_MOST_OPERATIONS = 10_000
"""More would take over ten seconds to compile."""


class Unrecordable(TypeError):
    """Its text says why, to follow "it cannot be recorded: " in a warning."""


class Graph:
    """The operations of one recording, each held once."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.refusal: str | None = None
        """Why the recording is void. It is kept here, since the function may catch the error."""
        self._nodes: dict[Operation, Node] = {}

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason
        raise Unrecordable(reason)

    def node(self, operation: Operation, *operands: Node) -> Node:
        """The result of an operation, which is added if it is new."""
        node = self._nodes.get(operation)
        if node is None:
            if len(self._nodes) > _MOST_OPERATIONS:
                self.refuse("it has too many operations")
            node = Node(self, len(self._nodes), operation, operands)
            self._nodes[operation] = node
        return node

    def as_node(self, value: Any) -> Node:
        """The node for a number. All but 0 and ±1 are data, so other values need no other code."""
        if type(value) is Node:
            if value.graph is not self:
                self.refuse("it keeps numbers from one call for the next")
            return value
        if not isinstance(value, float | int | Real | np.bool_):
            self.refuse(f"it computes with {type(value).__name__}")
        if value in (0, 1, -1):
            return self.node(("whole", int(float(value))))
        self.constants.append(float(value))
        return self.node(("constant", len(self.constants) - 1))

    def apply(self, name: str, *given: Any) -> Node:
        """The result of a primitive on nodes or plain numbers."""
        operands = tuple(map(self.as_node, given))
        if len(operands) == 2:
            known = _trivial_result(name, *operands)
            if known is not None:
                return known
        return self.node((name, *(each.place for each in operands)), *operands)

    def close(self) -> tuple[Operation, ...]:
        """Give all operations by place. From now on, only a node held elsewhere keeps the graph."""
        operations = tuple(self._nodes)
        self._nodes.clear()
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


def _operator(ufunc: str, reflected: bool = False) -> Callable[[Node, Any], Any]:
    """The method for one of Python's binary operators."""

    def method(self: Node, other: Any) -> Any:
        a, b = (other, self) if reflected else (self, other)
        if isinstance(other, np.ndarray):
            return getattr(np, ufunc)(a, b)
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

    __bool__ = _refusal("it branches on x or u")
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__

    __float__ = _refusal("it hands x or u to code that needs plain floats, such as math or scipy")
    __int__ = __index__ = __float__

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Node:
        return self

    def __abs__(self) -> Any:
        return call_ufunc("absolute", self)

    def __copy__(self) -> Node:
        return self

    def __deepcopy__(self, memo: Any) -> Node:
        return self

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a ufunc to an array of objects by their method of that name."""
        if name not in UFUNCS:
            raise AttributeError(name)
        return lambda *others, **_: call_ufunc(name, self, *others)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc_on_arrays(ufunc, method, inputs, options)


class Nodes(np.ndarray):
    """An array of recording numbers. NumPy's own loops would compare them, as in `minimum`."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return _ufunc_on_arrays(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.nan_to_num:  # it would hand objects back as they are
            _refuse("it calls nan_to_num on x or u", arguments)
        return as_nodes(super().__array_function__(function, types, arguments, options))


def as_nodes(value: Any) -> Any:
    """A plain array of objects as `Nodes`, and anything else as it is."""
    is_plain_array = type(value) is np.ndarray
    return value.view(Nodes) if is_plain_array and value.dtype == object else value


def require_double(dtype: Any, operands: Sequence[Any]) -> None:
    """Any other type would round or truncate. "object" is what `x.dtype` gives in a recording."""
    if dtype is not None and np.dtype(dtype) not in (float, object):
        _refuse(f"it converts x or u to {np.dtype(dtype)}", operands)


def _ufunc_on_arrays(
    ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """NumPy broadcasts and reduces, on plain arrays of objects, and we supply each entry."""
    if "out" in options:
        options["out"] = tuple(np.asarray(each) for each in options["out"])
        if any(each.dtype != object for each in options["out"]):
            _refuse("it writes into an array of floats; start from np.zeros_like(x)", inputs)
    name = ufunc.__name__
    if name != "matmul":  # whose own loop needs only the entries' operators
        if name not in UFUNCS:
            _refuse(f"it compares x or u, or calls {name} on them", inputs)
        identity = {"identity": ufunc.identity} if method == "reduce" else {}
        ufunc = np.frompyfunc(lambda *entries: call_ufunc(name, *entries), ufunc.nin, 1, **identity)
    require_double(options.pop("dtype", None), inputs)
    arrays = [np.asarray(each, object) for each in inputs]
    return as_nodes(getattr(ufunc, method)(*arrays, **options))


def _refuse(reason: str, operands: Sequence[Any]) -> NoReturn:
    """Void the recording that these numbers or arrays belong to."""
    for operand in operands:
        for entry in np.asarray(operand, object).flat:
            if type(entry) is Node:
                entry.graph.refuse(reason)
    raise Unrecordable(reason)
