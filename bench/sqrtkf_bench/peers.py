"""Other libraries, each behind one small adapter.

An adapter gives a `Runner` for a job, or None if the library cannot do it.
"""

from __future__ import annotations

import ctypes
import ctypes.util
import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .workloads import LIVE_JOBS, Workload, live_steps


class Runner(NamedTuple):
    run: Callable[[], Any]
    answer: Callable[[Any], dict[str, Any]]
    """From what `run` gave, some of: "loglik", the last filtered "mean" and "cov", "next_cov", and
    the first "smoothed" mean."""


class Peer(NamedTuple):
    package: str
    adapter: Callable[[Workload, str, bool], Runner | None]
    """Takes the workload, the job, and whether a steady-state shortcut is allowed."""

    @property
    def is_installed(self) -> bool:
        if self.package == "libslicot":
            return ctypes.util.find_library("slicot") is not None
        return importlib.util.find_spec(self.package) is not None


def _suits(w: Workload, job: str, method: str) -> bool:
    """A whole step with a thousand outputs takes too long to be a rival."""
    sizes = {"": w.p <= 200, "univariate": True, "collapsed": 2 * w.n < w.p <= 200}
    return job in ("filter", "loglik", "smooth") and not w.is_batch and sizes[method]


def _system(w: Workload) -> dict[str, Any]:
    design = w.H if w.is_constant else w.H.transpose(1, 2, 0)
    # Only the columns that have noise, as a user would give it.
    values, vectors = np.linalg.eigh(w.Q)
    used = values > 1e-12 * values.max()
    G, Q = (
        (np.eye(w.n), w.Q)
        if used.all() or not used.any()
        else (vectors[:, used], np.diag(values[used]))
    )
    return {"design": design, "obs_cov": w.R, "transition": w.F, "selection": G, "state_cov": Q}


def _ssfortran(w: Workload, job: str, steady: bool, method: str = "") -> Runner | None:
    import ssfortran

    if not _suits(w, job, method):
        return None
    system = _system(w)
    engine = ssfortran.Representation(w.y.copy(), w.n, len(system["state_cov"]))
    for name, value in system.items():
        engine[name] = value
    engine.initialize_known(w.x0, w.P0)
    engine.filter_method = int(method == "univariate")
    if not steady:
        engine.tol_steady = -1
    return _like_statsmodels(engine, job)


def _statsmodels(w: Workload, job: str, steady: bool, method: str = "") -> Runner | None:
    from statsmodels.tsa.statespace import kalman_smoother as module

    if not _suits(w, job, method):
        return None
    system = _system(w)
    settings = {} if steady else {"tolerance": 0}
    engine = module.KalmanSmoother(w.p, w.n, len(system["state_cov"]), **settings)
    engine.filter_univariate = method == "univariate"
    engine.filter_collapsed = method == "collapsed"
    engine.smoother_output = module.SMOOTHER_STATE | module.SMOOTHER_STATE_COV
    engine.bind(w.y.copy())
    engine.initialize_known(w.x0, w.P0)
    for name, value in system.items():
        engine[name] = value
    return _like_statsmodels(engine, job)


def _like_statsmodels(engine: Any, job: str) -> Runner:
    if job == "loglik":
        return Runner(engine.loglike, lambda value: {"loglik": value})
    if job == "smooth":
        return Runner(engine.smooth, lambda out: {"smoothed": out.smoothed_state[:, 0]})
    return Runner(
        engine.filter,
        lambda out: {"mean": out.filtered_state[:, -1], "cov": out.filtered_state_cov[..., -1]},
    )


def _on_jax(w: Workload, job: str, one_series: Callable[[Any, Any], Any]) -> Runner:
    """`one_series(F, y)` gives the log-likelihood, or else means and covariances (or factors)."""
    jax = configured_jax()
    compiled = jax.jit(jax.vmap(one_series) if w.is_batch else one_series)
    F, y = jax.device_put((w.F, w.y))
    return Runner(lambda: jax.block_until_ready(compiled(F, y)), partial(_read, job))


def configured_jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _read(job: str, result: Any) -> dict[str, Any]:
    if job == "loglik":
        return {"loglik": np.asarray(result)}
    means, covariances = map(np.asarray, result)
    if job == "smooth":
        return {"smoothed": means[..., 0, :]}
    return {"mean": means[..., -1, :], "cov": covariances[..., -1, :, :]}


def _dynamax(w: Workload, job: str, steady: bool) -> Runner | None:
    configured_jax()
    from dynamax.linear_gaussian_ssm import inference

    def one_series(F: Any, y: Any) -> Any:
        parameters = inference.make_lgssm_params(w.x0, w.P0, F, w.Q, w.H, w.R)
        if job == "smooth":
            out = inference.lgssm_smoother(parameters, y)
            return out.smoothed_means, out.smoothed_covariances
        out = inference.lgssm_filter(parameters, y)
        return (
            out.marginal_loglik
            if job == "loglik"
            else (out.filtered_means, out.filtered_covariances)
        )

    suits = w.is_constant and job in ("filter", "loglik", "smooth") and not np.isnan(w.y).any()
    return _on_jax(w, job, one_series) if suits and w.p <= 200 else None


def _kalman_py(w: Workload, job: str, steady: bool, square_root: bool = False) -> Runner | None:
    jax = configured_jax()
    from kalman_py import KalmanFilter
    from kalman_py.backends import jax_backend

    def one_series(F: Any, y: Any) -> Any:
        out = jax_backend._kalman_filter(
            F, w.H, w.Q, w.R, w.x0, _step_before(w, F, jax.numpy), y, False
        )
        return out.log_likelihood if job == "loglik" else (out.means, out.covs)

    if w.is_batch:
        return (
            _on_jax(w, job, one_series) if job in ("filter", "loglik") and not square_root else None
        )
    if job != "filter" or not w.is_constant:
        return None
    # Other workloads last long enough to forget the extra prediction.
    start = w.P0 if w.Q.any() else _step_before(w, w.F, np)
    engine = KalmanFilter(w.F, w.H, w.Q, w.R, w.x0, start, square_root=square_root)
    y = jax.device_put(w.y)
    return Runner(
        lambda: jax.block_until_ready(engine.filter(y, backend="jax")),
        lambda out: _read(job, (out.means, out.covs)),
    )


def _step_before(w: Workload, F: Any, numpy: Any) -> Any:
    """kalman-py predicts before its first update, so it starts from what leads to P0."""
    inverse = numpy.linalg.inv(F)
    return inverse @ (w.P0 - w.Q) @ inverse.T


def _root(covariance: Any) -> Any:
    """The workloads' singular covariances are diagonal."""
    is_diagonal = not np.tril(covariance, -1).any()
    return np.sqrt(covariance) if is_diagonal else np.linalg.cholesky(covariance)


def _cuthbert(w: Workload, job: str, steady: bool) -> Runner | None:
    if job != "filter" or not w.is_constant:
        return None
    jax = configured_jax()
    from cuthbertlib.kalman.filtering import predict, update

    sensor = jax.device_put((w.H, np.zeros(w.p, w.H.dtype), _root(w.R)))

    def one_series(F: Any, y: Any) -> Any:
        def advance(prior: Any, measured: Any) -> Any:
            filtered = update(*prior, *sensor, measured)[0]
            return predict(*filtered, F, np.zeros_like(w.x0), _root(w.Q)), filtered

        return jax.lax.scan(advance, (w.x0, _root(w.P0)), y)[1]

    def answer(result: Any) -> dict[str, Any]:
        last = _read(job, result)
        return {**last, "cov": last["cov"] @ last["cov"].swapaxes(-1, -2)}

    return Runner(_on_jax(w, job, one_series).run, answer)


def _filterpy(w: Workload, job: str, steady: bool) -> Runner | None:
    from filterpy.kalman import KalmanFilter

    def run() -> Any:
        engine = KalmanFilter(dim_x=w.n, dim_z=w.p)
        vars(engine).update(F=w.F, H=w.H, Q=w.Q, R=w.R, P=w.P0, x=w.x0)
        for measured in w.y:
            engine.update(measured)
            engine.predict()
        return engine

    def track() -> Any:
        engine = KalmanFilter(dim_x=w.n, dim_z=w.p)
        vars(engine).update(F=w.F, H=w.H, Q=w.Q, R=w.R, P=w.P0, x=w.x0)
        for measured, F, Q, R in steps:
            engine.predict(F=F, Q=Q)
            engine.update(measured, R=R)
        return engine.x

    if job in LIVE_JOBS:
        steps = live_steps(w, job)
        return Runner(track, lambda mean: {"mean": mean})
    if job not in ("filter", "online") or w.is_batch or not w.is_constant:
        return None
    return Runner(run, lambda out: {"mean": out.x_post, "cov": out.P_post, "next_cov": out.P})


def _fast_kalman(w: Workload, job: str, steady: bool) -> Runner | None:
    import kalman

    def track() -> Any:
        engine = kalman.LinearKalmanFilter(w.n, w.p)
        engine.F, engine.H, engine.Q, engine.R, engine.P = (
            a.ravel().tolist() for a in (w.F, w.H, w.Q, w.R, w.P0)
        )
        for measured, F, Q, R in steps:
            if F is not None:
                engine.F = F.ravel().tolist()
                engine.Q = Q.ravel().tolist()
                engine.R = R.ravel().tolist()
            engine.predict()
            engine.correct(measured)
            mean = np.array(engine.x)
        return mean

    if job not in LIVE_JOBS or max(w.n, w.p) > 8:
        return None
    steps = live_steps(w, job)
    return Runner(track, lambda mean: {"mean": mean})


def _simdkalman(w: Workload, job: str, steady: bool) -> Runner | None:
    from simdkalman.primitives import predict, update

    def run() -> Any:
        prior = np.zeros((len(w.y), w.n, 1)), np.broadcast_to(w.P0, w.F.shape)
        for measured in w.y.swapaxes(0, 1):
            filtered = update(*prior, w.H, w.R, measured[..., None])
            prior = predict(*filtered, w.F, w.Q)
        return filtered

    if job != "filter" or not w.is_batch:
        return None
    return Runner(run, lambda out: {"mean": out[0][..., 0], "cov": out[1]})


def _slicot(w: Workload, job: str, steady: bool) -> Runner | None:
    """FB01QD does the covariance and the gain alone. A compiled loop calls it."""
    import numba

    if job != "filter" or w.is_batch or not w.is_constant or w.Q.dtype != float:
        return None
    fb01qd = ctypes.CDLL(ctypes.util.find_library("slicot")).fb01qd_
    fb01qd.restype, fb01qd.argtypes = None, [ctypes.c_size_t] * 26
    steps = w.steps
    start = np.asfortranarray(_root(w.P0))
    sensor_root = np.asfortranarray(_root(w.R))
    # FB01QD overwrites both factors.
    factor = start.copy("F")
    scratch = sensor_root.copy("F")
    arrays = _fb01qd_arguments(w, factor, scratch)

    @numba.njit
    def loop(addresses: Any, overwritten: Any, original: Any) -> None:
        for _ in range(steps):
            for k in range(len(original)):
                overwritten[k] = original[k]
            fb01qd(*addresses)

    def run() -> Any:
        factor[...] = start
        addresses = (*(array.ctypes.data for array in arrays), 1, 1)  # and two string lengths
        loop(addresses, scratch.ravel("F"), sensor_root.ravel("F"))
        return np.tril(factor)

    return Runner(run, lambda root: {"next_cov": root @ root.T})


def _fb01qd_arguments(w: Workload, Ph: Any, Rh: Any) -> tuple[Any, ...]:
    """Fortran takes each by its address, and each matrix is followed by its leading dimension."""
    room = 64 * (w.n + w.p) ** 2
    n, p, size, info = (np.array([value], np.int32) for value in (w.n, w.p, room, 0))
    Qh = np.asfortranarray(_root(w.Q))
    return (
        np.array([b"K"]),  # compute the gain
        np.array([b"P"]),  # G comes multiplied by Qh
        n, n, p,  # the numbers of states, noises and outputs
        Ph, n,
        np.asfortranarray(w.F), n,
        Qh, n,  # G Qh
        Qh, n,  # which is not read
        np.asfortranarray(w.H), p,
        Rh, p,
        np.zeros(w.n * w.p), n,  # the gain
        np.zeros(1),  # the default tolerance
        np.zeros(w.p, np.int32), np.zeros(room), size,  # work space
        info,
    )  # fmt: skip


PEERS = {
    "statsmodels": Peer("statsmodels", _statsmodels),
    "statsmodels univariate": Peer("statsmodels", partial(_statsmodels, method="univariate")),
    "statsmodels collapsed": Peer("statsmodels", partial(_statsmodels, method="collapsed")),
    "ssfortran": Peer("ssfortran", _ssfortran),
    "ssfortran univariate": Peer("ssfortran", partial(_ssfortran, method="univariate")),
    "rustima": Peer("rustima", lambda *_: None),  # it takes part only in the fits
    "fast-kalman": Peer("kalman", _fast_kalman),
    "dynamax": Peer("dynamax", _dynamax),
    "kalman-py": Peer("kalman_py", _kalman_py),
    "kalman-py sqrt": Peer("kalman_py", partial(_kalman_py, square_root=True)),
    "cuthbert": Peer("cuthbertlib", _cuthbert),
    "filterpy": Peer("filterpy", _filterpy),
    "simdkalman": Peer("simdkalman", _simdkalman),
    "SLICOT": Peer("libslicot", _slicot),
}


def choose(names: list[str] | None) -> tuple[dict[str, Peer], list[str]]:
    """The installed peers among these libraries, or among all, and a note on the rest."""
    wanted = {
        name: peer for name, peer in PEERS.items() if names is None or name.split()[0] in names
    }
    absent = dict.fromkeys(
        name.split()[0] for name, peer in wanted.items() if not peer.is_installed
    )
    notes = [f"Not installed: {', '.join(absent)}."] if absent else []
    return {name: peer for name, peer in wanted.items() if peer.is_installed}, notes
