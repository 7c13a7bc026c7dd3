"""A cost that a kernel evaluates, with derivatives by differences. Its points share the lanes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.staging import Call, Target, recipe

from ..._base.numbers import Array, identity
from ..._base.schedule import in_threads
from .bfgs import Runs
from .staged.bfgs import DESCENT, FINISHED, descend

_FORWARD = np.array([[[1e-6]]])
"""The offset of a rough gradient. It suits all free numbers, as they are of order 1."""
_STEP = 1e-4
_CENTRAL = np.array([[[_STEP, -_STEP]]]) / 10
_SHARE_OF_STD = 0.005
"""The step for the Hessian, in each number's own deviation. The cost then rises by about 1e-5."""
_LONGEST_STEP = 0.02
"""For a number that hardly matters."""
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
        arrays = {
            "problems": problems.astype(np.int64, copy=False)[:, None],
            "points": np.ascontiguousarray(points)[:, None],
            "costs": np.empty((len(points), 1)),
            **outputs,
        }
        most = int(_SECONDS_PER_CALL / self.seconds_per_value) + 8

        def work(first: int) -> None:
            some = {name: values[first : first + most] for name, values in arrays.items()}
            self.bind({**some, "count": np.array([[len(some["costs"])]], np.int64)})()

        in_threads(work, range(0, len(points), most), self.threads)
        return arrays["costs"][:, 0]

    def derivatives(self, problems: Array, points: Array) -> tuple[Array, Array]:
        """Short steps give the gradient, and the curvatures that the Hessian's steps go by."""
        k = points.shape[1]
        up, down = self._rises(problems, points, _STEP * identity(k)[None])
        gradients = (up - down) / (2 * _STEP)
        curvatures = np.fmax(abs(up + down) / _STEP**2, (_SHARE_OF_STD / _LONGEST_STEP) ** 2)
        steps = _SHARE_OF_STD / np.sqrt(curvatures)

        # Along a move s the two rises add up to s' A s, and with steps a and b along two axes,
        # (a + b)' A (a + b) = a' A a + b' A b + 2 a' A b. Along one axis a = b.
        moves, places = _pairs(k)
        up, down = self._rises(problems, points, moves * steps[:, None])
        squares = (up + down)[:, places]
        along_axes = squares.diagonal(0, 1, 2) / 4
        products = (squares - along_axes[:, None] - along_axes[..., None]) / 2
        return gradients, products / steps[:, None] / steps[..., None]

    def _rises(self, problems: Array, points: Array, moves: Array) -> tuple[Array, Array]:
        """Of the cost from each point, along each of its `moves` and against it."""
        count, k = moves.shape[1:]
        around = np.empty((len(points), 2 * count + 1, k))
        around[:] = points[:, None]
        around[:, :count] += moves
        around[:, count:-1] -= moves
        costs = self.values(problems.repeat(2 * count + 1), around.reshape(-1, k))
        costs = costs.reshape(len(points), -1)
        rises = costs - costs[:, -1:]
        return rises[:, :count], rises[:, count:-1]

    def descend(self, runs: Runs, tolerance: float, is_rough: bool = False) -> None:
        offsets = _FORWARD if is_rough else _CENTRAL
        shared = {
            **runs.arguments(tolerance),
            "offsets": offsets,
            "varied": self.varied[None, None],
        }
        points_each = 1 + offsets.size * len(self.varied)
        seconds_each = points_each * self.seconds_per_value
        count, k = runs.x.shape
        group_size = int(_SECONDS_PER_GROUP / seconds_each) + 4
        kernel = recipe(descend, Target("float64"), True).kernel

        def work(first: int) -> None:
            members = np.arange(first, min(first + group_size, count), dtype=np.int64)
            room = len(members) * points_each
            points = {
                "count": np.zeros((1, 1), np.int64),
                "problems": np.empty((room, 1), np.int64),
                "points": np.empty((room, 1, k)),
                "costs": np.empty((room, 1)),
            }
            evaluate = self.bind(points)
            cost_kernel, cost_words = evaluate.addresses
            own = {
                "members": members[:, None],
                "rounds": int(_SECONDS_PER_CALL / (seconds_each * len(members))) + 1,
                "cost_kernel": cost_kernel,
                "cost_words": cost_words,
            }
            advance = DESCENT.bind(kernel, {**shared, **points, **own})
            while advance() != FINISHED:
                pass

        in_threads(work, range(0, count, group_size), self.threads)


@cache
def _pairs(k: int) -> tuple[Array, Array]:
    """The sum of each two axes, and for any two the row that has theirs."""
    rows, columns = np.triu_indices(k)
    places = np.empty((k, k), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return identity(k)[rows] + identity(k)[columns], places
