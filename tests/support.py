"""Random models, and comparisons of whole results."""

import os
import re
import runpy
import subprocess
import sys
from functools import cache
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import sqrtkf
from sqrtkf_bench import oracle
from sqrtkf_bench.workloads import covariance, normal

ROOT = Path(__file__).parents[1]
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals and permissions")
ROTATORS, ALGORITHMS = tuple(sqrtkf.ROTATORS), tuple(sqrtkf.ALGORITHMS)
BOTH_KINDS = ("householder", "sqrt_free")
"""One rotator without weights and one with."""
FILTER_FIELDS = (
    "predicted.mean", "predicted.cov", "filtered.mean", "filtered.cov", "next_state.mean",
    "next_state.cov", "innovations", "standardized", "gain", "logliks", "loglik",
)  # fmt: skip
SMOOTH_FIELDS = (*FILTER_FIELDS, "smoothed.mean", "smoothed.cov", "lag_one_cov")


def problem(
    n=3, p=2, m=2, steps=8, *, seed=0, is_complex=False, correlated=False, varying=True, gaps=True
):
    """The arguments of a model that suits every algorithm, and data for it."""
    rng, lead = np.random.default_rng(seed), (steps,) if varying else ()
    dtype = complex if is_complex else float
    noise, F = covariance(rng, (*lead, p + m), dtype), normal(rng, (*lead, n, n), dtype)
    shapes = {"G": (*lead, n, m), "H": (*lead, p, n), "c": (*lead, n), "d": (*lead, p), "x0": (n,)}
    arguments = {name: normal(rng, shape, dtype) for name, shape in shapes.items()}
    arguments["F"] = 0.9 * np.linalg.qr(F)[0] + 0.02 / n**0.5 * F
    arguments.update(Q=noise[..., p:, p:], R=noise[..., :p, :p], P0=covariance(rng, (n,), dtype))
    if correlated:
        arguments["S"] = noise[..., p:, :p]
    y = normal(rng, (steps, p), dtype)
    if gaps:
        y[1::5, 0] = y[3::7] = y[4::6, -1] = np.nan
    return arguments, y


@cache
def solved(*sizes, **choices):
    """A model, its data and the oracle's answer."""
    arguments, y = problem(*sizes, **choices)
    return sqrtkf.Model(**arguments), y, expected(arguments, y)


def batch(count, own=("F", "Q", "x0"), gaps=0.2, **choices):
    """A model with these arguments for each series, the data, and each series' own model."""
    problems = [problem(seed=seed, **choices) for seed in range(count)]
    singles = [problems[0][0] | {name: a[name] for name in own} for a, _ in problems]
    stacked = {name: np.stack([a[name] for a in singles]) for name in own}
    y = np.nan_to_num(np.stack([y for _, y in problems]))
    y[np.random.default_rng(0).random(y.shape) < gaps] = np.nan
    return sqrtkf.Model(**singles[0] | stacked), y, [sqrtkf.Model(**a) for a in singles]


COMPILED = """
from sqrtkf_kernels.staging import backend as _backend
print(any(made.cache_info().currsize for made in (_backend._machine, _backend._generator)))
"""
"""The end of a script, which prints whether it has compiled anything."""


def run_python(code, check=True, **environment):
    """Run a script in a new process. A variable set to None is removed, and a path is prepended."""
    paths = environment.get("PYTHONPATH"), os.environ.get("PYTHONPATH")
    environment["PYTHONPATH"] = os.pathsep.join(str(path) for path in paths if path) or None
    env = {name: str(v) for name, v in {**os.environ, **environment}.items() if v is not None}
    env["PYTHONIOENCODING"] = "utf-8"
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=env, capture_output=True, encoding="utf-8", timeout=600)
    assert not (check and done.returncode), done.stderr
    return done


def example(name, *arguments):
    """Run a file of examples/, and give its variables."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def check_page(page):
    """Run the Python blocks of a page of the manual, and follow its links."""
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    assert text.startswith("# ")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link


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


def assert_identical(result, other, series=..., names=None):
    for name, got in fields_of(result, names).items():
        np.testing.assert_array_equal(got, np.asarray(attrgetter(name)(other))[series], name)


def series_of(result, index, names=None):
    return {name: values[index] for name, values in fields_of(result, names).items()}


def assert_as_alone(bank, alone, tolerance=1e-11):
    """Each track of the bank must equal its own live filter."""
    assert_close(bank.state.mean, [each.state.mean for each in alone], tolerance)
    assert_close(bank.state.cov, [each.state.cov for each in alone], tolerance)
    assert_close(bank.loglik, [each.loglik for each in alone], tolerance)


def squared_distances(alone, detections, **sensor):
    return [[np.nansum(abs(one.innovation(y, **sensor)) ** 2) for y in detections] for one in alone]


def assert_as_plain(model, y, shortcut, tolerance=1e-10, names=None, **options):
    """A shortcut is taken, and gives what the plain path gives."""
    out = sqrtkf.smooth(model, y, **options)
    plain = sqrtkf.smooth(model, y, shortcuts=False, specialize=False)
    assert (shortcut in out.shortcuts, plain.shortcuts) == (True, ())
    assert_fields(out, fields_of(plain, names), tolerance, names)
    assert_close(sqrtkf.loglik(model, y, **options), plain.loglik, tolerance)
    return out, plain
