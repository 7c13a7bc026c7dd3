"""From continuous time to steps, with the noise as a factor that is never squared."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, all_finite, read_finite
from .._base.triangularize import lower_factor
from .covariances import Factor, lower_form, numbers_of, side_by_side
from .shapes import Extent, inputs_of, shaped, stack_shape

_SPARE_TERMS = 17
"""Beyond n, for a step with ‖A‖ h ≤ 1/2."""


class _Series(NamedTuple):
    """F = Σ h^k transition[k], and the noise's factor is √h Σ h^k noise[k]."""

    transition: Array
    noise: Array
    longest: float
    """The step up to which these serve, which is also their unit of time unless it is infinite."""


def discretize(A: Any, Qc: Any, dt: Any, G: Any = None) -> tuple[Array, Factor]:
    """F and Q for steps of `dt` of dx = A x dt + G dw, where w has the covariance Qc per unit time.

    An array of dt gives stacks, with an entry for each.
    """
    is_factor = isinstance(Qc, Factor)
    given = read_finite("A", A), numbers_of(Qc) if is_factor else read_finite("Qc", Qc)
    given += () if G is None else (read_finite("G", G),)  # type: ignore[assignment]
    series = _series(is_factor, *((a.tobytes(), a.shape, a.dtype, single) for a, single in given))
    steps, n = read_finite("dt", dt).values, math.isqrt(series.transition.shape[1])
    if steps.ndim > 2 or steps.dtype.kind == "c" or np.count_nonzero(steps < 0):
        raise ModelError(f"dt must be a number or an array of them, none negative; got {dt!r:.80}")
    h, halvings, unit = steps.reshape(-1, 1), np.zeros(0, int), 1.0
    if series.longest < math.inf:
        halvings, unit = np.maximum(np.frexp(h[:, 0] / series.longest)[1], 0), series.longest
        h = np.ldexp(h, -halvings[:, None])
    powers = (h / unit) ** np.arange(len(series.noise))
    F = (powers @ series.transition).reshape(-1, n, n)
    L = lower_factor((powers * np.sqrt(h) @ series.noise).reshape(len(h), n, -1))
    for done in range(halvings.max(initial=0)):
        short = halvings > done
        with np.errstate(all="ignore"):
            more, F[short] = F[short] @ L[short], F[short] @ F[short]
        if not (all_finite(more) and all_finite(F)):
            raise ModelError("exp(A dt) overflows; A is unstable, and dt is too long")
        L[short] = lower_factor(side_by_side(L[short], more))
    return F.reshape(*steps.shape, n, n), Factor(L.reshape(*steps.shape, n, n))


@lru_cache(16)
def _series(is_factor: bool, *contents: Any) -> _Series:
    """The powers of time are written in Legendre polynomials, which are orthonormal over a step."""
    A, Qc, *G = (
        Numbers(np.frombuffer(data, kind).reshape(shape), single)
        for data, shape, kind, single in contents
    )
    n = A.values.shape[-1] if A.values.ndim else 1
    if A.values.size != n * n or not n:
        raise ModelError(f"A must be a square matrix; got shape {A.values.shape}")
    sizes = {"n": n, "m": inputs_of(G[0].values.shape, n) if G else n}
    B = lower_form("Qc", _matrix("Q", Qc.values, sizes, is_factor), is_factor, Qc.single)[0][0, 0]
    B = _matrix("G", G[0].values, sizes, False)[0, 0] @ B if G else B
    matrix = A.values.reshape(n, n)
    is_nilpotent = not np.linalg.matrix_power((matrix != 0) * 1.0, n).any()
    longest = (
        math.inf if is_nilpotent else 2.0 ** math.floor(-math.log2(2 * abs(matrix).sum(0).max()))
    )
    terms = [np.eye(n, dtype=matrix.dtype)]
    while len(terms) < n + _SPARE_TERMS and (term := terms[-1] @ matrix).any():
        terms.append(term * (1 if is_nilpotent else longest) / len(terms))
    count = len(terms)
    legendre = [
        [(2 * j + 1) ** 0.5 * (math.perm(k, j) / math.perm(k + j + 1, j + 1)) for j in range(count)]
        for k in range(count)
    ]
    noise = np.einsum("kim,kj->kijm", np.array(terms) @ B, legendre)
    return _Series(np.reshape(terms, (count, -1)), noise.reshape(count, -1), longest)


def _matrix(name: str, values: Array, sizes: dict[str, int], any_width: bool) -> Array:
    extent = Extent()
    stack = shaped(name, values, stack_shape(name, values.shape, sizes, extent, any_width))
    if extent.steps or extent.series:
        raise ModelError(
            f"{'Qc' if name == 'Q' else name} must be one matrix; got shape {values.shape}"
        )
    return stack
