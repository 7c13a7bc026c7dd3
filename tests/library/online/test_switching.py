"""Interacting multiple models, against the textbook's filter on covariances."""

import copy
import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import sqrtkf
from sqrtkf import Gaussian, ModelError, OnlineFilter, Switching
from support import ROOT, ROTATORS, problem

STORED = Path(__file__).parents[1] / "stored"
TRANSITIONS = np.array([[0.9, 0.06, 0.04], [0.2, 0.8, 0.0], [0.1, 0.2, 0.7]])
FIELDS = ("mean", "cov", "probabilities", "logliks")


def close(got, want, tolerance=1e-10):
    np.testing.assert_allclose(got, want, tolerance, tolerance)


def moments(shares, means, covs):
    mean = shares @ means
    spread = means - mean
    return mean, np.tensordot(shares, covs + spread[:, :, None] * spread[:, None].conj(), 1)


def textbook(modes, transitions, shares, y):
    """The `FIELDS`. Each mode is a dict of a model's arguments, constant or for each step."""

    def at(t, name):
        rank = 1 if name in "cd" else 2
        return [m[name][t] if m[name].ndim > rank else m[name] for m in modes]

    means, covs = (np.array([mode[name] for mode in modes]) for name in ("x0", "P0"))
    scale, base = (1, np.pi) if np.iscomplexobj(y) else (0.5, 2 * np.pi)
    rows = []
    for t, measured in enumerate(y):
        seen, joint = ~np.isnan(measured), np.array(shares, float)
        for j, (H, R, d) in enumerate(zip(at(t, "H"), at(t, "R"), at(t, "d"), strict=True)):
            H = H[seen]
            e = (measured - d)[seen] - H @ means[j]
            Re = H @ covs[j] @ H.conj().T + R[seen][:, seen]
            K = covs[j] @ H.conj().T @ np.linalg.inv(Re)
            means[j], covs[j] = means[j] + K @ e, covs[j] - K @ H @ covs[j]
            square = (e.conj() @ np.linalg.solve(Re, e)).real
            joint[j] *= np.exp(-scale * square) / np.linalg.det(base * Re).real ** scale
        filtered = joint / joint.sum()
        rows.append((*moments(filtered, means, covs), filtered, np.log(joint.sum())))
        shares = filtered @ transitions
        mixed = [moments(w, means, covs) for w in (filtered[:, None] * transitions / shares).T]
        for j, (F, G, Q, c) in enumerate(zip(*(at(t, name) for name in "FGQc"), strict=True)):
            x, P = mixed[j]
            means[j], covs[j] = F @ x + c, F @ P @ F.conj().T + G @ Q @ G.conj().T
    return [np.array(field) for field in zip(*rows, strict=True)]


def three_modes(steps=12, varying=False, **choices):
    """The modes' arguments, their `Switching` and data."""
    problems = [problem(steps=steps, seed=k, varying=varying, **choices) for k in range(3)]
    modes = [arguments for arguments, _ in problems]
    model = Switching([sqrtkf.Model(**mode) for mode in modes], TRANSITIONS, [0.5, 0.3, 0.2])
    return modes, model, problems[0][1]


def as_nonlinear(mode, **changes):
    F, H, c, d = (mode[name] for name in "FHcd")
    arguments = {name: mode[name] for name in ("G", "Q", "R", "x0", "P0")}
    functions = {"f": lambda x: F @ x + c, "h": lambda x: H @ x + d}
    return sqrtkf.NonlinearModel(**arguments | functions | changes)


def mixed_kinds():
    modes, model, y = three_modes()
    return model, model.replace(models=[*model.models[:2], as_nonlinear(modes[2])]), y


def fields_of(out):
    return out.filtered.mean, out.filtered.cov, out.probabilities, out.logliks


def live_fields(online, y, **keywords):
    rows = []
    for measured in y:
        online.update(measured, **keywords)
        rows.append((online.state.mean, online.state.cov, online.probabilities, online.last_loglik))
        online.predict()
    return [np.array(field) for field in zip(*rows, strict=True)]


def assert_fields(got, want, tolerance=1e-10):
    for name, a, b in zip(FIELDS, got, want, strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance, err_msg=name)


def carried(online):
    states = online.mode_states
    arrays = states.mean, states.factor, online.probabilities
    return online.time, online.loglik, online.last_loglik, *(a.tolist() for a in arrays)


@pytest.mark.parametrize("rotator", ROTATORS)
def test_every_rotator_gives_the_textbooks_numbers(rotator):
    modes, model, y = three_modes(varying=True)
    want = textbook(modes, TRANSITIONS, model.probabilities, y)
    options = {"rotator": rotator, "specialize": False}
    out = sqrtkf.filter(model, y, **options)
    assert out.rotator == rotator
    assert_fields(fields_of(out), want)
    online = OnlineFilter(model, **options)
    assert_fields(live_fields(online, y), want)
    close([out.loglik, online.loglik, sqrtkf.loglik(model, y, **options)], want[-1].sum())
    close(out.next_state.cov, online.state.cov)
    close(out.predicted_probabilities[1:], out.probabilities[:-1] @ TRANSITIONS)


def test_complex_single_and_larger_models():
    modes, model, y = three_modes(is_complex=True)
    out = sqrtkf.filter(model, y, specialize=False)
    assert_fields(fields_of(out), textbook(modes, TRANSITIONS, model.probabilities, y))

    modes, model, y = three_modes(n=21, p=3, m=5)
    want = textbook(modes, TRANSITIONS, model.probabilities, y)
    assert_fields(fields_of(sqrtkf.filter(model, y)), want, 1e-9)
    single = sqrtkf.filter(model, y, precision="single")
    assert single.filtered.mean.dtype == np.float32
    assert_fields(fields_of(single), want, 1e-3)


def test_the_chains_give_the_bits_of_the_plain_path():
    _, model, y = three_modes(steps=40)
    chained, plain = OnlineFilter(model), OnlineFilter(model)
    plain._modes.can_chain = False
    answers = [[each.step(v, gate=1.5) for v in y] for each in (chained, plain)]
    assert answers[0] == answers[1]
    assert len(set(answers[0])) == 2
    for each in (chained, plain):
        each.update(y[0], R=2.0, d=np.ones(2))
        each.predict(F=np.eye(3), Q=0.5, c=np.ones(3))
    assert carried(chained) == carried(plain)
    assert chained._modes.chained_update(y[0], None, None, None, None) == 0
    assert chained._modes.chained_predict(None, None, None, None) == 0


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_linear_and_nonlinear_modes_together(method):
    linear, both, y = mixed_kinds()
    want = fields_of(sqrtkf.filter(linear, y))
    assert_fields(fields_of(sqrtkf.filter(both, y, method=method)), want)
    assert_fields(live_fields(OnlineFilter(both, method=method), y), want)


def test_inputs_reach_the_modes_that_take_them():
    modes, model, y = three_modes()
    u, F = np.random.default_rng(0).normal(size=(2, len(y), 3)), modes[2]["F"]
    driven = as_nonlinear(modes[2], f=lambda x, u: F @ x + u)
    model = model.replace(models=[*model.models[:2], driven])
    out = sqrtkf.filter(model, np.stack([y, y]), inputs=u, method="ekf")
    for k in range(2):
        want = textbook([*modes[:2], modes[2] | {"c": u[k]}], TRANSITIONS, model.probabilities, y)
        assert_fields([field[k] for field in fields_of(out)], want)
    online = OnlineFilter(model, method="ekf")
    for measured, each in zip(y, u[1], strict=True):
        online.step(measured, u=each)
    close(online.state.mean, out.next_state.mean[1])


def test_another_sensor_needs_its_form_for_each_kind_of_mode():
    linear, both, _ = mixed_kinds()
    H = np.array([[1.0, 2.0, 0.0]])
    want, got = OnlineFilter(linear), OnlineFilter(both, method="ekf")
    with pytest.raises(ModelError, match=r"models\[2\] cannot take H=; give h="):
        got.update([0.3], H=H, R=0.1, d=0)
    with pytest.raises(ModelError, match="no mode of this Switching takes u="):
        want.predict(u=1.0)
    want.update([0.3], H=H, R=0.1, d=0)
    got.update([0.3], H=H, h=lambda x: H @ x, R=0.1, d=0)
    close(got.state.cov, want.state.cov)
    close(got.probabilities, want.probabilities)


def test_batches_with_models_of_their_own():
    modes, model, y = three_modes()
    x0, scales = np.arange(6.0).reshape(2, 3), np.array([1.0, 3.0])
    R = sqrtkf.Factor(scales[:, None, None, None] * np.eye(2))
    first, second, third = model.models
    batch = model.replace(models=[first.replace(x0=x0), second.replace(R=R), third])
    out = sqrtkf.filter(batch, y)
    for k in range(2):
        own = [modes[0] | {"x0": x0[k]}, modes[1] | {"R": scales[k] ** 2 * np.eye(2)}, modes[2]]
        want = textbook(own, TRANSITIONS, model.probabilities, y)
        assert_fields([field[k] for field in fields_of(out)], want)
    close(sqrtkf.loglik(batch, np.stack([y, y])), out.loglik)
    bad = np.stack([y, y])
    bad[1, 5, 0] = np.inf
    with pytest.raises(ModelError, match="infinite at step 5") as caught:
        sqrtkf.loglik(model, bad)
    assert caught.value.series == 1


def test_short_stacks_no_data_and_labels():
    pandas = pytest.importorskip("pandas")
    modes, model, y = three_modes(varying=True)
    short = model.replace(models=[m.replace(F=m.F[:-1]) for m in model.models])
    frame = pandas.DataFrame(y, index=pandas.date_range("2020", periods=len(y)))
    out = sqrtkf.filter(short, frame, keep="means")
    assert out.next_state is None
    assert_fields(fields_of(out), textbook(modes, TRANSITIONS, model.probabilities, y))
    assert out.to_frame().index.equals(frame.index)
    close(out.to_frame(names=True)["probability"], out.probabilities)
    assert "3 modes" in str(out)
    again = pickle.loads(pickle.dumps(out))
    close(again.predicted.cov, out.predicted.cov, 0)

    _, constant, _ = three_modes()
    assert sqrtkf.loglik(constant, np.full((5, 2), np.nan)) == 0
    assert sqrtkf.filter(constant, np.empty((0, 2))).probabilities.shape == (0, 3)


@pytest.mark.parametrize("rotator", ["householder", "sqrt_free"])
def test_outliers_and_zeros_break_nothing(rotator):
    _, model, y = three_modes(steps=60, gaps=False)
    options = {"rotator": rotator, "specialize": False}
    y[5] = 1e6
    out = sqrtkf.filter(model, y, **options)
    assert all(np.isfinite(field).all() for field in fields_of(out))
    close(out.probabilities.sum(1), 1)

    # A mode that nothing leads to counts for nothing, even if it would overflow by itself.
    first = model.models[0]
    wild = first.replace(F=1e20 * np.eye(3))
    out = sqrtkf.filter(Switching([wild, first], np.eye(2), [0, 1]), y, **options)
    alone = sqrtkf.filter(first, y, **options)
    close(out.filtered.mean, alone.filtered.mean, 1e-9)
    close(out.filtered.cov, alone.filtered.cov)
    assert not out.probabilities[:, 0].any()

    # Modes that an outlier surprises alike keep their odds.
    twins = sqrtkf.filter(Switching([first, first], np.eye(2), [0.3, 0.7]), y, **options)
    close(twins.probabilities[-1], [0.3, 0.7], 1e-14)


def test_a_mode_comes_back_from_below_the_smallest_float():
    modes = [sqrtkf.Model(F=0, H=1, Q=0, R=1, P0=0, d=[d]) for d in (0.0, 100.0)]
    out = sqrtkf.filter(Switching(modes, np.eye(2)), [0.0, 100.0, 100.0], specialize=False)
    close(out.probabilities, [[1, 0], [0.5, 0.5], [0, 1]])


def test_angles_are_mixed_across_the_cut():
    modes, model, _ = three_modes()
    turning = as_nonlinear(modes[0], state_angles=[1])
    still = model.models[1].replace(F=np.eye(3), Q=0, c=np.zeros(3))
    online = OnlineFilter(Switching([turning, still], np.full((2, 2), 0.5)), method="ekf")
    means = np.array([[3.0, np.pi - 0.1, 0], [-3.0, 0.1 - np.pi, 0]])
    online.mode_states = Gaussian(means, np.zeros((2, 3, 3)))
    combined = online.state
    online.predict()
    for state in (combined, online.mode_states[1]):
        close([state.mean[0], np.cos(state.mean[1])], [0, -1])
        close(state.std, [3, 0.1, 0])


def test_the_gate_judges_the_innovation():
    _, model, y = three_modes()
    online = OnlineFilter(model)
    for measured in y[[0, 2, 5]]:
        before = carried(online)
        square = np.nansum(online.innovation(measured) ** 2)
        singles = [
            OnlineFilter(mode.replace(prior=state)).innovation(measured)
            for mode, state in zip(model.models, online.mode_states, strict=True)
        ]
        close(square, min(np.nansum(each**2) for each in singles))
        assert not online.update(measured, gate=0.99 * square)
        assert carried(online) == before
        ungated = copy.deepcopy(online)
        assert online.step(measured, gate=1.01 * square)
        ungated.step(measured)
        assert carried(online) == carried(ungated)


def test_an_impossible_mode_opens_no_gate():
    _, model, y = three_modes()
    first = model.models[0]
    online = OnlineFilter(Switching([first.replace(R=1e12), first], np.eye(2), [0, 1]))
    for _ in range(2):  # the second time it is chained
        assert not online.update(y[0] + 1e3, gate=10)
        online.step(y[0])


def test_a_call_that_raises_changes_nothing():
    modes, model, y = three_modes()
    stacks = {name: np.stack([modes[2][name]] * steps) for name, steps in (("F", 3), ("H", 4))}
    online = OnlineFilter(
        model.replace(models=[*model.models[:2], model.models[2].replace(**stacks)])
    )
    for measured in y[:3]:
        online.step(measured)
    before = carried(online)
    calls = [
        online.predict,  # which only the last mode refuses
        lambda: online.step(y[0]),
        lambda: online.update(np.array([np.inf, 0])),
        lambda: online.update(y[0], R=-1.0),
        lambda: online.update(np.zeros(3)),
        lambda: online.update(y[0], gate=-1.0),
        lambda: setattr(online, "probabilities", [1, 1, 1]),
        lambda: setattr(online, "state", online.mode_states),
    ]
    for call in calls:
        with pytest.raises(ModelError):
            call()
        assert carried(online) == before
    online.predict(F=np.eye(3))
    before = carried(online)
    with pytest.raises(ModelError, match="H has 4 steps"):
        online.update(y[0])
    assert carried(online) == before


def test_assigning_the_state_and_the_probabilities():
    _, model, y = three_modes()
    online = OnlineFilter(model)
    online.step(y[0])
    old, loglik = online.state, online.loglik
    expected = copy.deepcopy(online).state.cov
    start = Gaussian([1.0, 2, 3], np.tril(np.ones((3, 3))))
    online.state, online.probabilities = start, [0, 0.25, 0.75]
    assert (online.time, online.loglik) == (1, loglik)
    fresh = Switching([m.replace(prior=start) for m in model.models], TRANSITIONS, [0, 0.25, 0.75])
    assert_fields(live_fields(online, y), fields_of(sqrtkf.filter(fresh, y)))
    close(old.cov, expected, 0)  # a state that was read is a copy


def test_saved_filters_go_on_exactly(tmp_path):
    linear, both, y = mixed_kinds()
    path = tmp_path / "filter.npz"
    for model, options in ((linear, {}), (both, {"method": sqrtkf.Unscented(0.8)})):
        online = OnlineFilter(model, **options)
        online.step(y[0])
        online.update(y[2])
        online.save(path)
        if model is linear:
            twins = [OnlineFilter.load(path), pickle.loads(pickle.dumps(online))]
        else:
            with pytest.raises(ModelError, match="needs this filter's Switching"):
                OnlineFilter.load(path)
            with pytest.raises(ModelError, match="other modes"):
                OnlineFilter.load(path, Switching(model.models[1:], np.eye(2)))
            twins = [OnlineFilter.load(path, model), copy.deepcopy(online)]
        for each in (online, *twins):
            live_fields(each, y)
        assert [carried(twin) for twin in twins] == [carried(online)] * 2


def test_a_saved_filter_takes_another_rotator(tmp_path):
    _, model, y = three_modes()
    online = OnlineFilter(model, rotator="sqrt_free", specialize=False)
    online.step(y[0])
    online.save(tmp_path / "filter.npz")
    other = OnlineFilter.load(tmp_path / "filter.npz", rotator="householder")
    assert_fields(live_fields(other, y), live_fields(online, y))


def test_stored_files_still_open():
    online, out = pickle.loads((STORED / "switching_5.pickle").read_bytes())
    loaded = OnlineFilter.load(STORED / "switching_5.npz")
    fresh = sqrtkf.filter(loaded.model, [1.0, 4.0, 2.0], specialize=False)
    close(out.predicted.cov, fresh.predicted.cov[:2])
    for each in (online, loaded):
        each.update(2.0)
        assert each.time == 2
        close(each.loglik, fresh.loglik)
        close(each.probabilities, fresh.probabilities[-1])


def draws(modes, transitions, runs, steps, rng):
    """States and data, for modes (F, q, r) of a position and a velocity."""
    F, q, r = (np.array(each) for each in zip(*modes, strict=True))
    mode, x = rng.integers(len(modes), size=runs), rng.normal(size=(runs, 2))
    rows = []
    for _ in range(steps):
        rows.append((x, x[:, :1] + r[mode, None] ** 0.5 * rng.normal(size=(runs, 1)), mode))
        mode = (rng.random((runs, 1)) > transitions[mode].cumsum(1)).sum(1)
        x = (F[mode] @ x[..., None])[..., 0] + q[mode, None] ** 0.5 * rng.normal(size=(runs, 2))
    return [np.stack(each, 1) for each in zip(*rows, strict=True)]


def switching_of(modes, transitions):
    models = [sqrtkf.Model(F=F, H=[1, 0], Q=q, R=r, P0=1) for F, q, r in modes]
    return Switching(models, transitions)


def test_errors_are_consistent_with_their_covariances():
    modes = [([[1, 1], [0, 1]], 0.01, 1.0), ([[1, 1], [0, 0.7]], 1.0, 2.0)]
    transitions = np.array([[0.95, 0.05], [0.1, 0.9]])
    x, y, _ = draws(modes, transitions, 1000, 50, np.random.default_rng(0))
    out = sqrtkf.filter(switching_of(modes, transitions), y, specialize=False)
    white = np.linalg.solve(out.filtered.factor, (x - out.filtered.mean)[..., None])[..., 0]
    close(np.cov(white.reshape(-1, 2).T), np.eye(2), 0.04)
    assert abs(white.mean((0, 1))).max() < 0.02


def test_probabilities_are_calibrated_where_the_filter_is_exact():
    """With F = 0 the state has no memory, so that mixing loses nothing."""
    modes = [(np.zeros((2, 2)), 1.0, 1.0), (np.zeros((2, 2)), 4.0, 9.0)]
    transitions = np.array([[0.95, 0.05], [0.1, 0.9]])
    _, y, mode = draws(modes, transitions, 1000, 50, np.random.default_rng(0))
    out = sqrtkf.filter(switching_of(modes, transitions), y, specialize=False)
    for low in (0.0, 0.25, 0.5, 0.75):
        stated = out.probabilities[..., 1]
        chosen = (low <= stated) & (stated < low + 0.25)
        assert abs(mode[chosen].mean() - stated[chosen].mean()) < 0.03


def test_simulated_modes_follow_the_chain_and_move_the_state():
    up = sqrtkf.Model(F=1, c=[1.0], H=0, Q=0, R=0, x0=[5.0], P0=0)
    driven = sqrtkf.NonlinearModel(f=lambda x, u: x - u, h=lambda x: 0 * x + 1, Q=0, R=0, P0=0)
    model = Switching([up, driven], [[0.95, 0.05], [0.2, 0.8]], [1, 0])
    u = np.arange(2000.0)
    x, y = sqrtkf.simulate(model, len(u), 0, inputs=u)
    is_driven = y[:, 0] == 1
    assert x[0, 0] == 5
    close(np.diff(x[:, 0]), np.where(is_driven[1:], -u[:-1], 1))
    assert abs(is_driven[1:][is_driven[:-1]].mean() - 0.8) < 0.06
    assert abs(is_driven[1:][~is_driven[:-1]].mean() - 0.05) < 0.02
    with pytest.raises(ModelError, match="same for all steps"):
        sqrtkf.simulate(three_modes(varying=True)[1], 12)


def test_a_function_may_read_the_filter_that_calls_it():
    modes, model, y = three_modes()
    filters = []

    def h(x):
        assert all(each.state and each.mode_states for each in filters)
        return modes[2]["H"] @ x + modes[2]["d"]

    prying = model.replace(models=[*model.models[:2], as_nonlinear(modes[2], h=h)])
    filters.append(OnlineFilter(prying, method="ekf"))
    assert_fields(live_fields(filters[0], y), fields_of(sqrtkf.filter(model, y)))


def test_fit_finds_the_noise_of_a_mode():
    def modes(r):
        return [([[1, 1], [0, 0.9]], 0.01, 1.0), ([[1, 1], [0, 0.9]], 0.01, r)]

    transitions = np.array([[0.95, 0.05], [0.1, 0.9]])
    _, (y,), _ = draws(modes(25.0), transitions, 1, 1500, np.random.default_rng(1))
    found = sqrtkf.fit(
        lambda v: switching_of(modes(v[0]), transitions), y, [5.0], [(0, None)], specialize=False
    )
    assert found.converged
    assert abs(found.params[0] - 25) < 3 * found.stderr[0] < 8
    assert "AIC" in str(found)


def test_bad_models_and_options_are_named():
    _, model, y = three_modes()
    first = model.models[0]
    turning = as_nonlinear(three_modes()[0][0])
    vars(turning)["state_rotations"] = (0,)
    bad_modes = {
        "same states": sqrtkf.Model(F=1, H=[[1], [1]], Q=1, R=1, P0=1),
        "same outputs": sqrtkf.Model(F=np.eye(3), H=np.eye(3), Q=1, R=1, P0=1),
        "diffuse": first.replace(diffuse=True),
        "has an S": first.replace(S=1e-3 * np.ones((2, 2))),
        "all real or all complex": first.replace(x0=1j * np.ones(3)),
        "state_rotations": turning,
        "got Switching": model,
        "got str": "a model",
    }
    for message, mode in bad_modes.items():
        with pytest.raises(ModelError, match=message):
            Switching([first, mode], np.eye(2))
    bad_changes = {
        "transpose it": {"transitions": TRANSITIONS.T},
        "shape": {"transitions": np.eye(2)},
        "not negative": {"probabilities": [1.5, -0.5, 0]},
        "one or more": {"models": first},
    }
    for message, changes in bad_changes.items():
        with pytest.raises(ModelError, match=message):
            model.replace(**changes)
    bad_options = {
        "information rows": {"algorithm": "srif"},
        "single or double": {"precision": "extended"},
        "for a NonlinearModel": {"method": "ekf"},
        "keep takes": {"keep": "gain"},
    }
    for message, options in bad_options.items():
        with pytest.raises(ModelError, match=message):
            sqrtkf.filter(model, y, **options)


def test_other_calls_say_that_they_cannot():
    _, model, y = three_modes()
    out = sqrtkf.filter(model, y)
    calls = [
        lambda: sqrtkf.smooth(model, y),
        lambda: sqrtkf.em(model, y),
        lambda: sqrtkf.gradient(model, y),
        lambda: sqrtkf.sample(model, y, 1),
        lambda: sqrtkf.inspect_step(model, y, 0),
        lambda: sqrtkf.forecast(model, out.next_state, 3),
        lambda: OnlineFilter(model, lag=2),
    ]
    for call in calls:
        with pytest.raises(ModelError, match="Switching"):
            call()
    with pytest.raises(AttributeError, match="single model"):
        _ = out.gain


@pytest.mark.slow
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["manoeuvres", str(tmp_path / "plot.png")])
    names = runpy.run_path(str(ROOT / "examples" / "manoeuvres.py"), run_name="__main__")
    errors = names["errors"]
    assert errors.pop("switching") < 0.85 * min(errors.values())
    assert (names["out"].probabilities.argmax(1) == names["flown"]).mean() > 0.8
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_continuous_modes_take_times_and_intervals(tmp_path):
    calm = sqrtkf.ContinuousModel(A=[[0, 1], [0, 0]], G=[[0], [1]], Qc=0.01, H=[[1, 0]], R=1, P0=4)
    model = Switching([calm, calm.replace(Qc=9)], TRANSITIONS[1, :2] * np.ones((2, 1)))
    times, y = np.array([0, 0.5, 0.5, 2, 2.1]), np.array([0.1, 0.4, 0.3, 6, 7])
    discrete = model.replace(models=[mode.at(np.diff(times)) for mode in model.models])
    want = sqrtkf.filter(discrete, y)
    assert sqrtkf.loglik(model, y, times=times) == want.loglik

    online = OnlineFilter(model)
    for measured, dt in zip(y, np.diff(times), strict=False):
        online.step(measured, dt=dt)
    online.save(tmp_path / "modes.npz")
    online = OnlineFilter.load(tmp_path / "modes.npz")
    online.update(y[-1])
    close(online.loglik, want.loglik)
    close(online.state.cov, sqrtkf.filter(model, y, times=times).filtered.cov[-1])


def drifting(q, **more):
    return sqrtkf.models.kinematic(order=1, dims=1, q=q, R=1, P0=10, **more)


def test_dt_goes_to_the_continuous_modes_alone():
    mixed, discrete = (
        OnlineFilter(Switching([first, drifting(2, dt=1)], [[0.9, 0.1], [0.2, 0.8]]))
        for first in (drifting(0.1), drifting(0.1, dt=0.5))
    )
    for y in (1.0, 3.0, 2.0):
        mixed.step(y, dt=0.5)
        discrete.step(y)
    close(mixed.state.cov, discrete.state.cov)
    with pytest.raises(AttributeError, match="probabilities"):
        mixed.mu = [1, 0]


def test_fit_takes_continuous_modes():
    times, y = np.array([0, 1, 3, 4, 7.0]), [1, 2, 15, 4, 29.0]

    def build(params, **more):
        return Switching([drifting(q, **more) for q in (0.01, params[0])], [[0.9, 0.1], [0.1, 0.9]])

    found = sqrtkf.fit(build, y, [1.0], bounds=[(0, None)], times=times)
    by_hand = sqrtkf.fit(lambda p: build(p, dt=np.diff(times)), y, [1.0], bounds=[(0, None)])
    close([found.params[0], found.aic], [by_hand.params[0], by_hand.aic], 1e-6)
    close(sqrtkf.loglik(found.model, y, times=times), found.loglik)


def test_all_modes_must_wrap_the_same_outputs():
    noises = {"Q": 1, "R": 1, "P0": 1}
    heading = sqrtkf.NonlinearModel(f=lambda x: x, h=lambda x: x, x0=[0], output_angles=0, **noises)
    with pytest.raises(ModelError, match="same output_angles"):
        Switching([sqrtkf.Model(F=1, H=1, **noises), heading], np.eye(2))
