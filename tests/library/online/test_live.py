"""The live loop's compiled calls against the plain path, and fixed-lag smoothing."""

import pickle

import numpy as np
import pytest

import sqrtkf
from sqrtkf._online.stepper import Stepper
from support import assert_close, problem, solved

WIDE = np.arange(12.0).reshape(3, 4) / 7
CALLS = [
    ("update", {"y": np.array([1.0, np.nan])}),
    ("update", {"y": [1.0, 2.0], "R": 2.0, "gate": 1e9}),
    ("update", {"y": [1, None], "R": [1, 2], "d": 3, "gate": 100}),
    ("update", {"y": np.array([[1.0], [2]]), "H": WIDE[::-2, :3], "d": np.ones((2, 1))}),
    ("update", {"y": np.float64(1), "H": np.array([1.0, 2, 3]), "R": 4, "d": 0.0}),
    ("update", {"y": (1, 2, 3), "H": WIDE.T[:3], "R": np.eye(3) + 0.5, "d": 0}),
    ("update", {"y": [1e3, 0.0], "gate": 9.0}),
    ("update", {"y": [1.0, 2.0], "R": sqrtkf.Factor([[1, 0], [-2, 3]])}),
    ("predict", {}),
    ("predict", {"F": np.asfortranarray(WIDE[:, 1:]), "c": [1.0, 2.0, 3.0]}),
    ("predict", {"Q": np.outer([0.3, 0.7], [0.3, 0.7]), "c": np.ones((3, 1), "f4")}),
    ("predict", {"Q": np.array([0.0, 2]), "F": np.eye(3, dtype=int)}),
    ("predict", {"Q": sqrtkf.Factor([1, 2])}),
    ("predict", {"G": WIDE, "Q": 0.5}),
    ("predict", {"G": [1, 2, 3], "Q": 2}),
    ("step", {"y": [1.0, 2.0]}),
    ("step", {"y": [1e3, 2.0], "gate": 9}),
]


@pytest.mark.parametrize(
    ("choices", "options"),
    [
        ({"varying": False}, {}),
        ({"steps": 20}, {"rotator": "sqrt_free", "specialize": False}),
        ({"varying": False, "is_complex": True}, {"specialize": False}),
        ({"varying": False}, {"algorithm": "esrcf"}),
    ],
)
def test_one_compiled_call_does_what_the_plain_path_does(choices, options, monkeypatch):
    model = sqrtkf.Model(**problem(**choices)[0])
    quick, plain = (sqrtkf.OnlineFilter(model, lag=lag, **options) for lag in (None, 0))
    for name, arguments in CALLS:
        verdict = getattr(plain, name)(**arguments)
        with monkeypatch.context() as patch:
            if not choices.get("is_complex") and np.ndim(arguments.get("d", [])):
                patch.delattr(Stepper, "run")
            assert getattr(quick, name)(**arguments) == verdict
        assert quick.time == plain.time
        assert_close(quick.state.mean, plain.state.mean, 1e-12)
        assert_close(quick.state.cov, plain.state.cov, 1e-12)
        assert_close(quick.loglik, plain.loglik, 1e-12)


def test_information_filters_and_single_precision_take_new_matrices():
    a, y = problem(gaps=False)
    want = sqrtkf.filter(sqrtkf.Model(**a), y).next_state.mean
    for dtype, algorithm, tolerance in (("f8", "srif", 1e-11), ("f4", "srcf", 1e-4)):
        first = {k: (v if k in ("x0", "P0") else v[0]).astype(dtype) for k, v in a.items()}
        online = sqrtkf.OnlineFilter(sqrtkf.Model(**first), algorithm=algorithm, specialize=False)
        for t, measured in enumerate(y):
            online.update(measured, *(a[name][t] for name in "HRd"))
            online.predict(*(a[name][t] for name in "FQGc"))
        assert online.state.mean.dtype == dtype
        assert_close(online.state.mean, want, tolerance)


def test_a_state_is_a_copy_and_a_model_can_run_out():
    model, y, _ = solved()
    online = sqrtkf.OnlineFilter(model)
    first = online.state
    for measured in y:
        online.step(measured)
    assert_close(first.cov, model.P0)
    assert_close(pickle.loads(pickle.dumps(first)).mean, model.x0)
    with pytest.raises(sqrtkf.ModelError, match="F has 8 steps in the model; give it for step 8"):
        online.predict()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({"diffuse": True}, {"rotator": "sqrt_free"}),
        ({"S": None}, {"algorithm": "srif"}),
    ],
)
def test_fixed_lag_smoothing(changes, options, tmp_path):
    a, y = problem(4, 2, 3, 9, correlated=True, varying=False)
    model = sqrtkf.Model(**a | changes)
    online = sqrtkf.OnlineFilter(model, lag=2, specialize=False, **options)
    for t, measured in enumerate(y):
        online.update(measured)
        want = sqrtkf.smooth(model, y[: t + 1]).smoothed
        if t < 2:
            assert online.smoothed is None
        else:
            assert_close(online.smoothed.mean, want.mean[t - 2])
            assert_close(online.smoothed.std, want.std[t - 2])
        online.save(tmp_path / "state")
        online = sqrtkf.OnlineFilter.load(tmp_path / "state")
        online.predict()
        if t:
            assert_close(online.smoothed.std, want.std[t - 1])


def test_a_lag_takes_bounded_memory():
    model, y, _ = solved(varying=False)
    online = sqrtkf.OnlineFilter(model, lag=3)
    sizes = []
    for _ in range(3):
        for measured in y:
            online.step(measured)
        sizes.append(len(pickle.dumps(online)))
    assert len({*sizes}) == 1
    with pytest.raises(sqrtkf.ModelError, match="made with a lag"):
        sqrtkf.OnlineFilter(model).smoothed  # noqa: B018
