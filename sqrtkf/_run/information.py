"""The information form of a state, for the algorithms that carry row D."""

from __future__ import annotations

import numpy as np

from sqrtkf_kernels.double_double import DoubleDouble, refined_inverse, rounded, with_low_part

from .._base.numbers import Array, adjoint
from .._model.covariances import is_regular
from ..arrays import Builder
from .algorithms import traits_of
from .failures import unmet_assumption
from .state import StateArrays


def add_information_form(
    state: StateArrays,
    members: Array,
    builder: Builder,
    step: int,
    *,
    batched: bool = False,
    flat: Array | None = None,
) -> None:
    """Fill in Pi and Ph⁻¹ x. The states in the mask `flat` start without information.

    `step` and `batched` say where it was, if the covariance proves singular.
    """
    root = with_low_part(state, "root")[members, 0]
    mean = with_low_part(state, "mean")[members, 0]
    unit = np.eye(root.shape[-1], dtype=root.dtype)
    if flat is not None:
        root = root + unit * flat

    # Without its weights a factor's columns have the states' units, and cannot be compared.
    singular = ~is_regular(root * np.sqrt(state["weights"][members])).all(-1)
    needs_inverse = traits_of(builder).has_inverse
    refused = singular & (needs_inverse | rounded(mean).any(-1))
    if refused.any():
        needs = "positive definite" if needs_inverse else "positive definite unless x0 = 0"
        series = int(members[refused][0]) if batched else None
        raise unmet_assumption(builder, "P" if step else "P0", needs, step, series)
    root[singular] = unit

    # Given an upper triangle, LU factorisation is plain back-substitution.
    inverse = refined_inverse(adjoint(root), np.linalg.inv(adjoint(rounded(root))))
    if isinstance(root, DoubleDouble):
        information = (adjoint(inverse) @ mean[..., None])[..., 0]
    else:
        information = np.linalg.solve(root[:, ::-1, ::-1], mean[:, ::-1, None])[:, ::-1, 0]
    known = True if flat is None else ~flat
    with_low_part(state, "inverse_root")[members, 0] = inverse * known
    with_low_part(state, "data")[members, 0] = information * known
