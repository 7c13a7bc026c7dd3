"""An estimate inside the loop, in whichever forms the algorithm carries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sqrtkf_kernels.linalg import set_identity
from sqrtkf_kernels.staging import Matrix, Size
from sqrtkf_kernels.weights import UNIT, Weights


@dataclass(eq=False)
class State:
    """P = root · diag(weights) · root', and P⁻¹ = inverse_root · diag(1 / weights) · inverse_root'.

    `information` is the vector root⁻¹ · mean. `flat` holds the directions of infinite variance. A
    form that the algorithm does not carry is None.
    """

    weights: Weights
    mean: Any = None
    root: Any = None
    inverse_root: Any = None
    information: Any = None
    flat: Any = None


@dataclass(eq=False)
class Innovation:
    """e = root · whitened, and Re = root · diag(weights) · root'."""

    root: Any
    weights: Weights
    whitened: Any


def nothing_measured(p: Size) -> Innovation:
    """For a time update alone."""
    root = Matrix.new(p, p)
    whitened = Matrix.new(p)
    set_identity(root)
    whitened.fill(0.0)
    return Innovation(root, UNIT, whitened)
