"""Many series: lanes, threads, shared covariances and dask."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf._loop.variant import Role
from sqrtkf._run.runner import Runner
from support import (
    BOTH_KINDS,
    ROTATORS,
    assert_close,
    assert_fields,
    assert_identical,
    batch,
    problem,
    run_python,
    series_of,
)


def assert_matches_loop(call, model, y, singles, some=None, **options):
    out = call(model, y, **options)
    for index in some or range(len(y)):
        assert_fields(call(singles[index], y[index], **options), series_of(out, index), 1e-11)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_each_series_has_its_own_model_and_gaps(rotator):
    assert_matches_loop(sqrtkf.smooth, *batch(11), rotator=rotator, specialize=False)


@pytest.mark.parametrize(
    ("algorithm", "choices"),
    [
        ("srcf", {"is_complex": True, "correlated": True}),
        ("srcf_split", {}),
        ("srif", {"correlated": True}),
        ("csrf", {}),
        ("srcf", {"n": 30, "p": 5}),
    ],
)
def test_other_algorithms_types_and_sizes(algorithm, choices):
    assert_matches_loop(sqrtkf.filter, *batch(3, ("F", "H", "P0"), **choices), algorithm=algorithm)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_diffuse_phases_of_different_lengths(rotator):
    model, y, singles = batch(7, gaps=0.5, steps=20)
    singles = [single.replace(diffuse=True) for single in singles]
    assert_matches_loop(sqrtkf.smooth, model.replace(diffuse=True), y, singles, rotator=rotator)


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("patterns", [1, 2])
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_equal_series_share_one_covariance_recursion(rotator, patterns, diffuse, monkeypatch):
    model, y, singles = batch(600, ("x0", "c"), gaps=0)
    model, singles = (
        model.replace(diffuse=diffuse),
        {k: singles[k].replace(diffuse=diffuse) for k in (0, 1, 7, 599)},
    )
    y[::patterns, 3, 0] = np.nan
    if patterns > 1:
        y[7, 5] = np.nan
    launch, followers = Runner.launch, set()

    def watched(runner, code, segment, *arguments):
        if code.choices.role is Role.FOLLOW:
            followers.update(segment.members.tolist())
        launch(runner, code, segment, *arguments)

    monkeypatch.setattr(Runner, "launch", watched)
    total = sqrtkf.loglik(model, y, rotator=rotator)
    assert len(followers) > len(y) / 2, "most series should run no covariance recursion"
    assert_matches_loop(sqrtkf.filter, model, y, singles, some=singles, rotator=rotator)
    assert_close(total, sqrtkf.filter(model, y, rotator=rotator).loglik, 1e-13)


@pytest.mark.parametrize("specialize", [False, True])
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_neither_threads_nor_neighbours_change_a_bit(rotator, specialize):
    arguments, _ = problem(varying=False)
    model, rng = sqrtkf.Model(**arguments), np.random.default_rng(0)
    y = rng.normal(size=(500, 60, 2))
    y[300:][rng.random((200, 60, 2)) < 0.1] = np.nan
    y[::7] *= 1e100
    options, order = {"rotator": rotator, "specialize": specialize}, rng.permutation(500)
    whole = sqrtkf.filter(model, y, threads=1, **options)
    assert_identical(sqrtkf.filter(model, y[order], threads=3, **options), whole, order)
    assert_identical(sqrtkf.filter(model, y[297:302], **options), whole, slice(297, 302))


@pytest.mark.parametrize("threads", [1, 4])
def test_the_first_failing_series_is_named(threads):
    F = np.ones((900, 1, 1, 1))
    F[[613, 850]] = 1e200
    y = np.full((900, 300, 1), np.nan)
    with pytest.raises(sqrtkf.NumericalError, match="step 1 of series 613") as caught:
        sqrtkf.filter(sqrtkf.Model(F=F, H=1, Q=1, R=1, P0=1), y, threads=threads)
    assert (caught.value.step, caught.value.series) == (1, 613)


def test_one_series_under_many_models_and_no_series():
    model, y, singles = batch(3)
    assert_close(sqrtkf.loglik(model, y[0]), [sqrtkf.loglik(single, y[0]) for single in singles])
    assert sqrtkf.smooth(singles[0], y[:0]).smoothed.cov.shape == (0, 8, 3, 3)


def test_progress_is_shown_on_request_only(capsys):
    model, y, _ = batch(3)
    sqrtkf.filter(model, y)
    assert capsys.readouterr().err == ""
    sqrtkf.filter(model, y, progress=True)
    assert "100%" in capsys.readouterr().err


def test_the_progress_bar_leaves_stdout_alone():
    script = """
import sys
from sqrtkf._base.schedule import Workers
before = sys.stdout, sys.stderr
with Workers(1, True, 2) as workers:
    for _ in range(2):
        workers.run(lambda _: print((sys.stdout, sys.stderr) == before), [0], 1, 1, 1.0)
"""
    assert run_python(script, FORCE_COLOR=1, TERM="xterm").stdout.split() == ["True"] * 2
