"""The change of basis, and the test that it costs no digits."""

from __future__ import annotations

import numpy as np

from ..._base.numbers import Array, adjoint
from ..._base.triangularize import lower_factor
from ..._run.system import Prior, System

_MOST_SPREAD = 100.0
"""Between the least noise in any direction and the size of any state. A basis mixes them all."""
_MOST_RESIDUE = 8.0
"""Of what is dropped above the trapezoid, in ε of its row."""


def condensed(system: System, steps: int) -> System | None:
    """For a constant system of one series, whose G Qh is reduced."""
    H, F, Qh, c = (system.inputs[name][0, 0] for name in "HFQc")
    mean, root = system.prior.mean[0, 0], system.prior.root[0, 0]
    if not (_has_one_scale(Qh, root, mean, c) and _stays_bounded(F, steps)):
        return None
    U = _krylov_basis(H, F)
    to_basis = adjoint(U)
    trapezoid = _without_residue(np.concatenate([H, to_basis @ F]) @ U)
    if trapezoid is None:
        return None

    p = len(H)
    changed = {
        "H": trapezoid[:p],
        "F": trapezoid[p:],
        "Q": lower_factor(to_basis @ Qh),
        "c": to_basis @ c,
    }
    inputs = system.inputs | {name: values[None, None] for name, values in changed.items()}
    prior = Prior((to_basis @ mean)[None, None], lower_factor(to_basis @ root)[None, None], None)
    return system._replace(inputs=inputs, prior=prior)


def _without_residue(matrix: Array) -> Array | None:
    """Its lower trapezoid, if the rest is rounding."""
    residues = abs(np.triu(matrix, 1)).max(1)
    allowed = _MOST_RESIDUE * np.finfo(matrix.dtype).eps * _row_norms(matrix)
    return np.tril(matrix) if (residues <= allowed).all() else None


def _row_norms(matrix: Array) -> Array:
    return np.asarray(np.linalg.norm(matrix, axis=1))


def _has_one_scale(Qh: Array, root: Array, mean: Array, c: Array) -> bool:
    largest = max(_row_norms(Qh).max(), _row_norms(root).max(), abs(mean).max(), abs(c).max())
    if not (Qh.diagonal().real * _MOST_SPREAD > largest).all():
        return False
    # No direction has much less noise than 1 / |a row of Qh⁻¹|.
    return bool(_row_norms(np.linalg.inv(Qh)).max() * largest < _MOST_SPREAD)


def _stays_bounded(F: Array, steps: int) -> bool:
    """Whether no power of F makes a state far larger than the others, in these steps."""
    power = F
    for _ in range(steps.bit_length()):
        largest = _row_norms(power).max()
        if not largest < np.sqrt(_MOST_SPREAD):
            return False
        if largest**2 * len(F) < 1:  # then its norm is below 1, and the later powers shrink
            break
        power = power @ power
    return True


def _krylov_basis(H: Array, F: Array) -> Array:
    """Block Arnoldi: the columns of H', F'H', ..., each made orthonormal to those before it."""
    n = len(F)
    rows = np.zeros((n, n), F.dtype)
    """The basis's adjoint, so that its vectors are contiguous."""
    block = H
    for first in range(0, n, len(H)):
        earlier = rows[:first]
        block = block[: n - first]
        for _ in range(2):  # the second pass removes the rounding of the first
            block = block - block @ adjoint(earlier) @ earlier
            block = adjoint(np.linalg.qr(adjoint(block))[0])
        rows[first : first + len(block)] = block
        block = block @ F
    return adjoint(rows)
