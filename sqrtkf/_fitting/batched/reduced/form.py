"""What is worked out once for a family's reduced form."""

from __future__ import annotations

from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.sparse import packed

from ...._base.numbers import Array
from ...._nonlinear.recording.graph import Unrecordable
from ....models import Family, Regression
from ....models._family import Part, by_part, variance_mask
from ....models._reduced import ReducedForm, summed
from ..recording import Recording, by_structure

_WORST_CONDITION = 1e6
"""Of what the diffuse states add to the first steps. Beyond it, differences lose digits."""
_PULL = 0.5
"""On the common factor of several variances. It is weak beside that of the data on their ratios."""


class RecordedForm(NamedTuple):
    arrays: dict[str, Array]
    """By their names in `REDUCED`."""
    shocks: int
    order: int
    differences: Array
    log_determinant: float
    """Of the matrix that takes the diffuse states, regressors aside, to the first values of y."""
    shaping: Array
    """The free numbers that a concentrated cost depends on: all but a lone variance."""


@by_structure
def recorded_form(family: Family) -> RecordedForm | None:
    """None if a part has no reduced form, or the differences would not serve."""
    try:
        recording = Recording(family, outputs=1)
        forms: list[Any] = [
            part.reduced_form(own) for part, own in by_part(family, recording.params)
        ]
        if any(form is None for form in forms):
            return None
        whole = summed(forms)
        arrays = _tables(recording, whole)
    except Unrecordable:
        return None
    log_determinant = _observability(family, len(whole.differences) - 1)
    if log_determinant is None:
        return None

    is_variance = variance_mask(family)
    is_lone = np.count_nonzero(is_variance) == 1
    return RecordedForm(
        arrays=arrays | {"pull": np.array([[0.0 if is_lone else _PULL]])},
        shocks=sum(len(process.shocks) for process in whole.processes),
        order=whole.order,
        differences=whole.differences,
        log_determinant=log_determinant,
        shaping=np.flatnonzero(~(is_variance & is_lone)).astype(np.int64),
    )


def _tables(recording: Recording, form: ReducedForm) -> dict[str, Array]:
    lists: list[Any] = [[form.mean], form.ar]
    for shocks, ar in form.processes:
        for variance, ma in shocks:
            lists += [[variance], ma, ar]
    table = recording.table(list(chain(*lists)))
    bounds = pairwise(accumulate(map(len, lists), initial=0))
    return {
        "constants": table.constants,
        "operations": table.operations,
        "polynomials": packed([table.outputs[start:stop] for start, stop in bounds]),
    }


def _observability(family: Family, steps: int) -> float | None:
    """log |det| of the rows H F^t over the diffuse states, or None if that is near singular."""
    parts = [part for part in family.parts if not isinstance(part, Regression)]
    if not steps:
        return 0.0
    matrix = np.hstack([_seen_of_diffuse_states(part, steps) for part in parts if part.states])
    values = np.linalg.svd(matrix, compute_uv=False)
    return float(np.log(values).sum()) if values[0] < _WORST_CONDITION * values[-1] else None


def _seen_of_diffuse_states(part: Part, steps: int) -> Array:
    blocks = part.blocks(np.ones(len(part.parameters)))  # these entries have no parameters
    is_diffuse = np.full(len(part.states), part.is_diffuse)
    F = blocks["F"][np.ix_(is_diffuse, is_diffuse)]
    rows = [blocks["H"][0, 0, is_diffuse]]
    for _ in range(steps - 1):
        rows.append(rows[-1] @ F)
    return np.array(rows)
