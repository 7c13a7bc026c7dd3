"""Lower factors of the covariances that people give. All checks are in each state's own units."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from sqrtkf_kernels.cholesky import Verdict, cholesky_stack, extended_cholesky, tolerance_for
from sqrtkf_kernels.double_double import DoubleDouble, eps_of, refined_inverse, rounded

from .._base.containers import holds_framework_array
from .._base.errors import ModelError
from .._base.numbers import Array, Numbers, adjoint, identity, read_finite
from .._base.triangularize import lower_factor
from .._loop.triangles import ROUNDING_TERMS

_EPS = float(np.finfo("f8").eps)
_MOST_ROWS_WITHOUT_LAPACK = 64
"""Up to here, a call of our own kernel is quicker than the NumPy calls around LAPACK's."""

# A plain integer is quicker to look up than a member of an enum.
_DEFINITE = int(Verdict.DEFINITE)
_DELICATE = int(Verdict.DELICATE)

# Words of the errors.
_HERMITIAN = "symmetric (Hermitian)"
_SEMIDEFINITE = "positive semidefinite"
_JOINT = "the joint covariance of R, S and Q"


class CovarianceForm:
    """A covariance that is given by other numbers than its matrix."""

    __slots__ = ("_held", "_numbers")
    _held: Any
    """Arrays of JAX or PyTorch, as they came, or None. While traced they have no numbers."""
    _numbers: Numbers | None
    """None until `numbers_of` reads what is held."""

    def _take(self, given: Any) -> None:
        if type(given) not in (np.ndarray, Numbers) and holds_framework_array(given):
            self._held = given
            self._numbers = None
        else:
            self._held = None
            self._numbers = self._read(given)

    def _read(self, given: Any) -> Numbers:
        return read_finite(type(self).__name__, given)

    def __repr__(self) -> str:
        if self._numbers is None:
            return f"{type(self).__name__}({self._held!r})"
        text = np.array2string(self._numbers.values, threshold=16, separator=", ")
        return f"{type(self).__name__}({text})"


class Factor(CovarianceForm):
    """The covariance L L', given by a factor of any width that is never squared.

    A scalar stands for that multiple of I and a 1-D array for a diagonal, so both are standard
    deviations.
    """

    __slots__ = ()

    def __init__(self, L: Any) -> None:
        self._take(L)

    @property
    def L(self) -> Array:
        return numbers_of(self).values

    def __getstate__(self) -> dict[str, Any]:
        return {"L": self.L, "single": numbers_of(self).single}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._take(Numbers(state["L"], state["single"]))


class Diagonal(CovarianceForm):
    """A diagonal covariance, given by its variances along the last axis of v.

    Any axes before that are for the series and the steps, as they are for a matrix. So a v of
    shape (T, r) has variances for each step, even if T = r.
    """

    __slots__ = ()

    def __init__(self, v: Any) -> None:
        self._take(v)

    def _read(self, given: Any) -> Numbers:
        numbers = super()._read(given)
        v = numbers.values
        if v.dtype.kind == "c":
            raise ModelError("a Diagonal must hold real variances; got complex numbers")
        if v.size and v.item(v.argmin()) < 0:
            raise ModelError(f"a Diagonal must hold no negative variance; got {v.min():.4g}")
        return numbers

    @property
    def v(self) -> Array:
        return numbers_of(self).values

    def __getstate__(self) -> dict[str, Any]:
        return {"v": self.v, "single": numbers_of(self).single}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._take(Numbers(state["v"], state["single"]))


def numbers_of(covariance: CovarianceForm) -> Numbers:
    if covariance._numbers is None:
        covariance._numbers = covariance._read(covariance._held)
    return covariance._numbers


def held_by(covariance: CovarianceForm) -> Any:
    """The arrays of JAX or PyTorch that it was given, or None."""
    return covariance._held


def lower_factors(
    name: str, stack: Array, is_factor: bool, single: bool | None
) -> tuple[Array, bool]:
    """The lower factors of a stack of covariances or of factors, and if all are surely regular."""
    if is_factor:
        return lower_factor(stack), False
    if isinstance(stack, DoubleDouble):
        extended = extended_cholesky(stack)
        plain, _ = lower_factors(name, stack.high, is_factor=False, single=single)
        return _with_fallback(extended, plain), False
    if stack.shape[-1] <= _MOST_ROWS_WITHOUT_LAPACK:
        factors, verdict = cholesky_stack(np.ascontiguousarray(stack), single)
        if verdict != _DELICATE:
            return factors, verdict == _DEFINITE
    return _checked_factors(name, stack, tolerance_for(single)), False


def _with_fallback(extended: Any, plain: Array) -> Array:
    """The extended factors, with the plain one for each that failed.

    Rounding can leave a singular covariance indefinite, which only the plain factor forgives.
    """
    failed = ~np.isfinite(extended.high).all((-2, -1))
    extended[failed] = np.broadcast_to(plain, extended.shape)[failed]
    return extended  # type: ignore[no-any-return]


def deviations_of(values: Array, shape: tuple[int, ...], is_factor: bool) -> Array | None:
    """For an R whose stack has this shape: its (series, steps, p) deviations, if it is diagonal."""
    if values.ndim < 2:
        diagonal = np.broadcast_to(values, shape[:-1])
    elif values.size < math.prod(shape):  # a `Diagonal` for each step or series
        diagonal = values.reshape(shape[:-1])
    else:
        diagonal = values.reshape(shape).diagonal(0, -1, -2)
        if shape[-1] != shape[-2] or np.count_nonzero(values) > np.count_nonzero(diagonal):
            return None
    if is_factor:
        return abs(diagonal)
    # The looser tolerance, that of single precision, serves whatever R came in.
    is_real = abs(diagonal.imag) <= tolerance_for(True) * abs(diagonal)
    _require("R", is_real, inner_axes=1, needs=_HERMITIAN, got="a complex variance")
    _require("R", diagonal.real >= 0, inner_axes=1, needs=_SEMIDEFINITE, got="a negative variance")
    return np.sqrt(diagonal.real)


def _checked_factors(name: str, covariances: Array, tolerance: float) -> Array:
    """The lower factor of each matrix in a stack, which may be singular, or no covariance at all.

    With P = D C D for deviations D and correlations C, the factor of P is D times that of C.
    """
    variances = covariances.diagonal(0, -1, -2).real
    _require(name, variances >= 0, inner_axes=1, needs=_SEMIDEFINITE, got="a negative variance")
    positive_count = int(np.count_nonzero(variances))
    is_real = covariances.dtype.kind == "f"
    if is_real and np.count_nonzero(covariances) == positive_count:  # all are diagonal
        return np.sqrt(covariances)
    deviations = np.sqrt(variances)[..., None]
    correlations = _checked_correlations(
        name, covariances, deviations, tolerance, has_zero_variance=positive_count < variances.size
    )
    return deviations * _semidefinite_factor(name, correlations, tolerance)


def _checked_correlations(
    name: str, covariances: Array, deviations: Array, tolerance: float, has_zero_variance: bool
) -> Array:
    """The correlation matrices, made exactly Hermitian and with ones on their diagonals."""
    units = deviations
    limit: float | Array = 1 + tolerance
    if has_zero_variance:
        varies = deviations > 0
        units = np.where(varies, deviations, 1.0)
        # A state without variance can have no covariance with any other.
        limit = limit * (varies & adjoint(varies))
    with np.errstate(over="ignore", invalid="ignore"):
        correlations = covariances / units / units.swapaxes(-1, -2)
        mirrored = adjoint(correlations)
        is_skew = abs(correlations - mirrored) > tolerance
    _require(name, ~is_skew, inner_axes=2, needs=_HERMITIAN, got="an asymmetric matrix")
    is_bounded = abs(correlations) <= limit
    _require(name, is_bounded, inner_axes=2, needs=_SEMIDEFINITE, got="a correlation beyond 1")
    return np.where(identity(covariances.shape[-1]), 1.0, (correlations + mirrored) / 2)


def _semidefinite_factor(name: str, matrices: Array, tolerance: float) -> Array:
    """Lower factors of matrices of norm about 1. What is singular to rounding stays singular."""
    rounding = 4 * matrices.shape[-1] * _EPS
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(matrices)
        # Rounding can fake a pivot L[j, j]² of up to its own square root.
        is_doubtful = root.diagonal(0, -1, -2).real <= rounding**0.25
        if not np.count_nonzero(is_doubtful):
            return root

    # With C = V Λ V', a factor is V √Λ. The eigenvalues come in rising order.
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    scale = np.maximum(eigenvalues[..., -1:], 1.0)
    is_allowed = eigenvalues >= -tolerance * scale
    _require(name, is_allowed, inner_axes=1, needs=_SEMIDEFINITE, got="an indefinite matrix")
    eigenvalues[eigenvalues <= 4 * _EPS * scale] = 0.0
    largest_first = eigenvectors[..., ::-1] * np.sqrt(eigenvalues[..., None, ::-1])
    return lower_factor(largest_first)


def _require(name: str, holds: Array, *, inner_axes: int, needs: str, got: str) -> None:
    """Unless all of `holds` is true, name the first series and step where it is not.

    Its last `inner_axes` run over the entries of one matrix.
    """
    if np.count_nonzero(holds) == holds.size:
        return
    message = f"{name} must be {needs}; got {got}"
    index = np.argwhere(~holds)[0][:-inner_axes]
    axes = zip(("series", "step"), index, holds.shape, strict=False)
    places = [f"{axis} {position}" for axis, position, length in axes if length > 1]
    if places:
        message += f" in {' and '.join(places)}"
    raise ModelError(message)


def joint_of_covariances(R: Array, S: Array, Q: Array, tolerance: float) -> Array:
    """The lower factor of [[R, S'], [S, Q]]."""
    joint = _from_block_rows([R, adjoint(S)], [S, Q])
    plain = _checked_factors(_JOINT, rounded(joint), tolerance)
    if isinstance(joint, DoubleDouble):
        return _with_fallback(extended_cholesky(joint), plain)
    return plain


def joint_of_factors(Rh: Array, S: Array, Qh: Array, tolerance: float) -> Array:
    """The same from the factors of R and Q, which are never squared.

    With the correlation W of the noises in S = Qh W Rh', and V V' = I - W W', it is

        [ Rh     0    ]
        [ Qh W   Qh V ]
    """
    if isinstance(Rh, DoubleDouble):
        W = pseudo_inverse(Qh) @ S @ adjoint(pseudo_inverse(Rh))
        V = extended_cholesky(np.eye(W.shape[-2]) - W @ adjoint(W))
        extended = _joint_from_correlation(Rh, Qh, W, V)
        return _with_fallback(extended, joint_of_factors(Rh.high, S, rounded(Qh), tolerance))
    W = _noise_correlation(Rh, S, Qh, tolerance)
    V = _semidefinite_factor(_JOINT, np.eye(W.shape[-2]) - W @ adjoint(W), tolerance)
    return _joint_from_correlation(Rh, Qh, W, V)


def _noise_correlation(Rh: Array, S: Array, Qh: Array, tolerance: float) -> Array:
    """The W in S = Qh W Rh', solved for with each row in its own units."""
    R_rows, R_units = unit_rows(Rh)
    Q_rows, Q_units = unit_rows(Qh)
    scaled_S = S / Q_units / adjoint(R_units)
    W: Array = np.linalg.pinv(Q_rows) @ scaled_S @ adjoint(np.linalg.pinv(R_rows))
    is_solved = abs(Q_rows @ W @ adjoint(R_rows) - scaled_S) <= tolerance
    fault = "an S where R or Q has no variance"
    _require(_JOINT, is_solved, inner_axes=2, needs=_SEMIDEFINITE, got=fault)
    return W


def _joint_from_correlation(Rh: Array, Qh: Array, W: Array, V: Array) -> Array:
    m, p = W.shape[-2:]
    return _from_block_rows([Rh, np.zeros((p, m))], [Qh @ W, Qh @ V])


def pseudo_inverse(L: Array) -> Array:
    """A generalised inverse of L, whose rank is judged with each row in its own units."""
    rows, units = unit_rows(rounded(L))
    return refined_inverse(L, np.linalg.pinv(rows) / adjoint(units))  # type: ignore[no-any-return]


def unit_rows(L: Array) -> tuple[Array, Array]:
    """L with rows whose largest entry has size 1, and the column of sizes that restores it."""
    sizes = abs(L).max(-1, keepdims=True, initial=0.0)
    sizes[sizes == 0] = 1.0
    return L / sizes, sizes


def side_by_side(*blocks: Array) -> Array:
    """The block row [A, B, ...] of stacks whose leading axes broadcast."""
    lead = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return np.concatenate([np.broadcast_to(b, lead + b.shape[-2:]) for b in blocks], -1)


def _from_block_rows(*block_rows: list[Array]) -> Array:
    """As `np.block`, for stacks whose leading axes broadcast."""
    transposed_rows = [side_by_side(*blocks).swapaxes(-1, -2) for blocks in block_rows]
    return side_by_side(*transposed_rows).swapaxes(-1, -2)


def is_regular(L: Array) -> Array:
    """For each row of a lower factor, whether it is more than a combination of those above."""
    plain: Array = rounded(L)
    if L.shape[-1] == 1:
        return plain[..., 0].real > 0
    rounding = (L.shape[-1] + ROUNDING_TERMS) * eps_of(L)
    return plain.diagonal(0, -1, -2).real > rounding * abs(plain).sum(-1)
