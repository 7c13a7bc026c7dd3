"""A family's negative log-likelihood and its exact gradient, in the free numbers of the search.

The backward pass gives the gradient by the model's matrices. A complex step through the parts gives
the derivatives of those by the free numbers, and the chain rule joins the two.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.errors import ModelError, NumericalError
from ..._base.numbers import Array, Numbers
from ..._base.schedule import step_seconds
from ..._gradient.chain import Gradients
from ..._gradient.routes import gradients_of
from ..._run.options import Options
from ..._run.plan import Purpose
from ...models import Family
from ...models._blocks import VARIANCES, Block, assembled
from ...models._family import blocks_of, by_part, diffuse_mask
from ...models._transforms import COMPLEX_STEP
from .bfgs import Runs, descent
from .finish import scaled_eigh
from .parameters import params_of, stepped_params
from .staged.bfgs import FINISHED

_FEWEST_FOR_LANES = 4
"""Code for lanes has to be compiled. This many problems repay that, or a Hessian of this size."""
_MOST_ENTRIES = 1 << 22
"""Of the data and the Jacobians of one evaluation, to bound its memory."""
_MOST_SHARE_OF_STD = 0.01
"""Of a step for the Hessian, in its number's deviation given the others."""
_SMALL_EIGENVALUE = 1e-3
"""Of the scaled Hessian. Forward differences err by a few hundredths of this."""


class ExactCost:
    """A `Cost` for the series y (B, T, p), each alone or all under one `shared` set of parameters.

    Python prepares each evaluation, once for all the runs.
    """

    def __init__(
        self, family: Family, y: Array, scale: Array, options: Options, shared: bool
    ) -> None:
        self._family = family
        self._y = y
        self._scale = scale
        self._options = options._replace(progress=False)
        self._shared = shared
        self._diffuse = diffuse_mask(family)
        self.seconds = gradient_seconds(family, y) * (len(y) if shared else 1)
        self.unseen: dict[int, Array] = {}
        """The diffuse directions that a problem leaves undetermined."""

    def values(self, problems: Array, points: Array) -> Array:
        costs, _ = self._costs_and_gradients(problems, points)
        return costs

    def derivatives(self, runs: Runs) -> tuple[Array, Array]:
        """The Hessians are forward differences of the gradient, and so not quite symmetric."""
        gradients, hessians = self._differences_of_gradient(runs)
        shares = runs.difference_steps * np.sqrt(abs(hessians.diagonal(0, 1, 2)))
        is_too_long = shares > _MOST_SHARE_OF_STD  # as for a variance far below the scale
        if is_too_long.any():
            runs.difference_steps[is_too_long] *= _MOST_SHARE_OF_STD / 10 / shares[is_too_long]
            gradients, hessians = self._differences_of_gradient(runs)

        # Only central differences can tell a flat direction from one that is nearly so.
        eigenvalues, _ = scaled_eigh(np.nan_to_num(hessians))
        (unsure,) = (abs(eigenvalues).min(1) < _SMALL_EIGENVALUE).nonzero()
        if len(unsure):
            _, backward = self._differences_of_gradient(runs.taken(unsure), side=-1)
            hessians[unsure] = (hessians[unsure] + backward) / 2
        return gradients, hessians

    def _differences_of_gradient(self, runs: Runs, side: int = 1) -> tuple[Array, Array]:
        k = runs.x.shape[1]
        steps = side * runs.difference_steps
        around = runs.x[:, None] + steps[:, None] * np.eye(k + 1, k)
        problems = runs.problems.repeat(k + 1)
        _, gradients = self._costs_and_gradients(problems, around.reshape(-1, k))
        gradients = gradients.reshape(-1, k + 1, k)
        return gradients[:, k], (gradients[:, :k] - gradients[:, k:]) / steps[..., None]

    def descend(self, runs: Runs, is_rough: bool = False) -> None:
        arrays = runs.arguments()
        members = np.arange(len(runs.x), dtype=np.int64)
        own = {"members": members[:, None], "rounds": np.ones((1, 1), np.int64)}
        advance = descent(is_differenced=False).bind({**arrays, **own})
        while True:
            active = np.flatnonzero(arrays["is_active"])
            found = self._costs_and_gradients(runs.problems[active], arrays["trial"][active, 0])
            arrays["trial_cost"][active, 0], arrays["trial_gradient"][active, 0] = found
            if advance() == FINISHED:
                return

    def _costs_and_gradients(self, problems: Array, free: Array) -> tuple[Array, Array]:
        params = params_of(self._family, free, self._scale[problems])
        is_valid = np.isfinite(params).all(1)
        for part, own in by_part(self._family, np.nan_to_num(params)):
            is_valid &= part.admits(own)
        costs = np.full(len(free), np.inf)
        gradients = np.zeros_like(free)
        if is_valid.any():
            costs[is_valid], gradients[is_valid] = self._guarded(problems[is_valid], free[is_valid])
        return costs, gradients

    def _guarded(self, problems: Array, free: Array) -> tuple[Array, Array]:
        entries_each = free.shape[1] ** 2 + self._y[0].size
        most_at_once = 1 if self._shared else max(_MOST_ENTRIES // entries_each, 1)
        if len(problems) > most_at_once:
            return self._in_halves(problems, free)
        try:
            with np.errstate(all="ignore"):
                costs, gradients = self._evaluate(problems, free)
        except (ModelError, NumericalError):
            if len(problems) > 1:  # one must not spoil another
                return self._in_halves(problems, free)
            return np.full(1, np.inf), np.zeros_like(free)
        is_finite = np.isfinite(costs) & np.isfinite(gradients).all(1)
        return np.where(is_finite, costs, np.inf), np.where(is_finite[:, None], gradients, 0)

    def _in_halves(self, problems: Array, free: Array) -> tuple[Array, Array]:
        half = len(problems) // 2
        costs, gradients = self._guarded(problems[:half], free[:half])
        more_costs, more_gradients = self._guarded(problems[half:], free[half:])
        return np.concatenate([costs, more_costs]), np.concatenate([gradients, more_gradients])

    def _evaluate(self, problems: Array, free: Array) -> tuple[Array, Array]:
        params = stepped_params(self._family, free, self._scale[problems])
        blocks = blocks_of(self._family, params)
        stepped = [block for block in blocks if block.values.dtype.kind == "c"]

        # One problem runs as a plain model, and not as a batch of one.
        is_one = len(problems) == 1
        model = assembled(
            [_without_steps(block, is_one) for block in blocks],
            batch_shape=() if is_one else problems.shape,
            diffuse=self._diffuse,
        )
        is_few = not self._shared and max(free.shape) < _FEWEST_FOR_LANES
        found = gradients_of(
            model,
            Numbers(self._data_of(problems), single=False),
            self._options,
            names={block.name for block in stepped},
            columns=_columns_reached(stepped),
            purpose=Purpose.FEW if is_few else Purpose.OTHER,
        )
        for series, directions in found.unseen.items():
            problem = 0 if self._shared else int(problems[series])
            self.unseen[problem] = directions

        gradients = _cost_gradients(found, stepped, free_count=free.shape[1])
        if self._shared:
            return -found.loglik.sum(keepdims=True), gradients.sum(0, keepdims=True)
        return -found.loglik, gradients

    def _data_of(self, problems: Array) -> Array:
        if self._shared:
            return self._y
        return self._y[problems[0] if len(problems) == 1 else problems]


def gradient_seconds(family: Family, y: Array) -> float:
    """Roughly what the kernels take for one series. Many outputs are collapsed."""
    _, steps, p = y.shape
    n = len(diffuse_mask(family))
    return steps * step_seconds(n, min(p, 2 * n + 10))


def _without_steps(block: Block, is_one: bool) -> Block:
    """Its real values, which are the same under every complex step."""
    if not block.has_lead:
        return block
    values = block.values[0, 0] if is_one else block.values[:, 0]
    return Block(block.name, block.place, values.real)


def _columns_reached(stepped: list[Block]) -> slice:
    """Those of F and H that the parameters move. The gradient by the rest is not worth its cost."""
    reached = []
    for name, place, values in stepped:
        if name in ("F", "H"):
            is_moved = values.imag.reshape(-1, values.shape[-1]).any(0)
            reached += [place[-1].start + k for k in np.flatnonzero(is_moved).tolist()]
    return slice(min(reached, default=0), max(reached, default=0) + 1)


def _cost_gradients(found: Gradients, stepped: list[Block], free_count: int) -> Array:
    """∂ cost / ∂ free = -Σ ∂ block / ∂ free · ∂ loglik / ∂ block, for each series."""
    series_count = len(found.loglik)
    gradients = np.zeros((series_count, free_count))
    for name, place, values in stepped:
        by_matrix: Any = found.stacks[name]
        if name != "H":  # the only one whose blocks have an axis for the steps
            by_matrix = by_matrix[:, 0]
        if name in VARIANCES and by_matrix.ndim == 3:
            by_matrix = by_matrix.diagonal(0, 1, 2)
        by_block = by_matrix[..., *place].reshape(len(by_matrix), -1, 1)
        changes = values.imag.reshape(len(values), free_count, -1)
        gradients -= (changes @ by_block)[..., 0] / COMPLEX_STEP.imag
    return gradients
