"""The noises given all of y, which are smoothed as further states of an augmented model.

Its state is z = [x; v; u]. With + for the next step, w white, and N for the lower factor of the
covariance of [v; u], it is

         [F 0 G]     [c]   [0 ]
    z+ = [0 0 0] z + [0] + [N+] w,        y = [H I 0] z + d,
         [0 0 0]     [0]   [  ]

and z starts with the mean [x0; 0; 0] and the factor diag(P0h, N).

A noise that is neither wanted nor correlated with the wanted one is no state, and stays a noise:
v is then added to y, or G u to x+.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import rounded

from .._base.numbers import Array, Numbers
from .._estimates.factored import FactoredCovariance
from .._model.covariances import Factor
from .._model.model import Model, parts_of
from .._model.parts import Form
from .._run.algorithms import SRCF
from .._run.backward import smoothed_moments
from .._run.runner import Runner
from .._run.segment import Arrays
from .._run.system import Prior, system_of
from .._shortcuts.wide.sensors import collapsed_system
from .slices import consecutive_slices


class _Sizes(NamedTuple):
    """Of the parts of the augmented state. A noise that is no state has size 0."""

    x: int
    v: int
    u: int

    @property
    def noises(self) -> int:
        return self.v + self.u


def smoothed_noise(runner: Runner, of_outputs: bool) -> tuple[Array, FactoredCovariance]:
    """The mean and covariance of v, or else of u, with leading axes for series and steps."""
    sizes = _sizes(runner.plan.form, of_outputs)
    means, roots, weights = smoothed_moments(runner_with_noise(runner, of_outputs))
    _, v, u = np.split(np.arange(sum(sizes)), [sizes.x, sizes.x + sizes.v])
    wanted = v if of_outputs else u
    return means[..., wanted], FactoredCovariance(roots[..., wanted, :], weights)


def _sizes(form: Form, of_outputs: bool) -> _Sizes:
    if form.correlated:
        return _Sizes(x=form.n, v=form.p, u=form.m)
    if of_outputs:
        return _Sizes(x=form.n, v=form.p, u=0)
    return _Sizes(x=form.n, v=0, u=form.m)


def runner_with_noise(
    runner: Runner, of_outputs: bool, specialize: bool | Literal["auto"] = False
) -> Runner:
    """The run of the augmented model that has v among its states, or else u."""
    plan = runner.plan
    sizes = _sizes(plan.form, of_outputs)
    pack = collapsed_system if plan.collapsed else system_of
    stacks = pack(parts_of(runner.model), plan.dtype, reduced=False, steps=plan.steps).inputs
    N = stacks["R"] if sizes.v else stacks["Q"]  # for correlated noises "R" is the joint factor
    model = _augmented_model(runner.model, stacks, N, sizes)
    prior = _augmented_prior(runner.prior, N, sizes)
    y = np.broadcast_to(runner.y, (plan.count, plan.steps, plan.form.p))
    if not plan.batched:  # a batch of one would leave its vector lanes idle
        y = y[0]
    options = plan.options._replace(algorithm=SRCF, rotator=plan.rotator, specialize=specialize)
    return runner.related(model, Numbers(y, single=plan.dtype.char in "fF"), options, prior=prior)


def _augmented_model(model: Model, stacks: Arrays, N: Array, sizes: _Sizes) -> Model:
    """`stacks` are the model's own, with factors for Q and R. The prior is given apart."""
    F, G, H = stacks["F"], stacks["G"], stacks["H"]
    heights = sizes.x, sizes.noises
    transition = _block_matrix(
        [[F,    None, G[..., : sizes.u]],
         [None, None, None]],
        heights,
        widths=sizes,
    )  # fmt: skip
    I_v = np.eye(model.p, sizes.v, dtype=H.dtype)
    sensor = _block_matrix([[H, I_v, None]], heights=[model.p], widths=sizes)
    next_N = np.roll(N, -1, axis=1)
    GQh = None if sizes.u else G @ stacks["Q"]
    noise_factor = _block_matrix(
        [[None,   GQh],
         [next_N, None]],
        heights,
        widths=[sizes.noises, model.m - sizes.u],
    )  # fmt: skip
    no_output_noise = {"R": 0} if sizes.v else {}
    return model.replace(
        F=_as_argument(transition),
        H=_as_argument(sensor),
        c=_as_argument(_followed_by_zeros(stacks["c"], sizes.noises)),
        d=_as_argument(stacks["d"]),
        Q=Factor(_as_argument(noise_factor)),
        G=None,
        S=None,
        x0=None,
        P0=0,
        diffuse=False,
        state_names=None,
        **no_output_noise,
    )


def _augmented_prior(prior: Prior, N: Array, sizes: _Sizes) -> Prior:
    mean, root, flat = map(rounded, prior)
    heights = sizes.x, sizes.noises
    root = _block_matrix(
        [[root, None],
         [None, N[:, :1]]],
        heights,
        widths=heights,
    )  # fmt: skip
    if flat is not None:
        flat = _block_matrix([[flat], [None]], heights, widths=[flat.shape[-1]])
    return Prior(_followed_by_zeros(mean, sizes.noises), root, flat)


def _block_matrix(
    blocks: list[list[Array | None]], heights: Sequence[int], widths: Sequence[int]
) -> Array:
    """Like `np.block`, with None for zeros, for stacks whose leading axes broadcast."""
    given = [block for row in blocks for block in row if block is not None]
    lead = np.broadcast_shapes(*(block.shape[:-2] for block in given))
    whole = np.zeros((*lead, sum(heights), sum(widths)), given[0].dtype)
    for rows, row_of_blocks in zip(consecutive_slices(heights), blocks, strict=True):
        for columns, block in zip(consecutive_slices(widths), row_of_blocks, strict=True):
            if block is not None:
                whole[..., rows, columns] = block
    return whole


def _followed_by_zeros(vectors: Array, count: int) -> Array:
    zeros = np.zeros((*vectors.shape[:-1], count), vectors.dtype)
    return np.concatenate([vectors, zeros], axis=-1)


def _as_argument(stack: Array) -> Numbers:
    """A (series, steps, ...) stack without the leading axes that a model would misread."""
    series, steps = stack.shape[:2]
    if series == 1:
        stack = stack[0, 0] if steps == 1 else stack[0]
    return Numbers(stack, single=stack.dtype.char in "fF")
