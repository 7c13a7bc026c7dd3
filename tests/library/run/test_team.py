"""Threads that share a large step, against the plain path."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sqrtkf
from support import (
    BOTH_KINDS,
    assert_as_plain,
    assert_identical,
)


@pytest.fixture(scope="module")
def large():
    rng, n, p = np.random.default_rng(0), 301, 21
    F, H, y = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(p, n)), rng.normal(size=(4, p))
    y[1, :3] = np.nan
    return sqrtkf.Model(F=F, H=H, Q=0.5, R=1, P0=2), y


@pytest.mark.slow
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_threads_share_a_large_step(large, rotator):
    out, _ = assert_as_plain(*large, "shared", 1e-11, rotator=rotator)
    assert_identical(sqrtkf.smooth(*large, rotator=rotator, threads=1), out)


@pytest.mark.slow
def test_large_filters_side_by_side_share_their_helpers(large):
    def run(scale, threads=None):
        return sqrtkf.loglik(large[0], scale * large[1], threads=threads)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(12))) == [run(scale, 1) for scale in range(12)]
