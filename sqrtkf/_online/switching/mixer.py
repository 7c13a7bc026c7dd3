"""The modes' probabilities, and the kernels that are bound to them and to the modes' states."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sqrtkf_kernels.linkage import Link, rotator_argument
from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import Call, Target, recipe
from sqrtkf_kernels.staging.python import built_in

from ..._base.lazy import lazy
from ..._base.numbers import Array, real_type
from ..._estimates.factored import FactoredCovariance
from ..filter_state import FilterState
from .model import Switching
from .staged.arguments import ARGUMENTS, PLACES, go_back, keep
from .staged.mixing import combine, mix, reweigh

Fields = dict[str, tuple[Any, tuple[int, ...]]]
"""The type and the shape of some arrays, by their names."""


def logarithms(probabilities: Array) -> Array:
    """Of rows that add up to 1 but for rounding."""
    with np.errstate(divide="ignore"):
        return np.log(probabilities / probabilities.sum(-1, keepdims=True))


def _estimate_fields(count: int, n: int, dtype: np.dtype) -> Fields:
    return {
        "mean": (dtype, (count, n)),
        "root": (dtype, (count, n, n)),
        "weights": (real_type(dtype), (count, n)),
    }


def result_fields(model: Switching, steps: int, dtype: np.dtype) -> Fields:
    """What the kernel `combine` writes."""
    others: Fields = {
        "probabilities": (float, (steps, len(model.models))),
        "last_loglik": (float, (steps, 1)),
    }
    return _estimate_fields(steps, model.n, dtype) | others


class _Block:
    """Arrays that lie together, so that one copy of `memory` holds them all."""

    def __init__(self, fields: Fields) -> None:
        self._layout = np.dtype([(name, *field) for name, field in fields.items()], align=True)
        self.memory = np.zeros(1, self._layout).view(np.uint8)
        self.arrays = self.arrays_in(self.memory)

    def arrays_in(self, content: Any) -> dict[str, Array]:
        """Each has an axis of length 1 in front, as a kernel's arguments do."""
        record = np.frombuffer(content, self._layout)
        return {name: record[name] for name in self._layout.names or ()}


class Mixer:
    """`keep`, `reweigh`, `mix` and `combine` run the kernels of those names."""

    def __init__(self, model: Switching, states: Sequence[FilterState], rotator: Rotator) -> None:
        self._states = states
        self.rotator = rotator
        self.dtype = states[0].arrays["mean"].dtype
        count = len(states)
        self.log_probabilities = logarithms(model.probabilities)
        self.logliks = np.zeros(2)
        """Of all the data, and of the last update."""

        others: Fields = {
            "log_probabilities": (float, (1, count)),
            "logliks": (float, (1, 2)),
            "time": (np.int64, (1, 1)),
        }
        self._kept = _Block(_estimate_fields(count, model.n, self.dtype) | others)
        self.combined = _Block(result_fields(model, 1, self.dtype))
        self._arguments = {
            "none": id(None),
            "places": np.array([[_places_of(state) for state in states]], np.int64),
            "is_angle": np.array([[[i in model.state_angles for i in range(model.n)]]], np.int64),
            "log_transitions": np.ascontiguousarray(logarithms(model.transitions))[None, None],
            "log_probabilities": self.log_probabilities[None, None],
            "logliks": self.logliks[None, None],
            "shares": np.zeros((1, 1, count)),
            **{f"kept_{name}": values for name, values in self._kept.arrays.items()},
        }
        self._calls: list[Call] = []
        """A built-in function does not keep its call alive."""
        self.keep = self.function(self.bind(keep))
        self.reweigh = self.function(self.bind(reweigh))
        self._go_back = self.bind(go_back)

    def bind(self, source: Callable[[], None], **more: Any) -> Call:
        kernel = recipe(source, Target(self.dtype.name)).optimised_kernel
        return ARGUMENTS.bind(kernel, self._arguments | more)

    def bind_mixture(self, source: Callable[..., None], **more: Any) -> Call:
        """For `mix` and `combine`, which rotate."""
        layout = Target.general(self.dtype.name)
        kernel = recipe(source, layout, Link.to(self.rotator, layout)).optimised_kernel
        more["rotator"] = rotator_argument(self.rotator, layout)
        return ARGUMENTS.bind(kernel, self._arguments | more).optimised()

    def function(self, call: Call) -> Callable[..., int]:
        """The quickest way to make the call. It gives the status, and raises nothing."""
        self._calls.append(call)
        return built_in(call, optimised=True)

    @lazy
    def mix(self) -> Callable[[], int]:
        return self.function(self.bind_mixture(mix))

    @lazy
    def combine(self) -> Callable[[], int]:
        return self.function(self.bind_mixture(combine, **self.combined.arrays))

    def covariance_in(self, content: bytes) -> FactoredCovariance:
        """The covariance that a copy of `combined` holds."""
        arrays = self.combined.arrays_in(content)
        return FactoredCovariance(arrays["root"][0, 0], arrays["weights"][0, 0])

    def of_all_modes(self, name: str) -> Array:
        """A copy of one of their arrays."""
        return np.stack([state.arrays[name][0, 0] for state in self._states])

    def checkpoint(self) -> bytes:
        """All that the filter carries."""
        self.keep()
        return self._kept.memory.tobytes()

    def go_back(self, checkpoint: bytes | None = None) -> None:
        """By default, to the last `keep`."""
        if checkpoint is not None:
            self._kept.memory[:] = np.frombuffer(checkpoint, np.uint8)
        self._go_back()

    def saved(self) -> dict[str, Array]:
        """A checkpoint as named arrays. Those of the estimate have an entry for each mode."""
        arrays = self._kept.arrays_in(self.checkpoint())
        return {name: values[0].copy() for name, values in arrays.items()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Replace some of what `saved` gives."""
        self.keep()
        for name, values in saved.items():
            self._kept.arrays[name][0] = values
        self.go_back()


def _places_of(state: FilterState) -> list[int]:
    arrays = state.arrays | {"clock": state.clock}
    return [arrays[name].ctypes.data for name in PLACES]


def no_memory() -> MemoryError:
    """The only way in which `mix` and `combine` can fail. They have then changed nothing."""
    return MemoryError("not enough memory for the kernel's working arrays")
