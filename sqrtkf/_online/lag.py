"""Fixed-lag smoothing: the latest steps are kept, and run through the smoother when asked for."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.double_double import LOW, split_low_parts, with_low_part

from .._base.numbers import Array, identity
from .._base.triangularize import lower_factor
from .._estimates.factored import FactoredCovariance
from .._loop.arguments import INPUTS
from .._loop.backward import TAPE
from .._loop.variant import Role
from .._model.flat import without_cancellation
from .._model.shapes import AXES
from .._run.algorithms import SRCF
from .._run.backward import backward_start
from .._run.diffuse import NEVER, collapse_steps
from .._run.outputs import OutputShapes, with_low_names
from .._run.segment import ONE_SERIES
from .._run.state import StateArrays
from .._run.system import System
from .steps import Steps


class Half(NamedTuple):
    """An update or a prediction that was accepted."""

    system: System
    y: Array


class Window:
    """For each of the last `lag` + 1 steps, the state that it began with and what it did."""

    def __init__(self, lag: int, state: StateArrays) -> None:
        self._steps: deque[tuple[StateArrays, list[Half]]] = deque([(state, [])], lag + 1)

    def add(self, half: Half, next_state: StateArrays | None) -> None:
        """A prediction comes with the state that it led to."""
        self._steps[-1][1].append(half)
        if next_state is not None:
            self._steps.append((next_state, []))

    def smoothed(self, steps: Steps, time: int) -> tuple[Array, FactoredCovariance] | None:
        if len(self._steps) != self._steps.maxlen:
            return None
        state = {name: values.copy() for name, values in self._steps[0][0].items()}
        n, d = steps.form.n, state["flat"].shape[-1] if "flat" in state else 0
        if d:  # count the flat directions from here
            flat = state["flat"][0, 0]
            directions = flat[:n].copy()
            with_low_part(state, "flat")[0, 0, n:-1] = identity(d) * flat[:-1].any(0)
        halves = [half for _, done in self._steps for half in done]
        halves.append(Half(steps.halves(True).idle(), steps.nothing))
        tape = _room(with_low_names(TAPE, steps.extended), len(halves), steps, d)
        for k, (system, y) in enumerate(halves):
            engine = steps.engine(system := _reduced(system), SRCF)
            arrays = {name: values[:, k : k + 1] for name, values in tape.items()}
            if d:
                arrays["collapse_steps"] = collapse_steps(0, 0 if k == len(halves) - 1 else NEVER)
            arrays |= {**system.inputs, **state, "y": y[None, None], "members": ONE_SERIES}
            if status := engine.forward(Role.SMOOTH, True, False, d > 0).bind(arrays)():
                raise steps.error(status, time)
        out = _room(("smoothed_mean", "smoothed_root", "smoothed_weights"), len(halves), steps, d)
        out["smoothed_weights"].fill(1.0)
        carried = backward_start(state, d)
        engine.backward(False, d > 0).bind({**tape, **out, **carried, "members": ONE_SERIES})()
        mean, root, weights = (values[0, 0].copy() for values in out.values())
        unseen = without_cancellation(directions, flat[n:-1]) if d else None
        return mean, FactoredCovariance(root, weights, unseen)

    def arrays(self) -> dict[str, Array]:
        """All that it holds, by names such as "0.state.mean" and "0.half2.H"."""
        arrays: dict[str, Array] = {}
        for k, (state, halves) in enumerate(self._steps):
            arrays |= {f"{k}.state.{name}": values for name, values in state.items()}
            for j, ((inputs, exact, *_), y) in enumerate(halves):
                parts = {**inputs, "exact": np.array(exact), "y": y}
                arrays |= {f"{k}.half{j}.{name}": values for name, values in parts.items()}
        return arrays

    def restore(
        self, arrays: dict[str, Array], checked: Callable[[StateArrays], StateArrays]
    ) -> None:
        """`checked` gives a state as this filter carries it."""
        groups: dict[str, dict[str, Array]] = defaultdict(dict)
        for key, values in arrays.items():
            group, _, name = key.rpartition(".")
            groups[group][name] = np.ascontiguousarray(values)
        self._steps.clear()
        for k in takewhile(lambda k: f"{k}.state" in groups, count()):
            state = checked(groups[f"{k}.state"])
            done = takewhile(bool, (groups[f"{k}.half{j}"] for j in count()))
            self._steps.append((state, [_checked_half(parts, state) for parts in done]))


def _checked_half(parts: dict[str, Array], state: StateArrays) -> Half:
    """The kernels trust these shapes."""
    mean = state["mean"]
    sizes = {"n": mean.shape[-1], "p": len(parts["y"]), "m": parts["Q"].shape[-1]}
    lows = [name + LOW for name in INPUTS if name + LOW in parts and f"mean{LOW}" in state]

    def typed(name: str) -> Array:
        return parts[name].astype(mean.dtype, casting="same_kind")

    inputs = {
        name: typed(name).reshape(1, 1, *map(sizes.get, AXES[name.removesuffix(LOW)]))
        for name in (*INPUTS, *lows)
    }
    return Half(System(inputs, bool(parts["exact"])), typed("y"))


def _reduced(system: System) -> System:
    Q = lower_factor(system.inputs["G"] @ with_low_part(system.inputs, "Q"))
    return system._replace(inputs=system.inputs | split_low_parts({"Q": Q}))


def _room(names: Iterable[str], length: int, steps: Steps, d: int) -> dict[str, Array]:
    shapes = OutputShapes(steps.form.n, 1, d, steps.dtype)
    return {name: shapes.allocate(name, 1, length) for name in names}
