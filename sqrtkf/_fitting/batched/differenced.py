"""A cost that a kernel evaluates, with derivatives by differences. Its points share the lanes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.staging import Call

from ..._base.numbers import Array, identity
from ..._base.schedule import in_threads
from .bfgs import Runs, descent
from .staged.bfgs import FINISHED

_FORWARD = np.array([[[0.1]]])
_CENTRAL = np.array([[[1.0, -1.0]]])
"""The offsets of a gradient's points, in a run's `difference_steps`."""
_SHARE_OF_STD = 0.01
"""The best step, in a number's deviation given the others. The cost then rises by about 1e-4."""
_LONGEST_STEP = 0.02
"""For a number that hardly matters."""
_FIRST_PROBE = 1e-4
"""The step that measures a deviation, unless it turns out to be longer than that."""
_MOST_PROBES = 3
_MOST_QUARTIC = 2e-5
"""What two steps may add to the cost beyond a quadratic."""
_SECONDS_PER_CALL = 0.02
"""Only Python hears Ctrl-C, and only Python replaces a draft."""
_SECONDS_PER_GROUP = 0.0005
"""Of one round for the runs that go together. Threads take a group each."""


class DifferencedCost(NamedTuple):
    bind: Callable[[Mapping[str, Array]], Call]
    """Gives the call of a cost kernel, for the arrays of `POINTS`."""
    varied: Array
    """The free numbers that a descent moves."""
    seconds_per_value: float
    threads: int | None
    callees: Sequence[Call] = ()
    """Those that the kernel makes by their addresses, and that must stay alive."""

    @property
    def seconds(self) -> float:
        return self.seconds_per_value * (len(self.varied) + 1)

    def values(self, problems: Array, points: Array) -> Array:
        return self.run(problems, points, {})

    def run(self, problems: Array, points: Array, outputs: Mapping[str, Array]) -> Array:
        """`values`, with further `outputs` of the kernel that have an entry for each point."""
        costs = np.empty((len(points), 1))
        arrays = {
            "problems": problems.astype(np.int64, copy=False)[:, None],
            "points": np.ascontiguousarray(points)[:, None],
            "costs": costs,
            **outputs,
        }

        def work(some: dict[str, Array]) -> None:
            self.bind({**some, "count": np.array([[len(some["costs"])]], np.int64)})()

        most = int(_SECONDS_PER_CALL / self.seconds_per_value) + 8
        if len(points) <= most:
            work(arrays)
        else:
            pieces = (
                {name: values[first : first + most] for name, values in arrays.items()}
                for first in range(0, len(points), most)
            )
            in_threads(work, pieces, self.threads)
        return costs[:, 0]

    def derivatives(self, runs: Runs) -> tuple[Array, Array]:
        """By central differences over one step and over two, with Richardson's extrapolation."""
        steps = self._best_steps(runs)
        moves, places = _pairs(steps.shape[1])
        axes = places.diagonal()
        for shortenings in range(_MOST_PROBES):
            up, down = self._rises(runs, moves * steps[:, None])
            near, far = (up + down).reshape(len(steps), 2, -1).swapaxes(0, 1)
            # Near an inflection, the curvature does not show how narrow the cost is.
            is_too_long = abs(far - 4 * near).take(axes, 1) > _MOST_QUARTIC
            if shortenings == _MOST_PROBES - 1 or not is_too_long.any():
                break
            steps[is_too_long] /= 8
        np.minimum(runs.difference_steps, steps / 10, out=runs.difference_steps)

        # Along a move s the two rises add up to s' A s, and with steps a and b along two axes,
        # (a + b)' A (a + b) = a' A a + b' A b + 2 a' A b.
        squares = (16 * near - far).take(places, 1) / 12
        along_axes = squares.diagonal(0, 1, 2)
        products = (squares - along_axes[:, None] - along_axes[..., None]) / 2
        hessians = np.where(identity(len(places)), squares, products)

        near, far = (up - down).reshape(len(steps), 2, -1).swapaxes(0, 1)
        gradients = (8 * near - far).take(axes, 1) / (12 * steps)
        return gradients, hessians / steps[:, None] / steps[..., None]

    def _best_steps(self, runs: Runs) -> Array:
        """Near a root on the unit circle, a deviation may be as small as 1e-6."""
        probes = np.full_like(runs.x, _FIRST_PROBE)
        for _ in range(_MOST_PROBES):
            up, down = self._rises(runs, probes[:, None] * identity(probes.shape[1]))
            stds = probes / np.sqrt(abs(up + down))
            is_too_long = probes > stds
            if not is_too_long.any():
                break
            probes = np.where(is_too_long, _SHARE_OF_STD * stds, probes)
        return np.fmin(_SHARE_OF_STD * stds, _LONGEST_STEP)

    def _rises(self, runs: Runs, moves: Array) -> tuple[Array, Array]:
        """Of the cost from each run's x, along each of its `moves` and against it."""
        count, k = moves.shape[1:]
        around = runs.x[:, None].repeat(2 * count + 1, 1)
        around[:, :count] += moves
        around[:, count:-1] -= moves
        costs = self.values(runs.problems.repeat(2 * count + 1), around.reshape(-1, k))
        costs = costs.reshape(len(around), -1)
        rises = costs - costs[:, -1:]
        return rises[:, :count], rises[:, count:-1]

    def descend(self, runs: Runs, is_rough: bool = False) -> None:
        offsets = _FORWARD if is_rough else _CENTRAL
        shared = {**runs.arguments(), "offsets": offsets, "varied": self.varied[None, None]}
        points_each = 1 + offsets.size * len(self.varied)
        # The runs of a problem stay together, so that its result does not depend on the threads.
        tries = int(runs.problems.searchsorted(runs.problems[0], "right"))
        seconds_per_problem = tries * points_each * self.seconds_per_value
        size = tries * (int(_SECONDS_PER_GROUP / seconds_per_problem) + 1)
        members = np.arange(len(runs.x), dtype=np.int64)[:, None]
        groups = (members[first : first + size] for first in range(0, len(members), size))
        in_threads(partial(self._descend_together, shared, points_each), groups, self.threads)

    def _descend_together(self, shared: dict[str, Array], points_each: int, members: Array) -> None:
        room = len(members) * points_each
        points = {
            "count": np.zeros((1, 1), np.int64),
            "problems": np.empty((room, 1), np.int64),
            "points": np.empty((room, 1, shared["x"].shape[2])),
            "costs": np.empty((room, 1)),
        }
        evaluate = self.bind(points)
        rounds = int(_SECONDS_PER_CALL / (room * self.seconds_per_value)) + 1
        own = {
            "members": members,
            "rounds": np.array([[rounds]], np.int64),
            "cost_call": np.array([[evaluate.addresses]], np.int64),
        }
        advance = descent(is_differenced=True).bind({**shared, **points, **own})
        while advance() != FINISHED:
            pass


@cache
def _pairs(k: int) -> tuple[Array, Array]:
    """Moves along each axis and each two axes, then the same doubled; and the row for any two."""
    rows, columns = np.triu_indices(k)
    places = np.empty((k, k), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    moves = np.maximum(identity(k)[rows], identity(k)[columns])
    return np.concatenate([moves, 2 * moves]), places
