"""The long-run distribution of a stable model."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of, refined_inverse, rounded
from sqrtkf_kernels.doubling import doubled

from .._base.errors import ModelError
from .._base.numbers import Array, adjoint, identity
from .._base.triangularize import lower_factor
from .units import passed_on, powers_of_two, reciprocal

_EPS = float(np.finfo("f8").eps)


def stationary_factor(F: Array, noise: Array) -> Array:
    """The factor of P = F P F' + noise · noise', for stacks (B or 1, 1, ...).

    Powers of F itself keep its zeros and its units, so they serve wherever they stay moderate.
    """
    roots, is_done = doubled(F, noise, 40, wary=True)
    if np.count_nonzero(is_done) < len(is_done):
        for k in np.flatnonzero(~is_done):
            roots[k, 0] = _on_schur_form(F[k % len(F), 0], noise[k % len(noise), 0])
    return roots


def stationary_mean(F: Array, c: Array) -> Array:
    """The solution of x = F x + c, for stacks (B or 1, 1, ...). It has the precision of F.

    Elimination picks its pivots by size, so it runs in units that c and F give the states.
    """
    units = powers_of_two(passed_on(abs(c)[..., None], abs(rounded(F))))
    scales = reciprocal(units)
    rest, scaled = identity(F.shape[-1]) - F * (scales * adjoint(units)), c[..., None] * scales
    if isinstance(rest, DoubleDouble):
        return (refined_inverse(rest, np.linalg.inv(rest.high)) @ scaled * units)[..., 0]
    return (np.linalg.solve(rest, scaled) * units)[..., 0]


def _on_schur_form(F: Array, noise: Array) -> Array:
    """Powers of a triangle keep their eigenvalues, however near to one another those lie."""
    radius = abs(np.linalg.eigvals(F)).max()
    if radius < 1 - 4 * _EPS:
        units = _units(F, rounded(noise))
        scales = reciprocal(units)
        T, U = _schur(scaled := F * scales * units.T)
        back = refined_inverse(in_precision_of(noise, U), adjoint(U))
        if isinstance(
            noise, DoubleDouble
        ):  # what is left below the diagonal is small, and now exact
            T = back @ scaled @ U
        roots, is_done = doubled(
            T[None, None], (back @ (noise * scales))[None, None], 64, wary=False
        )
        if is_done[0]:
            root = units * (U @ roots[0, 0])
            is_real = F.dtype.kind == noise.dtype.kind == "f"
            return lower_factor(np.concatenate([root.real, root.imag], 1) if is_real else root)
    size = f"{radius:.6g}" if radius >= 1 else "1, to rounding"
    raise ModelError(
        f'P0="stationary" needs a stable F, and F has an eigenvalue of size {size}; '
        "mark the states that wander as diffuse"
    )


def _units(F: Array, noise: Array) -> Array:
    """A column with a power of two near each state's size after n steps, or 0 if it has none."""
    sizes = abs(noise).max(1, initial=0.0)
    for _ in F:
        noise = F @ noise
        sizes = np.maximum(sizes, abs(noise).max(1, initial=0.0))
    return powers_of_two(sizes)[:, None]


def _schur(A: Array) -> tuple[Array, Array]:
    """A = U T U' with T upper triangular, which NumPy does not offer.

    Orthogonalised eigenvectors give it, up to the first that depends on the earlier ones.
    """
    T, U, done = A.astype(complex), np.eye(len(A), dtype=complex), 0
    level = 2 * _EPS * np.linalg.norm(A)
    while done < len(A) - 1:
        rest = slice(done, None)
        turn = np.linalg.qr(np.linalg.eig(T[rest, rest])[1])[0]
        T[:, rest], U[:, rest] = T[:, rest] @ turn, U[:, rest] @ turn
        T[rest, rest] = adjoint(turn) @ T[rest, rest]
        is_left = abs(np.tril(T[rest, rest], -1)).max(0) > level
        done += max(1, int(is_left.argmax())) if is_left.any() else len(A)
    return np.triu(T), U
