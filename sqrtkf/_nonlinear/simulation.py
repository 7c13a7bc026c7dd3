"""Random draws from a nonlinear model."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.errors import NumericalError, place
from .._base.numbers import Array, all_finite
from .._run.simulation import simulate_linear
from .controls import Controls
from .model import NonlinearModel, first_estimate, prior_moments


def simulate_nonlinear(
    model: NonlinearModel, steps: int, rng: Any, inputs: Any
) -> tuple[Array, Array]:
    """With F and H zero, the linear part draws x[0] and the noises. The functions add the rest."""
    u = None if inputs is None else Controls.read(inputs)
    mean, _ = first_estimate(*prior_moments(model))
    f, h = model.functions(mean, u and u.at(0, 0), with_slopes=False)
    x, y = (a.astype(float) for a in simulate_linear(model.linear_part(h.size), steps, rng))
    xs, ys = (a if a.ndim == 3 else a[None] for a in (x, y))
    if u:
        u.check_length(len(xs), steps)
    for series, t in np.ndindex(xs.shape[:2]):
        given: Any = u.at(series, t) if u else None
        for g, out in [(h, ys[series, t]), *((f, each) for each in xs[series, t + 1 : t + 2])]:
            where = t, series if x.ndim == 3 else None
            try:
                out += g.value(xs[series, t], given)
            except Exception as error:
                raise g.failure(error, *where) from error
            is_unmeasured = g is h and u and np.isnan(given).any() and not np.isinf(out).any()
            if not all_finite(out) and not is_unmeasured:
                raise NumericalError(
                    f"{g.name} failed{place(*where)}: its value is NaN or infinite", *where
                )
    return x, y
