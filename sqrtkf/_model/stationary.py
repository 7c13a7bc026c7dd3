"""The long-run distribution of a stable model."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, refined_inverse, rounded
from sqrtkf_kernels.doubling import CONVERGED, UNFINISHED, doubled

from .._base.errors import ModelError
from .._base.numbers import Array, adjoint, identity
from .._base.triangularize import lower_factor
from .units import passed_on, powers_of_two, reciprocal

_EPS = float(np.finfo("f8").eps)
_DOUBLINGS_IN_DOUBLE = 18
"""F^k has k times the rounding of F, so a sum of more terms is taken in extended precision."""
_DOUBLINGS_ON_F = 40
"""A sum that needs more than 2^40 terms is left to the Schur form, which checks for stability."""
_DOUBLINGS_ON_SCHUR_FORM = 64
"""Enough for an eigenvalue that is within a few ε of the unit circle."""


def stationary_factor(F: Array, noise: Any) -> Array:
    """The factor of P = F P F' + noise · noise', for stacks (B or 1, 1, ...).

    Powers of F itself keep its zeros and its units, so they serve wherever they stay moderate.
    """
    is_extended = isinstance(noise, DoubleDouble)
    rounds = _DOUBLINGS_ON_F if is_extended else _DOUBLINGS_IN_DOUBLE
    roots, verdicts = doubled(F, noise, rounds, wary=True)
    for series, verdict in enumerate(verdicts.tolist()):
        if verdict == CONVERGED:
            continue
        own_F = F[0 if len(F) == 1 else series][None]
        own_noise = noise[0 if len(noise) == 1 else series].reshape(1, *noise.shape[1:])
        if verdict == UNFINISHED and not is_extended:
            roots[series] = rounded(stationary_factor(own_F, DoubleDouble(own_noise)))[0]
        else:
            roots[series, 0] = _factor_by_schur_form(own_F[0, 0], own_noise[0, 0])
    return roots


def stationary_mean(F: Array, c: Array) -> Array:
    """The solution of x = F x + c, for stacks (B or 1, 1, ...). It has the precision of F.

    Elimination picks its pivots by size, so it runs in units that c and F give the states.
    """
    units = powers_of_two(passed_on(abs(c)[..., None], abs(rounded(F))))
    scales = reciprocal(units)
    # With x = D z for the diagonal D of units, (I - D⁻¹ F D) z = D⁻¹ c.
    matrix = identity(F.shape[-1]) - F * (scales * adjoint(units))
    scaled_c = c[..., None] * scales
    if isinstance(matrix, DoubleDouble):
        z = refined_inverse(matrix, np.linalg.inv(matrix.high)) @ scaled_c
    else:
        z = np.linalg.solve(matrix, scaled_c)
    return (z * units)[..., 0]


def _factor_by_schur_form(F: Array, noise: Array) -> Array:
    """`stationary_factor` for one F, by doubling on the T in D⁻¹ F D = U T U⁻¹.

    Powers of a triangle keep their eigenvalues, however near to one another those lie.
    """
    radius = abs(np.linalg.eigvals(F)).max()
    is_stable = radius < 1 - 4 * _EPS
    if not is_stable:
        raise _unstable(radius)
    units = _units_from_noise(F, rounded(noise))  # the diagonal of D
    scales = reciprocal(units)
    scaled_F = F * scales * units.T
    T, U = _schur(scaled_F)
    U_inverse = refined_inverse(in_precision_of(noise, U), adjoint(U))
    if isinstance(noise, DoubleDouble):
        T = U_inverse @ scaled_F @ U  # what is left below the diagonal is small, and now exact

    turned_noise = U_inverse @ (noise * scales)
    roots, verdicts = doubled(
        T[None, None], turned_noise[None, None], rounds=_DOUBLINGS_ON_SCHUR_FORM, wary=False
    )
    if verdicts[0] != CONVERGED:
        raise _unstable(radius)
    root = units * (U @ roots[0, 0])
    if F.dtype.kind == noise.dtype.kind == "f":
        # P is real, so L L' = Re L · Re L' + Im L · Im L'.
        root = np.concatenate([root.real, root.imag], 1)
    return lower_factor(root)


def _unstable(radius: float) -> ModelError:
    size = f"{radius:.6g}" if radius >= 1 else "1, to rounding"
    return ModelError(
        f'P0="stationary" needs a stable F, and F has an eigenvalue of size {size}; '
        "mark the states that wander as diffuse"
    )


def _units_from_noise(F: Array, noise: Array) -> Array:
    """A column with a power of two near the largest entry of each row of F^k · noise, for k ≤ n.

    A state that the noise never reaches gets 0. Unlike `units.passed_on`, which works on abs(F),
    this lets terms cancel as they do in the states, and counts every gain, however small.
    """
    sizes = abs(noise).max(1, initial=0.0)
    for _ in range(len(F)):
        noise = F @ noise
        sizes = np.maximum(sizes, abs(noise).max(1, initial=0.0))
    return powers_of_two(sizes)[:, None]


def _schur(A: Array) -> tuple[Array, Array]:
    """(T, U) with A = U T U', T upper triangular and U unitary, which NumPy does not offer.

    Orthogonalised eigenvectors give it, up to the first that depends on the earlier ones. The
    columns from there on are treated again in the same way.
    """
    n = len(A)
    T = A.astype(complex)
    U = np.eye(n, dtype=complex)
    rounding = 2 * _EPS * np.linalg.norm(A)
    finished_columns = 0
    while finished_columns < n - 1:
        rest = slice(finished_columns, None)
        _, eigenvectors = np.linalg.eig(T[rest, rest])
        rotation, _ = np.linalg.qr(eigenvectors)
        T[:, rest] = T[:, rest] @ rotation
        T[rest, rest] = adjoint(rotation) @ T[rest, rest]
        U[:, rest] = U[:, rest] @ rotation
        is_unfinished = abs(np.tril(T[rest, rest], -1)).max(0) > rounding
        if not is_unfinished.any():
            break
        # The first column is an eigenvector, so another round would not improve on it.
        finished_columns += max(1, int(is_unfinished.argmax()))
    return np.triu(T), U
