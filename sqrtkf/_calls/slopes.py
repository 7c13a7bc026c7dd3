"""Each series' gradient by the model's full matrices, from the kernels' sums by the chain rule."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, identity, read_numbers
from .._model.model import Model, given_as, parts_of
from .._model.shapes import AXES, padded
from .._model.stationary import stationary_factor
from .._run.adjoint import Adjoint, Wanted
from .._run.algorithms import SRCF
from .._run.backward import smoothed
from .._run.collapse import collapsed
from .._run.options import Options
from .._run.plan import Purpose
from .._run.runner import Runner, Segment, in_working_type

_SUMS = {"F": "F", "H": "H", "c": "c", "d": "d", "R": "R", "Q": "W", "G": "WV", "S": "V"}


class Slopes(NamedTuple):
    loglik: Array
    stacks: dict[str, Array]
    """(series, steps or 1, ...). Where the outputs are collapsed, R may have its diagonal alone."""
    unseen: dict[int, Array]
    """For a series that leaves diffuse directions undetermined, those as columns."""
    error: Callable[[], float]
    """Gives a rough bound on the relative error."""


def slopes_of(
    model: Model,
    y: Any,
    options: Options,
    names: Collection[str] = AXES,
    columns: slice | None = None,
    purpose: Purpose = "other",
) -> Slopes:
    """For the arguments in `names`. F and H may be right only in their `columns`."""
    form, data = parts_of(model).form, Numbers(read_numbers("y", y).values, single=False)
    if form.kind.is_complex or data.values.dtype.kind == "c":
        raise ModelError("the gradient is for real models and data; got complex numbers")
    keeps_outputs = form.collapsed > form.n or (form.collapsed and given_as(model, "S") is not None)
    shortcuts = options.shortcuts and not keeps_outputs
    options = options._replace(algorithm=SRCF, shortcuts=shortcuts, precision="auto")
    runner = Runner(model, data, options, purpose)
    if runner.plan.collapsed:
        return _of_many_outputs(runner, names)
    chain = _Chain(runner, names, columns or slice(0, form.n))
    with runner.workers(passes=2 + (runner.d > 0)) as workers:
        adjoint = Adjoint(runner, chain.wanted, workers)
        chain.wanted = adjoint.wanted
        chain.finish(*adjoint.backward(chain.take))
    return Slopes(adjoint.loglik, chain.stacks, adjoint.unseen, adjoint.error)


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


class _Chain:
    def __init__(self, runner: Runner, names: Collection[str], columns: slice) -> None:
        self._runner, parts, plan = runner, parts_of(runner.model), runner.plan
        form, sizes = plan.form, dict(zip("npm", plan.form[:3], strict=True))
        varying = form.extent.steps
        self._given = {
            name: padded(name, parts.stacks[name], plan.steps)
            if name in varying
            else parts.stacks[name]
            for name in parts.stacks.keys() & {"G", "Q", "S"}
        }
        self.stacks = {
            name: np.zeros(
                (
                    plan.count,
                    plan.steps if name in varying else 1,
                    *(sizes[axis] for axis in AXES[name]),
                )
            )
            for name in names
        }
        sums = {f"d{letter}" for name in names for letter in _SUMS.get(name, "")}
        if "S" not in names and not form.correlated:
            sums.discard("dV")
        by_step = {f"d{name}" for name in varying}
        if not varying.keys().isdisjoint("GQS"):
            by_step |= {"dW", "dV"}
        noisy = (
            np.flatnonzero(self._given["G"].any((0, 1, 3)))
            if "G" in self._given
            else (0, form.n - 1)
        )
        rows = slice(int(noisy[0]), int(noisy[-1]) + 1) if len(noisy) else slice(0, 1)
        self.wanted = Wanted(sums, by_step, columns, rows)

    def _add(self, name: str, segment: Segment | None, values: Array, columns: Any = ...) -> None:
        if (stack := self.stacks.get(name)) is not None:
            if stack.shape[1] == 1:
                values = values.sum(1, keepdims=True) if values.shape[1] > 1 else values
            elif segment is not None:
                stack = stack[:, segment.start : segment.stop]
            stack[columns if columns is ... else (..., columns)] += values

    def take(self, segment: Segment, sums: dict[str, Array]) -> None:
        for name in "FHcdR":
            if (values := sums.get(f"d{name}")) is not None:
                values = (values + _transposed(values)) / 4 if name == "R" else values
                self._add(name, segment, values, self.wanted.states if name in "FH" else ...)
        if "dW" in sums:
            self._add_noise(segment, sums["dW"] / 2, self.wanted.noisy)
        if "dV" in sums:
            G, S = (self._given.get(name) for name in "GS")
            V = _transposed(sums["dV"])
            self._add("S", segment, V if G is None else _transposed(segment.of(G)) @ V)
            if S is not None:
                self._add("G", segment, V @ _transposed(segment.of(S)))

    def _add_noise(self, segment: Segment | None, W: Array, columns: slice) -> None:
        """W is these columns of the gradient by G Q G'. They are all that G reaches."""
        G, Qh = self._given.get("G", identity(W.shape[-2])[None, None]), self._given["Q"]
        G, Qh = (segment.of(stack) if segment else stack for stack in (G, Qh))
        WG = W @ G[..., columns, :]
        Q = _transposed(G) @ WG
        self._add("Q", segment, (Q + _transposed(Q)) / 2)
        if "G" in self.stacks:
            self._add("G", segment, 2 * WG @ Qh @ _transposed(Qh))

    def finish(self, r: Array, N: Array) -> None:
        model = self._runner.model
        P0 = (r @ _transposed(r) - (N + _transposed(N)) / 2) / 2
        # What is added to a diffuse state changes nothing, which the sums show only to rounding.
        known = np.ones(model.n, bool) if parts_of(model).form.has_directions else ~model.diffuse
        x0, P0 = r[:, None, :, 0] * known, (P0 * known * known[:, None])[:, None]
        self._add("x0", None, x0)
        self._add("P0", None, P0)
        if isinstance(given_as(model, "P0"), str) and known.any():
            self._add_stationary(x0, P0, np.flatnonzero(known))

    def _add_stationary(self, x0: Array, P0: Array, known: Array) -> None:
        """The prior solves P0 = F P0 F' + G Q G' and x0 = F x0 + c, and so depends on those."""
        runner, block = self._runner, (..., known[:, None], known)
        F, (mean, root, _) = runner.system.inputs["F"], runner.prior
        values, vectors = np.linalg.eigh(P0[block])
        halves = np.concatenate(
            [vectors * np.sqrt(np.maximum(sign * values, 0))[..., None, :] for sign in (1, -1)]
        )
        back = _transposed(F[block])
        roots = stationary_factor(back if len(back) == 1 else np.concatenate([back, back]), halves)
        squares, W = roots @ _transposed(roots), np.zeros_like(P0)
        W[block] = squares[: len(P0)] - squares[len(P0) :]
        self._add_noise(None, W, slice(None))
        if "F" in self.stacks:
            self._add("F", None, 2 * W @ F @ root @ _transposed(root))
        if given_as(runner.model, "x0") is None and ("c" in self.stacks or mean.any()):
            c = np.zeros_like(x0)
            c[..., known] = np.linalg.solve(identity(len(known)) - back, x0[..., known, None])[
                ..., 0
            ]
            self._add("c", None, c)
            self._add("F", None, c[..., None] * mean[..., None, :])


def _of_many_outputs(runner: Runner, names: Collection[str]) -> Slopes:
    """The states' side is that of the collapsed model; the outputs' follows from the smoother."""
    plan, model, inputs = runner.plan, runner.model, runner.system.inputs
    y = in_working_type(runner.y.reshape(-1, plan.steps, model.p), plan.dtype)
    arrays = {
        **inputs,
        "y": y,
        "members": np.arange(plan.count)[:, None],
        "loglik": np.zeros(plan.count),
    }
    few, rest = collapsed(arrays, plan.rotator, runner.system.sensors.exact, False, runner.d > 0)
    small = model.replace(H=few["H"], R=1, d=None, S=None, output_names=None)
    options = plan.options._replace(rotator=plan.rotator)
    found = slopes_of(small, few["y"], options, [name for name in names if name not in "HRdS"])
    moments = ["smoothed_mean", "smoothed_root"] + ["smoothed_weights"] * plan.rotator.weighted
    x, root, *weights = smoothed(Runner(small, few["y"], options), moments)[1].values()
    root = root * np.sqrt(weights[0])[..., None, :] if weights else root
    H, precision = inputs["H"], ~np.isnan(y) * inputs["scales"] ** 2
    u = np.nan_to_num(y - inputs["d"] - (H @ x[..., None])[..., 0]) * precision
    spread = H @ root * precision[..., None]
    by_step = {
        "d": lambda: u,
        "H": lambda: u[..., None] * x[..., None, :] - spread @ _transposed(root),
        "R": lambda: (u * u + (spread * spread).sum(-1) - precision) / 2,
    }
    for name in by_step.keys() & names:
        values = by_step[name]()
        found.stacks[name] = (
            values if name in plan.form.extent.steps else values.sum(1, keepdims=True)
        )
    return found._replace(loglik=found.loglik + rest.sum(1))
