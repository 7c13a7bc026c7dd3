"""Writes instructions at the end of a block."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from .module import Block, Function, Phi
from .values import I1, I32, I64, POINTER, VOID, Type, Value, struct_type, vector_type

_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_UNLIKELY = ', !prof !{!"branch_weights", i32 1, i32 99}'


class Builder:
    def __init__(self, block: Block) -> None:
        self.block = block
        """Assign another to go on writing there."""
        self.function = block.function
        self.module = block.function.module

    def _result(self, kind: Type, instruction: str) -> Value:
        name = f"%v{next(self.module.numbers)}"
        self.block.instructions.append(f"{name} = {instruction}")
        value = self.function.values[name] = Value(kind, name)
        return value

    def _once(self, kind: Type, instruction: str) -> Value:
        """For an instruction that depends on its operands alone. A block needs only one such."""
        known = self.block.known
        if instruction not in known:
            known[instruction] = self._result(kind, instruction)
        return known[instruction]

    def _end(self, instruction: str) -> None:
        self.block.instructions.append(instruction)
        self.block.is_terminated = True

    # Arithmetic. An `operation` is LLVM's name for it, such as "add nsw", "fmul" or "sext".

    def integer(self, operation: str, a: Value, b: Value) -> Value:
        return self._once(a.type, f"{operation} {a.type.text} {a.name}, {b.name}")

    def floating(self, operation: str, a: Value, b: Value) -> Value:
        return self._result(a.type, f"{operation} {a.type.text} {a.name}, {b.name}")

    def fneg(self, a: Value) -> Value:
        return self._once(a.type, f"fneg {a}")

    def convert(self, operation: str, a: Value, kind: Type) -> Value:
        return self._once(kind, f"{operation} {a} to {kind.text}")

    def inttoptr(self, address: Value) -> Value:
        return self.convert("inttoptr", address, POINTER)

    def ptrtoint(self, pointer: Value) -> Value:
        return self.convert("ptrtoint", pointer, I64)

    def icmp(self, relation: str, a: Value, b: Value) -> Value:
        """Of signed integers."""
        signed = "" if relation in ("==", "!=") else "s"
        return self._compare(f"icmp {signed}{_RELATIONS[relation]}", a, b)

    def fcmp(self, relation: str, a: Value, b: Value) -> Value:
        """False where either side is NaN."""
        return self._compare(f"fcmp o{_RELATIONS[relation]}", a, b)

    def is_nan(self, a: Value) -> Value:
        return self._compare("fcmp uno", a, a)

    def _compare(self, comparison: str, a: Value, b: Value) -> Value:
        kind = I1 if a.type.width == 1 else vector_type(I1, a.type.width)
        return self._once(kind, f"{comparison} {a}, {b.name}")

    def select(self, condition: Value, then: Value, otherwise: Value) -> Value:
        return self._once(then.type, f"select {condition}, {then}, {otherwise}")

    def opaque(self, a: Value) -> Value:
        """The same integer, from empty assembly code that LLVM cannot see through."""
        return self._result(a.type, f'call {a.type.text} asm "", "=r,0"({a})')

    # Vectors and pairs

    def extract_element(self, vector: Value, place: Value) -> Value:
        return self._once(vector.type.element, f"extractelement {vector}, {place}")

    def insert_element(self, vector: Value, entry: Value, place: Value) -> Value:
        return self._once(vector.type, f"insertelement {vector}, {entry}, {place}")

    def shuffle_vector(self, first: Value, second: Value, places: Sequence[int]) -> Value:
        """The entries at these places of the two vectors, laid end to end."""
        kind = vector_type(first.type.element, len(places))
        mask = (
            I32.vector([*map(I32, places)]) if any(places) else vector_type(I32, len(places)).zero
        )
        return self._once(kind, f"shufflevector {first}, {second}, {mask}")

    def extract_value(self, pair: Value, place: int, kind: Type) -> Value:
        return self._result(kind, f"extractvalue {pair}, {place}")

    def insert_value(self, pair: Value, field: Value, place: int) -> Value:
        return self._result(pair.type, f"insertvalue {pair}, {field}, {place}")

    # Memory. Without an `align` in bytes, a pointer has that of the type.

    def alloca(self, kind: Type) -> Value:
        return self._result(POINTER, f"alloca {kind.text}")

    def gep(self, pointer: Value, index: Value, element: Type, inbounds: bool = False) -> Value:
        """Points to pointer[index], in an array of this element."""
        operation = "getelementptr inbounds" if inbounds else "getelementptr"
        return self._once(POINTER, f"{operation} {element.text}, ptr {pointer.name}, {index}")

    def load(self, pointer: Value, kind: Type, align: int = 0) -> Value:
        aligned = f", align {align}" if align else ""
        return self._result(kind, f"load {kind.text}, ptr {pointer.name}{aligned}")

    def store(self, value: Value, pointer: Value, align: int = 0) -> None:
        aligned = f", align {align}" if align else ""
        self.block.instructions.append(f"store {value}, ptr {pointer.name}{aligned}")

    def load_atomic(self, pointer: Value, kind: Type) -> Value:
        """Of a word. It also sees all that was written before the word was."""
        return self._result(kind, f"load atomic {kind.text}, {pointer} acquire, align 8")

    def atomic_rmw(self, operation: str, pointer: Value, operand: Value) -> Value:
        """Gives the value before."""
        return self._result(operand.type, f"atomicrmw {operation} {pointer}, {operand} acq_rel")

    def cmpxchg(self, pointer: Value, expected: Value, new: Value) -> Value:
        """Store the new value if the expected one is still there, and give whether it was."""
        instruction = f"cmpxchg {pointer}, {expected}, {new} acq_rel acquire"
        return self.extract_value(self._result(struct_type(new.type, I1), instruction), 1, I1)

    # Control

    def call(self, callee: Value, result: Type, arguments: Sequence[Value]) -> Value:
        instruction = f"call {result.text} {callee.name}({', '.join(map(str, arguments))})"
        if result is VOID:
            self.block.instructions.append(instruction)
            return VOID.undefined
        return self._result(result, instruction)

    def call_function(self, function: Function, arguments: Sequence[Value]) -> Value:
        return self.call(function.pointer, function.result, arguments)

    def call_external(self, name: str, result: Type, arguments: Sequence[Value]) -> Value:
        """An intrinsic, or a function of the C library."""
        self.module.declare(name, result, [argument.type for argument in arguments])
        return self.call(Value(POINTER, f"@{name}"), result, arguments)

    def phi(self, kind: Type) -> Phi:
        phi = Phi(kind, f"%v{next(self.module.numbers)}")
        self.function.values[phi.name] = phi
        self.block.phis.append(phi)
        return phi

    def branch(self, block: Block) -> None:
        self._end(f"br label %{block.name}")

    def cbranch(self, condition: Value, then: Block, otherwise: Block, metadata: str = "") -> None:
        self._end(f"br {condition}, label %{then.name}, label %{otherwise.name}{metadata}")

    def ret(self, value: Value) -> None:
        self._end(f"ret {value}")

    @contextmanager
    def if_then(self, condition: Value, is_rare: bool = False) -> Iterator[None]:
        then = self.function.append_block()
        after = self.function.append_block()
        self.cbranch(condition, then, after, _UNLIKELY if is_rare else "")
        self.block = then
        yield
        if not self.block.is_terminated:
            self.branch(after)
        self.block = after

    @contextmanager
    def loop(
        self, start: Value, stop: Value, step: int, hints: Callable[[Block], str]
    ) -> Iterator[Value]:
        """Gives the index. `hints` sees the body's first block once it has been written."""
        relation = "<" if step > 0 else ">"
        before = self.block
        body = self.function.append_block()
        after = self.function.append_block()
        self.cbranch(self.icmp(relation, start, stop), body, after)

        self.block = body
        index = self.phi(I64)
        index.add_incoming(start, before)
        yield index
        metadata = hints(body)

        following = self.integer("add nsw", index, I64(step))
        index.add_incoming(following, self.block)
        self.cbranch(self.icmp(relation, following, stop), body, after, metadata)
        self.block = after

    # These two are for the reader of printed code.

    def remark(self, text: str) -> None:
        pass

    def section(self, name: str, purpose: str) -> AbstractContextManager[None]:
        return nullcontext()
