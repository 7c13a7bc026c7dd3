"""Fixed-lag smoothing: the latest steps are kept, and run through the smoother when asked for."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import LOW, with_low_part

from .._base.numbers import Array, identity
from .._estimates.factored import FactoredCovariance
from .._loop.arguments import INPUTS
from .._loop.backward import TAPE
from .._model.flat import without_cancellation
from .._model.shapes import AXES
from .._run.diffuse import unseen_basis
from .._run.outputs import OutputShapes, with_low_names
from .._run.state import StateArrays, copy_of
from .._run.system import System
from .split_updates import Update
from .stepper import Stepper, flat_count

_SMOOTHED = ("smoothed_mean", "smoothed_root", "smoothed_weights")


class _Step(NamedTuple):
    start: StateArrays
    updates: list[Update]
    """Those that were accepted. The last is the time update, once the step is over."""


class Window:
    """The last `lag` + 1 steps, of which the newest is still going on."""

    def __init__(self, lag: int, start: StateArrays) -> None:
        self._steps = deque([_Step(start, [])], maxlen=lag + 1)

    def add(self, update: Update) -> None:
        self._steps[-1].updates.append(update)

    def begin_step(self, start: StateArrays) -> None:
        self._steps.append(_Step(start, []))

    def smoothed(self, stepper: Stepper, time: int) -> tuple[Array, FactoredCovariance] | None:
        """The mean and covariance at the oldest step, or None until the window is full."""
        if len(self._steps) != self._steps.maxlen:
            return None
        updates = [update for step in self._steps for update in step.updates]
        state = copy_of(self._steps[0].start)
        directions = _rebase_flat_directions(state) if "flat" in state else None

        shapes = OutputShapes(stepper.form.n, p=1, d=flat_count(state), dtype=stepper.dtype)
        length = len(updates) + 1
        tape = _allocate(with_low_names(TAPE, stepper.extended), shapes, length)
        outputs = _allocate(_SMOOTHED, shapes, length)
        outputs["smoothed_weights"].fill(1.0)
        stepper.smooth(updates, state, time, tape, outputs)

        mean, root, weights = (outputs[name][0, 0].copy() for name in _SMOOTHED)
        unseen = None
        if directions is not None:
            unseen = without_cancellation(directions, unseen_basis(state["flat"][0, 0]))
        return mean, FactoredCovariance(root, weights, unseen)

    def saved_arrays(self) -> dict[str, Array]:
        """All that it holds, by names such as "0.state.mean" and "0.half2.H".

        The first number counts steps, and "half2" is the third update of its step.
        """
        arrays: dict[str, Array] = {}
        for k, step in enumerate(self._steps):
            arrays |= {f"{k}.state.{name}": values for name, values in step.start.items()}
            for j, update in enumerate(step.updates):
                system = update.system
                saved = {**system.inputs, "exact": np.array(system.exact), "y": update.y}
                arrays |= {f"{k}.half{j}.{name}": values for name, values in saved.items()}
        return arrays

    def restore(
        self, arrays: dict[str, Array], restore_state: Callable[[StateArrays], StateArrays]
    ) -> None:
        """The opposite of `saved_arrays`."""
        groups: dict[str, dict[str, Array]] = defaultdict(dict)
        for key, values in arrays.items():
            group, _, name = key.rpartition(".")
            groups[group][name] = np.ascontiguousarray(values)

        self._steps.clear()
        k = 0
        while f"{k}.state" in groups:
            start = restore_state(groups[f"{k}.state"])
            self.begin_step(start)
            j = 0
            while f"{k}.half{j}" in groups:
                self.add(_restored_update(groups[f"{k}.half{j}"], start))
                j += 1
            k += 1


def _allocate(names: Iterable[str], shapes: OutputShapes, length: int) -> dict[str, Array]:
    return {name: shapes.allocate(name, series=1, steps=length) for name in names}


def _rebase_flat_directions(state: StateArrays) -> Array:
    """Make the directions that are still flat the basis of δ, and give them.

    The `unseen_basis` of any later state then tells which combinations of them stay unseen.
    """
    n, d = state["mean"].shape[-1], flat_count(state)
    flat = state["flat"][0, 0]
    directions = flat[:n].copy()
    is_in_use = flat[:-1].any(0)
    with_low_part(state, "flat")[0, 0, n:-1] = identity(d) * is_in_use
    return directions


def _restored_update(saved: dict[str, Array], state: StateArrays) -> Update:
    """In the type of this state, and in the shapes that the kernels take on trust."""
    mean = state["mean"]
    sizes = {"n": mean.shape[-1], "p": len(saved["y"]), "m": saved["Q"].shape[-1]}
    names = list(INPUTS)
    if f"mean{LOW}" in state:
        names += [name + LOW for name in INPUTS if name + LOW in saved]

    def typed(name: str) -> Array:
        return saved[name].astype(mean.dtype, casting="same_kind")

    inputs = {}
    for name in names:
        shape = [sizes[axis] for axis in AXES[name.removesuffix(LOW)]]
        inputs[name] = typed(name).reshape(1, 1, *shape)
    return Update(System(inputs, exact=bool(saved["exact"])), typed("y"))
