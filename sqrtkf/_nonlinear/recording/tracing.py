"""Runs the twin of a function on recording numbers, down every path."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .arrays import Nodes, as_floats
from .changes import Change
from .graph import Graph, Node
from .paths import Explorer, Path, joined
from .refusals import line_naming
from .snapshot import Snapshot
from .twins import Hooks, Room, Twins
from .ufuncs import select

Arguments = list[tuple[str, tuple[int, ...]]]
"""The source and the shape of each."""


class Tracer:
    def __init__(self, graph: Graph, snapshot: Snapshot, room: Room) -> None:
        self.stored: set[Change] = set()
        """What the functions store, alike on every path."""
        self.shared: list[tuple[str, Any]] = []
        """Objects without a twin, with their names. They may have kept recording numbers."""
        self._graph = graph
        self._snapshot = snapshot
        self._room = room
        self._explorer = Explorer(graph, before_branch=self._require_free_to_branch)
        graph.decide = self._explorer.decide
        graph.may_catch = self.may_catch
        self._twins = self._new_twins()

    def _new_twins(self) -> Twins:
        attributes = self._snapshot.attributes if self._snapshot.is_complete else None
        hooks = Hooks(self._call_helper, self._call_foreign, self._share)
        return Twins(self._room, attributes, hooks)

    def outputs(self, function: Callable[..., Any], arguments: Arguments) -> list[Node]:
        """The entries of its value. They are NaN wherever the function would raise."""
        stores: list[set[Change]] = []
        call = partial(self._value, function, arguments)
        paths = self._explorer.paths(partial(self._on_clean_twins, call, stores))
        if self._explorer.has_branched:  # a module's code is met only as it is called
            self._require_free_to_branch()
        if self._graph.has_text:
            self._graph.refuse("it makes text of x or u; do that outside the function")
        if len({len(path.value) for path in paths if path.value is not None}) != 1:
            self._graph.refuse("its branches do not give values of one size; make them do so")
        stored = set().union(*stores)
        for changes in stores:
            if changes != stored:
                self._refuse_store(stored - changes, "on some branches only")
        self.stored |= stored
        _, value, fails = joined(paths)
        return [self._graph.as_node(select(fails, math.nan, entry)) for entry in value]

    def _on_clean_twins(self, call: Callable[[], Any], stores: list[set[Change]]) -> Any:
        """One path. If it stores anything, a second call must give the same as the first."""
        start = self._graph.constants_met
        changes: set[Change] = set()
        try:
            value = call()
            changes = self._twins.changes.found()
            if value is None:
                return None
            stores.append(changes)
            if any(map(self._twins.changes.has_other_view, changes)):
                self._refuse_store(changes, "while it has another view of that array")
            if changes:
                self._graph.constants_met = start
                if _places(call()) != _places(value):
                    self._refuse_store(changes, "and reads it in the next call")
            return value
        except Exception:
            changes = self._twins.changes.found()
            raise
        finally:
            if changes:
                self._twins = self._new_twins()

    def _value(self, function: Callable[..., Any], arguments: Arguments) -> list[Node] | None:
        twin = self._twins.of(function)
        result = twin(*(self._argument(source, shape) for source, shape in arguments))
        if result is None:  # as after an `if` and an `elif` that leave out only NaN
            return None
        entries = np.asarray(result, object).flat
        return [self._graph.as_node(x.item() if isinstance(x, np.ndarray) else x) for x in entries]

    def _argument(self, source: str, shape: tuple[int, ...]) -> Any:
        """x or u as recording numbers: an array, or a single one for the shape ()."""
        nodes = np.empty(shape, object)
        nodes.flat[:] = [self._graph.node((source, k)) for k in range(nodes.size)]
        return nodes.view(Nodes) if shape else nodes.item()

    def may_catch(self) -> bool:
        return self._twins.may_catch

    def _refuse_store(self, changes: set[Change], how: str) -> NoReturn:
        name = min(change.name for change in changes)
        self._graph.refuse(
            f"it stores {name!r} {how}; keep that in a local variable, in x or in u",
            line_naming(name, self._snapshot.reached.values()),
        )

    # What has no twin must not be reached on a path that the filter may never take.

    def _require_free_to_branch(self) -> None:
        if self.shared:
            name, _ = self.shared[0]
            self._graph.refuse(
                f"it branches on x or u, and a branch could change {name!r}; "
                "use np.where, or read what it needs from that beforehand"
            )
        if self.may_catch():  # it could hide an error of the recording, on a path that is not tried
            self._graph.refuse("it both branches and has a try; test with if in place of try")

    def _share(self, name: str, value: Any) -> None:
        self.shared.append((name, value))
        if self._explorer.has_branched:
            self._require_free_to_branch()

    def _call_foreign(self, function: Any, /, *given: Any, **options: Any) -> Any:
        if self._explorer.has_branched:
            self._graph.refuse(
                f"it branches on x or u, and calls {function.__name__}, which may have effects; "
                "use np.where, or move that call out of the function"
            )
        return function(*map(as_floats, given), **options)

    # A helper's own branches.

    def _call_helper(self, helper: Any, /, *given: Any, **options: Any) -> Any:
        """Join the paths of a helper on single numbers, so that those of its calls only add up."""
        call = partial(helper, *given, **options)
        changes = self._twins.changes
        are_safe = all(
            _is_number(each) or changes.is_watched(each) for each in (*given, *options.values())
        )
        has_nodes = Node in map(type, (*given, *options.values()))
        if not (are_safe and has_nodes) or changes.found():
            return call()

        stored: set[Change] = set()

        def run() -> Any:
            try:
                return [call()]
            finally:
                stored.update(changes.found())

        paths = self._explorer.paths(run)
        if len(paths) > 1 and stored:
            self._refuse_store(stored, "in a helper that branches")
        if not _can_be_joined(paths):
            return call()
        _, (value,), fails = joined(paths)
        self._graph.fail_if(fails)
        return value


def _places(nodes: list[Node] | None) -> list[int]:
    return [node.place for node in nodes or ()]


def _is_number(value: Any) -> bool:
    if isinstance(value, Node):
        return not value.is_truth
    return isinstance(value, float | int) and not isinstance(value, bool)


def _can_be_joined(paths: list[Path]) -> bool:
    """Whole numbers are not, since they may serve as indices."""
    values = [path.value[0] for path in paths if path.value is not None]
    if len(paths) == len(values) == 1:
        return True
    return all(map(_is_number, values)) and not all(isinstance(each, int) for each in values)
