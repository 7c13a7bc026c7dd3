"""A tracker's model."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import check_count
from .._continuous.model import ContinuousModel
from .._continuous.series import discretize
from .._model.model import Model


def kinematic(order: int, dims: int, q: Any, dt: Any = None, R: Any = 1.0, **others: Any) -> Any:
    """Positions in `dims` dimensions with `order` derivatives, the last driven by white noise.

    Order 1 is constant velocity. The state has all positions, then all velocities, and so on; the
    positions are measured with covariance R. `q` is the noise's covariance per unit time. `dt` is a
    step, or an array of the intervals between time stamps, and gives a `Model`; without it this
    is a `ContinuousModel`. The `others` go to either, and without a P0 or a prior the start is
    diffuse.
    """
    n = (check_count("order", order) + 1) * check_count("dims", dims, 1)
    A = np.eye(n, k=dims)  # each derivative is the rate of the one before
    G = np.eye(n, dims, k=dims - n)  # the noise drives the last
    axes = "xyz"[:dims] if dims <= 3 else [f"x{k}" for k in range(dims)]
    names = [axis + "'" * k for k in range(order + 1) for axis in axes]
    given: dict[str, Any] = {"H": np.eye(dims, n), "R": R, "state_names": names}
    if "P0" not in others and "prior" not in others:
        given["diffuse"] = True
    if dt is None:
        return ContinuousModel(**{"A": A, "Qc": q, "G": G} | given | others)
    F, Q = discretize(A, q, dt, G)
    return Model(**{"F": F, "Q": Q} | given | others)
