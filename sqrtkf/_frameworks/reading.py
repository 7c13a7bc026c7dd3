"""Reads a call, and refuses whatever is wrong with it for any numbers.

All that can go wrong later is therefore the fault of the numbers, and gives -inf.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.containers import leaves_of
from .._base.errors import ModelError
from .._base.numbers import read_numbers
from .._model.covariances import Diagonal, Factor, held_by, numbers_of
from .._model.model import Model, check_keywords, given_as, parts_of
from .._model.parts import layout_for
from .._model.prior import Directions
from .._model.shapes import AXES, COVARIANCES, PRIOR, Shape
from .._run.data import data_shape
from .call import Argument, Call, Frozen


class Framework(NamedTuple):
    array_type: type
    as_array: Callable[[Any], Any]
    """One array, from an array or nested lists that hold some."""
    is_complex: Callable[[Any], bool]


class _Given(NamedTuple):
    values: Any
    """An array of the framework if it is an operand, and otherwise of NumPy."""
    single: bool | None
    form: type[Factor | Diagonal] | None = None
    beside: Frozen | None = None


def read_call(framework: Framework, y: Any, arguments: dict[str, Any]) -> tuple[Call, list[Any]]:
    """The call, and the array of each of its operands."""
    check_keywords(arguments)
    given = {
        name: _read(framework, name, value)
        for name, value in arguments.items()
        if name in AXES and value is not None and not isinstance(value, str)
    }
    stand_in = _stand_in(arguments, given)
    if arguments.get("prior") is not None:
        given |= {name: _read(framework, name, given_as(stand_in, name)) for name in PRIOR}
    if isinstance(y, Factor | Diagonal):
        raise ModelError(f"y must hold numbers; got a {type(y).__name__}")
    given["y"] = _read(framework, "y", y)
    operands = [each.values for each in given.values() if not isinstance(each.values, np.ndarray)]
    return _call_for(stand_in, given), operands


def _read(framework: Framework, name: str, value: Any) -> _Given:
    if isinstance(value, Factor | Diagonal):
        held = held_by(value)
        inner = _read(framework, name, numbers_of(value) if held is None else held)
        return inner._replace(form=type(value))

    arrays = [leaf for leaf in leaves_of(value) if isinstance(leaf, framework.array_type)]
    if not arrays:
        values, single = read_numbers(name, value)
        _require_real(name, is_complex=values.dtype.kind == "c")
        return _Given(np.asarray(values, float), single)

    _require_real(name, is_complex=any(map(framework.is_complex, leaves_of(value))))
    try:
        traced, constants = _parted(framework, value)
        array = framework.as_array(traced)
        beside = Frozen.of(np.array(constants, float)) if isinstance(value, list | tuple) else None
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a rectangular array of numbers: {error}") from None
    return _Given(array, single=array.dtype.itemsize < 8, beside=beside)


def _parted(framework: Framework, value: Any) -> tuple[Any, Any]:
    """Nested lists that add up to it: one with the framework's arrays, and one with the rest."""
    if isinstance(value, list | tuple):
        pairs = [_parted(framework, entry) for entry in value]
        return [traced for traced, _ in pairs], [constant for _, constant in pairs]
    if isinstance(value, framework.array_type):
        return value, np.broadcast_to(0.0, tuple(value.shape))  # type: ignore[attr-defined]
    return np.zeros(np.shape(value)).tolist(), value


def _require_real(name: str, is_complex: bool) -> None:
    if is_complex:
        raise ModelError(f"{name} must be real, as the gradient needs; got complex numbers")


def _stand_in(arguments: dict[str, Any], given: dict[str, _Given]) -> Model:
    """A model of the same shapes with numbers that are always valid, so that `Model` checks it."""
    harmless = {name: _harmless(name, each) for name, each in given.items()}
    settings = {
        name: _known_now(name, arguments[name])
        for name in ("diffuse", "forgetting")
        if name in arguments
    }
    left_out = dict.fromkeys("FHQR")  # None gets an error that says that they are required
    model = Model(**(left_out | arguments | harmless | settings))
    if parts_of(model).form.forgets:
        raise ModelError("forgetting has no gradient; let the states drift by Q in its place")
    return model


def _harmless(name: str, given: _Given) -> Any:
    shape = tuple(given.values.shape)
    # Outputs without noise cannot be collapsed, and a large R would be written out as a matrix.
    is_output_noise = name == "R" and _lacks_off_diagonal(given)
    values = np.broadcast_to(1.0 if is_output_noise else 0.0, shape)
    return given.form(values) if given.form else values


def _known_now(name: str, setting: Any) -> Any:
    if setting is None or isinstance(setting, bool):
        return setting
    try:
        return np.asarray(setting)
    except (TypeError, RuntimeError):  # as each framework refuses what it is tracing
        raise ModelError(f"{name} cannot be traced; give it as a list or a NumPy array") from None


def _lacks_off_diagonal(covariance: _Given) -> bool:
    return covariance.form is Diagonal or covariance.values.ndim < 2


def _call_for(stand_in: Model, given: dict[str, _Given]) -> Call:
    parts = parts_of(stand_in)
    data = data_shape(parts.form, tuple(given["y"].values.shape))
    y_stack = (data.series if data.has_series else 1, data.steps, stand_in.p)
    stack_shapes = layout_for(parts.given).shapes | {"y": y_stack}
    have_series = {*parts.form.extent.series, *(["y"] if data.has_series else [])}
    arguments = [
        _argument(name, each, stack_shapes[name], has_series=name in have_series)
        for name, each in given.items()
    ]
    diffuse = given_as(stand_in, "diffuse")
    return Call(
        arguments=tuple(arguments),
        shape=(data.series,) if data.batched else (),
        diffuse=Frozen.of(diffuse.columns if isinstance(diffuse, Directions) else diffuse),
        stationary=parts.given.stationary,
    )


def _argument(name: str, given: _Given, stack_shape: Shape, has_series: bool) -> Argument:
    is_diagonal = name in COVARIANCES and _lacks_off_diagonal(given) and stack_shape[-1] > 1
    is_constant = isinstance(given.values, np.ndarray)
    return Argument(
        name=name,
        form=given.form,
        shape=tuple(given.values.shape),
        stack_shape=stack_shape[:-1] if is_diagonal else stack_shape,
        is_diagonal=is_diagonal,
        has_series=has_series,
        single=given.single,
        constant=Frozen.of(given.values) if is_constant else None,
        beside=given.beside,
    )
