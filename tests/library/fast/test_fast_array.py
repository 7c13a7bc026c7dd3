"""`loglik(algorithm="fast")`, against the oracle and the ordinary filter."""

import dask.array
import numpy as np
import pytest
from numpy.polynomial.polynomial import polymul, polypow
from scipy.signal import lfilter

import sqrtkf
from sqrtkf._fast import loglik as fast_module
from sqrtkf._fast.loglik import fast_loglik
from sqrtkf_bench import oracle
from support import ROTATORS, assert_close, problem


def stationary(*sizes, **choices):
    arguments, y = problem(*sizes, varying=False, gaps=False, **choices)
    return arguments | {"P0": "stationary"}, y


def arma(ar, ma):
    """In Harvey's form, with data that follows it."""
    n = max(len(ar) - 1, len(ma))
    column, G = (np.pad(v, (0, n - len(v))) for v in (-np.asarray(ar, float)[1:], ma))
    F = np.c_[column, np.eye(n, n - 1)]
    y = lfilter(ma, ar, np.random.default_rng(0).normal(size=3000))[2000:]
    return sqrtkf.Model(F=F, G=G, Q=1, H=np.eye(n)[0], R=0, P0="stationary"), y


def season(coefficient, period=12):
    return np.r_[1, np.zeros(period - 1), coefficient]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (5, 1, 2), (3, 2, 2), (2, 5, 1), (6, 3, 6)])
def test_the_oracle(sizes, is_complex):
    for correlated in (False, True):
        arguments, y = stationary(*sizes, 10, is_complex=is_complex, correlated=correlated)
        want = oracle.solve(y, digits=30, **arguments)["loglik"].real
        for rotator in ROTATORS:
            got = fast_loglik(sqrtkf.Model(**arguments), y, {"rotator": rotator})
            assert got == pytest.approx(want, rel=1e-12), rotator


@pytest.mark.parametrize(
    ("ar", "ma", "is_kept"),
    [
        ([1], [1], True),
        ([1, -0.9], [1], True),
        ([1], polymul([1, -0.4], season(-0.6, 52)), True),
        ([1], polymul([1, -1], season(-0.5)), True),
        (polymul([1, -0.5, 0.3], season(-0.9)), polymul([1, 0.4], season(-0.5)), True),
        (polymul([1, -0.999], season(-0.999)), polymul([1, -0.7], season(-0.99)), True),
        (polypow([1, -0.99], 4), [1, 0.5], False),
        ([1], polypow([1, -1], 3), False),  # whose first Re is only 20 times its last
    ],
)
def test_it_keeps_its_digits_or_gives_way(ar, ma, is_kept):
    model, y = arma(ar, ma)
    got = sqrtkf.loglik(model, y, algorithm="fast")
    assert (fast_loglik(model, y, {}) is not None) == is_kept
    assert got == pytest.approx(sqrtkf.loglik(model, y), rel=1e-10)


@pytest.mark.parametrize(
    ("ar_roots", "ma_roots"),
    [
        ([0.99, -0.99], [1, 1]),
        ([-0.9999997, 0.9996, 0.62], [-0.9, 1.0027, 1]),
        ([0.999999, -0.999999, 0.9], [-1, -1]),
    ],
)
def test_slow_modes_beside_zeros_on_the_unit_circle(ar_roots, ma_roots):
    model, y = arma(np.poly(ar_roots), np.poly(ma_roots))
    y = sqrtkf.simulate(model, len(y), rng=0)[1]
    want = sqrtkf.loglik(model, y, precision="extended")
    assert sqrtkf.loglik(model, y, algorithm="fast") == pytest.approx(want, rel=1e-9)
    assert sqrtkf.loglik(model, y) == pytest.approx(want, rel=1e-9)


def test_units_play_no_part():
    arguments, y = stationary(4, 2, 3, 300)
    states, outputs = 10.0 ** np.array([60, -60, 0, 30]), 10.0 ** np.array([-50, 40])
    scaled = arguments | {
        "F": arguments["F"] * states[:, None] / states,
        "G": arguments["G"] * states[:, None],
        "H": arguments["H"] * outputs[:, None] / states,
        "R": arguments["R"] * outputs[:, None] * outputs,
        "c": arguments["c"] * states,
        "x0": arguments["x0"] * states,
        "d": arguments["d"] * outputs,
    }
    got = fast_loglik(sqrtkf.Model(**scaled), y * outputs, {}) + 300 * np.log(outputs).sum()
    assert got == pytest.approx(sqrtkf.loglik(sqrtkf.Model(**arguments), y), rel=1e-11)


def test_batches_offsets_and_blocks(monkeypatch):
    singles, y = zip(*(stationary(steps=200, seed=seed) for seed in range(5)), strict=True)
    own = {name: np.stack([each[name] for each in singles])[:, None] for name in "FQ"}
    y = np.stack(y)
    model = sqrtkf.Model(**singles[0] | own | {"d": y[0, ::-1]})
    want = sqrtkf.loglik(model, y)
    assert_close(fast_loglik(model, y, {}), want, 1e-12)
    assert_close(fast_loglik(model, y[0], {}), sqrtkf.loglik(model, y[0]), 1e-12)
    lazy = sqrtkf.loglik(model, dask.array.from_array(y, (2, -1, -1)), algorithm="fast")
    assert_close(lazy.compute(), want, 1e-12)
    monkeypatch.setattr(fast_module, "_WORK_PER_CALL", 10_000)
    assert_close(fast_loglik(model, y, {}), want, 1e-12)


@pytest.mark.parametrize(
    ("changes", "gap", "reason"),
    [
        ({}, np.nan, "y has gaps"),
        ({"forgetting": 0.9}, 0, "forgetting"),
        ({"P0": 1}, 0, "stationary"),
        ({"diffuse": True}, 0, "stationary"),
        ({"R": np.arange(1.0, 9)[:, None, None]}, 0, "R changes"),
    ],
)
def test_where_it_does_not_apply(changes, gap, reason):
    arguments, y = stationary(3, 1)
    model = sqrtkf.Model(**arguments | changes)
    y[2] = gap
    with pytest.warns(sqrtkf.SpeedWarning, match=reason):
        assert sqrtkf.loglik(model, y, algorithm="fast") == sqrtkf.loglik(model, y)


def test_errors_are_those_of_the_ordinary_filter():
    model, _ = arma([1], [1, 0.5])
    assert sqrtkf.loglik(model, [], algorithm="fast") == 0
    with pytest.raises(sqrtkf.ModelError, match="infinite"):
        sqrtkf.loglik(model, [0, np.inf], algorithm="fast")
    with pytest.raises(sqrtkf.NumericalError, match="singular"):
        sqrtkf.loglik(model.replace(H=[[1, 0], [2, 0]]), np.ones((5, 2)), algorithm="fast")
    with pytest.raises(sqrtkf.ModelError, match="for loglik alone"):
        sqrtkf.filter(model, [0], algorithm="fast")
