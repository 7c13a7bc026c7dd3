"""Many runs of BFGS at once, without bounds. Their steps are in `staged/bfgs.py`."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from sqrtkf_kernels.staging import Target, recipe

from ..._base.numbers import Array, identity
from ..._run.engine import Code
from .staged.bfgs import DESCENT, descend

_FIRST_DIFFERENCE_STEP = 1e-5
"""It suits most free numbers, as they are of order 1."""


@cache
def descent(is_differenced: bool) -> Code:
    return Code(recipe(descend, Target("float64"), is_differenced), DESCENT)


class Runs(NamedTuple):
    """Each has a first axis for the runs, and they change in place."""

    problems: Array
    """In rising order. Each problem has as many runs."""
    x: Array
    costs: Array
    """At x. It is infinite until a run has descended, and for an invalid model."""
    inverse_hessians: Array
    steps_left: Array
    difference_steps: Array
    """For each free number, where a cost takes differences."""

    @classmethod
    def starting(cls, problems: Array, x: Array, curvature: Array, most_steps: int) -> Runs:
        """`curvature` is a guess at the diagonal of each Hessian."""
        return cls(
            problems=problems.astype(np.int64),
            x=x.copy(),
            costs=np.full(len(x), np.inf),
            inverse_hessians=identity(x.shape[1]) / curvature[:, None],
            steps_left=np.full(len(x), most_steps, np.int64),
            difference_steps=np.full(x.shape, _FIRST_DIFFERENCE_STEP),
        )

    def taken(self, which: Array) -> Runs:
        """Copies of some of them."""
        return Runs(*(field.take(which, 0) for field in self))

    def arguments(self) -> dict[str, Array]:
        """Those of `DESCENT` that belong to the runs, as they are before a first trial at x."""
        count, k = self.x.shape
        self.costs.fill(np.inf)
        x = self.x[:, None]
        return {
            "least_cost": np.full((self.problems[-1] + 1, 1), np.inf),
            "problem": self.problems[:, None],
            "is_active": np.ones((count, 1), np.int64),
            "steps_left": self.steps_left[:, None],
            "difference_steps": self.difference_steps[:, None],
            "x": x,
            "cost": self.costs[:, None],
            "gradient": np.zeros((count, 1, k)),
            "inverse_hessian": self.inverse_hessians[:, None],
            "step_size": np.ones((count, 1)),
            "promise": np.zeros((count, 1)),
            "trial": x.copy(),
            "trial_cost": np.empty((count, 1)),
            "trial_gradient": np.zeros((count, 1, k)),
        }


class Cost(Protocol):
    """Each problem's negative log-likelihood, but for a constant."""

    @property
    def seconds(self) -> float:
        """Roughly what the kernels take for one more gradient."""

    def values(self, problems: Array, points: Array) -> Array:
        """At a point for each of these problems. An invalid model has an infinite cost."""

    def derivatives(self, runs: Runs) -> tuple[Array, Array]:
        """The gradients and the Hessians at their x. It may adapt their `difference_steps`."""

    def descend(self, runs: Runs, is_rough: bool = False) -> None:
        """Go on with each run until it expects to gain little. The best of a problem goes furthest.

        A rough descent may save time on the accuracy of its gradients.
        """
