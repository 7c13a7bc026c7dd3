"""Numbers that record the arithmetic done on them, and its exact derivatives."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from sqrtkf_kernels.programs import Operation, Program

from ..staged.description import Doubt

_SMOOTH_EVERYWHERE = {"add", "sub", "mul", "div", "sin", "cos", "tanh", "atan", "exp"}
"""A quotient is, while its divisor does not depend on x."""
_MOST_OPERATIONS = 10_000
"""More would take over ten seconds to compile."""


class Unrecordable(TypeError):
    pass


class Graph:
    def __init__(self) -> None:
        self.constants: list[float] = []
        self.refusal: str | None = None
        """Why the recording is void. It is kept here, since the function may catch the error."""
        self._nodes: dict[Operation, Node] = {}

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason
        raise Unrecordable(reason)

    def node(self, operation: Operation, *operands: Node) -> Node:
        if (node := self._nodes.get(operation)) is None:
            if len(self._nodes) > _MOST_OPERATIONS:
                self.refuse("it has too many operations")
            node = self._nodes[operation] = Node(self, len(self._nodes), operation, operands)
        return node

    def close(self) -> tuple[Operation, ...]:
        """Give all operations by place. From now on, only a node held elsewhere keeps the graph."""
        operations = tuple(self._nodes)
        self._nodes.clear()
        return operations

    def lifted(self, value: Any) -> Node:
        """Numbers but 0 and ±1 are data, so that other values need no other code."""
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
        operands = tuple(map(self.lifted, given))
        if name in ("add", "sub", "mul", "div"):
            a, b = operands
            if b.whole == (0 if name in ("add", "sub") else 1) or (
                a.whole == 0 and name in ("mul", "div")
            ):
                return a
            if (name == "mul" and (a.whole == 1 or b.whole == 0)) or (
                name == "add" and a.whole == 0
            ):
                return b
        return self.node((name, *(each.place for each in operands)), *operands)

    def slopes(self, outputs: Sequence[Node], x: Node) -> list[Node]:
        """The derivatives of the outputs by x, in forward mode."""
        zero, slopes = self.lifted(0), {x.place: self.lifted(1)}
        for node in _needed(outputs):
            moves = [slopes.get(each.place, zero) for each in node.operands]
            if any(move is not zero for move in moves):
                name = node.operation[0]
                if name == "if_less":
                    slopes[node.place] = self.apply(name, *node.operands[:2], *moves[2:])
                    continue
                partials = _RULES[name][1](node, *node.operands)
                terms = (
                    move * part
                    for move, part in zip(moves, partials, strict=True)
                    if move is not zero
                )
                slopes[node.place] = sum(terms, zero)
        return [slopes.get(node.place, zero) for node in outputs]


def _needed(outputs: Sequence[Node]) -> list[Node]:
    found, waiting = {}, list(outputs)
    while waiting:
        if (node := waiting.pop()).place not in found:
            found[node.place] = node
            waiting += node.operands
    return [found[place] for place in sorted(found)]


def program_of(outputs: Sequence[Node]) -> Program:
    nodes = _needed(outputs)
    places = {node.place: place for place, node in enumerate(nodes)}
    operations = (
        (node.operation[0], *(places[x.place] for x in node.operands))
        if node.operands
        else node.operation
        for node in nodes
    )
    return tuple(operations), tuple(places[node.place] for node in outputs)


def evaluate(operations: Sequence[Operation], sources: Mapping[str, Any]) -> list[Any]:
    """The result of every operation, by NumPy. A source's entries may be arrays of trials."""
    results: list[Any] = []
    for name, *places in operations:
        if name == "whole":
            results.append(np.float64(places[0]))
        elif name in sources:
            results.append(sources[name][places[0]])
        else:
            results.append(_RULES[name][0](*[results[place] for place in places]))
    return results


@lru_cache(64)
def doubt_about(program: Program) -> Doubt:
    """What can go wrong with its slopes by x."""
    varies: list[bool] = []
    doubt = Doubt.NONE
    for name, *places in program[0]:
        operands = [varies[place] for place in places] if name in _RULES else []
        varies.append(name == "x" or any(operands))
        if name == "floor" and operands[0]:
            return Doubt.STAIRS
        if (name == "div" and operands[1]) or (name == "pow" and operands[0]):
            doubt = Doubt.CANCELLATION
        elif any(operands) and name not in _SMOOTH_EVERYWHERE and doubt is Doubt.NONE:
            doubt = Doubt.INFINITY
    return doubt


@lru_cache(64)
def with_slopes(program: Program, n: int, constants: int) -> tuple[Program, tuple[float, ...]]:
    """A program that gives the Jacobian too, by rows, and the further constants that it reads.

    No value enters a derivative's form, so each new recording of a function can share this.
    """
    graph, nodes = Graph(), list[Node]()
    graph.constants += [math.nan] * constants
    for name, *places in program[0]:
        operands = [nodes[place] for place in places] if name in _RULES else []
        nodes.append(graph.node((name, *places), *operands))
    outputs = [nodes[place] for place in program[1]]
    columns = [graph.slopes(outputs, graph.node(("x", k))) for k in range(n)]
    outputs += [node for row in zip(*columns, strict=True) for node in row]
    return program_of(outputs), tuple(graph.constants[constants:])


def _applies(name: str, swapped: bool = False) -> Callable[..., Any]:
    def method(self: Node, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return getattr(np, name)(*((other, self) if swapped else (self, other)))
        return call(name, other, self) if swapped else call(name, self, other)

    return method


class Node:
    """One recorded number."""

    __slots__ = ("graph", "operands", "operation", "place", "whole")

    def __init__(self, graph: Graph, place: int, operation: Operation, operands: Any) -> None:
        self.graph, self.place = graph, place
        self.operation, self.operands = operation, operands
        self.whole = operation[1] if operation[0] == "whole" else None

    __add__, __radd__ = _applies("add"), _applies("add", True)
    __sub__, __rsub__ = _applies("subtract"), _applies("subtract", True)
    __mul__, __rmul__ = _applies("multiply"), _applies("multiply", True)
    __truediv__, __rtruediv__ = _applies("divide"), _applies("divide", True)
    __floordiv__, __rfloordiv__ = _applies("floor_divide"), _applies("floor_divide", True)
    __mod__, __rmod__ = _applies("remainder"), _applies("remainder", True)
    __pow__, __rpow__ = _applies("power"), _applies("power", True)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Node:
        return self

    def __abs__(self) -> Any:
        return call("absolute", self)

    def __bool__(self, other: Any = None) -> bool:
        self.graph.refuse("it branches on x or u")

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__  # type: ignore[assignment]

    def __float__(self) -> float:
        self.graph.refuse("it hands x or u to code that needs plain floats, such as math or scipy")

    __int__ = __index__ = __float__  # type: ignore[assignment]

    def __copy__(self, memo: Any = None) -> Node:
        return self

    __deepcopy__ = __copy__

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a ufunc to an array of objects by their method of that name."""
        if name not in UFUNCS:
            raise AttributeError(name)
        return lambda *others, **_: call(name, self, *others)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return dispatch(ufunc, method, inputs, options)


class Nodes(np.ndarray):
    """An array of recorded numbers. NumPy's own loops would compare them, as in `minimum`."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return dispatch(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.nan_to_num:  # it would hand objects back as they are
            _refuse("it calls nan_to_num on x or u", arguments)
        return as_nodes(super().__array_function__(function, types, arguments, options))


def _refuse(reason: str, operands: Sequence[Any]) -> NoReturn:
    for operand in operands:
        for entry in np.asarray(operand, object).flat:
            if type(entry) is Node:
                entry.graph.refuse(reason)
    raise Unrecordable(reason)


def require_double(dtype: Any, operands: Sequence[Any]) -> None:
    """Any other type would round or truncate. "object" is what `x.dtype` gives in a recording."""
    if dtype is not None and np.dtype(dtype) not in (float, object):
        _refuse(f"it converts x or u to {np.dtype(dtype)}", operands)


def as_nodes(value: Any) -> Any:
    return value.view(Nodes) if type(value) is np.ndarray and value.dtype == object else value


def dispatch(ufunc: Any, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if "out" in options:
        options["out"] = tuple(np.asarray(each) for each in options["out"])
        if any(each.dtype != object for each in options["out"]):
            _refuse("it writes into an array of floats; start from np.zeros_like(x)", inputs)
    if (name := ufunc.__name__) != "matmul":
        if name not in UFUNCS:
            _refuse(f"it compares x or u, or calls {name} on them", inputs)
        identity = {"identity": ufunc.identity} if method == "reduce" else {}
        ufunc = np.frompyfunc(lambda *operands: call(name, *operands), ufunc.nin, 1, **identity)
    require_double(options.pop("dtype", None), inputs)
    return as_nodes(getattr(ufunc, method)(*(np.asarray(x, object) for x in inputs), **options))


def call(name: str, *operands: Any) -> Any:
    """A ufunc of single numbers."""
    for each in operands:
        if type(each) is Node:
            return UFUNCS[name](each.graph.apply, *operands)
    return getattr(np, name)(*operands)


def _power(apply: Any, a: Any, b: Any) -> Any:
    if type(b) is Node or abs(b) > 8 or 2 * b != int(2 * b):
        return apply("pow", a, b)
    size = math.prod([a] * int(abs(b)), start=apply("sqrt", a) if b % 1 else 1)
    return size if b >= 0 else 1 / size


def _nan_of(a: Any, b: Any) -> Any:
    """Zero, or NaN if either is: a comparison passes that on."""
    return np.where(np.isnan(a) | np.isnan(b), np.nan, 0.0)


_ELEMENTARY: dict[str, Callable[..., Any]] = {
    "sqrt": lambda r, a: [0.5 / r],
    "floor": lambda r, a: [0],
    "sin": lambda r, a: [a.cos()],
    "cos": lambda r, a: [-a.sin()],
    "tan": lambda r, a: [1 + r * r],
    "arcsin": lambda r, a: [(1 - a * a) ** -0.5],
    "arccos": lambda r, a: [-((1 - a * a) ** -0.5)],
    "arctan": lambda r, a: [1 / (1 + a * a)],
    "sinh": lambda r, a: [a.cosh()],
    "cosh": lambda r, a: [a.sinh()],
    "tanh": lambda r, a: [1 - r * r],
    "arcsinh": lambda r, a: [(a * a + 1) ** -0.5],
    "arccosh": lambda r, a: [(a * a - 1) ** -0.5],
    "arctanh": lambda r, a: [1 / (1 - a * a)],
    "exp": lambda r, a: [r],
    "exp2": lambda r, a: [r * math.log(2)],
    "expm1": lambda r, a: [r + 1],
    "log": lambda r, a: [1 / a],
    "log2": lambda r, a: [1 / (a * math.log(2))],
    "log10": lambda r, a: [1 / (a * math.log(10))],
    "log1p": lambda r, a: [1 / (1 + a)],
    "cbrt": lambda r, a: [r / (3 * a)],
    "arctan2": lambda r, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "hypot": lambda r, a, b: [a / r, b / r],
    "fmod": lambda r, a, b: [1, (r - a) / b],
}
"""The partial derivatives of each, given its result and its operands."""
_RULES: dict[str, tuple[Callable[..., Any], Any]] = {
    "add": (operator.add, lambda r, a, b: [1, 1]),
    "sub": (operator.sub, lambda r, a, b: [1, -1]),
    "mul": (operator.mul, lambda r, a, b: [b, a]),
    "div": (operator.truediv, lambda r, a, b: [1 / b, -r / b]),
    "pow": (np.power, lambda r, a, b: [b * a ** (b - 1), r * a.log()]),
    "if_less": (
        lambda a, b, then, otherwise: np.where(a < b, then, otherwise + _nan_of(a, b)),
        None,
    ),
    **{name.replace("arc", "a"): (getattr(np, name), rule) for name, rule in _ELEMENTARY.items()},
}


def _operation(name: str) -> Callable[..., Any]:
    return lambda apply, *operands: apply(name, *operands)


def _clip(apply: Any, a: Any, low: Any, high: Any) -> Any:
    a = a if low is None else call("maximum", a, low)
    return a if high is None else call("minimum", a, high)


def _remainder(apply: Any, a: Any, b: Any) -> Any:
    """C's remainder is exact and has the sign of a. NumPy's has the sign of b."""
    rest = apply("fmod", a, b)
    return apply("if_less", rest * call("sign", b), 0, rest + b, rest)


def _floor_divide(apply: Any, a: Any, b: Any) -> Any:
    """Not the floor of a / b, which can round up to a whole number: 1 // 0.1 is 9."""
    return apply("floor", (a - _remainder(apply, a, b)) / b + 0.5)


UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _operation(name.replace("arc", "a")) for name in _ELEMENTARY},
    **{name: _operation(name[:3]) for name in ("add", "subtract", "multiply", "divide")},
    **dict.fromkeys(("positive", "conjugate"), lambda apply, a: a),
    **dict.fromkeys(("absolute", "fabs"), lambda apply, a: apply("if_less", a, 0, -a, a)),
    **dict.fromkeys(("radians", "deg2rad"), lambda apply, a: a * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda apply, a: a * (180 / math.pi)),
    "negative": lambda apply, a: -a,
    "square": lambda apply, a: a * a,
    "reciprocal": lambda apply, a: 1 / a,
    "power": _power,
    "sign": lambda apply, a: apply("if_less", a, 0, -1, apply("if_less", 0, a, 1, 0)),
    "minimum": lambda apply, a, b: apply("if_less", b, a, b, a),
    "maximum": lambda apply, a, b: apply("if_less", a, b, b, a),
    "clip": _clip,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
}
