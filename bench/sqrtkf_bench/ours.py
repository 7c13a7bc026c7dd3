"""sqrtkf's side of each race, through its public calls."""

from __future__ import annotations

from typing import Any

import sqrtkf

from .peers import Runner
from .workloads import LIVE_JOBS, Workload, live_steps


def runner(w: Workload, job: str, **options: Any) -> Runner:
    prepared = w.model()

    def model() -> sqrtkf.Model:
        return w.model() if w.is_batch else prepared  # a batch pays for packing its matrices

    def estimate() -> Any:
        out = getattr(sqrtkf, job)(model(), w.y, **options)
        main = out.smoothed if job == "smooth" else out.filtered
        return main.mean, main.cov, out

    def read(result: Any) -> dict[str, Any]:
        means, covariances, out = result
        if job == "smooth":
            return {"smoothed": means[..., 0, :]}
        last = {"mean": means[..., -1, :], "cov": covariances[..., -1, :, :]}
        return {**last, "next_cov": out.next_state.cov}

    def stream() -> sqrtkf.OnlineFilter:
        online = sqrtkf.OnlineFilter(prepared, **options)
        for measured in w.y:
            online.step(measured)
        return online

    def track() -> Any:
        online = sqrtkf.OnlineFilter(prepared, **options)
        for measured, F, Q, R in steps:
            online.predict(F=F, Q=Q)
            online.update(measured, R=R)
            mean = online.state.mean
        return mean

    if job in LIVE_JOBS:
        steps = live_steps(w, job)
        return Runner(track, lambda mean: {"mean": mean})
    if job == "loglik":
        return Runner(
            lambda: sqrtkf.loglik(model(), w.y, **options), lambda value: {"loglik": value}
        )
    if job == "online":
        return Runner(stream, lambda online: {"next_cov": online.state.cov})
    return Runner(estimate, read)
