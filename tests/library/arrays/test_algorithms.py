"""Every algorithm on every rotator, against the oracle."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf import arrays
from support import (
    ALGORITHMS,
    BOTH_KINDS,
    ROTATORS,
    assert_close,
    assert_fields,
    expected,
    fields_of,
    problem,
    solved,
)


@pytest.mark.parametrize("correlated", [False, True], ids=["plain", "S"])
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_agrees_with_the_oracle(algorithm, is_complex, correlated):
    for sizes, varying in [((3, 2, 2), True), ((5, 3, 6), False), ((1, 3, 1), True)]:
        model, y, want = solved(
            *sizes, is_complex=is_complex, correlated=correlated, varying=varying
        )
        for rotator in ROTATORS:
            out = sqrtkf.filter(model, y, algorithm=algorithm, rotator=rotator, specialize=False)
            assert (out.algorithm, out.rotator) == (algorithm, rotator)
            assert_fields(out, want)
            for name in ("filtered", "predicted"):
                assert_close(getattr(out, name).factor, np.linalg.cholesky(want[f"{name}.cov"]))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_loglik_alone(algorithm):
    model, y, want = solved(correlated=True)
    assert_close(sqrtkf.loglik(model, y, algorithm=algorithm, rotator="sqrt_free"), want["loglik"])


@pytest.mark.parametrize(
    "builder",
    [
        arrays.Esrcf(state=8),
        arrays.Csrf(pivot="covariance"),
        arrays.Csrf(state=8),
        arrays.CsrfSplit(pivot="covariance", state=8),
        arrays.CsrfCase1(pivot="covariance", state=8),
        arrays.CsrfCase2(pivot="covariance", state=8),
    ],
    ids=repr,
)
def test_the_papers_choices(builder):
    model, y, want = solved(steps=40, correlated=True)
    for rotator in BOTH_KINDS:
        assert_fields(sqrtkf.filter(model, y, algorithm=builder, rotator=rotator), want)


@pytest.mark.parametrize("algorithm", ["srcf", "srif"])
def test_blocked_sizes(algorithm):
    model, y, want = solved(26, 9, 5, steps=4, varying=False)
    for rotator in ROTATORS:
        assert_fields(sqrtkf.filter(model, y, algorithm=algorithm, rotator=rotator), want)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sizes", [(33, 2, 3), (70, 9, 70), (64, 37, 5)], ids=str)
def test_split_updates_by_blocks_of_columns(sizes, is_complex):
    arguments, y = problem(*sizes, is_complex=is_complex)
    model = sqrtkf.Model(**arguments)
    want = fields_of(sqrtkf.filter(model, y, algorithm="srcf"))
    for rotator in ROTATORS:
        out = sqrtkf.filter(model, y, algorithm="srcf_split", rotator=rotator, specialize=False)
        assert_fields(out, want)
    if not is_complex:
        builder = arrays.CsrfSplit(pivot="covariance", state=8)
        assert_fields(sqrtkf.filter(model, y, algorithm=builder), want)


@pytest.mark.parametrize("rotator", ["givens", "householder", "ud"])
def test_blocks_of_columns_in_specialised_code(rotator):
    arguments, y = problem(35, 5, 2, varying=False)
    model = sqrtkf.Model(**arguments)
    out = sqrtkf.filter(model, y, algorithm="srcf_split", rotator=rotator, specialize=True)
    assert_fields(out, fields_of(sqrtkf.filter(model, y, algorithm="srcf")))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"R": np.diag([0.0, 1, 0, 1, 1])},
        {"P0": 0},
        {"H": np.eye(5, 70)},
        {"H": np.eye(5, 70, 65), "R": 0},
        {"diffuse": np.arange(70) % 9 == 0},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_a_large_filter_is_split_by_default(changes):
    arguments, y = problem(70, 5, 70, steps=150, varying=False, gaps=False)
    model, y[120:122, 1] = sqrtkf.Model(**{**arguments, **changes}), np.nan
    want = fields_of(sqrtkf.filter(model, y, algorithm="srcf", steady=False))
    for rotator in ROTATORS:
        out = sqrtkf.filter(model, y, rotator=rotator, specialize=False)
        assert out.algorithm == "srcf_split"
        assert_fields(out, want)
    assert sqrtkf.smooth(model, y[:2]).algorithm == "srcf"
    assert sqrtkf.filter(model, [y[:2]] * 2).algorithm == "srcf"


def test_correlated_noise_is_not_split():
    """The split form would need R > 0."""
    arguments, y = problem(70, 2, 2, varying=False, correlated=True)
    assert sqrtkf.filter(sqrtkf.Model(**arguments), y).algorithm == "srcf"


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_single_precision(rotator, is_complex):
    arguments, y = problem(is_complex=is_complex)
    dtype = np.dtype("c8" if is_complex else "f4")
    arguments, y = {name: a.astype(dtype) for name, a in arguments.items()}, y.astype(dtype)
    out = sqrtkf.smooth(sqrtkf.Model(**arguments), y, rotator=rotator)
    assert out.filtered.mean.dtype == out.smoothed.cov.dtype == out.gain.dtype == dtype
    assert_fields(out, expected(arguments, y), 2e-5)


SINGULAR = {
    "F": lambda a: a["F"] * [1, 1, 0],
    "Q": lambda a: np.array([[1.0, 2], [2, 4]]),
    "R": lambda a: np.array([[1.0, 1], [1, 1]]),
    "P0": lambda a: np.outer([1.0, 2, 3], [1, 2, 3]),
}


@pytest.mark.parametrize("algorithm", ["srcf", "srcf_split"])
@pytest.mark.parametrize("names", ["F", "Q", "R", "P0", "F Q P0"])
def test_singular_models(algorithm, names):
    arguments, y = problem(varying=False)
    arguments.update({name: SINGULAR[name](arguments) for name in names.split()})
    want = expected(arguments, y)
    for rotator in ROTATORS:
        assert_fields(
            sqrtkf.smooth(sqrtkf.Model(**arguments), y, algorithm=algorithm, rotator=rotator), want
        )


def test_noises_that_are_one_and_the_same():
    """The innovations form, whose joint noise covariance is singular."""
    arguments, y = problem(varying=False)
    arguments["Q"] = arguments["S"] = arguments["R"]
    arguments["G"] = 0.1 * arguments["G"]
    for rotator in BOTH_KINDS:
        assert_fields(
            sqrtkf.smooth(sqrtkf.Model(**arguments), y, rotator=rotator), expected(arguments, y)
        )


@pytest.mark.parametrize(
    ("algorithm", "name"),
    [
        *[(algorithm, "F") for algorithm in ("srif", "srif_split", "msrif", "csrf", "csrf_split")],
        *[(algorithm, "R") for algorithm in ("esrcf", "srif", "csrf_case2")],
        *[(algorithm, "Q") for algorithm in ("csrf_case1", "csrf_case2")],
        *[(algorithm, "P0") for algorithm in ("esrcf", "srif", "msrif")],
    ],
)
def test_a_broken_assumption_is_named(algorithm, name):
    arguments, y = problem(gaps=False)
    step = 0 if name == "P0" else 5
    arguments[name][... if name == "P0" else step] = SINGULAR[name]({"F": arguments["F"][0]})
    message = f"{name} is singular at step {step}.*'{algorithm}'.*'srcf' would work"
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.filter(sqrtkf.Model(**arguments), y, algorithm=algorithm)


def test_esrcf_starts_from_a_known_zero():
    arguments, y = problem(m=3)
    arguments.update(P0=np.zeros((3, 3)), x0=np.zeros(3))
    assert_fields(
        sqrtkf.filter(sqrtkf.Model(**arguments), y, algorithm="esrcf"), expected(arguments, y)
    )


@pytest.mark.parametrize("algorithm", ["srcf", "srcf_split", "srif"])
@pytest.mark.parametrize("rotator", [name for name in ROTATORS if sqrtkf.ROTATORS[name].weighted])
def test_weights_neither_overflow_nor_drift(rotator, algorithm):
    arguments, y = problem(steps=100_000, varying=False, gaps=False)
    out = sqrtkf.filter(
        sqrtkf.Model(**arguments), y, algorithm=algorithm, rotator=rotator, steady=False
    )
    want = expected(arguments, y[-100:])  # by then the start is forgotten
    assert_close(out.filtered.mean[-1], want["filtered.mean"][-1], 1e-13)
    assert_close(
        out.filtered.cov[100:], np.broadcast_to(want["filtered.cov"][-1], (99_900, 3, 3)), 1e-13
    )


@pytest.mark.parametrize("rate", [1.5, 1 / 1.5])
@pytest.mark.parametrize("rotator", ROTATORS)
def test_a_factor_outlasts_the_range_of_its_variance(rotator, rate):
    model = sqrtkf.Model(F=np.diag([1, rate]), H=[1, 0], Q=[1, 0], R=1, P0=1)
    std = sqrtkf.filter(model, np.zeros(1500), rotator=rotator).next_state.std
    assert std[1] == pytest.approx(rate**1500, rel=1e-12, abs=0)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_a_state_that_is_never_measured_keeps_its_variance(rotator):
    model = sqrtkf.Model(F=np.eye(2), H=[1, 0], Q=[1, 0], R=1, P0=[1, 0.3])
    out = sqrtkf.filter(model, np.zeros(100_000), rotator=rotator, steady=False, keep=[])
    assert out.next_state.cov[1, 1] == pytest.approx(0.3, rel=1e-12)


def test_a_singular_F_is_refused_though_rounding_fills_its_zeros():
    F = [[1, 1, -1, 0], [0, 0, 0.5, -1], [0, 0, 1, 0.5], [0, 0, 0, -1]]
    model = sqrtkf.Model(F=F, H=np.ones(4), Q=1, R=1, P0=1)
    with pytest.raises(sqrtkf.ModelError, match="invertible"):
        sqrtkf.loglik(model, np.ones(6), algorithm="srif", specialize=False)
