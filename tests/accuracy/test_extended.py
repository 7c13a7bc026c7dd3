"""Extended precision on the hard problems, and `digits()` against the truth."""

from functools import cache

import numpy as np
import pytest

import sqrtkf
from sqrtkf_bench import oracle
from sqrtkf_bench.problems import problems

pytestmark = pytest.mark.slow

NAMES = (*problems("float64"), "polynomial")
MOST_STEPS = 400


@cache
def case(name):
    """A model, its data, and true (field, steps, mean, cov)."""
    if name == "polynomial":  # of degree 10 on a short range, as in NIST's Filip
        x = np.linspace(-9, -3, 40)
        given = {"F": np.eye(11), "H": np.vander(x, 11)[:, None], "Q": np.zeros((11, 11))}
        given, y = given | {"R": [[1e-5]], "P0": given["Q"]}, np.sin(x)[:, None]
        true = oracle.solve(y, diffuse=[True] * 11, **given)
        whole = true["filtered_mean"][-1], true["filtered_cov"][-1]
        ends = [("filtered", -1, *whole), ("smoothed", 0, *whole)]
        return sqrtkf.Model(**given, diffuse=True), y, ends
    problem = problems("float64")[name]
    given, y = problem.arguments | problem.start, problem.y[:MOST_STEPS]
    if "diffuse" in given:
        first = oracle.regression(y, *(given[name] for name in "FHR"), step=0)
        ends = [("filtered", -1, *problem.reference), ("smoothed", 0, *first)]
        return sqrtkf.Model(**given), y, ends
    true = oracle.solve(y, 100, **given)
    fields = [(f, ..., true[f"{f}_mean"], true[f"{f}_cov"]) for f in ("filtered", "smoothed")]
    return sqrtkf.Model(**given), y, fields


def error(out, truths):
    worst = np.finfo(float).eps
    for field, steps, mean, cov in truths:
        got, std = getattr(out, field)[steps], np.sqrt(abs(cov.diagonal(0, -1, -2)))
        of_covs = abs(got.cov - cov) / std[..., None] / std[..., None, :]
        worst = np.max([worst, np.max(abs(got.mean - mean) / (abs(mean) + std)), of_covs.max()])
    return worst


@pytest.mark.parametrize("rotator", sqrtkf.ROTATORS)
def test_all_digits(rotator):
    for name in NAMES:
        model, y, truths = case(name)
        out = sqrtkf.smooth(model, y, rotator=rotator, precision="extended", specialize=False)
        assert error(out, truths) < 1e-14, name


def test_digits_tells_the_truth():
    for name in NAMES:
        model, y, truths = case(name)
        out = sqrtkf.smooth(model, y, specialize=False)
        true = -np.log10(min(error(out, truths), 1))
        assert out.digits() < true + 0.1, name
        if truths[0][1] is ...:  # the oracle has every step
            assert out.digits() > true - 0.1, name
