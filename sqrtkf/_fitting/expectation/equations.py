"""What the smoother expects of the state and the noise in each of the model's two equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.numbers import Array
from ..._calls.noises import runner_with_noise
from ..._run.runner import Runner
from .moments import Moments, counted, pooled_factor, smoothed_with_loglik
from .scatter import Block, Scatter, blocks, part_of

_NEW_ROWS_PER_KEPT_ROW = 4
"""With fewer in a block, much of the work would go into rotating the kept rows again."""


class Regression(NamedTuple):
    """What is wanted of an equation."""

    on_states: bool
    diagonal: bool


class Expected:
    """The `scatter` of the states and the noise over `count` steps, and the sums of their means."""

    def __init__(self, n: int, noises: int, wanted: Regression, dtype: np.dtype) -> None:
        self.scatter = Scatter(n if wanted.on_states else 0, noises, wanted.diagonal, dtype)
        self.count = 0
        self.x_sum = np.zeros(n, dtype)
        self.noise_sum = np.zeros(noises, dtype)

    def add_means(self, x: Array, noise: Array) -> None:
        """A row for each step."""
        self.scatter.add(x, noise)
        self.count += len(x)
        ones = np.ones(len(x), x.dtype)  # a product is far quicker than a sum down short rows
        self.x_sum += ones @ x
        self.noise_sum += ones @ noise

    def blocks(self, series: int, steps: int, rows_per_step: int) -> list[Block]:
        fewest = _NEW_ROWS_PER_KEPT_ROW * self.scatter.height // rows_per_step + 1
        return list(blocks(series, steps, rows_per_step * self.scatter.width, fewest))


class Expectation:
    """One run of the smoother. `of_transition` needs it to be `with_state_noise`."""

    def __init__(self, runner: Runner, with_state_noise: bool) -> None:
        self._runner = runner
        self._n = runner.plan.form.n
        carrier = self._with_noise(of_outputs=False) if with_state_noise else runner.with_srcf()
        self._moments, self.loglik = smoothed_with_loglik(carrier)
        self._states = self._moments.leading(self._n)

    def first_states(self) -> tuple[Array, Array]:
        """Each series' smoothed x[0]: the means, and the columns of the factors as rows."""
        first = self._states.part((slice(None), slice(1)))
        return first.mean[:, 0], first.factor_rows()[:, 0]

    def of_transition(self, wanted: Regression) -> Expected:
        # The noise of the last step leads beyond the data.
        moments = self._moments.part((slice(None), slice(-1)))
        return self._of_joint(moments, np.ones(moments.mean.shape[:2], bool), wanted)

    def of_measurement(self, wanted: Regression) -> Expected:
        """Over the steps that have any data."""
        runner, plan = self._runner, self._runner.plan
        y = np.broadcast_to(runner.y, (plan.count, plan.steps, plan.form.p))
        is_missing = np.isnan(y)
        if not is_missing.any():
            return self._of_outputs(y, np.ones(y.shape[:2], bool), wanted)

        has_data = ~is_missing.all(-1)
        unseen_counts = np.count_nonzero(is_missing[has_data], axis=0)
        if not unseen_counts.any():
            return self._of_outputs(y, has_data, wanted)

        std = _independent_deviations(runner)
        if std is None:
            # With correlated noises, the outputs that are there tell of those that are not.
            moments, _ = smoothed_with_loglik(self._with_noise(of_outputs=True))
            return self._of_joint(moments, has_data, wanted)

        expected = self._of_outputs(y, has_data, wanted, is_missing)
        # A missing output's noise is independent of all else, and keeps its own variance.
        expected.scatter.add_independent(std * np.sqrt(unseen_counts, dtype=std.dtype))
        return expected

    def _with_noise(self, of_outputs: bool) -> Runner:
        # Iterations repeat the work, so code for the larger size may well repay compiling.
        specialize = self._runner.plan.options.specialize
        return runner_with_noise(self._runner, of_outputs, specialize)

    def _of_joint(self, moments: Moments, is_counted: Array, wanted: Regression) -> Expected:
        """From the moments of x and the noise together."""
        n = self._n
        series, steps, size = moments.mean.shape
        expected = Expected(n, size - n, wanted, moments.mean.dtype)
        for block in expected.blocks(series, steps, rows_per_step=1):
            means = counted(moments.mean[block], is_counted[block])
            expected.add_means(means[:, :n], means[:, n:])
        rows = pooled_factor(moments, is_counted)
        expected.scatter.add(rows[:, :n], rows[:, n:])
        return expected

    def _of_outputs(
        self, y: Array, has_data: Array, wanted: Regression, is_missing: Array | None = None
    ) -> Expected:
        """From the moments of x, with v = y - d - H x, or zero for an output that `is_missing`."""
        H = self._runner.system.inputs["H"]
        d = self._runner.system.inputs["d"]
        states = self._states
        series, steps, p = y.shape
        expected = Expected(self._n, p, wanted, states.mean.dtype)

        def seen(v: Array, block: Block) -> Array:
            """Rows (series, steps, rows, p), without what is missing."""
            if is_missing is not None:
                np.copyto(v, 0, where=is_missing[block][:, :, None])
            return counted(v, has_data[block])

        for block in expected.blocks(series, steps, rows_per_step=1):
            x = states.mean[block]
            v = (y[block] - part_of(d, block))[:, :, None]
            v = v - _observed(x[:, :, None], part_of(H, block))
            expected.add_means(counted(x, has_data[block]), seen(v, block)[:, 0])

        if is_missing is None and H.shape[:2] == (1, 1):
            # One H serves every step, so it can wait until the factors have been pooled.
            x = pooled_factor(states, has_data)
            expected.scatter.add(x, x @ -H[0, 0].T)
            return expected
        for block in expected.blocks(series, steps, rows_per_step=self._n):
            x = states.part(block).factor_rows()
            v = _observed(-x, part_of(H, block))
            expected.scatter.add(counted(x, has_data[block]), seen(v, block))
        return expected


def _observed(x: Array, H: Array) -> Array:
    """H x for each row of a stack (series, steps, rows, n)."""
    if H.shape[:2] != (1, 1):
        return x @ H.swapaxes(-1, -2)
    # One large product is quicker than one for each step.
    return np.dot(x.reshape(-1, x.shape[-1]), H[0, 0].T).reshape(*x.shape[:-1], -1)


def _independent_deviations(runner: Runner) -> Array | None:
    """Those of the outputs' noises, or None if they are correlated. R must be constant."""
    if runner.system.output_std is not None:
        return runner.system.output_std[0, 0]
    Rh = runner.system.inputs["R"][0, 0]
    return None if np.tril(Rh, -1).any() else abs(Rh.diagonal())
