"""The containers of instructions."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

from .values import I64, POINTER, Type, Value


class Module:
    """Its values and blocks are numbered throughout, so no two functions share a name."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}
        self.numbers = count()
        self._lines: dict[str, str] = {}
        """What else it holds, by name."""

    def declare(
        self, name: str, result: Type, parameters: Sequence[Type], traits: str = ""
    ) -> None:
        """A function that is defined elsewhere. The first declaration of a name counts."""
        if name not in self._lines:
            types = ", ".join(kind.text for kind in parameters)
            self._lines[name] = f"declare {result.text} @{name}({types}) {traits}"

    def external(self, name: str) -> Value:
        """Points to words outside the code. It finds them by name, so that it can be stored."""
        self._lines[name] = f"@{name} = external global i64"
        return Value(POINTER, f"@{name}")

    def variable(self, name: str) -> Value:
        """Points to a word of the module's own, which starts as zero."""
        self._lines[name] = f"@{name} = internal global {I64(0)}"
        return Value(POINTER, f"@{name}")

    def loop_hints(self, *hints: str) -> str:
        """The name of a new metadata node with these hints. Such a node names itself first."""
        name = f"!{next(self.numbers)}"
        nodes = ", ".join(f"!{{{hint}}}" for hint in hints)
        self._lines[name] = f"{name} = distinct !{{{name}, {nodes}}}"
        return name

    def __str__(self) -> str:
        return "\n".join([*map(str, self.functions.values()), *self._lines.values(), ""])


class Function:
    def __init__(
        self,
        module: Module,
        name: str,
        result: Type,
        parameters: Sequence[Type],
        traits: str = "",
        is_internal: bool = False,
    ) -> None:
        """`traits` are its LLVM attributes. An internal one is known in its module alone."""
        self.module = module
        self.name = name
        self.result = result
        self.pointer = Value(POINTER, f"@{name}")
        self.values: dict[str, Value] = {}
        """The results of its instructions, by name."""
        self.args = [Value(kind, f"%a{next(module.numbers)}") for kind in parameters]
        self.blocks: list[Block] = []
        linkage = "internal " if is_internal else ""
        arguments = ", ".join(map(str, self.args))
        self._head = f"define {linkage}{result.text} @{name}({arguments}) {traits}"
        module.functions[name] = self

    def append_block(self, name: str | None = None) -> Block:
        self.blocks.append(Block(self, name or f"b{next(self.module.numbers)}"))
        return self.blocks[-1]

    def __str__(self) -> str:
        return "".join([self._head, " {\n", *map(str, self.blocks), "}\n"])


class Block:
    def __init__(self, function: Function, name: str) -> None:
        self.function = function
        self.name = name
        self.phis: list[Phi] = []
        self.instructions: list[str] = []
        self.is_terminated = False
        self.known: dict[str, Value] = {}
        """The results of its instructions that depend on their operands alone, by their text."""

    def count(self, *operations: str) -> int:
        """How many of its instructions are among these."""
        words = (line.split(" ", 3) for line in self.instructions)
        return sum((each[2] if each[1] == "=" else each[0]) in operations for each in words)

    def __str__(self) -> str:
        lines = [f"{self.name}:", *(phi.instruction() for phi in self.phis), *self.instructions]
        return "\n  ".join(lines) + "\n"


class Phi(Value):
    """Has one value for each block from which its own can be reached."""

    def __init__(self, kind: Type, name: str) -> None:
        super().__init__(kind, name)
        self._incoming: list[str] = []

    def add_incoming(self, value: Value, block: Block) -> None:
        self._incoming.append(f"[{value.name}, %{block.name}]")

    def instruction(self) -> str:
        return f"{self.name} = phi {self.type.text} {', '.join(self._incoming)}"
