"""The functions of `sqrtkf.so3`, on plain numbers and on recording numbers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array
from .recording.arrays import as_nodes
from .recording.graph import Node
from .staged import quaternions
from .staged.quaternions import Arithmetic, Numbers, exp, log, product


def _plain_if_less(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return then if a < b else otherwise


def _recorded_if_less(*operands: Any) -> Any:
    for operand in operands[:2]:
        if isinstance(operand, Node):
            return operand.graph.apply("if_less", *operands)
    return _plain_if_less(*operands)


_FLOATS = Arithmetic(math.sqrt, math.sin, math.cos, math.atan2, _plain_if_less)
"""For one vector, Python's own numbers are ten times as quick as NumPy's."""
_STACKS = Arithmetic(np.sqrt, np.sin, np.cos, np.arctan2, lambda a, b, c, d: np.where(a < b, c, d))
_RECORDED = _STACKS._replace(if_less=_recorded_if_less)


def compose(a: Any, b: Any) -> Array:
    """The rotation vector of Exp(a) Exp(b): b, and then a. It is at most π long."""
    return _apply(_compose, (3,), a=(a, 3), b=(b, 3))


def rotate(r: Any, v: Any) -> Array:
    """The vector v turned by the rotation vector r. `rotate(-r, v)` turns it back."""
    return _apply(_rotate, (3,), r=(r, 3), v=(v, 3))


def matrix(r: Any) -> Array:
    """Exp(r), the 3 × 3 matrix of a rotation vector."""
    return _apply(_matrix, (3, 3), r=(r, 3))


def to_quaternion(r: Any) -> Array:
    """The unit quaternion (x, y, z, w) of a rotation vector."""
    return _apply(exp, (4,), r=(r, 3))


def from_quaternion(q: Any) -> Array:
    """The rotation vector, at most π long, of a quaternion (x, y, z, w) of any length but zero."""
    q = _read("q", q, 4)
    if q.dtype != object:
        largest = abs(q).max(-1, keepdims=True)
        if (largest == 0).any():
            raise ModelError("q must not be zero, which is the quaternion of no rotation at all")
        q = q / largest  # so that no square overflows or vanishes
    return _apply(_from_quaternion, (3,), q=(q, 4))


def right_jacobian(r: Array) -> Array:
    """J, where Exp(r + dr) = Exp(r) Exp(J dr). It is not public."""
    return _apply(_right_jacobian, (3, 3), r=(r, 3))


def _right_jacobian(on: Arithmetic, r: Numbers) -> Numbers:
    return [entry for row in quaternions.right_jacobian(on, r) for entry in row]


def _compose(on: Arithmetic, a: Numbers, b: Numbers) -> Numbers:
    return log(on, product(exp(on, a), exp(on, b)))


def _rotate(on: Arithmetic, r: Numbers, v: Numbers) -> Numbers:
    return quaternions.rotated(exp(on, r), v)


def _matrix(on: Arithmetic, r: Numbers) -> Numbers:
    return [entry for row in quaternions.matrix(exp(on, r)) for entry in row]


def _from_quaternion(on: Arithmetic, q: Numbers) -> Numbers:
    """A half turn has two vectors. As in scipy, the first entry that is not zero is positive."""
    x, y, z, w = q
    leading = z
    for entry in (y, x, w):
        leading = on.if_less(0.0, entry * entry, entry, leading)
    sign = on.if_less(leading, 0.0, -1.0, 1.0)
    return log(on, [entry * sign for entry in q])


def _read(name: str, value: Any, size: int) -> Array:
    """As floats, or as objects that may be recording numbers."""
    array = np.asarray(value)
    if array.shape[-1:] != (size,):
        raise ModelError(f"{name} must have shape ({size},) or (..., {size}); got {array.shape}")
    if array.dtype.kind not in "fiubO":
        raise ModelError(f"{name} must hold real numbers; got {array.dtype}")
    return array if array.dtype == object else array.astype(float, copy=False)


def _apply(formula: Any, shape: tuple[int, ...], **given: tuple[Any, int]) -> Array:
    """A formula's entries in this `shape`, for stacks of vectors that are given with their size."""
    arrays = [_read(name, value, size) for name, (value, size) in given.items()]
    if all(array.ndim == 1 and array.dtype == float for array in arrays):
        return np.array(formula(_FLOATS, *(array.tolist() for array in arrays))).reshape(shape)

    lead = _common_lead(dict(zip(given, arrays, strict=True)))
    arrays = [np.broadcast_to(array, lead + array.shape[-1:]) for array in arrays]
    if all(array.dtype == float for array in arrays):
        entries = formula(_STACKS, *(np.moveaxis(array, -1, 0) for array in arrays))
        return np.stack(entries, -1).reshape(lead + shape)

    nodes = np.empty((*lead, math.prod(shape)), object)
    for index in np.ndindex(lead):
        nodes[index] = formula(_RECORDED, *(array[index].tolist() for array in arrays))
    recorded: Array = as_nodes(nodes.reshape(lead + shape))
    return recorded


def _common_lead(arrays: dict[str, Array]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape[:-1] for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays.values())
        raise ModelError(f"{' and '.join(arrays)} must broadcast; got shapes {shapes}") from None
