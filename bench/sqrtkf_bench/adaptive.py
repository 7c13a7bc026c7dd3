"""Adaptive races: recursive least squares with forgetting, against the textbook loop in NumPy."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import sqrtkf

from .fits import Makers
from .peers import Runner

TAPS = {"rls-64": 64, "rls-256": 256}
STEPS = 2_000

_FORGETTING = 0.999
_PRIOR_VARIANCE = 100


def makers(workload: str) -> Makers:
    """Each runner gives the last weights."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(STEPS, TAPS[workload]))
    y = rng.normal(size=STEPS)
    return {
        "sqrtkf": partial(_ours, X, y),
        "numpy": lambda: Runner(partial(_textbook, X, y), _answer),
    }


def _answer(weights: Any) -> dict[str, Any]:
    return {"mean": weights}


def _ours(X: Any, y: Any) -> Runner:
    F = np.eye(X.shape[1])
    model = sqrtkf.Model(F=F, H=X[:, None], Q=0, R=1, P0=_PRIOR_VARIANCE, forgetting=_FORGETTING)
    return Runner(lambda: sqrtkf.filter(model, y, keep="means").filtered.mean[-1], _answer)


def _textbook(X: Any, y: Any) -> Any:
    weights = np.zeros(X.shape[1])
    P = _PRIOR_VARIANCE * np.eye(X.shape[1])
    for x, value in zip(X, y, strict=True):
        gain = P @ x
        deviation = np.sqrt(1 + x @ gain)
        gain /= deviation
        weights += gain * ((value - x @ weights) / deviation)
        P -= np.outer(gain, gain)
        P *= 1 / _FORGETTING
    return weights
