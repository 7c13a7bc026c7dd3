"""Lower factors of the covariances that people give. All checks are in each state's own units."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from sqrtkf_kernels.cholesky import Verdict, cholesky_stack, extended_cholesky, tolerance_for
from sqrtkf_kernels.double_double import DoubleDouble, eps_of, refined_inverse, rounded

from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, adjoint, identity, read_finite
from .._base.triangularize import lower_factor
from .._loop.triangles import ROUNDING_TERMS

_EPS = float(np.finfo("f8").eps)
_MOST_ROWS_WITHOUT_LAPACK = 64
_DELICATE = int(Verdict.DELICATE)


class Factor:
    """The covariance L L', given by a factor of any width that is never squared.

    A scalar stands for that multiple of I and a 1-D array for a diagonal, so both are standard
    deviations.
    """

    __slots__ = ("_numbers",)

    def __init__(self, L: Any) -> None:
        self._numbers = read_finite("Factor", L)

    @property
    def L(self) -> Array:
        return self._numbers.values

    def __getstate__(self) -> dict[str, Any]:
        return {"L": self.L, "single": self._numbers.single}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._numbers = read_finite("Factor", Numbers(state["L"], state["single"]))

    def __repr__(self) -> str:
        return f"Factor({np.array2string(self.L, threshold=16, separator=', ')})"


def numbers_of(factor: Factor) -> Numbers:
    return factor._numbers


def lower_form(name: str, stack: Array, is_factor: bool, single: bool | None) -> tuple[Array, bool]:
    """The lower factors of a stack of covariances or of factors, and if all are surely regular."""
    if is_factor:
        return lower_factor(stack), False
    if isinstance(stack, DoubleDouble):
        return _or(extended_cholesky(stack), lower_form(name, stack.high, False, single)[0]), False
    if stack.shape[-1] <= _MOST_ROWS_WITHOUT_LAPACK:
        factors, verdict = cholesky_stack(np.ascontiguousarray(stack), single)
        if verdict != _DELICATE:
            return factors, not verdict
    return _factorise(name, stack, tolerance_for(single)), False


def _or(exact: Any, plain: Array) -> Any:
    """Rounding can leave a singular covariance indefinite. It then keeps its plain factor."""
    failed = ~np.isfinite(exact.high).all((-2, -1))
    exact[failed] = np.broadcast_to(plain, exact.shape)[failed]
    return exact


def deviations_of(values: Array, shape: tuple[int, ...], is_factor: bool) -> Array | None:
    """For an R whose stack has this shape: its (series, steps, p) deviations, if it is diagonal."""
    if values.ndim < 2:
        diagonal = np.broadcast_to(values, shape[:-1])
    else:
        diagonal = values.reshape(shape).diagonal(0, -1, -2)
        if shape[-1] != shape[-2] or np.count_nonzero(values) > np.count_nonzero(diagonal):
            return None
    if is_factor:
        return abs(diagonal)
    _require(
        "R",
        abs(diagonal.imag) <= tolerance_for(True) * abs(diagonal),
        1,
        "symmetric (Hermitian)",
        "a complex variance",
    )
    _require("R", diagonal.real >= 0, 1, "positive semidefinite", "a negative variance")
    return np.sqrt(diagonal.real)


def _factorise(name: str, covariances: Array, tolerance: float) -> Array:
    """The lower factor of each positive semidefinite matrix in a stack."""
    size = covariances.shape[-1]
    variances = covariances.diagonal(0, -1, -2).real
    _require(name, variances >= 0, 1, "positive semidefinite", "a negative variance")
    varying = np.count_nonzero(variances)
    if covariances.dtype.kind == "f" and np.count_nonzero(covariances) == varying:
        return np.sqrt(covariances)
    deviations = units = np.sqrt(variances)[..., None]
    limit = 1 + tolerance
    if varying < variances.size:
        varies = deviations > 0
        units, limit = np.where(varies, deviations, 1.0), limit * (varies & adjoint(varies))
    with np.errstate(over="ignore", invalid="ignore"):
        correlations = covariances / units / units.swapaxes(-1, -2)
        mirrored = adjoint(correlations)
        skew = abs(correlations - mirrored) > tolerance
    _require(name, ~skew, 2, "symmetric (Hermitian)", "an asymmetric matrix")
    _require(name, abs(correlations) <= limit, 2, "positive semidefinite", "a correlation beyond 1")
    correlations = np.where(identity(size), 1.0, (correlations + mirrored) / 2)
    return deviations * _root(name, correlations, tolerance)


def _root(name: str, matrices: Array, tolerance: float) -> Array:
    """For matrices of norm about 1. What is singular to rounding comes out singular."""
    level = 4 * matrices.shape[-1] * _EPS
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(matrices)
        if not np.count_nonzero(root.diagonal(0, -1, -2).real <= level**0.25):
            return root
    values, vectors = np.linalg.eigh(matrices)
    scale = np.maximum(values[..., -1:], 1.0)
    _require(name, values >= -tolerance * scale, 1, "positive semidefinite", "an indefinite matrix")
    values[values <= 4 * _EPS * scale] = 0.0
    return lower_factor(vectors[..., ::-1] * np.sqrt(values[..., None, ::-1]))


def _require(name: str, holds: Array, inner_axes: int, needs: str, got: str) -> None:
    if np.count_nonzero(holds) < holds.size:
        index = np.argwhere(~holds)[0][:-inner_axes]
        axes = zip(("series", "step"), index, holds.shape, strict=False)
        where = " and ".join(f"{axis} {at}" for axis, at, length in axes if length > 1)
        raise ModelError(f"{name} must be {needs}; got {got}" + (where and f" in {where}"))


_JOINT = "the joint covariance of R, S and Q"


def joint_of_covariances(R: Array, S: Array, Q: Array, tolerance: float) -> Array:
    """The lower factor of [[R, S'], [S, Q]]."""
    joint = _two_by_two(R, adjoint(S), S, Q)
    plain = _factorise(_JOINT, rounded(joint), tolerance)
    return _or(extended_cholesky(joint), plain) if isinstance(joint, DoubleDouble) else plain  # type: ignore[no-any-return]


def joint_of_factors(Rh: Array, S: Array, Qh: Array, tolerance: float) -> Array:
    """The same from factors, by way of the correlation W of the noises in S = Qh W Rh'."""
    if isinstance(Rh, DoubleDouble):
        W = pseudo_inverse(Qh) @ S @ adjoint(pseudo_inverse(Rh))
        rest = extended_cholesky(np.eye(W.shape[-2]) - W @ adjoint(W))
        exact = _two_by_two(Rh, np.zeros(adjoint(S).shape[-2:]), Qh @ W, Qh @ rest)
        return _or(exact, joint_of_factors(Rh.high, S, rounded(Qh), tolerance))
    (Rn, R_units), (Qn, Q_units) = unit_rows(Rh), unit_rows(Qh)
    scaled = S / Q_units / adjoint(R_units)
    W = np.linalg.pinv(Qn) @ scaled @ adjoint(np.linalg.pinv(Rn))
    explained = abs(Qn @ W @ adjoint(Rn) - scaled) <= tolerance
    _require(_JOINT, explained, 2, "positive semidefinite", "an S where R or Q has no variance")
    rest = _root(_JOINT, np.eye(W.shape[-2]) - W @ adjoint(W), tolerance)
    return _two_by_two(Rh, np.zeros(adjoint(S).shape[-2:]), Qh @ W, Qh @ rest)


def pseudo_inverse(L: Array) -> Array:
    """Its rank is judged with each row in its own units."""
    rows, units = unit_rows(rounded(L))
    return refined_inverse(L, np.linalg.pinv(rows) / adjoint(units))  # type: ignore[no-any-return]


def unit_rows(L: Array) -> tuple[Array, Array]:
    """L with rows whose largest entry has size 1, and the column of sizes that restores it."""
    sizes = abs(L).max(-1, keepdims=True, initial=0.0)
    sizes[sizes == 0] = 1.0
    return L / sizes, sizes


def side_by_side(*blocks: Array) -> Array:
    lead = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return np.concatenate([np.broadcast_to(b, lead + b.shape[-2:]) for b in blocks], -1)


def _two_by_two(*blocks: Array) -> Array:
    rows = (side_by_side(*pair).swapaxes(-1, -2) for pair in (blocks[:2], blocks[2:]))
    return side_by_side(*rows).swapaxes(-1, -2)


def is_regular(L: Array) -> Array:
    """For each row of a lower factor, whether it is more than a combination of those above."""
    if L.shape[-1] == 1:
        return rounded(L)[..., 0].real > 0
    level, L = (L.shape[-1] + ROUNDING_TERMS) * eps_of(L), rounded(L)
    return L.diagonal(0, -1, -2).real > level * abs(L).sum(-1)
