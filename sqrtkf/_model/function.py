"""A user's f or h: recorded as a program if it can be, and otherwise called from the kernel."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np

from sqrtkf_kernels.programs import Program

from .._base.errors import ModelError, SpeedWarning, place, warn
from .._base.numbers import Array
from .graph import Graph, Nodes, Unrecordable, as_nodes, program_of, with_slopes

_announced: set[Any] = set()
_STEP = float(np.finfo(float).eps) ** (1 / 3)


class _Recording:
    """Stands for the numpy module inside a function, so that its new arrays can hold recordings."""

    def __getattr__(self, name: str) -> Any:
        made = getattr(np, name)
        if name in (
            "zeros",
            "ones",
            "empty",
            "eye",
            "identity",
            "full",
            "zeros_like",
            "empty_like",
        ):
            return lambda *given, **more: _loosened(
                getattr(np, name.replace("empty", "zeros")), given, more
            )
        if name in ("array", "asarray", "asanyarray"):
            return lambda value, *given, **more: _array(made, value, given, more)
        return made


def _loosened(make: Any, given: tuple[Any, ...], more: dict[str, Any]) -> Any:
    made = make(*given, **more)
    return as_nodes(made.astype(object)) if made.dtype == float else made


def _array(make: Any, value: Any, given: tuple[Any, ...], more: dict[str, Any]) -> Any:
    plain = make(value)
    return as_nodes(plain) if plain.dtype == object else _loosened(make, (value, *given), more)


def _seeing_recordings(function: Any) -> Any:
    if not isinstance(function, FunctionType):
        return function
    names = {k: _Recording() if v is np else v for k, v in function.__globals__.items()}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _takes_inputs(function: Any) -> bool:
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        kinds = [x.kind for x in parameters if x.kind not in (x.KEYWORD_ONLY, x.VAR_KEYWORD)]
        return len(kinds) > 1 or inspect.Parameter.VAR_POSITIONAL in kinds
    return False


class Function:
    """As it stands at this moment, tried at x and u. Its value must have any `size` given."""

    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        x: Array,
        u: Any,
        size: int | None,
        needs_slopes: bool,
        step: int = 0,
    ) -> None:
        own = getattr(function, "__name__", role)
        self.name = role if own in (role, "<lambda>") else f"{role} ({own})"
        self._function, self._jacobian, self._needs_slopes = function, jacobian, needs_slopes
        self._passes_u = u is not None and _takes_inputs(function)
        self._jacobian_takes_u = u is not None and jacobian is not None and _takes_inputs(jacobian)
        self._expected = size
        try:
            with np.errstate(all="ignore"):
                value = self.value(x, u)
        except Exception as error:
            raise self.failure(error, step, None) from error
        self.size = self._expected = len(value)
        self.program: Program | None = None
        self.constants = np.zeros((1, 1, 1))
        try:
            with np.errstate(all="ignore"):
                self._record(x, u, value)
        except Exception as error:
            if (key := getattr(function, "__code__", type(function))) not in _announced:
                _announced.add(key)
                cause = next(
                    e for e in (error.__cause__, error) if isinstance(e, Unrecordable) or e is error
                )
                why = cause if isinstance(cause, Unrecordable) else f"recording met {cause!r}"
                warn(
                    f"{self.name} is called through Python, since it cannot be recorded: {why}",
                    SpeedWarning,
                )

    def _record(self, x: Array, u: Any, value: Array) -> None:
        graph = Graph()

        def nodes(source: str, values: Any) -> Any:
            made = np.empty(np.shape(values), object)
            made.flat[:] = [
                graph.node((source, k), each) for k, each in enumerate(np.ravel(values))
            ]
            return made.view(Nodes) if made.ndim else made.item()

        def recorded(function: Any, takes_u: bool) -> list[Any]:
            arguments = [nodes("x", x), nodes("u", u)] if takes_u else [nodes("x", x)]
            result = np.asarray(_seeing_recordings(function)(*arguments), object)
            return [
                graph.lifted(each[()] if isinstance(each, np.ndarray) else each)
                for each in result.flat
            ]

        outputs = recorded(self._function, self._passes_u)
        got = np.array([node.value for node in outputs])
        level = 1e-9 * abs(np.nan_to_num(value)).max()
        if got.shape != value.shape or (abs(got - value) > level).any():
            raise Unrecordable("its recording gives another value")
        if self._needs_slopes and self._jacobian is not None:
            self._given_slopes(x, u)
            outputs += recorded(self._jacobian, self._jacobian_takes_u)
        program, constants = program_of(outputs), graph.constants
        if self._needs_slopes and self._jacobian is None:
            program, more = with_slopes(program, len(x), len(constants))
            constants += more
        self.program, self.constants = program, np.array([[[*constants, 0.0]]])

    def value(self, x: Array, u: Any) -> Array:
        value = np.asarray(
            self._function(x.copy(), u) if self._passes_u else self._function(x.copy())
        )
        if value.dtype.kind == "c":
            raise ModelError("it gives complex numbers, and nonlinear models are real")
        if value.shape != (self._expected,):
            if value.size != (self._expected or max(value.size, 1)) or value.size not in (
                1,
                *value.shape,
            ):
                raise ModelError(
                    f"it must give shape ({self._expected or 'p'},); got {value.shape}"
                )
            value = value.reshape(-1)
        return value if value.dtype == float else value.astype(float)

    def _given_slopes(self, x: Array, u: Any) -> Array:
        arguments = (x.copy(), u) if self._jacobian_takes_u else (x.copy(),)
        slopes: Any = self._jacobian(*arguments)  # type: ignore[misc]
        slopes = np.asarray(slopes, float)
        if slopes.shape != (wanted := (self.size, len(x))) and not (
            1 in wanted and slopes.size == len(x) * self.size
        ):
            raise ModelError(f"its Jacobian must have shape {wanted}; got {slopes.shape}")
        return slopes.reshape(wanted)

    def fill(self, points: Array, u: Any, out: Array, angles: list[int]) -> None:
        """For the kernel: the value at each point, or at the first and then its slopes.

        For differences, the second point has the states' standard deviations.
        """
        if not self._needs_slopes:
            out[...] = [self.value(point, u) for point in points]
            return
        x = points[0]
        out[0] = self.value(x, u)
        if self._jacobian is not None:
            out[1 : len(x) + 1] = self._given_slopes(x, u).T
            return
        steps = np.maximum(abs(x), np.minimum(points[1], 1.0)) * _STEP
        moves = np.diag(steps := (x + np.where(steps > 0, steps, _STEP)) - x)
        changes = np.array([self.value(x + move, u) - self.value(x - move, u) for move in moves])
        if angles:
            changes[:, angles] -= 2 * np.pi * np.round(changes[:, angles] / (2 * np.pi))
        out[1 : len(x) + 1] = changes / (2 * steps[:, None])

    def failure(self, error: BaseException, step: int, series: int | None) -> ModelError:
        cause = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
        failure = ModelError(f"{self.name} failed{place(step, series)}: {cause}")
        failure.series = series
        return failure
