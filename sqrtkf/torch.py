"""The log-likelihood as a function that PyTorch can differentiate and map."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import compress
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ._base.containers import leaves_of
from ._base.errors import optional_module
from ._frameworks.call import Argument, Call
from ._frameworks.evaluation import SECOND_DERIVATIVES, evaluate
from ._frameworks.reading import Framework, read_call

if TYPE_CHECKING:
    import torch
else:
    torch = optional_module("torch", extra="torch")

__all__ = ["loglik"]


@torch.compiler.disable  # it would try to trace the library's NumPy
def loglik(y: Any, **arguments: Any) -> torch.Tensor:
    """log p(y) under `Model(**arguments)`: a scalar, or a tensor with one for each series.

    y and the model's numbers may be tensors, also inside lists, a `Factor` or a `Diagonal`. It
    works in double precision, and gives the type of the tensors. Numbers that make the model
    invalid give -inf, with a gradient of zero. There are no second derivatives.
    """
    call, operands = read_call(_TORCH, y, arguments)
    # The backward pass reads these copies, whatever has become of the caller's tensors by then.
    copies = [operand.cpu().to(torch.float64, copy=True) for operand in operands]
    value = _Loglik.apply(call, *copies)
    return value.to(_float_type(operands)).to(_device(operands))


def _float_type(tensors: Sequence[torch.Tensor]) -> torch.dtype:
    """At least single precision, and double if none of them has a precision."""
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    return reduce(torch.promote_types, dtypes, torch.float32) if dtypes else torch.float64


def _device(tensors: Sequence[torch.Tensor]) -> Any:
    """A scalar on the CPU may go with tensors on any device."""
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), "cpu")


def _as_tensor(value: Any) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value
    tensors = [leaf for leaf in leaves_of(value) if isinstance(leaf, torch.Tensor)]
    return _stacked(value, _float_type(tensors), _device(tensors))


def _stacked(value: Any, dtype: torch.dtype, device: Any) -> torch.Tensor:
    """`torch.tensor` would cut the tensors in a list off from their gradients."""
    if isinstance(value, torch.Tensor):
        return value.to(device, dtype)
    if not (isinstance(value, list | tuple) and value):
        return torch.tensor(value, dtype=dtype, device=device)
    entries = [_stacked(entry, dtype, device) for entry in value]
    if len({entry.shape for entry in entries}) > 1:
        raise ValueError(f"its entries have shapes {[tuple(entry.shape) for entry in entries]}")
    return torch.stack(entries)


def _is_complex(leaf: Any) -> bool:
    return leaf.is_complex() if isinstance(leaf, torch.Tensor) else bool(np.iscomplexobj(leaf))


_TORCH = Framework(torch.Tensor, _as_tensor, _is_complex)


@torch.compiler.disable
def _evaluate(
    call: Call, wanted: Sequence[Argument], operands: Sequence[torch.Tensor]
) -> list[torch.Tensor]:
    results = evaluate(call, wanted, [operand.detach().numpy() for operand in operands])
    return [torch.from_numpy(result) for result in results]


def _with_mapped_axis_first(
    operands: Sequence[torch.Tensor], axes: Sequence[int | None]
) -> list[torch.Tensor]:
    """An operand that is not mapped gets an axis of length 1."""
    return [
        operand[None] if axis is None else operand.movedim(axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]


class _Loglik(torch.autograd.Function):
    """The slopes wait until they are asked for, so that a value alone does not pay for them."""

    @staticmethod
    def forward(call: Call, *operands: torch.Tensor) -> torch.Tensor:
        return _evaluate(call, (), operands)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.call, *operands = inputs
        ctx.value_axes = output.ndim
        ctx.save_for_backward(*operands)
        ctx.save_for_forward(*operands)
        ctx.set_materialize_grads(False)  # so that `jvp` can tell which operands move

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        call = ctx.call
        tensors = dict(zip(call.operands, ctx.saved_tensors, strict=True))
        gradients = {}
        if weights is not None:
            for operand, slope in _slopes(call, ctx.needs_input_grad[1:], tensors.values()).items():
                by_member = _weighted_sum(call, operand, slope, weights)
                gradients[operand] = by_member.sum_to_size(tensors[operand].shape)
        return None, *map(gradients.get, call.operands)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: torch.Tensor | None) -> torch.Tensor:
        call = ctx.call
        by_operand = dict(zip(call.operands, tangents, strict=True))
        slopes = _slopes(call, [tangent is not None for tangent in tangents], ctx.saved_tensors)
        return sum(
            _change(call, operand, slope, by_operand[operand], ctx.value_axes)
            for operand, slope in slopes.items()
        )

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], call: Call, *operands: torch.Tensor) -> tuple[Any, int]:
        return _Loglik.apply(call, *_with_mapped_axis_first(operands, axes[1:])), 0


def _slopes(
    call: Call, is_wanted: Sequence[bool], operands: Iterable[torch.Tensor]
) -> dict[Argument, torch.Tensor]:
    wanted = tuple(compress(call.operands, is_wanted))
    return dict(zip(wanted, _Slopes.apply(call, wanted, *operands), strict=True))


def _weighted_sum(
    call: Call, operand: Argument, slope: torch.Tensor, weights: torch.Tensor
) -> torch.Tensor:
    """Σ weight · slope, over the series that share the operand."""
    own_axes = slope.ndim - weights.ndim
    weighted = slope * weights.reshape(weights.shape + (1,) * own_axes)
    return weighted.sum(weights.ndim - 1) if call.shares(operand) else weighted


def _change(
    call: Call, operand: Argument, slope: torch.Tensor, tangent: torch.Tensor, value_axes: int
) -> torch.Tensor:
    """Σ slope · tangent, over the operand's entries."""
    if call.shares(operand):
        tangent = tangent.unsqueeze(value_axes - 1)
    terms = (slope * tangent)[..., None]  # so that a scalar too has an axis to sum over
    return terms.flatten(value_axes).sum(-1)


class _Slopes(torch.autograd.Function):
    """A function of its own, so that it can be mapped, and can refuse to be differentiated."""

    @staticmethod
    def forward(
        call: Call, wanted: tuple[Argument, ...], *operands: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        return tuple(_evaluate(call, wanted, operands)[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to keep, but `torch.func` asks for this method."""

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise NotImplementedError(SECOND_DERIVATIVES)

    jvp = backward

    @staticmethod
    def vmap(
        _: Any, axes: tuple[Any, ...], call: Call, wanted: Any, *operands: torch.Tensor
    ) -> tuple[Any, int]:
        return _Slopes.apply(call, wanted, *_with_mapped_axis_first(operands, axes[2:])), 0
