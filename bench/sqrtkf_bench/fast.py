"""The fast array against our own `srcf`, on what differencing leaves of the airline model."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import sqrtkf

from .fits import Makers
from .peers import Runner

PERIODS = {"ma-12": 12, "ma-52": 52}
STEPS = 2_000

_SEASONAL = -0.99
"""So near to -1 that neither filter reaches its steady state."""


def makers(workload: str) -> Makers:
    seasonal = np.r_[1, np.zeros(PERIODS[workload] - 1), _SEASONAL]
    ma = np.convolve([1, -0.4], seasonal)
    n = len(ma)
    model = sqrtkf.Model(F=np.eye(n, k=1), G=ma, Q=1, H=np.eye(n)[0], R=0, P0="stationary")
    y = np.random.default_rng(0).normal(size=STEPS)

    def runner(**options: Any) -> Runner:
        return Runner(partial(sqrtkf.loglik, model, y, **options), lambda out: {"loglik": out})

    return {"sqrtkf": partial(runner, algorithm="fast"), "srcf": partial(runner, specialize=True)}
