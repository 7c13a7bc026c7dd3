"""The gradient, against differences of the oracle."""

import numpy as np
import pytest

import sqrtkf
from sqrtkf._gradient import adjoint
from sqrtkf._gradient.routes import gradients_of
from sqrtkf._model.model import given_as
from sqrtkf._run.options import Options
from sqrtkf._run.plan import Purpose
from sqrtkf_bench import oracle
from sqrtkf_bench.problems import collinear
from sqrtkf_bench.workloads import airline, seasonal
from support import BOTH_KINDS, ROTATORS, assert_close, batch, problem

NAMES = ("F", "G", "H", "Q", "R", "S", "c", "d", "x0", "P0")


def direction(name, shape, rng, is_factor=False):
    """A random change to an argument, which keeps a covariance symmetric."""
    move = rng.normal(size=shape)
    is_covariance = name in ("Q", "R", "P0") and len(shape) > 1 and not is_factor
    return move + move.swapaxes(-1, -2) if is_covariance else move


def assert_matches_oracle(a, y, tolerance=1e-9, names=NAMES, **options):
    got = sqrtkf.gradient(sqrtkf.Model(**a), y, **options)
    assert_close(got.loglik, sqrtkf.loglik(sqrtkf.Model(**a), y), tolerance)
    rng = np.random.default_rng(0)
    for name in names:
        if name not in a or isinstance(a[name], str):
            continue
        move = direction(name, np.shape(a[name]), rng)
        terms = getattr(got, name) * move
        want = oracle.directional_derivative(y, {name: move}, **a)
        assert abs(np.sum(terms) - want) <= tolerance * (abs(terms).sum() + 1e-3), name


@pytest.mark.parametrize("rotator", ROTATORS)
def test_all_ten_arguments_for_each_step(rotator):
    assert_matches_oracle(*problem(2, steps=5, correlated=True), rotator=rotator)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_a_constant_model(rotator):
    assert_matches_oracle(*problem(steps=6, varying=False), rotator=rotator)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_singular_matrices(rotator):
    a, y = problem(steps=6, varying=False)
    a.update(F=a["F"] * [1, 1, 0], Q=np.ones((2, 2)), R=np.diag([0, 1.0]), P0=np.diag([1.0, 0, 2]))
    assert_matches_oracle(a, y, rotator=rotator)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_a_partly_diffuse_start_with_correlated_noise(rotator):
    a, y = problem(steps=6, varying=False, correlated=True)
    a.update(diffuse=np.array([True, True, False]))
    assert_matches_oracle(a, y, rotator=rotator)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_a_diffuse_start_with_exact_measurements(rotator):
    a, y = problem(steps=6, varying=False)
    a.update(diffuse=np.array([True, True, True]), R=np.zeros_like(a["R"]))
    assert_matches_oracle(a, y, rotator=rotator)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_stacks_that_leave_out_the_last_transition(rotator):
    a, y = problem(steps=6, varying=True)
    shortened = a | {name: a[name][:-1] for name in "FGQc"}
    whole = sqrtkf.gradient(sqrtkf.Model(**a), y, rotator=rotator)
    short = sqrtkf.gradient(sqrtkf.Model(**shortened), y, rotator=rotator)
    for name in "FGQc":
        assert_close(getattr(short, name), getattr(whole, name)[:-1])


def test_a_stationary_start():
    a, y = problem(steps=6, varying=False)
    assert_matches_oracle(a | {"P0": "stationary"}, y)


def by_differences(model, y, name, move):
    """The derivative of the log-likelihood along a `move` of one argument."""
    given = given_as(model, name)

    def loglik_at(step):
        if isinstance(given, sqrtkf.Factor):
            moved = sqrtkf.Factor(given.L + step * move)
        else:
            moved = np.asarray(given.values + step * move)
        return sqrtkf.loglik(model.replace(**{name: moved}), y)

    return np.sum(loglik_at(1e-6) - loglik_at(-1e-6)) / 2e-6


def assert_matches_differences(model, y, names, **options):
    got = sqrtkf.gradient(model, y, **options)
    assert_close(got.loglik, sqrtkf.loglik(model, y))
    rng = np.random.default_rng(0)
    for name in names:
        gradient = getattr(got, name)
        is_factor = isinstance(given_as(model, name), sqrtkf.Factor)
        move = direction(name, np.shape(gradient), rng, is_factor)
        want = by_differences(model, y, name, move)
        assert np.sum(gradient * move) == pytest.approx(want, rel=1e-5), name
    return got


def test_short_forms_and_factors_keep_their_shapes():
    y = np.random.default_rng(0).normal(size=9)
    model = sqrtkf.Model(
        F=[[0.5, 1], [0.1, 0]],
        G=[1, 0.3],
        H=[1, 0],
        Q=2,
        R=np.arange(1, 10),
        c=0.5,
        d=1,
        P0="stationary",
    )
    got = assert_matches_differences(model, y, "FGHQRcd")
    shapes = {name: np.shape(getattr(got, name)) for name in "QRcGS"}
    assert shapes == {"Q": (), "R": (9,), "c": (), "G": (2,), "S": (1, 1)}
    factors = {
        "Q": sqrtkf.Factor([1, 2]),
        "R": sqrtkf.Factor(3),
        "P0": sqrtkf.Factor(np.arange(6).reshape(2, 3)),
    }
    assert_matches_differences(model.replace(G=None, **factors), y, factors)
    assert_matches_differences(model.replace(G=None, Q=[1, 2], P0=3), y, ["Q", "P0"])


def test_a_diffuse_level_beside_a_stationary_state_and_one_never_seen():
    model = sqrtkf.Model(
        F=np.diag([1, 0.6, 1]),
        H=[1, 1, 0],
        Q=[1, 2, 3],
        R=1,
        c=[1, 2, 0],
        P0="stationary",
        diffuse=[True, False, True],
    )
    assert_matches_differences(model, 1e3 + np.random.default_rng(0).normal(size=12), "QRc")


@pytest.mark.parametrize("diffuse", [False, True])
def test_a_batch(diffuse):
    model, y, _ = batch(5, ("F", "Q", "x0"))
    assert_matches_differences(model.replace(diffuse=diffuse), y, "FQHR")


@pytest.mark.parametrize("make", [seasonal, airline])
def test_sparse_models(make):
    w = make(12, 50)
    model = w.model().replace(diffuse=np.arange(w.n) < 13)
    sparse = sqrtkf.gradient(model, w.y, shortcuts=True)
    plain = sqrtkf.gradient(model, w.y, shortcuts=False)
    for name in "FHQR":
        assert_close(getattr(sparse, name), getattr(plain, name), 1e-8, name)


def test_many_outputs():
    a, y = problem(2, 14, varying=False)
    model = sqrtkf.Model(**a | {"R": np.diag(a["R"])})
    assert_matches_differences(model, y, ["F", "H", "Q", "R", "d", "x0"])


@pytest.mark.parametrize("variance", [0, 1e-16])
def test_many_outputs_with_a_precise_one_stay_collapsed(variance):
    a, y = problem(2, 14, steps=4, varying=False)
    R = np.r_[a["R"].diagonal()[:-1], variance]
    model = sqrtkf.Model(**a | {"R": R})
    assert gradients_of(model, y, Options()).stacks["R"].shape == (1, 1, 14)
    got = sqrtkf.gradient(model, y).R[-1]
    assert_close(
        got,
        oracle.directional_derivative(y, {"R": np.diag(np.eye(14)[-1])}, **a | {"R": np.diag(R)}),
    )


@pytest.mark.parametrize("prior", [{"P0": 1}, {"P0": "stationary"}, {"diffuse": True}])
@pytest.mark.parametrize("shape", [(0, 4, 1), (0, 1), (3, 0, 1), (0, 4, 14), (0, 14)])
def test_no_data_gives_a_zero_gradient(shape, prior):
    model = sqrtkf.Model(F=0.5 * np.eye(2), H=np.ones((shape[-1], 2)), Q=1, R=1, **prior)
    got = sqrtkf.gradient(model, np.zeros(shape))
    assert_close(got.loglik, np.zeros(shape[:-2]))
    assert_close(got.H, np.zeros((shape[-1], 2)))
    assert got.Q == got.R == 0


@pytest.mark.parametrize("diffuse", [False, True])
def test_long_series_are_run_again_in_blocks_and_in_specialised_code(diffuse, monkeypatch):
    a, y = problem(steps=140_000, varying=False)
    model = sqrtkf.Model(**a, diffuse=diffuse)
    kept = sqrtkf.gradient(model, y, specialize=False)
    monkeypatch.setattr(adjoint, "_MOST_BYTES_KEPT", 0)
    for name, values in vars(sqrtkf.gradient(model, y, specialize=not diffuse)).items():
        assert_close(values, getattr(kept, name), 1e-9, name)


@pytest.mark.parametrize("power", [1, 2, 3, 4])
def test_the_digits_kept_with_collinear_sensors(power):
    case = collinear(10.0**-power)
    assert_matches_oracle(case.arguments, case.y, 1e-15 * 1e3**power, ("H", "R", "P0"))


def test_a_gradient_without_digits_is_warned_of():
    case = collinear(1e-6)
    with pytest.warns(sqrtkf.AccuracyWarning, match="few correct digits"):
        sqrtkf.gradient(sqrtkf.Model(**case.arguments), case.y)


def test_complex_models_are_refused():
    with pytest.raises(sqrtkf.ModelError, match="real models"):
        sqrtkf.gradient(sqrtkf.Model(F=1j, H=1, Q=1, R=1, P0=1), [1])


def test_a_stationary_prior_in_units_far_apart():
    def gradient_by_Q(units):
        F = np.array([[2.7, -2.43, 0.729], [1, 0, 0], [0, 1, 0]]) * units[:, None] / units
        model = sqrtkf.Model(F=F, G=[1, 0, 0], Q=1.0, H=[1, 0, 0], R=1, P0="stationary")
        return sqrtkf.gradient(model, 50 * np.sin(np.arange(100) / 5)).Q

    want = gradient_by_Q(np.ones(3))
    assert gradient_by_Q(np.array([1, 1e6, 1e12])) == pytest.approx(want, rel=1e-7)


def test_a_few_models_take_turns_on_the_code_for_one():
    model, y, _ = batch(3, own=("F", "Q"))
    few = gradients_of(model, y, Options(), purpose=Purpose.FEW)
    for name, want in gradients_of(model, y, Options()).stacks.items():
        assert_close(few.stacks[name], want)
