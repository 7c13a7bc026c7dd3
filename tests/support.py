"""Random models, and comparisons of whole results."""

from operator import attrgetter

import numpy as np

import sqrtkf
from sqrtkf_bench import oracle

BUILT_IN_ROTATORS = tuple(sqrtkf.ROTATORS)
FILTER_FIELDS = (
    "predicted.mean", "predicted.cov", "filtered.mean", "filtered.cov", "next_state.mean",
    "next_state.cov", "innovations", "standardized", "gain", "logliks", "loglik",
)  # fmt: skip
SMOOTH_FIELDS = (*FILTER_FIELDS, "smoothed.mean", "smoothed.cov", "lag_one_cov")


def normal(rng, shape, is_complex=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def covariance(rng, size, lead=(), is_complex=False):
    root = normal(rng, (*lead, size, size), is_complex)
    return root @ root.conj().swapaxes(-1, -2) / size + 0.5 * np.eye(size)


def problem(n=3, p=2, m=2, steps=8, *, seed=0, is_complex=False, correlated=False, varying=True, gaps=True):
    """The arguments of a model that suits every algorithm, and data for it."""
    rng, lead = np.random.default_rng(seed), (steps,) if varying else ()
    noise = covariance(rng, p + m, lead, is_complex)
    F = 0.9 * np.linalg.qr(normal(rng, (*lead, n, n), is_complex))[0]
    arguments = {
        "F": F + 0.05 / n**0.5 * normal(rng, F.shape, is_complex),
        "G": normal(rng, (*lead, n, m), is_complex),
        "H": normal(rng, (*lead, p, n), is_complex),
        "Q": noise[..., p:, p:],
        "R": noise[..., :p, :p],
        "c": normal(rng, (*lead, n), is_complex),
        "d": normal(rng, (*lead, p), is_complex),
        "x0": normal(rng, n, is_complex),
        "P0": covariance(rng, n, (), is_complex),
    }
    if correlated:
        arguments["S"] = noise[..., p:, :p]
    y = normal(rng, (steps, p), is_complex)
    if gaps:
        y[1::5, 0] = y[3::7] = y[4::6, -1] = np.nan
    return arguments, y


def expected(arguments, y):
    """The oracle's fields, under the names of a result's."""
    fields = oracle.solve(y, **arguments)
    return {name: fields[name.replace(".", "_")] for name in SMOOTH_FIELDS}


def fields_of(result, names=None):
    names = names or (SMOOTH_FIELDS if hasattr(type(result), "smoothed") else FILTER_FIELDS)
    return {name: attrgetter(name)(result) for name in names}


def assert_close(got, want, tolerance=1e-9, name=""):
    """Relative to the largest finite entry; NaN and infinity must match exactly."""
    want = np.asarray(want)
    assert np.shape(got) == want.shape, name
    scale = abs(want[np.isfinite(want)]).max(initial=0.0)
    np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * scale, err_msg=name)


def assert_fields(result, want, tolerance=1e-9, names=None):
    for name, got in fields_of(result, names).items():
        assert_close(got, want[name], tolerance, name)
