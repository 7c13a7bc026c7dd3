"""The text of a C file: its tables, its helpers and its functions. It is also valid as C++."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, count

from ..targets import Target
from .expressions import BITCASTS, Expressions, literal
from .folding import folded
from .recorder import record
from .tidying import joined, pruned
from .tree import (
    Array,
    Constant,
    If,
    Let,
    Loop,
    Operation,
    Remark,
    Return,
    Section,
    Statement,
    Store,
    Variable,
    mentions,
    walk,
    written_by,
)

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl
    concept const const_cast consteval constexpr constinit continue decltype default delete do
    double dynamic_cast else enum explicit export extern false float for friend goto if inline
    int long mutable namespace new noexcept not not_eq nullptr operator or or_eq private
    protected public register reinterpret_cast requires restrict return short signed sizeof
    static static_assert static_cast struct switch template this throw true try typedef typeid
    typename typeof union unsigned using virtual void volatile wchar_t while xor xor_eq
"""
KEYWORDS = frozenset(_KEYWORDS.split())
"""Of C and C++."""
_RESERVED = KEYWORDS | {"real", "bits", "memcpy", "isnan", *BITCASTS.values()}
_LINE_LENGTH = 100
_INDENT = "    "

_BITCASTS = """\
/* Powers of two are read from a number's exponent, and cost no rounding. */
typedef uint{width}_t bits;

static bits bits_of(real number)
{{
    bits pattern;
    memcpy(&pattern, &number, sizeof pattern);
    return pattern;
}}

static real real_of(bits pattern)
{{
    real number;
    memcpy(&number, &pattern, sizeof number);
    return number;
}}
"""


class File:
    """Takes functions one by one, and gives `text`, which needs the `INCLUDES` before it."""

    INCLUDES = ("math.h", "stdbool.h", "stdint.h", "string.h")

    def __init__(self, dtype: str, statuses: Mapping[int, str], taken: Iterable[str]) -> None:
        """`statuses` has the macro of each, and `taken` are the names that the header uses."""
        self.target = Target(dtype, sized=True, printed=True)
        self.statuses = statuses
        self.names = {*_RESERVED, *taken}
        """Those at the level of the file."""
        self.tables: dict[Array, str] = {}
        self._helpers: dict[str, str] = {}
        """Their names, by their text from the parameters on."""
        self._public: list[tuple[str, Iterable[str], list[Statement]]] = []
        self._functions: list[str] = []

    def add(self, head: str, parameters: Iterable[str], source: Callable[[], None]) -> None:
        """A function that returns the kernel's status. Its arrays are named by the `parameters`."""
        statements = record(source, self.target)
        for _ in range(2):  # what is pruned from a loop no longer hides constants
            statements = pruned(folded(statements, self.target.dtype))
        statements = pruned(joined(statements))
        self.names |= _functions_called(statements)
        for table in mentions(statements):
            if isinstance(table, Array) and table.table is not None and table not in self.tables:
                self.tables[table] = _fresh(table.name, self.names)
        self._public.append((head, parameters, statements))

    def helper(self, section: Section, definition: str) -> str:
        """The name of the function with these parameters and body. It is added if it is new."""
        if definition not in self._helpers:
            name = self._helpers[definition] = _fresh(section.name, self.names)
            head, body = f"static void {name}{definition}".split("\n", 1)
            lines = [*comment(section.purpose), *_wrapped(head, depth=0), body]
            self._functions.append("\n".join(lines))
        return self._helpers[definition]

    def text(self) -> str:
        """Variables are named only now, so that none hides a table of a later function."""
        while self._public:
            head, parameters, statements = self._public.pop(0)
            body = _Function(self, statements, parameters).body()  # which adds its helpers
            self._functions.append(f"{head}\n{body}")

        is_single = self.target.real_bytes == 4
        parts = [f"typedef {'float' if is_single else 'double'} real;\n"]
        parts += [self._table(array, name) for array, name in self.tables.items()]
        if any("bits_of(" in function for function in self._functions):
            parts.append(_BITCASTS.format(width=8 * self.target.real_bytes))
        return "\n".join([*parts, *self._functions])

    def _table(self, array: Array, name: str) -> str:
        def row(numbers: Iterable[float]) -> str:
            return f"{{{', '.join(literal(number, self.target.dtype) for number in numbers)}}}"

        head = f"static const real {name}{_brackets(array)} ="
        if len(array.shape) == 1:
            return "\n".join([*_wrapped(f"{head} {row(array.table)};", depth=0), ""])
        rows = [line for numbers in array.table for line in _wrapped(f"{row(numbers)},", depth=1)]
        return "\n".join([f"{head} {{", *rows, "};", ""])


class _Function:
    def __init__(self, file: File, statements: list[Statement], parameters: Iterable[str]) -> None:
        self._file = file
        self._statements = statements
        self._parameters = list(parameters)
        self._visible = {*file.names, *self._parameters}
        self._mentions = Counter(mentions(statements))
        self._names: dict[Variable | Array, str] = dict(file.tables.items())
        for name in self._mentions:
            if isinstance(name, Array) and name.is_argument:
                self._names[name] = name.name
        self._text = Expressions(file.target.dtype, self._names)

    def body(self) -> str:
        arguments = " ".join(self._names[each] for each in self._mentions if each in self._names)
        unused = [name for name in self._parameters if not re.search(rf"\b{name}\b", arguments)]
        lines = [f"{_INDENT}(void){name};" for name in unused]
        lines += self._declarations()
        lines += self._block(self._statements, depth=1)
        return "\n".join(["{", *lines, "}", ""])

    def _declare(self, value: Variable | Array, fallback: str = "t") -> str:
        self._names[value] = _fresh(value.name or fallback, self._visible)
        return self._names[value]

    def _declarations(self) -> list[str]:
        """Of the arrays with axes. They start as zeros, as a kernel's workspace does."""
        lines = []
        for array in (each for each in self._mentions if isinstance(each, Array)):
            if array.shape and array not in self._names and not self._belongs_to_section(array):
                zeros = "{" * len(array.shape) + "0" + "}" * len(array.shape)
                name = self._declare(array, "work")
                lines.append(f"{_INDENT}real {name}{_brackets(array)} = {zeros};")
        return [*lines, ""] if lines else []

    def _belongs_to_section(self, array: Array) -> bool:
        sections = (each for each in walk(self._statements) if isinstance(each, Section))
        return any(Counter(mentions(s.body))[array] == self._mentions[array] for s in sections)

    def _block(self, statements: list[Statement], depth: int) -> list[str]:
        lines: list[str] = []
        for statement in statements:
            if isinstance(statement, Remark):
                lines += [""] * bool(lines) + comment(statement.text, depth)
            elif isinstance(statement, If | Loop):
                lines += self._compound(statement, depth)
            else:
                lines += _wrapped(self._simple(statement), depth)
        return lines

    def _compound(self, statement: If | Loop, depth: int) -> list[str]:
        outer = set(self._visible)
        if isinstance(statement, If):
            head = f"if ({self._text(statement.condition)})"
        else:
            head = self._loop_head(statement)
        body = self._block(statement.body, depth + 1)
        self._visible = outer
        return [*_wrapped(f"{head} {{", depth), *body, _INDENT * depth + "}"]

    def _loop_head(self, loop: Loop) -> str:
        start = self._text(loop.start)
        letters = (letter for letter in "ijkl" if letter not in self._visible)
        if len(loop.index.name) != 1 or loop.index.name in self._visible:
            loop.index.name = next(letters, "i")
        index = self._declare(loop.index)
        relation = "<" if loop.step > 0 else ">"
        condition = self._text(Operation(relation, (loop.index, loop.stop), loop.index.kind))
        steps = {1: f"{index}++", -1: f"{index}--"}
        step = steps.get(loop.step, f"{index} += {loop.step}")
        return f"for (int {index} = {start}; {condition}; {step})"

    def _simple(self, statement: Let | Store | Return | Section) -> str:
        match statement:
            case Let(variable, value):
                text = self._text(value)
                return f"const {variable.kind} {self._declare(variable)} = {text};"
            case Return(status):
                assert isinstance(status, Constant)
                return f"return {self._file.statuses.get(status.value, status.value)};"
            case Section():
                return self._call(statement)
        return self._store(statement)

    def _store(self, store: Store) -> str:
        entry, value = store.entry, store.value
        if entry.array not in self._names:  # a `Cell` is made by its first store
            text = self._text(value)
            return f"{entry.kind} {self._declare(entry.array, 'sum')} = {text};"
        match value:
            case Operation("+" | "-" | "*" | "/" as name, (left, right)) if left == entry:
                return f"{self._text(entry)} {name}= {self._text(right)};"
        return f"{self._text(entry)} = {self._text(value)};"

    def _call(self, section: Section) -> str:
        """All that the section shares with this function becomes its parameters."""
        shared = [
            each
            for each in dict.fromkeys(mentions(section.body))
            if each in self._names and each not in self._file.tables
        ]
        helper = _Function(self._file, section.body, parameters=[])
        definition = helper.with_parameters(shared)
        name = self._file.helper(section, definition)
        self._visible.add(name)
        changed = {array for array in written_by(section.body) if not array.shape}
        arguments = ["&" * (each in changed) + self._names[each] for each in shared]
        return f"{name}({', '.join(arguments)});"

    def with_parameters(self, shared: list[Variable | Array]) -> str:
        written = written_by(self._statements)
        parameters = []
        for each in shared:
            name = self._declare(each)
            if isinstance(each, Array) and each.shape:
                # C lets only a vector gain a `const` as it is passed.
                is_constant = len(each.shape) == 1 and each not in written
                parameters.append(f"{'const ' * is_constant}real {name}{_brackets(each)}")
            else:
                self._names[each] = "*" * (each in written) + name
                parameters.append(f"{each.kind} {self._names[each]}")
        return f"({', '.join(parameters) or 'void'})\n{self.body()}"


def _functions_called(statements: list[Statement]) -> set[str]:
    """Those of the library, which no variable may hide."""

    def inside(value: object) -> Iterator[str]:
        if isinstance(value, Operation):
            yield from (value.name, f"{value.name}f")
            for operand in value.operands:
                yield from inside(operand)

    return {
        name for each in walk(statements) for part in vars(each).values() for name in inside(part)
    }


def _fresh(wish: str, taken: set[str]) -> str:
    """A name that was not `taken`, and now is."""
    wish = re.sub(r"\W", "", wish, flags=re.ASCII) or "t"
    candidates = chain([wish], (f"{wish}_{k}" for k in count(2)))
    name = next(name for name in candidates if name not in taken)
    taken.add(name)
    return name


def _brackets(array: Array) -> str:
    return "".join(f"[{length}]" for length in array.shape)


def _wrapped(line: str, depth: int) -> list[str]:
    indent = _INDENT * depth
    return textwrap.wrap(
        line,
        _LINE_LENGTH,
        initial_indent=indent,
        subsequent_indent=indent + 2 * _INDENT,
        break_long_words=False,
        break_on_hyphens=False,
    )


def comment(text: str, depth: int = 0) -> list[str]:
    """The lines of a comment. Nothing in the text can end it, or change how it is read."""
    escaped = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    # After a backslash or a trigraph, a line would run on into the next.
    harmless = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped)
    harmless = re.sub(r"\\ *$", r"\\.", harmless, flags=re.MULTILINE)
    first, *rest = harmless.split("\n")
    lines = [f"/* {first}", *(f" * {line}".rstrip() for line in rest)]
    lines[-1] += " */"
    return [_INDENT * depth + line for line in lines]
