"""From continuous time to steps, with the noise as a factor that is never squared.

For dx = (A x + c) dt + G dw with B B' = G Qc G', a step of h has these integrals over 0 ≤ τ ≤ 1:

    F = exp(A h)      offset = h ∫ exp(A h τ) c dτ      Q = h ∫ exp(A h τ) B B' exp(A h τ)' dτ

Write exp(A h τ) B = Σ C[j] φ[j](τ) in the Legendre polynomials φ[j], which are orthonormal on that
interval. Then Q = h Σ C[j] C[j]', so √h [C[0], C[1], ...] is a factor of Q. The Taylor series of
the exponential gives F and the C[j] for a short step, and doubling gives a long one.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.linkage import rotator_argument
from sqrtkf_kernels.rotators.householder import Householder
from sqrtkf_kernels.staging import Call, Kernel, Target, recipe

from .._base.errors import ModelError
from .._base.memory import require_memory
from .._base.numbers import Array, Numbers, read_finite
from .._model.covariances import Diagonal, Factor, lower_factors, numbers_of
from .._model.shapes import Extent, Shape, inputs_of, shaped, stack_shape
from .staged import DISCRETISATION, SPARE_TERMS, discretisation
from .times import read_intervals


class _Hashable(NamedTuple):
    """`Numbers` as a key for a cache."""

    content: bytes
    shape: Shape
    dtype: np.dtype
    single: bool | None

    @property
    def values(self) -> Array:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)


def _hashable(numbers: Numbers) -> _Hashable:
    values = numbers.values
    return _Hashable(values.tobytes(), values.shape, values.dtype, numbers.single)


class TaylorSeries(NamedTuple):
    """In powers of s = h / unit. Term k of exp(A h) is s^k T[k]."""

    motion: Array
    """T[k] and T[k] c / (k + 1), side by side."""
    noise: Array
    """T[k] B"""
    legendre: Array
    unit: float
    is_exact: bool
    """The series ends, so it serves for any step. Otherwise it serves for steps up to `unit`."""

    def bind(self, dt: Array, F: Array, Qh: Array, c: Array) -> Call:
        """A call that fills the three stacks for the doubles in dt, and gives zero if it can."""
        kernel, rotator = _kernels(self.motion.dtype)
        arguments = {
            "rotator": rotator,
            "is_exact": int(self.is_exact),
            "unit": np.full((1, 1, 1), self.unit),
            "motion": self.motion[None],
            "noise": self.noise[None],
            "legendre": self.legendre[None, None],
            "dt": dt[None, :, None],
            "F": F[None],
            "Qh": Qh[None],
            "c": c[None],
        }
        return DISCRETISATION.bind(kernel, arguments)

    def summed(self, dt: Array) -> tuple[Array, Array, Array]:
        """F, the lower factor of Q, and the offset, with the axes of the checked dt in front."""
        n, dtype = self.noise.shape[1], self.motion.dtype
        require_memory(6 * dt.size * n * n * dtype.itemsize, "F and Q", "take fewer steps at once")
        F, Qh = np.empty((2, dt.size, n, n), dtype)
        c = np.empty((dt.size, n), dtype)
        call = self.bind(np.ascontiguousarray(dt.ravel()), F, Qh, c)
        if call.expecting(dt.size * n * self.noise.size)():
            raise ModelError("exp(A dt) overflows; A is unstable, and dt is too long")
        return F.reshape(*dt.shape, n, n), Qh.reshape(*dt.shape, n, n), c.reshape(*dt.shape, n)


@cache
def _kernels(dtype: np.dtype) -> tuple[Kernel, Any]:
    layout = Target.general(dtype.name)
    return recipe(discretisation, layout).kernel, rotator_argument(Householder(), layout)


def discretize(A: Any, Qc: Any, dt: Any, G: Any = None) -> tuple[Array, Factor]:
    """F and Q for steps of `dt` of dx = A x dt + G dw, where w has the covariance Qc per unit time.

    An array of dt gives stacks, with an entry for each.
    """
    F, Qh, _ = taylor_series(A, Qc, G).summed(read_intervals(dt))
    return F, Factor(Qh)


def taylor_series(A: Any, Qc: Any, G: Any = None, c: Any = None) -> TaylorSeries:
    """It checks the arguments."""
    if isinstance(Qc, Diagonal):
        if Qc.v.ndim > 1:
            raise ModelError(f"Qc must be the same at all times; got a Diagonal of {Qc.v.shape}")
        Qc = numbers_of(Qc)
    is_factor = isinstance(Qc, Factor)
    return _taylor_series(
        _hashable(read_finite("A", A)),
        _hashable(numbers_of(Qc) if is_factor else read_finite("Qc", Qc)),
        None if G is None else _hashable(read_finite("G", G)),
        _hashable(read_finite("c", 0.0 if c is None else c)),
        is_factor,
    )


@lru_cache(16)
def _taylor_series(
    A: _Hashable, Qc: _Hashable, G: _Hashable | None, c: _Hashable, is_factor: bool
) -> TaylorSeries:
    """A loop that calls `discretize` needs the same one in each step."""
    n = A.shape[-1] if A.shape else 1
    if n == 0 or math.prod(A.shape) != n * n:
        raise ModelError(f"A must be a square matrix; got shape {A.shape}")
    B = _noise_input(Qc, G, n, is_factor)
    rate = _stack_of_one("c", c.values, {"n": n}, any_width=False)[0, 0]
    matrix = A.values.reshape(n, n).astype(np.result_type(A.dtype, B, rate))

    is_nilpotent = not np.linalg.matrix_power(matrix != 0, n).any()
    if is_nilpotent:
        unit = 1.0
    else:
        norm = abs(matrix).sum(0).max()
        unit = 2.0 ** math.floor(-math.log2(2 * norm))  # so that ‖A‖ · unit ≤ 1/2

    terms = _exponential_terms(matrix, unit)
    offsets = terms @ rate / np.arange(1, len(terms) + 1)[:, None]
    return TaylorSeries(
        motion=np.ascontiguousarray(np.concatenate([terms, offsets[..., None]], -1)),
        noise=np.ascontiguousarray(terms @ B),
        legendre=_powers_in_legendre(len(terms)),
        unit=unit,
        is_exact=is_nilpotent,
    )


def _exponential_terms(A: Array, unit: float) -> Array:
    """The stack of (A · unit)^k / k! from k = 0, for as long as they matter."""
    terms = [np.eye(len(A), dtype=A.dtype)]
    for k in range(1, len(A) + SPARE_TERMS):
        product = terms[-1] @ A
        if not product.any():
            break
        terms.append(product * unit / k)
    return np.array(terms)


@lru_cache(16)
def _powers_in_legendre(count: int) -> Array:
    """Row k has the coefficients of τ^k = Σ c[j] φ[j](τ)."""

    def coefficient(k: int, j: int) -> float:
        # √(2j + 1) k!² / ((k - j)! (k + j + 1)!), which is zero for j > k
        return float((2 * j + 1) ** 0.5 * (math.perm(k, j) / math.perm(k + j + 1, j + 1)))

    return np.array([[coefficient(k, j) for j in range(count)] for k in range(count)])


def _noise_input(Qc: _Hashable, G: _Hashable | None, n: int, is_factor: bool) -> Array:
    """B, with B B' = G Qc G'."""
    sizes = {"n": n, "m": n if G is None else inputs_of(G.shape, n)}
    stack = _stack_of_one("Q", Qc.values, sizes, any_width=is_factor)
    roots, _ = lower_factors("Qc", stack, is_factor, Qc.single)
    root: Array = roots[0, 0]
    if G is None:
        return root
    inputs: Array = _stack_of_one("G", G.values, sizes, any_width=False)[0, 0]
    return inputs @ root


def _stack_of_one(name: str, values: Array, sizes: dict[str, int], any_width: bool) -> Array:
    """An argument, read as a `Model` reads the one of this name. It may not vary."""
    extent = Extent()
    stack = shaped(name, values, stack_shape(name, values.shape, sizes, extent, any_width))
    if extent.steps or extent.series:
        argument = "Qc" if name == "Q" else name
        entry = "vector" if name == "c" else "matrix"
        raise ModelError(f"{argument} must be one {entry}; got shape {values.shape}")
    return stack
