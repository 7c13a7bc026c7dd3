"""The calls of a live filter, each bound once to arrays of its own and then one compiled call."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from sqrtkf_kernels.linkage import address_of
from sqrtkf_kernels.rotators.householder import Householder
from sqrtkf_kernels.staging import Target, recipe
from sqrtkf_kernels.staging.python import built_in, known_objects

from .._base.errors import ModelError
from .._base.numbers import Array, converted, read_numbers
from .._base.triangularize import lower_factor
from .._loop.signature import ABSENT
from .._model.covariances import is_regular
from .._model.parts import Parts
from .._run.system import System
from .carried import Carried
from .staged import GIVEN, LIVE_CALL, live_call, mix_noise
from .steps import Steps

Port = Callable[..., int]


class Ports(dict[tuple[Any, ...], Port]):
    """By (kind, p or m, whether the covariance is a `Factor`, whether there is a G).

    A port takes the arguments in `GIVEN`, and gives zero, a `Failure` or an `LiveStatus`.
    """

    def __init__(self, parts: Parts, whole: System, steps: Steps, carried: Carried) -> None:
        self._parts, self._whole, self._steps, self._carried = parts, whole, steps, carried
        self._calls: list[Any] = []
        """The ports know these only by their addresses."""

    def __missing__(self, key: tuple[Any, ...]) -> Port:
        kind, size, is_factor, has_G = key
        steps, carried = self._steps, self._carried
        arrays = self._buffers(kind, size, has_G)
        system = self._whole
        if kind != "step":
            inputs = {name: arrays[name] for name in ("HRd" if kind == "update" else "FQGc")}
            if kind == "predict" and steps.traits.reduced:
                inputs["Q"], _ = arrays["mixed"], inputs.pop("G")
            arrays |= self._own(arrays)
            exact = kind == "update" and not is_regular(arrays["own_R"]).all()
            system = System(steps.halves().idle().inputs | inputs, exact)
        arrays |= {"squares": np.zeros((1, 1)), "loglik": carried.state["loglik"]}
        step = self._step(system, arrays, carried.state | {"squares": arrays["squares"]})
        state = carried.buffer[None, None]
        arguments: dict[str, Any] = {
            **arrays,
            **dict(zip(("function", "words"), self._kept(step), strict=True)),
            "known": known_objects(steps.dtype),
            "clock": carried.clock,
            "state": state,
            "backup": np.empty_like(state),
            "is_factor": int(is_factor),
            "has_G": int(has_G),
        }
        if kind == "predict" and has_G and steps.traits.reduced:
            layout = Target.general(steps.dtype.name)
            mixer = recipe(mix_noise, layout).kernel.bind(
                arrays["G"], arrays["Q"], arrays["mixed"], address_of(Householder(), layout)
            )
            arguments["mixer"], arguments["mixer_words"] = self._kept(mixer)
        reduced = kind == "predict" and steps.traits.reduced
        kernel = recipe(live_call, Target(steps.dtype.name), kind, reduced).kernel
        call = LIVE_CALL.bind(kernel, arguments)
        self[key] = port = built_in(call)
        self._calls.append(call)
        return port

    def _step(self, system: System, buffers: dict[str, Array], arrays: dict[str, Array]) -> Any:
        return self._steps.bind(system, buffers["y"][0, 0], arrays)

    def _kept(self, call: Any) -> tuple[int, int]:
        self._calls.append(call)
        return call.addresses  # type: ignore[no-any-return]

    def _buffers(self, kind: str, size: int, has_G: bool) -> dict[str, Array]:
        n, square = self._parts.form.n, (size, size)
        shapes: dict[str, tuple[int, ...]] = {"y": (size,)}
        if kind == "update":
            shapes.update(H=(size, n), R=square, d=(size,), covariance=square)
        elif kind == "predict":
            shapes.update(y=(1,), F=(n, n), G=(n, size), Q=square, c=(n,), covariance=square)
            shapes["mixed"] = n, n
        arrays = {
            name: np.zeros((1, 1, *shape), self._steps.dtype) for name, shape in shapes.items()
        }
        arrays["y"].fill(np.nan)
        if kind == "predict" and not has_G:
            arrays["mixed"] = arrays["Q"]
        return arrays

    def _own(self, buffers: dict[str, Array]) -> dict[str, Array]:
        """The model's matrices, where they have the shapes that this port takes."""
        (form, stacks), dtype, own = self._parts[:2], self._steps.dtype, {}
        for name in buffers.keys() & {*"FGHRQcd"}:
            stack = stacks.get(name)
            if stack is None:
                stack = np.eye(form.n)[None, None] if name == "G" else np.zeros_like(buffers[name])
            fits = stack.shape[2:] == buffers[name].shape[2:]
            # The model's own R comes with S, whose effect on u is followed in Python.
            is_usable = fits and not (name == "R" and form.correlated)
            own[f"own_{name}"] = converted(name, stack, dtype) if is_usable else ABSENT
        varies = [name in form.extent.steps for name in "FGHRQcd"]
        if "mixed" in buffers:
            Q, G = stacks["Q"], stacks.get("G")
            if G is not None:
                common = min(form.extent.steps.get(name, np.inf) for name in "GQ")
                G, Q = (a if common == np.inf else a[:, : int(common)] for a in (G, Q))
                Q = lower_factor(G @ Q)
            own["own_mixed"] = converted("Q", Q, dtype)
        own["per_step"] = np.array([[[*varies, varies[1] or varies[4]]]], np.int64)
        return own


def as_port_takes(kind: str, given: tuple[Any, ...], dtype: np.dtype) -> list[Any] | None:
    """The arguments as arrays of the working type, if nothing is lost by that."""
    arguments = []
    for name, value in zip(GIVEN[kind], given, strict=True):
        if value is not None and name != "gate":
            try:
                values = read_numbers(name, value).values
                if values.dtype.kind == "c" and dtype.kind != "c":
                    return None
                with np.errstate(over="ignore") if name == "y" else nullcontext():
                    value = values.astype(dtype) if name == "y" else converted(name, values, dtype)
            except ModelError:
                return None
            if values.ndim == 0:
                value = value.item() if dtype.char == "d" else value.reshape(1)
        arguments.append(value)
    return arguments
