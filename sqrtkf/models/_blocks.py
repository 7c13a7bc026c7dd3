"""The blocks that parts give, and the model that they add up to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.numbers import Array, identity
from .._model.model import Model

VARIANCES = ("Q", "R")
"""Blocks of these hold only the diagonal."""


class Block(NamedTuple):
    """What one part adds to one of F, G, H, Q, R, c and d."""

    name: str
    place: tuple[slice, ...]
    """In the last axes of the whole matrix."""
    values: Array

    @property
    def has_lead(self) -> bool:
        """Whether it has the leading axes of the parameters, and so depends on them."""
        return self.values.ndim > len(self.place)


def matrix(rows: Sequence[Sequence[Any]]) -> Array:
    """From entries that may have leading axes."""
    entries = [entry for row in rows for entry in row]
    lead = np.broadcast(*entries).shape
    whole = np.empty((*lead, len(entries)), np.result_type(*map(np.asarray, entries)))
    for k, entry in enumerate(entries):
        whole[..., k] = entry
    return whole.reshape(*lead, len(rows), -1)


def summed_blocks(
    blocks: list[Block], state_count: int, batch_shape: tuple[int, ...], dtype: type = float
) -> dict[str, Array]:
    """F, G, H, the variances Q and R, and any offsets.

    One whose block `has_lead` gets the batch's axes.
    """
    batched = {block.name for block in blocks if block.has_lead}
    whole: dict[str, Any] = {
        name: np.zeros(batch_shape + shape if name in batched else shape, dtype)
        for name, shape in _shapes(blocks, state_count).items()
    }
    for name, place, values in blocks:
        whole[name][..., *place] += values
    return whole


def assembled(
    blocks: list[Block],
    batch_shape: tuple[int, ...],
    diffuse: Array,
    state_names: Sequence[str] | None = None,
) -> Model:
    """The sum of the blocks. The states that are not `diffuse` start from their stationary law."""
    whole = summed_blocks(blocks, len(diffuse), batch_shape)

    # A matrix for each series must be written out, with an axis for the steps. H has that already.
    for name in {block.name for block in blocks if block.has_lead} - {"H"}:
        if name in VARIANCES:
            whole[name] = whole[name][..., None] * identity(whole[name].shape[-1])
        whole[name] = whole[name][:, None]
    if whole["H"].shape[:-2] == (1,):
        whole["H"] = whole["H"][0]
    mask = diffuse if diffuse.any() else False
    return Model(**whole, P0="stationary", diffuse=mask, state_names=state_names)


def _shapes(blocks: list[Block], state_count: int) -> dict[str, tuple[int, ...]]:
    """Of the whole matrices. A model needs a state and a noise, if only ones that play no part."""
    n = max(state_count, 1)
    offsets = []
    m = p = steps = 1
    for name, place, values in blocks:
        if name == "Q":
            m = max(m, place[0].stop)
        elif name == "H":
            steps = max(steps, values.shape[-3])
            p = max(p, values.shape[-2])
        elif name == "R":
            p = max(p, values.shape[-1])
        elif name in ("c", "d"):
            offsets.append(name)
    shapes = {"F": (n, n), "G": (n, m), "H": (steps, p, n), "Q": (m,), "R": (p,)}
    return shapes | {name: (n if name == "c" else p,) for name in offsets}
