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
    first = _first_columns(M[..., p:] @ root, R[..., :p], rotator)
    if first is None:
        return None
    padded_c = np.zeros(M.shape[:-1], F.dtype)
    padded_c[..., p:] = c
    shift, sparse = _sparse(M)
    sizes = _sizes(M[..., :p, p:], R[..., :p, :], root)
    loadings = (sizes * _irregular_signs(p, n)).astype(F.dtype)
    inputs = {"c": padded_c, "sizes": sizes, "probe_loadings": loadings, **sparse}
    return Start(inputs, shift, _state(*first, mean))


def _first_columns(from_state: Array, noise: Array, rotator: Rotator) -> tuple[Array, Array] | None:
    """[Reh; Kr] and a row of their weights, from rows C1 and C2 of `srcf`.

    Those are [noise, from_state] for [H; F] Ph, and for Rh with any rows of G S Ri below it.
    """
    p = noise.shape[-1]
    pre_array = np.zeros((*from_state.shape[:-1], p + from_state.shape[-1]), from_state.dtype)
    pre_array[..., : noise.shape[-2], :p] = noise
    pre_array[..., p:] = from_state
    post_array, weights = rotated(pre_array, None, p, rotator, keep_weights=True)
    columns = post_array[..., :p]
    weights = weights[..., None, :p]
    if not is_regular(columns[..., :p, :] * np.sqrt(weights)).all():
        return None
    if not rotator.weighted:
        return columns, weights
    pivots = columns.diagonal(0, -2, -1)[..., None, :].real
    columns = columns / pivots
    columns[..., range(p), range(p)] = 1
    return columns, weights * pivots**2


def _state(columns: Array, weights: Array, mean: Array) -> Array:
    """The kernel's record, by columns. The first L is Kr."""
    *lead, rows, p = columns.shape
    state = np.zeros((*lead, rows + 1, 2 * p + 2), columns.dtype)
    state[..., :-1, :p] = columns
    state[..., p:-1, p : 2 * p] = columns[..., p:, :]
    state[..., -1:, :p] = state[..., -1:, p : 2 * p] = weights
    state[..., p:-1, 2 * p] = mean
    return np.ascontiguousarray(state.swapaxes(-1, -2))


def _sizes(H: Array, Rh: Array, root: Array) -> Array:
    """The outputs' deviations if no terms cancelled, and then the states'."""
    states = np.linalg.norm(root, axis=-1)
    outputs = (abs(H) @ states[..., None])[..., 0] + np.linalg.norm(Rh, axis=-1)
    states = np.broadcast_to(states, (*outputs.shape[:-1], states.shape[-1]))
    return np.ascontiguousarray(np.concatenate([outputs, states], -1))


def _irregular_signs(p: int, n: int) -> Array:
    """Zeros, and then a chirp: it has every frequency, so that no mode of F goes unexcited."""
    return np.concatenate([np.zeros(p), np.sqrt(2) * np.cos(np.arange(n) ** 2)])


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
