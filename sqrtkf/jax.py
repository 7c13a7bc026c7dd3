"""The log-likelihood as a function that JAX can differentiate, compile and map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ._base.errors import optional_module
from ._base.numbers import Array
from ._frameworks.call import Argument, Call
from ._frameworks.evaluation import SECOND_DERIVATIVES, evaluate
from ._frameworks.reading import Framework, read_call

if TYPE_CHECKING:
    import jax
else:
    jax = optional_module("jax", extra="jax")

__all__ = ["loglik"]

_JAX = Framework(jax.Array, jax.numpy.asarray, jax.numpy.iscomplexobj)
_WORD = np.dtype(np.uint16)
"""Numbers cross the callback as these. It may run on a thread that `with jax.enable_x64()` does not
reach, where JAX would round doubles."""


def loglik(y: Any, **arguments: Any) -> jax.Array:
    """log p(y) under `Model(**arguments)`: a scalar, or an array with one for each series.

    y and the model's numbers may be traced, also inside lists, a `Factor` or a `Diagonal`. It works
    in double precision, and gives the type of the JAX arrays. Numbers that make the model invalid
    give -inf, with a gradient of zero. There are no second derivatives.
    """
    call, operands = read_call(_JAX, y, arguments)
    dtype = jax.numpy.result_type(float, *operands)
    if dtype.itemsize < 4:  # a likelihood would overflow in half precision
        dtype = np.dtype(np.float32)
    return _loglik(_Task(call, dtype), *(each.astype(dtype) for each in operands))


@dataclass(frozen=True)
class _Task:
    """What JAX calls back. Equal tasks share their compiled code."""

    call: Call
    dtype: np.dtype
    wanted: tuple[Argument, ...] = ()

    def results(self, operands: Sequence[Any]) -> list[Array]:
        results = evaluate(self.call, self.wanted, [np.asarray(each) for each in operands])
        with np.errstate(over="ignore"):
            return [result.astype(self.dtype) for result in results]

    def __call__(self, *operands: jax.Array) -> list[Array]:
        """`results`, with each number as a last axis of words."""
        numbers = [np.ascontiguousarray(words).view(self.dtype)[..., 0] for words in operands]
        return [result[..., None].view(_WORD) for result in self.results(numbers)]


def _run(task: _Task, *operands: jax.Array) -> list[jax.Array]:
    """The likelihood, and then the slopes that the task wants."""
    if not any(isinstance(each, jax.core.Tracer) for each in operands):
        # A callback would be compiled anew whenever a constant changes.
        return [jax.numpy.asarray(result) for result in task.results(operands)]

    words_in_number = task.dtype.itemsize // _WORD.itemsize
    shapes = [task.call.shape, *map(task.call.slope_shape, task.wanted)]
    results = jax.pure_callback(
        task,
        [jax.ShapeDtypeStruct((*shape, words_in_number), _WORD) for shape in shapes],
        *(jax.lax.bitcast_convert_type(each, _WORD) for each in operands),
        vmap_method="expand_dims",
    )
    return [jax.lax.bitcast_convert_type(words, task.dtype) for words in results]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loglik(task: _Task, *operands: jax.Array) -> jax.Array:
    return _run(task, *operands)[0]


@partial(_loglik.defjvp, symbolic_zeros=True)
def _loglik_and_change(
    task: _Task, operands: Sequence[jax.Array], tangents: Sequence[Any]
) -> tuple[jax.Array, jax.Array]:
    """The change is Σ slope · tangent, which JAX transposes for the reverse mode."""
    moving = {
        operand: tangent
        for operand, tangent in zip(task.call.operands, tangents, strict=True)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }
    value, *slopes = _loglik_and_slopes(_Task(task.call, task.dtype, tuple(moving)), *operands)
    change = jax.numpy.zeros_like(value)
    for slope, tangent in zip(slopes, moving.values(), strict=True):
        own_axes = tuple(range(value.ndim, slope.ndim))
        spread = jax.numpy.broadcast_to(tangent, slope.shape)  # JAX may forbid an implicit one
        change += (slope * spread).sum(own_axes)
    return value, change


_loglik_and_slopes = jax.custom_jvp(_run, nondiff_argnums=(0,))


@_loglik_and_slopes.defjvp
def _refuse_second_derivatives(*_: Any) -> NoReturn:
    raise NotImplementedError(SECOND_DERIVATIVES)
