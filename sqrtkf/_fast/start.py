"""The first array of the recursion, and the model as the kernel reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging import vector_width

from .._base.numbers import Array
from .._base.triangularize import rotated
from .._model.covariances import is_regular
from .._run.system import System


class Start(NamedTuple):
    """Arrays of shape (series or 1, 1, ...), by the names in `FAST_LOOP`."""

    inputs: dict[str, Array]
    shift: int
    state: Array


def start_of(system: System, rotator: Rotator) -> Start | None:
    """For a system whose G Qh is reduced. It is None if the first innovation is singular."""
    H, F, R, c = (system.inputs[name] for name in "HFRc")
    mean, root, _ = system.prior
    p, n = H.shape[-2:]
    lead = np.broadcast_shapes(*(a.shape[:2] for a in (H, F, R, c, mean, root)))

    M = np.zeros((*lead, p + n, p + n), F.dtype)
    M[..., :p, p:] = H
    M[..., p:, p:] = F
    # Rows C1 and C2 of `srcf`. Under correlated noise, R has further rows for G S Ri.
    pre_array = np.zeros_like(M)
    pre_array[..., : R.shape[-2], :p] = R[..., :p]
    pre_array[..., p:] = M[..., p:] @ root
    post_array, weights = rotated(pre_array, None, p, rotator, keep_weights=True)
    columns = post_array[..., :p]
    weights = weights[..., None, :p]
    if not is_regular(columns[..., :p, :] * np.sqrt(weights)).all():
        return None
    if rotator.weighted:
        pivots = columns.diagonal(0, -2, -1)[..., None, :].real
        columns = columns / pivots
        columns[..., range(p), range(p)] = 1
        weights = weights * pivots**2

    state = np.zeros((*lead, p + n + 1, 2 * p + 2), F.dtype)
    state[..., :-1, :p] = columns
    state[..., p:-1, p : 2 * p] = columns[..., p:, :]
    state[..., -1:, :p] = state[..., -1:, p : 2 * p] = weights
    state[..., p:-1, 2 * p] = mean

    sizes = np.zeros((*lead, p + n))
    sizes[..., p:] = np.linalg.norm(root, axis=-1)
    sizes[..., :p] = (abs(H) @ sizes[..., p:, None])[..., 0]
    sizes[..., :p] += np.linalg.norm(R[..., :p, :], axis=-1)
    padded_c = np.zeros((*lead, p + n), F.dtype)
    padded_c[..., p:] = c

    shift, sparse = _sparse(M)
    inputs = {"c": padded_c, "sizes": sizes, **sparse}
    return Start(inputs, shift, np.ascontiguousarray(state.swapaxes(-1, -2)))


def _sparse(M: Array) -> tuple[int, dict[str, Array]]:
    """The fullest diagonal of M, and the pieces of its columns that hold any other entries."""
    size = M.shape[-1]
    rows, columns = np.nonzero(M.any((0, 1)))
    shift = int(np.bincount(columns - rows + size, minlength=1).argmax()) - size
    on_diagonal = rows[columns - rows == shift]
    diagonal = np.zeros(M.shape[:-1], M.dtype)
    diagonal[..., on_diagonal] = M[..., on_diagonal, on_diagonal + shift]

    height = vector_width(M.dtype.name)
    rest = np.zeros((*M.shape[:2], size, -(-size // height) * height), M.dtype)  # by columns
    rest[..., :size] = M.swapaxes(-1, -2)
    rest[..., on_diagonal + shift, on_diagonal] = 0
    rest = rest.reshape(*M.shape[:2], size, -1, height)
    columns, vectors = np.nonzero(rest.any((0, 1, 4)))
    return shift, {
        "diagonal": diagonal,
        "pieces": np.ascontiguousarray(rest[:, :, columns, vectors]),
        "places": np.stack([vectors * height, columns], -1).astype(np.int64)[None],
    }
