"""Arrays in extended precision, each as two NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .linalg import multiply
from .staging import Call, Kernel, Matrix, Stream, Target, recipe, span
from .staging.arguments import FIRST_LOW
from .staging.targets import EXTENDED_EPS

Array = NDArray[Any]

LOW = "_low"
"""Among arrays that go by name, this suffix marks a low part."""
_ABSENT = np.empty((0, 0, 0, 0))


class DoubleDouble:
    """The numbers `high` + `low`, where `high` is their rounding.

    It stands in for an array in code that rearranges, adds and multiplies matrices. Whatever
    else NumPy is asked to do with it fails, so that no digits are dropped unnoticed.
    """

    __array_ufunc__ = None

    def __init__(self, high: Array, low: Array | None = None) -> None:
        self.high, self.low = high, np.zeros_like(high) if low is None else low

    shape = property(lambda self: self.high.shape)
    size = property(lambda self: self.high.size)
    dtype = property(lambda self: self.high.dtype)
    real = property(lambda self: self.map(np.real))
    imag = property(lambda self: self.map(np.imag))

    def map(self, rearrange: Callable[[Array], Array]) -> DoubleDouble:
        return DoubleDouble(rearrange(self.high), rearrange(self.low))

    def __len__(self) -> int:
        return len(self.high)

    def __getitem__(self, index: Any) -> DoubleDouble:
        return self.map(lambda a: a[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.high[index], self.low[index] = rounded(values), _low(values)

    def reshape(self, *shape: int) -> DoubleDouble:
        return self.map(lambda a: a.reshape(*shape))

    def swapaxes(self, first: int, second: int) -> DoubleDouble:
        return self.map(lambda a: a.swapaxes(first, second))

    def conj(self) -> DoubleDouble:
        return self.map(np.conj)

    def copy(self) -> DoubleDouble:
        return self.map(lambda a: a.copy())

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("extended numbers must be rounded on purpose")

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        first, *rest = arguments
        if function is np.concatenate:
            high, low = ([*map(part, first)] for part in (rounded, _low))
            return DoubleDouble(function(high, *rest, **options), function(low, *rest, **options))
        if function in (np.broadcast_to, np.zeros_like, np.empty_like):
            return self.map(lambda a: function(a, *rest, **options))
        return NotImplemented

    def __mul__(self, exact: Any) -> DoubleDouble:
        """By a mask, or by powers of two."""
        return self.map(lambda a: a * exact)

    def __neg__(self) -> DoubleDouble:
        return self * -1

    def __add__(self, other: Any) -> DoubleDouble:
        a, b = self.high, rounded(other)
        of_b = (rough := a + b) - a
        rest = ((a - (rough - of_b)) + (b - of_b)) + (self.low + _low(other))
        return DoubleDouble(high := rough + rest, rest - (high - rough))

    def __sub__(self, other: Any) -> DoubleDouble:
        return self + -other

    def __rsub__(self, other: Any) -> DoubleDouble:
        return -self + other

    __rmul__, __radd__ = __mul__, __add__

    def __matmul__(self, other: Any) -> DoubleDouble:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> DoubleDouble:
        return _product(other, self)


def rounded(values: Any) -> Any:
    return values.high if isinstance(values, DoubleDouble) else values


def _low(values: Any) -> Array:
    return values.low if isinstance(values, DoubleDouble) else np.zeros_like(values)


def eps_of(values: Any) -> Any:
    return EXTENDED_EPS if isinstance(values, DoubleDouble) else np.finfo(values.dtype).eps


def in_precision_of(model: Any, values: Any) -> Any:
    """The values in extended precision if the `model` is."""
    return (
        DoubleDouble(values)
        if isinstance(model, DoubleDouble) and not isinstance(values, DoubleDouble)
        else values
    )


def contiguous(values: Any, dtype: Any) -> Any:
    if isinstance(values, DoubleDouble):
        return values.map(lambda a: np.ascontiguousarray(a, dtype))
    return np.ascontiguousarray(values, dtype)


def with_low_part(arrays: Mapping[str, Any], name: str) -> Any:
    """One of some named arrays, with its low part if it has one. It is a view."""
    return DoubleDouble(arrays[name], arrays[name + LOW]) if name + LOW in arrays else arrays[name]


def split_low_parts(arrays: Mapping[str, Any]) -> dict[str, Array]:
    lows = {name + LOW: a.low for name, a in arrays.items() if isinstance(a, DoubleDouble)}
    return {name: rounded(a) for name, a in arrays.items()} | lows


def with_lows(names: tuple[str, ...]) -> tuple[str, ...]:
    """The arguments of an extended kernel, in their places."""
    return *names, *[""] * (FIRST_LOW - len(names)), *(name + LOW for name in names)


def bound(kernel: Kernel, *arguments: Any) -> Call:
    """`kernel.bind`, for a kernel that is extended if the first argument is."""
    if not isinstance(arguments[0], DoubleDouble):
        return kernel.bind(*arguments)
    lows = (a.low if isinstance(a, DoubleDouble) else _ABSENT for a in arguments)
    return kernel.bind(*map(rounded, arguments), *[0] * (FIRST_LOW - len(arguments)), *lows)


def _multiply_each() -> None:
    lefts, rights, products = map(Stream, range(3))
    rows, inner, columns = lefts.length(2), lefts.length(3), rights.length(3)
    for k in span(0, products.length(1)):
        A, B = lefts.at(0, k, rows, inner).load(), rights.at(0, k, inner, columns).load()
        multiply(product := Matrix.new(rows, columns), A, B)
        products.at(0, k, rows, columns).assign(product)


def _product(A: Any, B: Any) -> DoubleDouble:
    lead, dtype = np.broadcast_shapes(A.shape[:-2], B.shape[:-2]), np.result_type(A.dtype, B.dtype)
    product = DoubleDouble(np.zeros((*lead, A.shape[-2], B.shape[-1]), dtype))

    def stacked(M: Any) -> Any:
        is_one = M.size == M.shape[-2] * M.shape[-1]
        whole = M if is_one else np.broadcast_to(M, lead + M.shape[-2:])
        return contiguous(whole, dtype).reshape(1, -1, *M.shape[-2:])

    if A.size and B.size:
        kernel = recipe(_multiply_each, Target.general(dtype.name, extended=True)).kernel
        bound(kernel, in_precision_of(product, stacked(A)), stacked(B), stacked(product))()
    return product


def refined_inverse(A: Any, guess: Array) -> Any:
    """A generalised inverse in the precision of A, by Newton's method from a plain one."""
    inverse = in_precision_of(A, guess)
    for _ in range(4 if isinstance(A, DoubleDouble) else 0):
        inverse = inverse + inverse @ (np.eye(A.shape[-2]) - A @ inverse)
    return inverse
