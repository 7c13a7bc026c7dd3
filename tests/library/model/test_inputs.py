"""Data as people hold it, and the errors for what is wrong."""

import pickle
import tracemalloc
import warnings
from decimal import Decimal
from unittest import mock

import dask.array
import numpy as np
import pandas as pd
import pytest

import sqrtkf
from support import assert_close, assert_fields, assert_identical, expected, fields_of, problem

PLAIN = {
    "F": [[1, 1], [0, 1]],
    "H": [[1, 0], [1, 2]],
    "Q": np.eye(2),
    "R": [[2, 1], [1, 3]],
    "P0": np.eye(2),
}
MODEL = sqrtkf.Model(**PLAIN)
Y = np.array([[1, 2], [np.nan, 4], [5, 6], [np.nan, np.nan], [9, 10]])
LISTED = [[None if np.isnan(value) else int(value) for value in row] for row in Y]


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def as_matrix(values):
    with warnings.catch_warnings(action="ignore"):
        return np.matrix(values)


def unaligned(values):
    return np.frombuffer(b"." + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


FORMS = {
    "read-only": read_only,
    "strided": lambda a: np.repeat(np.repeat(a, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "Fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "unaligned": unaligned,
    "np.matrix": as_matrix,
    "objects": lambda a: a.astype(object),
    "tuples": lambda a: tuple(map(tuple, a)),
    "DataFrame": pd.DataFrame,
    "masked": lambda a: np.ma.array(np.nan_to_num(a, nan=np.inf), mask=np.isnan(a)),
}
GAPPY = {
    "None": LISTED,
    "pd.NA": [[pd.NA if value is None else Decimal(value) for value in row] for row in LISTED],
    "masked integers": np.ma.array(np.nan_to_num(Y).astype(int), mask=np.isnan(Y)),
    "masked dask array": dask.array.ma.masked_equal(np.nan_to_num(Y), 0),
    "masked rows": list(np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y))),
    "Int64": pd.DataFrame(LISTED, dtype="Int64"),
    "Float64": pd.DataFrame(LISTED, dtype="Float64"),
    "object columns": pd.DataFrame(LISTED, dtype=object),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_arrays(form):
    model = sqrtkf.Model(**{name: FORMS[form](np.array(a, float)) for name, a in PLAIN.items()})
    assert_identical(sqrtkf.smooth(model, FORMS[form](Y)), sqrtkf.smooth(MODEL, Y))
    assert sqrtkf.loglik(model, FORMS[form](Y)) == sqrtkf.loglik(MODEL, Y)


@pytest.mark.parametrize("form", GAPPY)
def test_forms_of_gaps(form):
    assert_identical(sqrtkf.filter(MODEL, GAPPY[form]), sqrtkf.filter(MODEL, Y))
    draws = [sqrtkf.sample(MODEL, y, 1, rng=0) for y in (GAPPY[form], Y)]
    np.testing.assert_array_equal(*draws)


def test_memory_mapped_and_integer_data(tmp_path):
    whole = np.nan_to_num(Y)
    np.save(tmp_path / "y.npy", whole.astype("i2"))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    assert_identical(sqrtkf.filter(MODEL, mapped), sqrtkf.filter(MODEL, whole))
    assert sqrtkf.loglik(MODEL, mapped) == sqrtkf.loglik(MODEL, whole)


@pytest.mark.parametrize("y", [Y[:1], Y * np.nan], ids=["one step", "all missing"])
def test_little_data(y):
    want = expected(PLAIN, y)
    assert_fields(
        sqrtkf.smooth(MODEL, y), want | {"lag_one_cov": want["lag_one_cov"].reshape(-1, 2, 2)}
    )


@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("y", [[], Y[:0]])
def test_no_steps(y, diffuse):
    out = sqrtkf.smooth(MODEL.replace(diffuse=diffuse), y)
    shapes = {name: np.shape(values) for name, values in fields_of(out).items()}
    assert shapes["filtered.cov"] == shapes["smoothed.cov"] == shapes["gain"] == (0, 2, 2)
    assert out.loglik == sqrtkf.loglik(MODEL, y) == 0
    assert out.next_state.std.tolist() == [np.inf if diffuse else 1] * 2


def test_short_forms():
    short = sqrtkf.Model(F=PLAIN["F"], H=[1, 0], Q=0.5, R=2, P0=[3, 4], G=[0.5, 1], d=1)
    full = {"F": PLAIN["F"], "H": [[1, 0]], "Q": [[0.5]], "R": [[2]], "P0": np.diag([3, 4])}
    assert_fields(
        sqrtkf.filter(short, Y[:, 1]), expected(full | {"G": [[0.5], [1]], "d": [1]}, Y[:, 1:])
    )
    assert (short.n, short.p, short.m, short.H.shape, short.S.shape) == (2, 1, 1, (1, 2), (1, 1))


def test_shapes_are_read_by_rank():
    """Here T = n = p, so lengths could not tell a stack from a matrix."""
    arguments, y = problem(2, 2, 2, steps=2)
    arguments["d"] = arguments["d"][0]
    assert_fields(sqrtkf.filter(sqrtkf.Model(**arguments), y), expected(arguments, y))


@pytest.mark.parametrize("names", ["F", "Q", "S", "FGQSc"])
@pytest.mark.parametrize("steps", [1, 2, 8])
def test_stacks_may_stop_one_step_short(names, steps):
    arguments, y = problem(steps=steps, correlated=True, gaps=False)
    out = sqrtkf.smooth(
        sqrtkf.Model(**arguments | {name: arguments[name][:-1] for name in names}), y
    )
    assert out.next_state is None
    assert_fields(out, expected(arguments, y), names=("filtered.cov", "smoothed.mean", "loglik"))


@pytest.mark.parametrize("correlated", [False, True])
def test_factors_of_any_width(correlated):
    arguments, y = problem(correlated=correlated)
    wide = {name: np.linalg.cholesky(arguments[name]) for name in ("Q", "R", "P0")}
    factors = {
        name: sqrtkf.Factor(np.concatenate([-0.6 * L, 0.8 * L], -1)) for name, L in wide.items()
    }
    assert_fields(sqrtkf.filter(sqrtkf.Model(**arguments | factors), y), expected(arguments, y))


def test_a_factor_is_never_squared():
    L = np.array([[1e200, 0], [1e200, 1e180]])
    out = sqrtkf.filter(MODEL.replace(P0=sqrtkf.Factor(L[:, ::-1])), Y * np.nan)
    np.testing.assert_allclose(out.predicted.factor[0], L, rtol=1e-15)
    assert out.predicted.std[0] == pytest.approx(1e200)
    with pytest.raises(sqrtkf.NumericalError, match="cov overflows float64 at step 0"):
        _ = out.predicted.cov


@pytest.mark.parametrize(
    ("model_type", "y", "working"),
    [
        ("f4", np.ones(2, "f4"), "f4"),
        ("f4", [1.0, 2.0], "f4"),
        ("f4", np.ones(2, int), "f4"),
        ("f4", np.ones(2), "f8"),
        ("f8", np.ones(2, "f4"), "f8"),
        ("i8", pd.Series([1, 2], dtype="Float32"), "f4"),
        ("i8", [1, 2], "f8"),
        ("f4", [1j, 2], "c8"),
        ("f8", np.ones(2, "c8"), "c16"),
    ],
)
def test_working_type(model_type, y, working):
    model = sqrtkf.Model(F=np.ones((1, 1), model_type), H=[1.0], Q=0.5, R=1, P0=1).replace(R=2.0)
    assert sqrtkf.filter(pickle.loads(pickle.dumps(model)), y).filtered.mean.dtype == working


def test_the_stationary_prior():
    arguments, _ = problem(varying=False)
    model = sqrtkf.Model(**arguments).replace(P0="stationary", x0=None)
    prior = sqrtkf.filter(model, np.full((2, 2), np.nan)).predicted
    assert_close(prior.mean[1], prior.mean[0], 1e-13)
    assert_close(prior.cov[1], prior.cov[0], 1e-13)
    mixed = sqrtkf.Model(
        F=np.diag([1, 0.999]), H=[1, 1], Q=1, R=1, P0="stationary", diffuse=[True, False]
    )
    assert_close(sqrtkf.filter(mixed, []).next_state.std, [np.inf, (1 - 0.999**2) ** -0.5], 1e-12)


def test_inputs_are_copied_and_the_model_is_immutable():
    F, y = np.array(PLAIN["F"], float), Y.copy()
    model = MODEL.replace(F=F)
    out = sqrtkf.smooth(model, y)
    np.testing.assert_array_equal(y, Y)
    F[:] = y[:] = 7
    assert_identical(out, sqrtkf.smooth(MODEL, Y))
    with pytest.raises(AttributeError, match="replace"):
        model.F = F
    with pytest.raises(ValueError, match="read-only"):
        model.F[0, 0] = 2


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_rounding_alone_spoils_no_covariance(dtype):
    rng = np.random.default_rng(0)
    for _ in range(20):
        L = (rng.normal(size=(6, 2)) * 10 ** rng.uniform(-8, 8, (6, 1))).astype(dtype)
        P0 = L @ L.T * (1 + np.finfo(dtype).eps * rng.integers(-3, 4, (6, 6))).astype(dtype)
        cov = sqrtkf.filter(
            sqrtkf.Model(F=np.eye(6), H=np.ones(6), Q=1, R=1, P0=P0), []
        ).next_state.cov
        std = np.sqrt(np.diag(P0), dtype=float)
        assert (abs(cov - P0) <= 100 * np.finfo(dtype).eps * np.outer(std, std)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": np.ones((2, 3))}, r"F must be square; got shape \(2, 3\)"),
        ({"F": [1, 2]}, r"F must have shape .* got \(2,\)"),
        ({"F": [[1, 2], [3]]}, "F must be a rectangular array"),
        ({"F": None}, "F is required"),
        ({"F": np.ones((3, 2, 2))}, "F has 3 steps, but y needs 5 or 4"),
        ({"F": np.ones((1, 2, 2))}, "F has 1 steps, but y needs 5 or 4"),
        ({"H": np.ones((4, 2, 2))}, "H has 4 steps, but y needs 5"),
        ({"H": np.ones((5, 2, 2)), "c": np.ones((3, 2))}, "c has 3 steps, but H has 5"),
        ({"H": np.ones((3, 1, 2, 2)), "x0": np.ones((4, 2))}, "x0 has 4 series, but H has 3"),
        ({"H": np.ones((2, 3))}, r"H must have shape \(2, 2\).*n = 2; got \(2, 3\)"),
        ({"H": 1, "R": 1}, "H must have shape"),
        ({"H": np.ones((0, 2))}, "H must not be empty"),
        ({"H": sqrtkf.Factor(1)}, "H cannot be a Factor"),
        ({"G": np.ones((2, 3))}, r"Q must have shape \(3, 3\)"),
        ({"x0": [1, 2, 3]}, r"x0 must have shape \(2,\)"),
        ({"Q": "1"}, "Q must hold numbers; got text"),
        ({"c": [1, None]}, r"c must be finite, with no NaN; got nan at index \(1,\)"),
        ({"R": [1, np.inf]}, "R must be finite"),
        ({"R": [[1, 0.5], [0.4, 1]]}, "R must be symmetric"),
        ({"R": [[1, 1j], [1j, 2]]}, "R must be symmetric"),
        ({"R": [[1e20, 0], [0.5, 1e-20]]}, "R must be symmetric"),
        ({"Q": [[1e20, 1.001], [1.001, 1e-20]]}, "Q must be positive semidefinite"),
        ({"Q": [1e20, -1e-20]}, "Q must be positive semidefinite; got a negative variance"),
        ({"Q": [[0, 1e-9], [1e-9, 1]]}, "Q must be positive semidefinite"),
        ({"Q": np.eye(2) * np.array([1, 1, -1, 1])[:, None, None]}, "Q must be .* in step 2"),
        ({"S": np.eye(2) * 1.3}, "joint covariance of R, S and Q must be positive"),
        ({"S": np.eye(2), "Q": sqrtkf.Factor([1, 0])}, "joint covariance of R, S and Q"),
        ({"P0": None}, "P0 is required"),
        ({"P0": "steady"}, "P0 must hold numbers or be"),
        ({"P0": "stationary"}, "needs a stable F"),
        ({"diffuse": [0, 1]}, "diffuse must be True, False or a boolean mask"),
        ({"A": 1}, "no argument 'A'"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.filter(MODEL.replace(**changes), Y)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y.T, {}, r"y must have shape \(T, 2\) or \(B, T, 2\).* got \(2, 5\)"),
        (Y[0], {}, "y must have shape"),
        (None, {}, "y must have shape"),
        (Y.astype(str), {}, "y must hold numbers; got text"),
        ([[1, None], [2, "3"]], {}, "y must hold numbers; got text"),
        (pd.DataFrame({"a": [1], "b": ["2"]}), {}, "y must hold numbers; got text"),
        (np.zeros((2, 2), "M8[D]"), {}, "y must hold numbers"),
        ([[1, 2], [3, -np.inf]], {}, "y is infinite at step 1"),
        (Y, {"rotator": "qr"}, "rotator must be one of 'auto', 'givens', 'householder'"),
        (Y, {"algorithm": "ukf"}, "algorithm must be one of 'auto', 'srcf'"),
        (Y, {"steady": "no"}, "steady must be one of True, False"),
        (Y, {"specialize": "yes"}, "specialize must be one of 'auto', True, False"),
        (Y, {"threads": 0}, "threads must be a whole number"),
        (Y, {"keep": "mean"}, "keep must be one of 'all', 'means'"),
        (Y, {"rotater": "ud"}, "unknown option 'rotater'; the options are algorithm, rotator"),
    ],
)
def test_bad_calls(y, options, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.filter(MODEL, y, **options)


@pytest.mark.parametrize("rotator", ["givens", "householder", "sqrt_free", "ud"])
@pytest.mark.parametrize(
    ("changes", "step", "message"),
    [
        ({"R": 0, "P0": 0}, 0, "singular"),
        ({"R": 0, "H": [[0.1, 0.7], [0.3, 2.1]]}, 0, "singular"),
        (
            {"R": 0, "Q": 0, "F": [[0.6, 0.3], [0.1, 0.7]], "H": [[0.1, 0.7], [0.3, 0.2]]},
            1,
            "singular",
        ),
        ({"F": 1e160 * np.eye(2), "H": np.zeros((2, 2))}, 1, "overflows"),
        (
            {"F": 1e160 * np.eye(2), "H": np.zeros((2, 2)), "Q": 0, "P0": 0, "x0": [1, 1]},
            1,
            "overflows",
        ),
    ],
)
def test_breakdowns_name_their_step(changes, step, message, rotator):
    for call in (sqrtkf.filter, sqrtkf.loglik):
        with pytest.raises(sqrtkf.NumericalError, match=f"{message} at step {step}") as caught:
            call(MODEL.replace(**changes), Y, rotator=rotator)
        assert (caught.value.step, caught.value.series) == (step, None)
    assert pickle.loads(pickle.dumps(caught.value)).step == step


@pytest.mark.parametrize("call", [sqrtkf.filter, sqrtkf.smooth])
@pytest.mark.parametrize("shape", [(10**12, 2), (10**6, 10**6, 2)])
def test_what_cannot_fit_is_refused_at_once(call, shape):
    with pytest.raises(sqrtkf.TooLargeError, match=r'[\d,.]+ GiB.*keep="means"'):
        call(MODEL, np.broadcast_to(0.0, shape))


def peak_bytes(run):
    run()
    tracemalloc.start()
    with mock.patch("sqrtkf_kernels.pages.empty", np.empty):  # tracemalloc sees no mapped pages
        run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("dtype", ["f8", "i1"])
def test_loglik_needs_no_memory_beyond_y(dtype):
    y = np.zeros((10**7, 2), dtype)
    assert peak_bytes(lambda: sqrtkf.loglik(MODEL, y, specialize=False)) < 4e6


@pytest.mark.parametrize("call", [sqrtkf.filter, sqrtkf.smooth])
def test_means_alone_need_no_room_for_factors(call):
    model, y = sqrtkf.Model(F=0.5 * np.eye(20), H=np.ones(20), Q=1, R=1, P0=1), np.zeros(100_000)
    factors = y.size * 20 * 20 * 8
    assert peak_bytes(lambda: call(model, y, keep="means", specialize=False)) < factors / 4
