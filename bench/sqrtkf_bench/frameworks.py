"""What a sampler asks for at each point: the likelihood and its gradient, under JAX's `jit`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import workloads
from .fits import Makers
from .peers import Runner, configured_jax
from .workloads import Workload

STEPS = 1_000


def makers(with_dynamax: bool) -> Makers:
    """Each runner gives the likelihood, and its gradient by F and by the scale of Q."""
    entrants = {"sqrtkf": _ours, "dynamax": _dynamax} if with_dynamax else {"sqrtkf": _ours}
    return {name: partial(_runner, loglik) for name, loglik in entrants.items()}


def _runner(loglik: Callable[[Workload, Any, Any, Any], Any]) -> Runner:
    jax = configured_jax()
    w = workloads.dense(4, 2, STEPS)

    def at(F: Any, scale: Any, y: Any) -> Any:
        return loglik(w, F, scale * w.Q, y)

    compiled = jax.jit(jax.value_and_grad(at, argnums=(0, 1)))
    point = jax.device_put((w.F, 1.0, w.y))
    return Runner(lambda: jax.block_until_ready(compiled(*point)), _answer)


def _answer(result: Any) -> dict[str, Any]:
    value, (by_F, by_scale) = result
    return {"loglik": np.asarray(value), "F": np.asarray(by_F), "scale": np.asarray(by_scale)}


def _ours(w: Workload, F: Any, Q: Any, y: Any) -> Any:
    from sqrtkf.jax import loglik

    return loglik(y, F=F, H=w.H, Q=Q, R=w.R, x0=w.x0, P0=w.P0)


def _dynamax(w: Workload, F: Any, Q: Any, y: Any) -> Any:
    from dynamax.linear_gaussian_ssm import inference

    parameters = inference.make_lgssm_params(w.x0, w.P0, F, Q, w.H, w.R)
    return inference.lgssm_filter(parameters, y).marginal_loglik
