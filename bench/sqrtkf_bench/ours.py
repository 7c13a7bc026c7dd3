"""sqrtkf's side of each race, through its public calls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sqrtkf

from .peers import Runner
from .workloads import LIVE_JOBS, Workload, live_steps


def runner(w: Workload, job: str, **options: Any) -> Runner:
    prepared = w.model()

    def model() -> sqrtkf.Model:
        return w.model() if w.is_batch else prepared  # a batch pays for packing its matrices

    if job in LIVE_JOBS:
        return _tracking(prepared, live_steps(w, job), options)
    if job == "online":
        return _streaming(prepared, w.y, options)
    if job == "loglik":
        return Runner(
            lambda: sqrtkf.loglik(model(), w.y, **options), lambda value: {"loglik": value}
        )
    return _estimating(job, model, w.y, options)


def _estimating(
    job: str, model: Callable[[], sqrtkf.Model], y: Any, options: dict[str, Any]
) -> Runner:
    """The job is "filter" or "smooth"."""

    def estimate() -> Any:
        out = getattr(sqrtkf, job)(model(), y, **options)
        main = out.smoothed if job == "smooth" else out.filtered
        return main.mean, main.cov, out

    def read(result: Any) -> dict[str, Any]:
        means, covariances, out = result
        if job == "smooth":
            return {"smoothed": means[..., 0, :]}
        last = {"mean": means[..., -1, :], "cov": covariances[..., -1, :, :]}
        return {**last, "next_cov": out.next_state.cov}

    return Runner(estimate, read)


def _streaming(model: sqrtkf.Model, y: Any, options: dict[str, Any]) -> Runner:
    def stream() -> sqrtkf.OnlineFilter:
        online = sqrtkf.OnlineFilter(model, **options)
        for measured in y:
            online.step(measured)
        return online

    return Runner(stream, lambda online: {"next_cov": online.state.cov})


def _tracking(model: sqrtkf.Model, steps: list[tuple[Any, ...]], options: dict[str, Any]) -> Runner:
    def track() -> Any:
        online = sqrtkf.OnlineFilter(model, **options)
        for measured, F, Q, R in steps:
            online.predict(F=F, Q=Q)
            online.update(measured, R=R)
            mean = online.state.mean
        return mean

    return Runner(track, lambda mean: {"mean": mean})
