"""Measures the burn-in, runs the pieces, and mends those that do not stand."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.numbers import Array
from ..._base.schedule import in_threads
from ..._run.failures import KernelStop
from ..._run.segment import Arrays
from .stretch import Stretch

_FIRST_LOOK = 64
"""The fewest steps between two comparisons of states."""
_STEPS_PER_STEP_MEASURED = 64
"""The search for a burn-in, which may be in vain, takes one in so many of the series' steps."""
_MOST_PIECES = 32
_BURN_INS_PER_PIECE = 3
"""A shorter piece would spend too much of its time on steps that are thrown away."""

Advance: TypeAlias = Callable[[Arrays, int], None]
"""Runs a kernel on these arrays, whose first step is this one of the stretch."""


class Kernels(NamedTuple):
    alone: Advance
    together: Advance
    """For pieces in vector lanes."""
    lanes: int
    threads: int | None


def measure_burn_in(
    stretch: Stretch, advance: Advance, series_steps: int, lanes: int
) -> int | None:
    """Run from two starts until they agree. None if that takes too long for pieces to pay."""
    names = stretch.estimate
    pair = {name: values.repeat(2, 0) for name, values in stretch.state.items()}
    mean, root = pair[names.mean][1], pair[names.root][1]
    mean += abs(mean) + abs(root).sum(-1)
    root *= 2
    # The burn-in must leave room for a piece in each lane.
    longest = stretch.steps // ((_BURN_INS_PER_PIECE + 1) * max(lanes, 2))
    longest = min(longest, series_steps // _STEPS_PER_STEP_MEASURED)
    done = 0
    while (length := max(done // 2, _FIRST_LOOK)) + done <= longest:
        try:
            advance({**stretch.cut(stretch.inputs, done, length), **pair, **_members(0, 2)}, 0)
        except KernelStop:
            return None
        done += length
        if stretch.agree(_series(pair, 0), _series(pair, 1))[0]:
            return done + done // 4  # later steps may forget more slowly
    return None


def run_in_pieces(stretch: Stretch, burn_in: int, kernels: Kernels) -> float | None:
    """Gives the share of pieces that had to be run again, or None if it has done nothing."""
    vector = max(kernels.lanes, 2)
    most = min(max(_MOST_PIECES, vector), stretch.steps // (_BURN_INS_PER_PIECE * burn_in))
    count = most // vector * vector
    if not count:
        return None
    pieces = _Pieces(stretch, count, burn_in, kernels)
    try:
        in_threads(pieces.run_vector, range(0, count, kernels.lanes), kernels.threads)
    except KernelStop:  # a guess may be to blame, and the step's number is wrong
        return None
    reruns = pieces.mend()
    pieces.finish()
    return reruns / count


class _Pieces:
    def __init__(self, stretch: Stretch, count: int, burn_in: int, kernels: Kernels) -> None:
        self._stretch, self._count, self._kernels = stretch, count, kernels
        self._length = length = stretch.steps // count
        self._streams = {**stretch.inputs, **stretch.outputs}
        self._pieces = stretch.cut(self._streams, 0, length, count=count, apart=length)
        self._states = {name: values.repeat(count, 0) for name, values in stretch.state.items()}
        self._sums = [name for name in self._states if name.startswith("loglik")]
        """These parts of a state add up over the pieces, and are not handed on."""
        # The first piece starts from the true state. Entry k of these is for piece k + 1.
        self._burn_ins = stretch.cut(
            stretch.inputs, length - burn_in, burn_in, count=count - 1, apart=length
        )
        self._guesses = {name: values[1:] for name, values in self._states.items()}
        self._starts = {name: np.empty_like(values) for name, values in self._guesses.items()}

    def run_vector(self, first: int) -> None:
        """The pieces from `first` that fill the lanes: their burn-ins, and then themselves."""
        stop = first + self._kernels.lanes
        guessed = slice(max(first - 1, 0), stop - 1)
        members = _members(guessed.start, guessed.stop)
        self._kernels.together({**self._burn_ins, **self._guesses, **members}, 0)
        for name in self._sums:
            self._states[name][first:stop] = 0
        for name, values in self._guesses.items():
            self._starts[name][guessed] = values[guessed]
        self._kernels.together({**self._pieces, **self._states, **_members(first, stop)}, 0)

    def mend(self) -> int:
        """Run again each piece that did not start where the one before it ends. Gives how many."""
        ends = {name: values[:-1] for name, values in self._states.items()}
        next_stands = self._stretch.agree(ends, self._starts)
        reruns = 0
        for k in range(1, self._count):
            if next_stands[k - 1]:
                continue
            state = _series(self._states, k)
            for name, values in state.items():
                values[...] = 0 if name in self._sums else self._states[name][k - 1]
            self._run_alone(state, k * self._length, self._length)
            next_stands[k : k + 1] = self._stretch.agree(state, _series(self._starts, k))
            reruns += 1
        return reruns

    def finish(self) -> None:
        """Hand on the last piece's state, and run the few steps that no piece has."""
        stretch = self._stretch
        for name, values in stretch.state.items():
            if name in self._sums:
                values += self._states[name].sum()
            else:
                values[...] = self._states[name][-1]
        done = self._count * self._length
        if done < stretch.steps:
            self._run_alone(stretch.state, done, stretch.steps - done)

    def _run_alone(self, state: Arrays, offset: int, steps: int) -> None:
        arrays = {**self._stretch.cut(self._streams, offset, steps), **state, **_members(0, 1)}
        self._kernels.alone(arrays, self._stretch.first_step(offset, steps))


def _members(start: int, stop: int) -> dict[str, Array]:
    return {"members": np.arange(start, stop, dtype=np.int64)[:, None]}


def _series(states: Arrays, k: int) -> dict[str, Array]:
    return {name: values[k : k + 1] for name, values in states.items()}
