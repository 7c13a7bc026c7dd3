"""From continuous time to steps, with the noise as a factor that is never squared.

With B B' = G Qc G', a step of h has

    F = exp(A h)        Q = h ∫ exp(A h τ) B B' exp(A h τ)' dτ,  over 0 ≤ τ ≤ 1.

Write exp(A h τ) B = Σ C[j] φ[j](τ) in the Legendre polynomials φ[j], which are orthonormal on that
interval. Then Q = h Σ C[j] C[j]', so √h [C[0], C[1], ...] is a factor of Q. The Taylor series of
the exponential gives F and the C[j] for a short step, and doubling gives a long one.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, all_finite, read_finite
from .._base.triangularize import lower_factor
from .covariances import Diagonal, Factor, lower_factors, numbers_of, side_by_side
from .shapes import Extent, Shape, inputs_of, shaped, stack_shape

_SPARE_TERMS = 17
"""An entry's series may begin as late as term n. With ‖A‖ h ≤ 1/2, so many more reach rounding."""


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


class _TaylorSeries(NamedTuple):
    """With s = h / unit, F = Σ s^k transition[k] and the factor of Q is √h Σ s^k noise[k].

    Each term is a matrix of n rows, flattened.
    """

    n: int
    transition: Array
    noise: Array
    unit: float
    is_exact: bool
    """The series ends, so it serves for any step. Otherwise it serves for steps up to `unit`."""


def discretize(A: Any, Qc: Any, dt: Any, G: Any = None) -> tuple[Array, Factor]:
    """F and Q for steps of `dt` of dx = A x dt + G dw, where w has the covariance Qc per unit time.

    An array of dt gives stacks, with an entry for each.
    """
    if isinstance(Qc, Diagonal):
        if Qc.v.ndim > 1:
            raise ModelError(f"Qc must be the same at all times; got a Diagonal of {Qc.v.shape}")
        Qc = numbers_of(Qc)
    is_factor = isinstance(Qc, Factor)
    series = _taylor_series(
        _hashable(read_finite("A", A)),
        _hashable(numbers_of(Qc) if is_factor else read_finite("Qc", Qc)),
        None if G is None else _hashable(read_finite("G", G)),
        is_factor,
    )
    steps = read_finite("dt", dt).values
    if steps.ndim > 2 or steps.dtype.kind == "c" or np.count_nonzero(steps < 0):
        raise ModelError(f"dt must be a number or an array of them, none negative; got {dt!r:.80}")

    h = steps.reshape(-1, 1)
    if series.is_exact:
        F, L = _summed(series, h)
    else:
        # Scaling and squaring, where h / 2^halvings < unit.
        _, exponents = np.frexp(h[:, 0] / series.unit)
        halvings = np.maximum(exponents, 0)
        F, L = _summed(series, np.ldexp(h, -halvings[:, None]))
        _double_steps(F, L, halvings)
    shape = (*steps.shape, series.n, series.n)
    return F.reshape(shape), Factor(L.reshape(shape))


def _summed(series: _TaylorSeries, h: Array) -> tuple[Array, Array]:
    """Stacks of F and of the lower factor of Q, for a column of steps."""
    n = series.n
    powers = (h / series.unit) ** np.arange(len(series.noise))
    F = (powers @ series.transition).reshape(-1, n, n)
    width = series.noise.shape[1] // n
    wide_factor = ((powers * np.sqrt(h)) @ series.noise).reshape(len(h), n, width)
    return F, lower_factor(wide_factor)


def _double_steps(F: Array, L: Array, doublings: Array) -> None:
    """Double each step so many times, in place: F ← F F, and L L' ← L L' + (F L) (F L)'."""
    for done in range(doublings.max(initial=0)):
        is_short = doublings > done
        with np.errstate(all="ignore"):
            carried_noise = F[is_short] @ L[is_short]
            F[is_short] = F[is_short] @ F[is_short]
        if not (all_finite(carried_noise) and all_finite(F)):
            raise ModelError("exp(A dt) overflows; A is unstable, and dt is too long")
        L[is_short] = lower_factor(side_by_side(L[is_short], carried_noise))


@lru_cache(16)
def _taylor_series(
    A: _Hashable, Qc: _Hashable, G: _Hashable | None, is_factor: bool
) -> _TaylorSeries:
    """All that does not depend on dt, which a live filter needs again in each step."""
    n = A.shape[-1] if A.shape else 1
    if n == 0 or math.prod(A.shape) != n * n:
        raise ModelError(f"A must be a square matrix; got shape {A.shape}")
    B = _noise_input(Qc, G, n, is_factor)
    matrix = A.values.reshape(n, n)

    pattern = (matrix != 0).astype(float)
    is_nilpotent = not np.linalg.matrix_power(pattern, n).any()
    if is_nilpotent:
        unit = 1.0
    else:
        norm = abs(matrix).sum(0).max()
        unit = 2.0 ** math.floor(-math.log2(2 * norm))  # so that ‖A‖ · unit ≤ 1/2

    terms = _exponential_terms(matrix, unit)
    count = len(terms)
    # Term k adds terms[k] B · legendre[k][j] to C[j], and the C[j] lie side by side.
    noise = np.einsum("kim,kj->kijm", terms @ B, _powers_in_legendre(count))
    return _TaylorSeries(
        n=n,
        transition=terms.reshape(count, -1),
        noise=noise.reshape(count, -1),
        unit=unit,
        is_exact=is_nilpotent,
    )


def _exponential_terms(A: Array, unit: float) -> Array:
    """The stack of (A · unit)^k / k! from k = 0, for as long as they matter."""
    terms = [np.eye(len(A), dtype=A.dtype)]
    for k in range(1, len(A) + _SPARE_TERMS):
        product = terms[-1] @ A
        if not product.any():
            break
        terms.append(product * unit / k)
    return np.array(terms)


def _powers_in_legendre(count: int) -> list[list[float]]:
    """Row k has the coefficients of τ^k = Σ c[j] φ[j](τ)."""

    def coefficient(k: int, j: int) -> float:
        # √(2j + 1) k!² / ((k - j)! (k + j + 1)!), which is zero for j > k
        return float((2 * j + 1) ** 0.5 * (math.perm(k, j) / math.perm(k + j + 1, j + 1)))

    return [[coefficient(k, j) for j in range(count)] for k in range(count)]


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
        raise ModelError(f"{argument} must be one matrix; got shape {values.shape}")
    return stack
