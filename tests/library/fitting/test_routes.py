"""The three routes to a family's likelihood, against the filter and one another."""

import sys

import numpy as np
import pytest

import sqrtkf
from sqrtkf import models as m
from sqrtkf._fitting.batched.looped import looped_cost
from sqrtkf._fitting.batched.parameters import params_of
from sqrtkf._fitting.batched.reduced.route import reduced_route
from sqrtkf._run.options import Options
from support import assert_close

STEPS = 90
X = np.c_[np.cos(np.arange(STEPS) / 3), 1e6 * np.sin(np.arange(STEPS) ** 2)]
REDUCIBLE = [
    m.Noise(),
    m.Level(),
    m.Trend() + m.Noise(),
    m.Trend(damped=True) + m.Seasonal(7) + m.Noise(),
    m.Level() + m.Seasonal(6, 3) + m.Seasonal(4.5, 1) + m.Cycle() + m.Noise(),
    m.Cycle() + m.Cycle() + m.Regression(X),
    m.ARIMA((0, 2, 0)),
    m.ARIMA((3, 0, 0)) + m.Regression(np.ones(STEPS)),
    m.ARIMA((2, 1, 3), (1, 1, 1, 4)) + m.Regression(X),
    m.ARIMA((1, 0, 1), (2, 0, 0, 12)) + m.Trend() + m.Noise(),
]
OTHERS = [
    m.Regression(X, varying=True) + m.Noise(),
    m.Factors(1, 2) + m.Level(),
    m.Trend(damped=True) + m.Cycle(),
    m.ARIMA((1, 1, 2)),
]


def walks(count=1, gaps=False):
    y = 50 + 3 * np.random.default_rng(0).normal(size=(count, STEPS, 1)).cumsum(1)
    if gaps:
        y[0, [0, 1, 5, 6, 40, -1]] = y[-1, 70] = np.nan
    return y


def points(family, count=7):
    return np.random.default_rng(1).uniform(0.2, 1.2, (count, len(family.names)))


def filtered(family, free, y, scale):
    models = map(family.build, params_of(family, free, np.array([scale])))
    return np.array([np.sum(sqrtkf.loglik(model, y)) for model in models])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("family", REDUCIBLE, ids=repr)
def test_the_reduced_form_has_the_likelihood_of_the_filter(family, gaps):
    y, free = walks(2, gaps), points(family)
    for scale, own in (([[40.0], [70.0]], y[0]), ([[40.0]], y)):  # each alone, and shared
        route = reduced_route(family, y, np.array(scale), threads=None)
        got = -route.cost.values(np.zeros(len(free), int), free) - route.offsets[0]
        assert_close(got, filtered(family, free, own, 40.0), 1e-9)


def test_the_concentrated_cost_is_the_least_over_a_common_factor():
    family, problem = m.ARIMA((1, 1, 1)), np.zeros(1, int)
    route = reduced_route(family, walks(), np.ones((1, 1)), threads=None)
    free = points(family, 1)
    route.rescale(problem, free)
    least = route.concentrated_cost.values(problem, free)
    assert_close(route.cost.values(problem, free), least, 1e-13)
    for move in (-1e-3, 1e-3):
        assert route.cost.values(problem, free + np.array([0, 0, move])) > least


@pytest.mark.parametrize(
    "family",
    [
        m.Level() + m.ARIMA((0, 1, 1)),
        m.Trend() + m.Seasonal(365.25, 4),
        m.Regression(X, varying=True),
    ],
    ids=repr,
)
def test_families_without_a_sound_reduced_form(family):
    assert reduced_route(family, walks(), np.ones((1, 1)), threads=None) is None


@pytest.mark.parametrize("family", OTHERS, ids=repr)
def test_the_bound_time_loops_have_the_likelihood_of_the_filter(family):
    y, free = walks(gaps=True)[0], points(family) * 0.4
    cost = looped_cost(family, y, free[0], Options())
    assert_close(-cost.values(np.zeros(len(free), int), free), filtered(family, free, y, 1.0), 1e-9)


def test_an_invalid_point_spoils_no_other():
    family, y = m.Factors(1) + m.Noise(), walks()[0]
    free = np.array([[1, 0.5, 3], [1, 1.5, 3], [0, 0.5, 0], [1, -0.5, 3], [2, 0.5, 3]], float)
    costs = looped_cost(family, y, free[0], Options()).values(np.zeros(5, int), free)
    is_valid = np.isfinite(costs)
    assert is_valid.tolist() == [True, False, False, True, True]  # unstable, and singular
    assert_close(-costs[is_valid], filtered(family, free[is_valid], y, 1.0), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (m.ARIMA((1, 1, 1), (0, 0, 1, 4)) + m.Regression(X), [0.7, 0.4, -0.5, 2]),
        (m.Trend() + m.Seasonal(4) + m.Noise(), [1, 0.1, 0.5, 1]),
        (m.Regression(X[:, 0], varying=True) + m.Noise(), [0.3, 1]),
    ],
    ids=repr,
)
def test_a_quick_route_gives_the_fit_of_the_exact_gradient(family, truth):
    y = sqrtkf.simulate(family.build(truth).replace(diffuse=False, P0=1), STEPS, rng=0)[1]
    y[[7, 30]] = np.nan
    quick, plain = sqrtkf.fit(family, y), sqrtkf.fit(family, y, shortcuts=False)
    assert (quick.converged, plain.converged) == (True, True)
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert quick.loglik == pytest.approx(sqrtkf.loglik(quick.model, y), abs=1e-8)
    assert quick.params == pytest.approx(plain.params, rel=1e-3, abs=1e-6)
    assert quick.stderr == pytest.approx(plain.stderr, rel=2e-2, nan_ok=True)


@pytest.mark.slow
def test_a_likelihood_that_differences_would_spoil():
    """The differences of a line in noise have a spectrum that all but vanishes at zero."""
    y = 0.01 * np.arange(20_000) + np.random.default_rng(0).normal(size=20_000)
    found = sqrtkf.fit(m.Trend() + m.Noise(), y)
    assert found.converged
    assert found.loglik == pytest.approx(sqrtkf.loglik(found.model, y), abs=1e-6)
    assert found.loglik > sqrtkf.loglik((m.Trend() + m.Noise()).build([0, 0, 1]), y)


@pytest.mark.parametrize(
    "family", [m.ARIMA((2, 1, 2)), m.Regression(X, varying=True) + m.Noise()], ids=repr
)
def test_the_search_makes_no_python_call_for_a_step(family):
    def calls(most_steps):
        count = [0]
        sys.setprofile(lambda _, event, __: count.append(count.pop() + (event == "call")))
        try:
            found = sqrtkf.fit(family, y, max_evaluations=most_steps)
        finally:
            sys.setprofile(None)
        return count[0], found.evaluations

    y = walks()[0]
    for _ in range(3):
        many, steps = calls(None)
    with pytest.warns(sqrtkf.ConvergenceWarning, match="ran out"):
        few, _ = calls(1)
    assert steps > 10
    assert many - few < 10 * steps


def test_a_series_is_fitted_alike_alone_and_on_any_threads():
    family, y = m.ARIMA((1, 1, 1)), walks(40, gaps=True)
    one, two = (sqrtkf.fit(family, y, each=True, threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.params, two.params)
    for series in (0, 17):
        assert sqrtkf.fit(family, y[series]).loglik == pytest.approx(one.loglik[series], abs=1e-6)


def test_a_narrow_peak_of_the_spectrum_is_found():
    """A tone in noise is an ARMA(2, 2) whose roots nearly cancel."""
    t = np.arange(120)
    y = np.random.default_rng(0).normal(size=120) + 0.9 * np.sin(2.1 * t)
    found = sqrtkf.fit(m.ARIMA((2, 0, 2)), y)
    assert abs(np.angle(np.roots([1, *-found.params[:2]]))) == pytest.approx(2.1, abs=0.02)
