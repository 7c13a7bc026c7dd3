"""The online filter and its files."""

import os
import pickle
import zipfile

import numpy as np
import pytest

import sqrtkf
from support import ALGORITHMS, ROOT, ROTATORS, assert_close, problem, solved


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_split_updates_and_whole_steps_agree_with_the_oracle(algorithm, varying):
    model, y, want = solved(correlated=True, varying=varying)
    split, whole = (sqrtkf.OnlineFilter(model, algorithm=algorithm) for _ in range(2))
    for t, measured in enumerate(y):
        assert_close(split.innovation(measured), want["standardized"][t])
        assert split.update(measured)
        assert_close(split.state.mean, want["filtered.mean"][t])
        assert_close(split.state.cov, want["filtered.cov"][t])
        split.predict()
        assert whole.step(list(measured) if t % 2 else measured)
    for online in (split, whole):
        assert online.time == len(y)
        assert_close(online.state.mean, want["next_state.mean"])
        assert_close(online.state.cov, want["next_state.cov"])
        assert_close(online.loglik, want["loglik"])


@pytest.mark.parametrize("algorithm", ["srcf", "srif"])
def test_diffuse_start(algorithm):
    arguments, y = problem(varying=False)
    model = sqrtkf.Model(**arguments, diffuse=True)
    online = sqrtkf.OnlineFilter(model, algorithm=algorithm)
    out = sqrtkf.filter(model, y)
    for t, measured in enumerate(y):
        assert_close(online.state.std, out.predicted.std[t])
        online.step(measured)
    assert_close(online.loglik, out.loglik)


def test_sensors_of_different_sizes_and_matrices_for_each_call():
    a, y = problem(p=3, gaps=False)
    a["R"][:, 0, 1:] = a["R"][:, 1:, 0] = 0
    out = sqrtkf.filter(sqrtkf.Model(**a), y)
    online = sqrtkf.OnlineFilter(
        sqrtkf.Model(F=np.eye(3), H=[1, 0, 0], Q=1, R=1, x0=a["x0"], P0=a["P0"])
    )
    for t, measured in enumerate(y):
        H, R, d = a["H"][t], a["R"][t], a["d"][t]
        online.update(measured[0], H=H[0], R=R[0, 0], d=d[0])
        online.update(measured[1:], H[1:], sqrtkf.Factor(np.linalg.cholesky(R[1:, 1:])), d[1:])
        online.predict(F=a["F"][t], Q=a["Q"][t], G=a["G"][t], c=a["c"][t])
    assert_close(online.state.mean, out.next_state.mean)
    assert_close(online.loglik, out.loglik)


def snapshot(online):
    return online.state.mean.tolist(), online.state.factor.tolist(), online.loglik, online.time


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda f: f.step([1, np.inf]), sqrtkf.ModelError, "y is infinite at step 1"),
        (lambda f: f.step(np.array([1e200, 0])), sqrtkf.NumericalError, "overflows at step 1"),
        (lambda f: f.step(np.zeros(1)), sqrtkf.ModelError, r"y must have shape \(2,\)"),
        (lambda f: f.step([1j, 0]), sqrtkf.ModelError, "y is complex"),
        (lambda f: f.update(1, H=[1, 0, 0]), sqrtkf.ModelError, "R must be given too"),
        (lambda f: f.update([1, 1], H=np.eye(2)), sqrtkf.ModelError, "H must have shape"),
        (lambda f: f.update([1, 1], R=[1, -1]), sqrtkf.ModelError, "R must be positive"),
        (lambda f: f.update([1, 1], np.zeros((2, 3)), 0), sqrtkf.NumericalError, "singular"),
        (lambda f: f.update([1, 1], gate="wide"), sqrtkf.ModelError, "gate must be"),
        (lambda f: f.predict(F=np.full((3, 3), np.nan)), sqrtkf.ModelError, "F must be finite"),
        (lambda f: f.predict(F=np.ones((2, 3, 3))), sqrtkf.ModelError, "F must be for one step"),
    ],
)
def test_a_failed_call_changes_nothing(call, error, message):
    model, y, _ = solved(varying=False)
    online = sqrtkf.OnlineFilter(model)
    online.step(y[0])
    before = snapshot(online)
    with pytest.raises(error, match=message):
        call(online)
    assert snapshot(online) == before


def test_gating():
    model, y, _ = solved(varying=False)
    online = sqrtkf.OnlineFilter(model)
    blind = sqrtkf.OnlineFilter(model)
    before = snapshot(online)
    distance = (online.innovation(y[0]) ** 2).sum()
    assert not online.update(y[0], gate=0.99 * distance)
    assert snapshot(online) == before
    assert not online.step(y[0], gate=0.99 * distance)
    blind.predict()
    assert snapshot(online) == snapshot(blind)
    assert online.update(y[0], gate=1e9)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        *[({}, {"rotator": rotator}) for rotator in ROTATORS],
        ({"diffuse": True}, {}),
        ({"P0": "stationary", "x0": [1j, 0, 0]}, {}),
        (
            {"P0": sqrtkf.Factor(np.ones((3, 4)) + np.eye(3, 4))},
            {"algorithm": sqrtkf.arrays.Esrcf(state=8)},
        ),
    ],
)
def test_a_saved_filter_resumes_exactly(changes, options, tmp_path):
    model, y, _ = solved(correlated=True, varying=False)
    online = sqrtkf.OnlineFilter(model.replace(**changes), **options)
    path = tmp_path / "state"
    online.update(y[0])
    online.save(path)
    copies = online, sqrtkf.OnlineFilter.load(path), pickle.loads(pickle.dumps(online))
    for each in copies:
        each.predict()
        for measured in y[1:]:
            each.step(measured)
    assert snapshot(copies[0]) == snapshot(copies[1]) == snapshot(copies[2])
    assert os.listdir(tmp_path) == ["state"]
    with np.load(path, allow_pickle=False) as file:
        assert dict(file)["version"] == 3


def test_the_model_chooses_the_class_unless_a_subclass_is_named():
    class Track(sqrtkf.OnlineFilter):
        pass

    class CurvedTrack(sqrtkf.NonlinearFilter):
        pass

    linear = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)
    nonlinear = sqrtkf.NonlinearModel(f=np.sin, h=np.cos, Q=1, R=1, x0=[0.0], P0=1)
    assert type(Track(linear)) is Track
    assert type(CurvedTrack(nonlinear)) is CurvedTrack
    assert type(sqrtkf.OnlineFilter(linear)) is sqrtkf.OnlineFilter
    assert type(sqrtkf.OnlineFilter(nonlinear)) is sqrtkf.NonlinearFilter


def test_format_version_1_opens():
    online = sqrtkf.OnlineFilter.load(ROOT / "tests/library/stored/online_1.npz")
    assert (online.time, online.state.mean.tolist()) == (1, [pytest.approx(2.4)])
    assert online.state.cov == pytest.approx(0.6)


@pytest.fixture
def saved(tmp_path):
    sqrtkf.OnlineFilter(solved(varying=False)[0]).save(tmp_path / "state.npz")
    return tmp_path / "state.npz"


def test_damage_is_refused_or_harmless(saved):
    content = saved.read_bytes()
    before = snapshot(sqrtkf.OnlineFilter.load(saved))
    flipped = (
        content[:k] + bytes([content[k] ^ 4]) + content[k + 1 :] for k in range(0, len(content), 37)
    )
    refusals = []
    for damaged in (b"", b"text", content[:100], content[:-30], *flipped):
        saved.write_bytes(damaged)
        try:
            assert snapshot(sqrtkf.OnlineFilter.load(saved)) == before
        except sqrtkf.ModelError as error:
            refusals.append(str(error))
    assert len(refusals) > 100
    assert all("damaged" in message for message in refusals)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"version": 6}, "version 6, newer"), ({"state.mean": np.ones(9)}, "checksum")],
)
def test_edited_and_newer_files_are_refused(saved, changes, message):
    with np.load(saved) as file:
        arrays = dict(file)
    np.savez(saved, **arrays | changes)
    with pytest.raises(sqrtkf.ModelError, match=message):
        sqrtkf.OnlineFilter.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full_disk(*_):
        raise OSError("no space")

    content = saved.read_bytes()
    online = sqrtkf.OnlineFilter.load(saved)
    online.predict()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        online.save(saved)
    assert saved.read_bytes() == content
    assert zipfile.is_zipfile(saved)
    assert os.listdir(saved.parent) == [saved.name]


CHOICES = [
    {}, {"rotator": "givens"}, {"algorithm": "srif", "rotator": "ud"},
    {"algorithm": "esrcf", "rotator": "givens"},
]  # fmt: skip


@pytest.mark.parametrize("first", CHOICES, ids=str)
@pytest.mark.parametrize("second", CHOICES[1:], ids=str)
def test_loading_with_another_algorithm_or_rotator(first, second, tmp_path):
    model, y, want = solved(varying=False)
    online = sqrtkf.OnlineFilter(model, **first)
    for measured in y[:4]:
        online.step(measured)
    online.save(tmp_path / "state")
    online = sqrtkf.OnlineFilter.load(tmp_path / "state", **second)
    for measured in y[4:]:
        online.step(measured)
    assert_close(online.state.mean, want["next_state.mean"])
    assert_close(online.state.cov, want["next_state.cov"])
    assert_close(online.loglik, want["loglik"])


def test_numpy_scalars_as_options_can_be_saved(tmp_path):
    options = {"steady": np.True_, "threads": np.int64(2), "rotator": np.str_("givens")}
    options["algorithm"] = sqrtkf.arrays.Esrcf(state=np.int64(8))
    online = sqrtkf.OnlineFilter(solved(varying=False)[0], **options)
    online.save(tmp_path / "state")
    assert snapshot(sqrtkf.OnlineFilter.load(tmp_path / "state")) == snapshot(online)


def test_saving_into_a_missing_folder_names_the_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"missing[/\\]+state\.npz"):
        sqrtkf.OnlineFilter(solved()[0]).save(tmp_path / "missing" / "state.npz")


@pytest.mark.parametrize("R", [2.0, np.full(12, 2.0)])
def test_a_nonlinear_filter_with_many_outputs_keeps_their_noise(R):
    H, y = np.arange(1.0, 13), np.ones(12)
    model = sqrtkf.NonlinearModel(f=lambda x: x, h=lambda x: x[0] * H, Q=1, R=R, x0=[0.0], P0=1)
    online = sqrtkf.OnlineFilter(model, method="ekf", specialize=False)
    online.update(y)
    assert online.state.mean == pytest.approx([H @ y / (H @ H + 2)])


def test_a_step_that_fails_in_a_diffuse_start_leaves_the_likelihood():
    two_steps = np.stack([np.eye(2)] * 2)
    online = sqrtkf.OnlineFilter(sqrtkf.Model(F=two_steps, H=[1, 0], Q=1, R=1, diffuse=True))
    online.step(1.0)
    online.step(3.0)
    online.update(7.0)
    before = online.loglik
    with pytest.raises(sqrtkf.ModelError, match="F has 2 steps"):
        online.step([])
    assert online.loglik == before
