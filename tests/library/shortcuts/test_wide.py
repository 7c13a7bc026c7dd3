"""Many outputs, collapsed, against the plain path and the oracle."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sqrtkf
from sqrtkf._run.forward import forward
from sqrtkf._run.options import Options
from sqrtkf._run.runner import Runner
from sqrtkf._shortcuts import SHORTCUTS
from support import (
    BOTH_KINDS,
    assert_as_plain,
    assert_close,
    assert_fields,
    expected,
    problem,
)


def wide(n=2, p=14, steps=9, gaps=True, **choices):
    a, y = problem(n, p, n, steps, gaps=False, **choices)
    a["R"] = a["R"] * np.eye(p)
    if gaps:
        y[np.random.default_rng(0).random(y.shape) < 0.2] = y[3] = y[5, 1:] = np.nan
    return a, y


@pytest.mark.parametrize("rotator", sqrtkf.ROTATORS)
def test_many_outputs_agree_with_the_oracle(rotator):
    a, y = wide(steps=6)
    out = sqrtkf.smooth(sqrtkf.Model(**a), y, rotator=rotator)
    assert out.shortcuts == ("collapsed",)
    assert_fields(out, expected(a, y))


@pytest.mark.parametrize(
    "kind", ["constant", "gaps", "complex", "exact", "diffuse", "low rank", "batch", "srif"]
)
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_many_outputs(kind, rotator):
    a, y = wide(3, 150, 100, kind != "constant", varying=False, is_complex=kind == "complex")
    a["R"] = np.diag(a["R"]) * (np.arange(150) % 100 != 7 if kind == "exact" else 1)
    a["diffuse"] = kind in ("diffuse", "low rank")
    if kind == "low rank":
        a.update(F=np.eye(3), H=a["H"][:, [0, 1, 0]] * [1, 1, 2])
    if kind == "batch":
        a["H"], y = np.stack([a["H"], 2 * a["H"], -a["H"]])[:, None], np.stack([y, y[::-1], 2 * y])
    names = ("smoothed.mean", "filtered.std", "logliks", "innovations", "standardized", "gain")
    options = {"rotator": rotator, "algorithm": "srif" if kind == "srif" else "auto"}
    out, plain = assert_as_plain(sqrtkf.Model(**a), y, "collapsed", 1e-9, names, **options)
    assert_close(out.fitted.std, plain.fitted.std)
    assert_close(out.fitted[..., -1].cov, plain.fitted[..., -1].cov)


def test_the_noises_of_many_outputs():
    a, y = wide()
    out, plain = assert_as_plain(sqrtkf.Model(**a), y, "collapsed")
    for name in ("state_noise", "observation_noise"):
        assert_close(getattr(out, name).mean, getattr(plain, name).mean)
        assert_close(pickle.loads(pickle.dumps(getattr(out, name))).cov, getattr(plain, name).cov)


def test_many_nearly_collinear_sensors_of_very_different_quality():
    H, std = np.ones((12, 2)), np.where(np.arange(12) % 3, 1e-8, 1.0)
    H[1::2, 1] += 1e-8
    a = {"F": np.eye(2), "H": H, "Q": np.zeros((2, 2)), "R": np.diag(std**2), "P0": np.eye(2)}
    y = sqrtkf.simulate(sqrtkf.Model(**a), 4, rng=0)[1]
    out = sqrtkf.filter(sqrtkf.Model(**a), y)
    assert_fields(out, expected(a, y), 3e-7, ("filtered.mean", "filtered.cov"))


def test_a_hundred_thousand_outputs():
    p, rng = 100_000, np.random.default_rng(0)
    H, R = rng.normal(size=(p, 2)), scipy.sparse.diags(rng.uniform(1, 2, p))
    small = sqrtkf.Model(F=np.eye(2), H=H[:20], Q=1, R=1, P0=1)
    sqrtkf.smooth(small, np.ones((2, 20)), keep="all")  # compiling is not to be measured
    tracemalloc.start()
    model = sqrtkf.Model(F=0.9 * np.eye(2), H=H, Q=1, R=R, P0=1)
    x, y = sqrtkf.simulate(model, 5, rng=1)
    y[1, ::3] = np.nan
    out = sqrtkf.smooth(model, y)
    assert (abs(out.smoothed.mean - x) < 5 * out.smoothed.std).all()
    assert np.nanstd(out.standardized) == pytest.approx(1, abs=0.01)
    assert (sqrtkf.forecast(model, out.next_state, 2).observations.std >= 1).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * y.nbytes


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [(np.inf, sqrtkf.ModelError, "infinite"), (1e200, sqrtkf.NumericalError, "overflows")],
)
def test_bad_data_among_many_outputs_is_placed(value, error, message):
    a, y = wide(varying=False, gaps=False)
    y[6, 9] = value
    with pytest.raises(error, match=f"{message} at step 6"):
        sqrtkf.loglik(sqrtkf.Model(**a), y)


def test_a_later_shortcut_keeps_what_the_collapse_has_changed_in_the_plan():
    def offer_short_blocks(setup):
        setup.plan = setup.plan.adapted(longest_block=2)

    a, y = wide()
    model = sqrtkf.Model(**a)
    runner = Runner(model, y, Options(), shortcuts=(*SHORTCUTS, offer_short_blocks))
    state, _ = forward(runner, (), records=False)
    assert runner.plan.block_length == 2
    assert state["loglik"].item() == pytest.approx(sqrtkf.loglik(model, y, shortcuts=False))


@pytest.mark.parametrize("kind", ["complex", "by columns", "offsets", "precise", "huge", "mixed"])
def test_constant_outputs_without_gaps(kind):
    """They are projected, but for the series that a rotation serves better."""
    a, y = wide(3, 37, 21, gaps=False, varying=False, is_complex=kind == "complex")
    a["R"] = np.diag(a["R"]).real.copy()
    if kind == "by columns":
        y = np.asfortranarray(y)
    elif kind == "offsets":
        a["d"] = y[::-1] / 2
    elif kind == "precise":
        a["R"][5] = 1e-24
    elif kind == "huge":
        a["H"], a["Q"], a["P0"] = a["H"] * 1e150, a["Q"] * 1e-300, a["P0"] * 1e-300
        a.update(x0=None, c=None)
    elif kind == "mixed":
        lacking = a["H"][:, [0, 1, 0]]
        a["H"] = np.stack([a["H"], lacking, -a["H"], 0 * lacking, 2 * a["H"]])[:, None]
    names = ("smoothed.mean", "filtered.mean", "logliks")
    assert_as_plain(sqrtkf.Model(**a), y, "collapsed", 1e-9, names)


def test_an_infinite_output_is_named_by_its_step():
    a, y = wide(3, 37, 21, gaps=False, varying=False)
    y[13, 4] = np.inf
    with pytest.raises(sqrtkf.ModelError, match="step 13"):
        sqrtkf.loglik(sqrtkf.Model(**a), y)
