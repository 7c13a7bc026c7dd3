"""One long series as a batch of pieces, for the sake of the lanes and the cores.

A filter forgets its start. So each piece starts early from a guess, and stands if it has met the
true state, to rounding, where the piece before it ends. If not, it is run again from there. The
cuts depend on the problem alone, so the number of threads changes nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from sqrtkf_kernels.double_double import eps_of, rounded, with_low_part

from ..._base.errors import ModelError, NumericalError
from ..._base.numbers import Array
from ..._base.schedule import in_threads
from ..._base.triangularize import lower_factor

_FEWEST_STEPS, _ROWS_OF_A_CHEAP_STEP = 16_384, 4
_FIRST_LOOK = 64
_MOST_PIECES = 32
_LEADS_PER_PIECE = 3
_ROUNDING = 32

Arrays = Mapping[str, Array]
Advance = Callable[[Arrays, int], None]
"""Runs a kernel on these arrays, whose first step has this number."""


def fewest_steps(rows: int, extended: bool) -> int:
    """Cutting costs most of a millisecond, which cheaper steps take longer to win back."""
    return _FEWEST_STEPS << (0 if extended else max(_ROWS_OF_A_CHEAP_STEP + 1 - rows, 0))


@dataclass(frozen=True)
class Stretch:
    """Some steps of one series, taken forward or `backward`."""

    inputs: Arrays
    outputs: Arrays
    state: Arrays
    steps: int
    estimate: tuple[str, str, str]
    """The names of the mean, the factor and its weights in the state."""
    backward: bool = False

    def cut(
        self, arrays: Arrays, offset: int, length: int, count: int = 1, apart: int = 0
    ) -> Arrays:
        """Views with a series for each of `count` pieces, the first `offset` steps in."""
        first = self.steps - offset - length if self.backward else offset

        def view(a: Array) -> Array:
            if a.shape[1] != self.steps:
                return a
            stride = a.strides[1] * (-apart if self.backward else apart)
            return as_strided(a[:, first:], (count, length, *a.shape[2:]), (stride, *a.strides[1:]))

        return {name: view(a) for name, a in arrays.items()}

    def agree(self, states: Arrays, others: Arrays) -> Any:
        """For each pair of states, whether they differ by no more than either's own rounding."""
        (x, L, w), (y, M, v) = (
            [with_low_part(s, name)[:, 0] for name in self.estimate] for s in (states, others)
        )
        with np.errstate(all="ignore"):
            L, M, level = _weighted(L, w), _weighted(M, v), _ROUNDING * eps_of(w)
            mean_gap, root_gap, weight_gap = (abs(rounded(gap)) for gap in (x - y, L - M, w - v))
            x, L, M, w = map(rounded, (x, L, M, w))
            sizes = abs(L).sum(-1)
            # The rounding of the largest mean, in units of its deviation, reaches all the others.
            spread = np.nan_to_num(abs(x) / sizes, posinf=0).max(-1, keepdims=True) + 1
            same = mean_gap <= level * np.maximum(sizes * spread, abs(x))
            same &= (root_gap <= level * sizes[..., None]).all(-1)
            # A small conditional variance has digits of its own; the smoother needs equal weights.
            pivots, others_pivots = (abs(a.diagonal(0, 1, 2)) for a in (L, M))
            is_real = np.maximum(pivots, others_pivots) > level * sizes
            same &= ~is_real | (weight_gap <= level**0.5 * w)
            same &= ~is_real | (root_gap.diagonal(0, 1, 2) <= level**0.5 * pivots)
        return same.all(-1)


def _weighted(L: Any, w: Any) -> Any:
    return lower_factor(L, w) if type(w) is not np.ndarray else L * np.sqrt(w)[:, None]


def _members(start: int, stop: int) -> dict[str, Array]:
    return {"members": np.arange(start, stop, dtype=np.int64)[:, None]}


def steps_to_forget(stretch: Stretch, advance: Advance, whole: int, lanes: int) -> int | None:
    """How early a piece must start, if a small share of the `whole` series is enough to tell."""
    mean, root, _ = stretch.estimate
    pair = {name: a.repeat(2, 0) for name, a in stretch.state.items()}
    pair[mean][1] += abs(pair[mean][1]) + abs(pair[root][1]).sum(-1)
    pair[root][1] *= 2
    done, most = 0, min(stretch.steps // (4 * max(lanes, 2)), whole // 64)
    while (length := max(done // 2, _FIRST_LOOK)) + done <= most:
        try:
            advance({**stretch.cut(stretch.inputs, done, length), **pair, **_members(0, 2)}, 0)
        except (ModelError, NumericalError):
            return None
        done += length
        if stretch.agree(*({name: a[k : k + 1] for name, a in pair.items()} for k in (0, 1)))[0]:
            return done + done // 4
    return None


def run_in_pieces(
    stretch: Stretch, lead: int, lanes: int, threads: int | None, together: Advance, alone: Advance
) -> float | None:
    """Gives the share of pieces that had to be run again, or None if it has done nothing."""
    unit, streams = max(lanes, 2), {**stretch.inputs, **stretch.outputs}
    count = min(max(_MOST_PIECES, unit), stretch.steps // (_LEADS_PER_PIECE * lead)) // unit * unit
    if not count:
        return None
    length = stretch.steps // count
    states = {name: a.repeat(count, 0) for name, a in stretch.state.items()}
    sums = [name for name in states if name.startswith("loglik")]
    early = stretch.cut(stretch.inputs, length - lead, lead, count - 1, length)
    later = {name: a[1:] for name, a in states.items()}
    pieces = stretch.cut(streams, 0, length, count, length)
    starts = {name: np.empty_like(a) for name, a in later.items()}

    def run_group(first: int) -> None:
        led = slice(max(first - 1, 0), first + lanes - 1)
        together({**early, **later, **_members(led.start, led.stop)}, 0)
        for name in sums:
            states[name][first : first + lanes] = 0
        for name, values in later.items():
            starts[name][led] = values[led]
        together({**pieces, **states, **_members(first, first + lanes)}, 0)

    try:
        in_threads(run_group, range(0, count, lanes), threads)
    except (ModelError, NumericalError):  # a guess may be to blame, and the step's number is wrong
        return None

    def run_alone(state: Arrays, offset: int, steps: int) -> None:
        first = stretch.steps - offset - steps if stretch.backward else offset
        alone({**stretch.cut(streams, offset, steps), **state, **_members(0, 1)}, first)

    stands, repeats = stretch.agree({name: a[:-1] for name, a in states.items()}, starts), 0
    for k in range(1, count):
        if not stands[k - 1]:
            own, repeats = {name: a[k : k + 1] for name, a in states.items()}, repeats + 1
            for name, values in own.items():
                values[...] = 0 if name in sums else states[name][k - 1]
            run_alone(own, k * length, length)
            stands[k : k + 1] = stretch.agree(
                own, {name: a[k : k + 1] for name, a in starts.items()}
            )
    for name, values in stretch.state.items():
        values[...] = values + states[name].sum() if name in sums else states[name][-1]
    if left := stretch.steps - count * length:
        run_alone(stretch.state, count * length, left)
    return repeats / count
