"""Relations that hold for every model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sqrtkf
from support import ROTATORS, assert_close, assert_fields, fields_of, problem, series_of

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
rotators, sizes, seeds = st.sampled_from(ROTATORS), st.integers(1, 9), st.integers(0, 10**6)


def problems(n=sizes, p=sizes, m=sizes, steps=st.integers(2, 12), varying=st.booleans(), **fixed):  # noqa: B008
    choices = {"seed": seeds, "correlated": st.booleans(), "varying": varying}
    return st.builds(problem, n, p, m, steps, **choices | {k: st.just(v) for k, v in fixed.items()})


@quick
@given(problems(), rotators, seeds)
def test_changing_units_only_rescales_the_answer(case, rotator, seed):
    a, y = case
    model, rng = sqrtkf.Model(**a), np.random.default_rng(seed)
    x, v, u = (10 ** rng.uniform(-60, 60, size) for size in (model.n, model.p, model.m))
    sides = {
        "F": (x, 1 / x), "G": (x, 1 / u), "H": (v, 1 / x), "Q": (u, u), "R": (v, v), "S": (u, v),
        "P0": (x, x),
    }  # fmt: skip
    scaled = {name: a[name] * np.outer(*pair) for name, pair in sides.items() if name in a}
    other = model.replace(**scaled, c=a["c"] * x, x0=a["x0"] * x, d=a["d"] * v)
    plain, out = (
        sqrtkf.smooth(model, y, rotator=rotator),
        sqrtkf.smooth(other, y * v, rotator=rotator),
    )
    assert_close(out.smoothed.mean / x, plain.smoothed.mean)
    assert_close(out.filtered.cov / np.outer(x, x), plain.filtered.cov)
    assert_close(out.standardized, plain.standardized)
    assert_close(out.loglik, plain.loglik - (~np.isnan(y) * np.log(v)).sum())


@quick
@given(problems(p=st.integers(2, 6)), rotators, seeds)
def test_a_missing_component_is_a_deleted_row(case, rotator, seed):
    a, y = case
    kept = np.arange(y.shape[1]) != seed % y.shape[1]
    model = sqrtkf.Model(**a)
    smaller = model.replace(
        H=a["H"][..., kept, :],
        R=a["R"][..., kept, :][..., kept],
        d=a["d"][..., kept],
        S=model.S[..., kept],
    )
    want = fields_of(sqrtkf.smooth(smaller, y[:, kept], rotator=rotator))
    out = sqrtkf.smooth(model, np.where(kept, y, np.nan), rotator=rotator)
    assert_fields(out, want, 1e-11, ("filtered.mean", "smoothed.cov", "logliks"))
    assert_close(out.gain[..., kept], want["gain"], 1e-11)


@quick
@given(problems(correlated=False), rotators, st.integers(1, 19), seeds)
def test_batch_equals_loop(case, rotator, count, seed):
    model, rng = sqrtkf.Model(**case[0]), np.random.default_rng(seed)
    y = rng.normal(size=(count, *case[1].shape))
    y[rng.random(y.shape) < 0.2] = np.nan
    out = sqrtkf.smooth(model, y, rotator=rotator)
    for index in range(count):
        assert_fields(sqrtkf.smooth(model, y[index], rotator=rotator), series_of(out, index), 1e-11)


@quick
@given(problems(), rotators)
def test_online_equals_offline(case, rotator):
    model, y = sqrtkf.Model(**case[0]), case[1]
    online, out = (
        sqrtkf.OnlineFilter(model, rotator=rotator, specialize=False),
        sqrtkf.filter(model, y, rotator=rotator),
    )
    for measured in y:
        online.step(measured)
    assert_close(online.state.mean, out.next_state.mean, 1e-11)
    assert_close(online.state.cov, out.next_state.cov, 1e-11)
    assert_close(online.loglik, out.loglik, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "batched", "rotator", "correlated", "varying"),
    [  # Scalars, vectors and lanes; written out and in loops; and each rotator.
        (1, 1, False, "ud", True, False),
        (2, 2, False, "division_free", False, True),
        (5, 3, False, "givens", True, True),
        (18, 2, False, "householder", False, False),
        (2, 1, True, "sqrt_free", True, True),
        (9, 2, True, "hammarling", False, False),
    ],
)
@settings(quick, max_examples=10)
@given(seeds, st.integers(2, 12))
def test_general_size_equals_specialised(n, p, batched, rotator, correlated, varying, seed, steps):
    arguments, y = problem(n, p, 3, steps, seed=seed, correlated=correlated, varying=varying)
    model, y = sqrtkf.Model(**arguments), np.stack([y] * 2) if batched else y
    general, sized = (sqrtkf.smooth(model, y, rotator=rotator, specialize=s) for s in (False, True))
    assert_fields(sized, fields_of(general), 1e-11)


@quick
@given(
    problems(steps=st.just(400), varying=st.just(False), gaps=False), rotators, st.integers(0, 399)
)
def test_the_steady_shortcut_equals_the_full_recursion(case, rotator, gap):
    model, y = sqrtkf.Model(**case[0]), case[1]
    y[gap, 0] = np.nan
    full, short = (sqrtkf.smooth(model, y, rotator=rotator, steady=s) for s in (False, True))
    assert_fields(short, fields_of(full), 1e-12)


def test_the_shortcut_is_taken_but_not_by_a_factor_that_creeps_or_cycles():
    a, y = problem(steps=300, varying=False, gaps=False)
    assert np.ptp(sqrtkf.filter(sqrtkf.Model(**a), y).filtered.cov[150:], axis=0).max() == 0
    creeping = sqrtkf.Model(F=np.eye(2), H=[1, 0], Q=[1, 1e-13], R=1, P0=1)
    cycling = sqrtkf.Model(F=[[0, 1], [1, 0]], H=[0, 0], Q=0, R=1, P0=[1, 2])
    for model in (creeping, cycling):
        full, short = (
            sqrtkf.filter(model, np.zeros(5001), steady=s).next_state for s in (False, True)
        )
        assert_close(short.cov, full.cov, 1e-14)
