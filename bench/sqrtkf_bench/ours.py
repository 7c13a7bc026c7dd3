"""sqrtkf's side of each race, through its public calls."""

from __future__ import annotations

from typing import Any

import sqrtkf

from .peers import Runner
from .workloads import Workload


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

    if job == "loglik":
        return Runner(
            lambda: sqrtkf.loglik(model(), w.y, **options), lambda value: {"loglik": value}
        )
    if job == "online":
        return Runner(stream, lambda online: {"next_cov": online.state.cov})
    return Runner(estimate, read)


def nile_fits() -> dict[str, Runner]:
    """The local level model from a diffuse start, with standard errors on both sides."""
    from statsmodels.datasets import nile
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    flow, start = nile.load().data["volume"].to_numpy(float), (1e4, 1e3)

    def level(variances: Any) -> sqrtkf.Model:
        return sqrtkf.Model(F=1, H=1, R=variances[0], Q=variances[1], diffuse=True)

    def theirs() -> Any:
        model = UnobservedComponents(flow, "llevel", use_exact_diffuse=True)
        return model.fit(start_params=start, disp=False)

    return {
        "sqrtkf": Runner(
            lambda: sqrtkf.fit(level, flow, start), lambda out: {"loglik": out.loglik}
        ),
        "statsmodels": Runner(theirs, lambda out: {"loglik": out.llf}),
    }
