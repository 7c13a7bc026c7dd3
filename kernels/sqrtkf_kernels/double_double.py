"""Arrays in extended precision, each as two NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .linalg import multiply
from .staging import Call, Kernel, Matrix, Stream, Target, recipe, span
from .staging.streams import FIRST_LOW
from .staging.targets import EXTENDED_EPS

Array = NDArray[Any]

LOW = "_low"
"""Among arrays that go by name, this suffix marks a low part."""
_ABSENT = np.empty((0, 0, 0, 0))
_NEWTON_STEPS = 4
"""Each squares an inverse's error, so that a guess with two digits ends with all of them."""


class DoubleDouble:
    """The numbers `high` + `low`, where `high` is their rounding.

    It stands in for an array in code that rearranges, adds and multiplies matrices. Whatever
    else NumPy is asked to do with it fails, so that no digits are dropped unnoticed.
    """

    __array_ufunc__ = None

    def __init__(self, high: Array, low: Array | None = None) -> None:
        self.high = high
        self.low = np.zeros_like(high) if low is None else low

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
        self.high[index] = rounded(values)
        self.low[index] = _low(values)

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
            high = function([rounded(a) for a in first], *rest, **options)
            low = function([_low(a) for a in first], *rest, **options)
            return DoubleDouble(high, low)
        if function in (np.broadcast_to, np.zeros_like, np.empty_like):
            return self.map(lambda a: function(a, *rest, **options))
        return NotImplemented

    def __mul__(self, exact: Any) -> DoubleDouble:
        """Only for factors that cause no rounding: a mask, or powers of two."""
        return self.map(lambda a: a * exact)

    def __neg__(self) -> DoubleDouble:
        return self * -1

    def __add__(self, other: Any) -> DoubleDouble:
        a = self.high
        b = rounded(other)
        # Knuth's two-sum: a + b = rough + error, exactly.
        rough = a + b
        b_share = rough - a
        error = (a - (rough - b_share)) + (b - b_share)
        rest = error + (self.low + _low(other))
        high = rough + rest
        return DoubleDouble(high, low=rest - (high - rough))

    def __sub__(self, other: Any) -> DoubleDouble:
        return self + -other

    def __rsub__(self, other: Any) -> DoubleDouble:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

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
    """The values, in extended precision if the array `model` is."""
    if isinstance(model, DoubleDouble) and not isinstance(values, DoubleDouble):
        return DoubleDouble(values)
    return values


def contiguous(values: Any, dtype: Any) -> Any:
    if isinstance(values, DoubleDouble):
        return values.map(lambda a: np.ascontiguousarray(a, dtype))
    return np.ascontiguousarray(values, dtype)


def with_low_part(arrays: Mapping[str, Any], name: str) -> Any:
    """One of some named arrays, with its low part if it has one. It is a view."""
    return DoubleDouble(arrays[name], arrays[name + LOW]) if name + LOW in arrays else arrays[name]


def split_low_parts(arrays: Mapping[str, Any]) -> dict[str, Array]:
    """Plain arrays by name, where each low part has a name of its own."""
    lows = {name + LOW: a.low for name, a in arrays.items() if isinstance(a, DoubleDouble)}
    return {name: rounded(a) for name, a in arrays.items()} | lows


def with_lows(names: tuple[str, ...]) -> tuple[str, ...]:
    """The names of an extended kernel's arguments in their places, from those of a plain one."""
    unused = [""] * (FIRST_LOW - len(names))
    lows = [name + LOW for name in names]
    return *names, *unused, *lows


def bind_with_lows(kernel: Kernel, *arguments: Any) -> Call:
    """`kernel.bind`, for a kernel that is extended if the first argument is."""
    if not isinstance(arguments[0], DoubleDouble):
        return kernel.bind(*arguments)
    highs = map(rounded, arguments)
    unused = [0] * (FIRST_LOW - len(arguments))
    lows = (a.low if isinstance(a, DoubleDouble) else _ABSENT for a in arguments)
    return kernel.bind(*highs, *unused, *lows)


def _multiply_each() -> None:
    lefts = Stream(0)
    rights = Stream(1)
    products = Stream(2)
    rows = lefts.length(2)
    inner = lefts.length(3)
    columns = rights.length(3)
    for k in span(0, products.length(1)):
        A = lefts.at(0, k, rows, inner).load()
        B = rights.at(0, k, inner, columns).load()
        product = Matrix.new(rows, columns)
        multiply(product, A, B)
        products.at(0, k, rows, columns).assign(product)


def _product(A: Any, B: Any) -> DoubleDouble:
    """A @ B in extended precision, for stacks that broadcast. One of them may be plain."""
    leading = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    dtype = np.result_type(A.dtype, B.dtype)
    product = DoubleDouble(np.zeros((*leading, A.shape[-2], B.shape[-1]), dtype))

    def as_stream(M: Any) -> Any:
        rows, columns = M.shape[-2:]
        is_one_matrix = M.size == rows * columns  # the kernel repeats it
        whole = M if is_one_matrix else np.broadcast_to(M, (*leading, rows, columns))
        return contiguous(whole, dtype).reshape(1, -1, rows, columns)

    if A.size and B.size:
        kernel = recipe(_multiply_each, Target.general(dtype.name, extended=True)).kernel
        lefts = in_precision_of(product, as_stream(A))
        bind_with_lows(kernel, lefts, as_stream(B), as_stream(product))()
    return product


def refined_inverse(A: Any, guess: Array) -> Any:
    """A generalised inverse in the precision of A, by Newton's method from a plain one."""
    inverse = in_precision_of(A, guess)
    if isinstance(A, DoubleDouble):
        for _ in range(_NEWTON_STEPS):
            inverse = inverse + inverse @ (np.eye(A.shape[-2]) - A @ inverse)
    return inverse
