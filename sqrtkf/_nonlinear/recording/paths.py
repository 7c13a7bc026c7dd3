"""Follows a function down each way of its branches, and joins the results by selections.

A branch asks for the truth of a node. The function is run once for each sequence of answers.
A selection passes on nothing from the side that it does not choose, not even a NaN.
"""

from __future__ import annotations

import dis
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .graph import Graph, Node
from .loops import finish_loop
from .refusals import (
    PLAIN_ARITHMETIC,
    TOO_MANY_PATHS,
    Unrecordable,
    failing_line,
    is_library,
    running_frame,
    running_line,
)
from .ufuncs import select

_MOST_PATHS = 64
"""Of one function. The program computes them all in every call."""
_MOST_BRANCHES = 32
"""On one path. A loop that waits for x to change has no end of them."""
_MOST_QUESTIONS = 3000
"""Of a function and its helpers, on all paths. A loop may ask the same one for ever."""


class Path(NamedTuple):
    answers: list[tuple[Node, bool]]
    """Each condition that it met, and the way that it went."""
    value: Any
    """None if it gave none."""
    fails: Any
    """Whether Python would have raised on the way, as a truth value that may be recorded."""


class Explorer:
    """Answers the branches of one graph."""

    def __init__(self, graph: Graph, before_branch: Callable[[], None]) -> None:
        self._graph = graph
        self._before_branch = before_branch
        self.has_branched = False
        self._questions = 0
        self._last_line: str | None = None
        """That of the latest branch."""
        self._plan: list[tuple[Node, bool]] = []
        """The answers that this run must give first."""
        self._answers: list[tuple[Node, bool]] = []
        self._known: dict[int, bool] = {}
        """By meaning, so that a condition that is met twice gets one answer."""

    def decide(self, condition: Node) -> bool:
        meaning = self._graph.meaning(condition)
        self._questions += 1
        if self._questions > _MOST_QUESTIONS:
            self._graph.refuse(TOO_MANY_PATHS)
        if meaning in self._known:
            return self._known[meaning]
        line, self._last_line = self._last_line, running_line()
        if line == self._last_line and self._ends_loop(condition):
            return False
        self._before_branch()
        self.has_branched = True
        depth = len(self._answers)
        if depth >= _MOST_BRANCHES:
            self._graph.refuse(TOO_MANY_PATHS)
        planned, answer = self._plan[depth] if depth < len(self._plan) else (condition, True)
        if planned is not condition:
            self._graph.refuse("it branches otherwise each time; pass all that changes as u")
        self._answers.append((condition, answer))
        self._known[meaning] = answer
        return answer

    def _ends_loop(self, condition: Node) -> bool:
        if not self._answers:
            return False
        previous, answer = self._answers[-1]
        frame = running_frame()
        return answer and frame is not None and finish_loop(previous, condition, frame)

    def paths(self, run: Callable[[], Any]) -> list[Path]:
        """All of them, depth first and with True first. `run` may itself ask for a helper's."""
        graph = self._graph
        outer = self._plan, self._answers, self._known, graph.fails
        known = self._known
        start = end = graph.constants_met
        found: list[Path] = []
        self._plan = []
        try:
            while True:
                self._answers, self._known = [], dict(known)
                graph.constants_met = start
                found.append(self._followed(run))
                end = max(end, graph.constants_met)
                self._plan = _next_plan(self._answers)
                if not self._plan:
                    return found
                if len(found) >= _MOST_PATHS:
                    raise Unrecordable(TOO_MANY_PATHS, self._last_line)
        except Unrecordable as error:
            graph.refuse(str(error), error.line)
        finally:
            self._plan, self._answers, self._known, graph.fails = outer
            graph.constants_met = end

    def _followed(self, run: Callable[[], Any]) -> Path:
        graph = self._graph
        graph.fails = False
        had_text = graph.has_text
        try:
            value = run()
        except Exception as error:
            if graph.refusal is None and _is_meant(error):
                graph.has_text = had_text  # it went into the message
                graph.raises.setdefault(f"{type(error).__name__} at {failing_line(error)}")
                return Path(self._answers, None, True)
            reason = f"recording met {error!r}; {PLAIN_ARITHMETIC}"
            graph.refuse(str(error) if type(error) is Unrecordable else reason, failing_line(error))
        if graph.refusal:  # the function caught it
            graph.refuse(*graph.refusal)
        return Path(self._answers, value, value is None or graph.fails)


def _next_plan(answers: list[tuple[Node, bool]]) -> list[tuple[Node, bool]]:
    """The same answers up to the last True, which becomes False. Empty after the last path."""
    for depth in reversed(range(len(answers))):
        condition, answer = answers[depth]
        if answer:
            return [*answers[:depth], (condition, False)]
    return []


def _is_meant(error: Exception) -> bool:
    """Whether plain numbers would raise it too: it is the user's own, and no reaction to ours."""
    last = error.__traceback__
    assert last is not None
    while last.tb_next:
        last = last.tb_next
    frame = last.tb_frame
    if is_library(frame.f_globals.get("__name__")) or error.__context__ is not None:
        return False
    is_raised = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_raised or type(error) is UnboundLocalError


def joined(paths: Sequence[Path], depth: int = 0) -> Path:
    """One path that stands for them all. Their values are sequences of numbers, of one length."""
    if len(paths) == 1:
        return paths[0]
    condition, _ = paths[0].answers[depth]
    then = joined([path for path in paths if path.answers[depth][1]], depth + 1)
    otherwise = joined([path for path in paths if not path.answers[depth][1]], depth + 1)
    if then.value is None or otherwise.value is None:
        value = otherwise.value if then.value is None else then.value
    else:
        value = [select(condition, a, b) for a, b in zip(then.value, otherwise.value, strict=True)]
    return Path([], value, select(condition, then.fails, otherwise.fails))
