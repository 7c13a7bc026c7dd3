"""`FilterBank`. Each track must get what an `OnlineFilter` of its own would."""

import pickle
import tracemalloc

import numpy as np
import pytest

import sqrtkf
from sqrtkf import Diagonal, Factor, FilterBank, Gaussian, OnlineFilter
from support import ROTATORS, assert_as_alone, assert_close, squared_distances

GENERAL = {"specialize": False}
"""Code for each size would take most of these tests' time."""
MODEL = sqrtkf.Model(
    F=[[1, 0.5, 0], [0, 0.9, 0.1], [0, 0, 0.8]],
    G=[[0, 0], [1, 0], [0.5, 1]],
    Q=[0.2, 0.1],
    c=[0.1, 0, 0],
    H=[[1, 0, 0], [0.3, 1, 0]],
    R=[[1, 0.2], [0.2, 0.5]],
    d=[1, -1],
    P0=[4, 2, 1],
)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def covariances(count, size, seed=0):
    roots = normal(count, size, size + 2, seed=seed)
    return roots @ roots.swapaxes(1, 2)


def started(count, model=MODEL, **options):
    means = normal(count, model.n)
    bank = FilterBank(model, **options)
    bank.add(means)
    return bank, [OnlineFilter(model.replace(x0=mean), **GENERAL) for mean in means]


@pytest.mark.parametrize(
    "options",
    [{}, {"precision": "extended", **GENERAL}, *({"rotator": r, **GENERAL} for r in ROTATORS)],
    ids=str,
)
def test_the_model_alone(options):
    bank, alone = started(11, **options)
    for step in range(3):
        y = normal(11, 2, seed=step)
        y[3, 0] = y[4] = np.nan
        assert_close(bank.distances(y[:6]), squared_distances(alone, y[:6]))
        assert bank.update(y).all()
        bank.predict()
        for one, own in zip(alone, y, strict=True):
            one.step(own)
    assert_as_alone(bank, alone)


@pytest.mark.parametrize(
    ("given", "own"),
    [
        (lambda P: P, lambda P: P),
        (lambda P: Factor(P[..., :1]), lambda P: Factor(P[:, :1])),
        (lambda P: Diagonal(P.diagonal(0, 1, 2)), np.diag),
        (lambda P: P[..., :1] * P[:, None, :, 0], lambda P: np.outer(P[:, 0], P[:, 0])),
    ],
    ids=["full", "factor", "diagonal", "singular"],
)
def test_matrices_of_their_own_for_some_tracks(given, own):
    bank, alone = started(9, **GENERAL)
    some = [7, 2, 3, 0, 5]
    F, c, Q = normal(5, 3, 3), normal(5, 3), covariances(5, 2)
    y, H, R = normal(5, 2, seed=1), normal(5, 2, 3), covariances(5, 2, seed=1)
    bank.predict(F=F, Q=given(Q), c=c, ids=some)
    distances = bank.distances(y, R=given(R), ids=some, H=H, d=0)
    bank.update(y, ids=some, R=given(R), H=H, d=0)
    for k, track in enumerate(some):
        alone[track].predict(F=F[k], Q=own(Q[k]), c=c[k])
        sensor = {"H": H[k], "R": own(R[k]), "d": 0}
        assert_close(distances[k], squared_distances([alone[track]], y, **sensor)[0], 1e-9)
        alone[track].update(y[k], **sensor)
    assert_as_alone(bank, alone, 1e-9)


def test_other_sensors_other_noises_a_gate_and_a_moving_camera():
    bank, alone = started(6, **GENERAL)
    y = np.array([0.1, 50, 0.2, -0.3, 60, 0])
    taken = bank.update(y, R=0.5, gate=9, H=[0, 0, 1], d=0)
    assert taken.tolist() == [
        one.update(v, [0, 0, 1], 0.5, 0, gate=9) for one, v in zip(alone, y, strict=True)
    ]
    assert taken.sum() == 4
    bank.predict(G=[1, 2, 3], Q=0.3)
    bank.transform(normal(3, 3), [1, 2, 3])
    for one in alone:
        one.predict(G=[1, 2, 3], Q=0.3)
        one.predict(F=normal(3, 3), Q=0, c=[1, 2, 3])
    assert_as_alone(bank, alone)


@pytest.mark.parametrize(
    ("changes", "options", "tolerance"),
    [
        ({"forgetting": 0.9}, {}, 1e-11),
        ({"H": [[1, 1j, 0], [0, 1, 0.5j]]}, {}, 1e-11),
        ({}, {"precision": "single"}, 1e-4),
    ],
)
def test_forgetting_complex_and_single(changes, options, tolerance):
    bank, alone = started(5, MODEL.replace(**changes), **options, **GENERAL)
    y = normal(5, 2)
    bank.predict()
    bank.update(y)
    for one, own in zip(alone, y, strict=True):
        one.predict()
        one.update(own)
    assert_as_alone(bank, alone, tolerance)
    assert_close(bank.distances(y), squared_distances(alone, y), tolerance)


@pytest.mark.parametrize("options", [{}, GENERAL])
def test_no_bit_of_a_track_depends_on_its_neighbours(options):
    y, R = normal(13, 2), covariances(13, 2)
    y[::3, 1] = np.nan
    R[5] = [[1, 1], [1, 1]]
    R[6] = 0

    def run(tracks):
        bank = FilterBank(MODEL, **options)
        bank.add(normal(13, 3)[tracks])
        bank.update(y[tracks], R=R[tracks])
        bank.predict(Q=R[tracks])
        return np.c_[bank.state.mean, bank.state.factor.reshape(-1, 9), bank.distances(y)]

    together = run(slice(None))
    for track in range(13):
        assert (run([track]) == together[track]).all()


def test_tracks_come_and_go():
    bank = FilterBank(MODEL, **GENERAL)
    bank.predict()
    assert bank.distances(normal(4, 2)).shape == (0, 4)
    assert bank.update([]).shape == bank.add([]).shape == bank.loglik.shape == (0,)
    assert bank.state.cov.shape == (0, 3, 3)
    assert bank.add(normal(3, 3), P0=Diagonal(np.arange(9).reshape(3, 3))).tolist() == [0, 1, 2]
    assert bank.distances([]).shape == bank.distances(np.zeros((0, 2))).shape == (3, 0)
    before, ids = bank.state, bank.ids
    bank.update([1, 2], ids=1)
    bank.remove([2, 0])
    bank.remove([])
    assert bank.add(before[2]).tolist() == [3]
    assert (bank.ids.tolist(), ids.tolist(), len(bank), 0 in bank) == ([1, 3], [0, 1, 2], 2, False)
    assert_close(before.std[1] ** 2, [3, 4, 5])
    assert_close(bank.state.cov[1], before.cov[2])

    loglik = bank.loglik
    bank.state = before[:2]
    assert_close(bank.state.cov, before.cov[:2])
    assert (bank.loglik == loglik).all()


def test_memory_follows_the_live_tracks():
    bank = FilterBank(MODEL, **GENERAL)
    bank.add(normal(1, 3))
    bank.predict()
    bank.remove(bank.add(normal(1, 3)))  # so that no compiling is counted
    tracemalloc.start()
    for _ in range(20):
        ids = bank.add(np.zeros((5000, 3)))
        bank.predict()
        bank.remove(ids)
    del ids
    bank.predict()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 30_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda bank: bank.update([[0, 0], [np.inf, 0]], [2, 5]), "track 5: y is infinite"),
        (
            lambda bank: bank.update(normal(2, 2), [2, 5], [np.eye(2), -np.eye(2)]),
            "track 5: R must",
        ),
        (
            lambda bank: bank.update([[0], [1]], [2, 4], R=0, H=[0, 0, 0], d=0),
            "track 2: .* singular",
        ),
        (lambda bank: bank.distances([0], R=0, H=[0, 0, 0], d=0), "track 1: .* singular"),
        (
            lambda bank: bank.predict(c=[[0] * 3, [np.nan] * 3], ids=[1, 3]),
            "track 3: c must be finite",
        ),
        (lambda bank: bank.transform([np.eye(3), np.full((3, 3), 1e308)], ids=[1, 3]), "track 3"),
        (lambda bank: bank.add([[0, 0, 0], [0, np.nan, 0]]), "track 7: means must be finite"),
        (lambda bank: bank.update(normal(2, 2), [2, 2]), "track 2 is named twice"),
        (lambda bank: bank.remove([1, 0]), "track 0 has been removed"),
        (lambda bank: bank.predict(ids=9), "track 9 is unknown"),
        (lambda bank: bank.remove(bank.ids > 2), r"bank.ids\[mask\]"),
        (lambda bank: bank.update(normal(4, 2)), "4 rows, and 5 tracks"),
        (lambda bank: bank.update(normal(1, 2), []), "no track is named"),
        (lambda bank: bank.update(normal(5, 2), R=np.ones((5, 2))), r"write Diagonal\(R\)"),
        (lambda bank: bank.update(normal(5, 1), H=[1, 0, 0]), "R must be given too"),
        (lambda bank: bank.update(normal(5, 2), h=abs), "takes H, d; got h"),
        (lambda bank: bank.distances([[0, 0], [0, np.inf]]), "detection 1 is infinite"),
        (lambda bank: bank.predict(dt=1), "takes no dt"),
        (lambda bank: bank.predict(F=1j), "complex"),
    ],
)
def test_a_call_that_raises_changes_no_track(call, message):
    bank, _ = started(6, **GENERAL)
    bank.remove(0)
    before = pickle.dumps(bank)
    with pytest.raises((sqrtkf.ModelError, sqrtkf.NumericalError), match=message):
        call(bank)
    assert pickle.dumps(bank) == before


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FilterBank(MODEL.replace(S=np.full((2, 2), 0.01))), "no S"),
        (lambda: FilterBank(MODEL.replace(c=np.zeros((7, 3)))), "constant model"),
        (lambda: FilterBank(MODEL, lag=2), "no lag"),
        (lambda: FilterBank(MODEL.replace(diffuse=True)).add([0, 0, 0]), "give P0"),
        (lambda: FilterBank(MODEL).add(Gaussian([0, 0], np.eye(2))), r"shape \(tracks, 3\)"),
    ],
)
def test_what_a_bank_cannot_take(make, message):
    with pytest.raises(sqrtkf.ModelError, match=message):
        make()


def test_saving_resumes_to_the_last_bit(tmp_path):
    bank, _ = started(5, rotator="sqrt_free", **GENERAL)
    bank.update(normal(5, 2))
    bank.remove(4)
    bank.camera = "north"
    bank.save(tmp_path / "bank.npz")
    copies = [FilterBank.load(tmp_path / "bank.npz"), pickle.loads(pickle.dumps(bank))]
    converted = FilterBank.load(tmp_path / "bank.npz", rotator="givens", precision="extended")
    assert_close(converted.state.cov, bank.state.cov)
    for each in (bank, *copies):
        each.predict()
        assert each.add([0, 0, 0]) == 5
    for each in copies:
        assert (each.state.cov == bank.state.cov).all()
        assert (each.loglik == bank.loglik).all()
    assert copies[1].camera == "north"
    with pytest.raises(sqrtkf.ModelError, match=r"FilterBank\.load"):
        OnlineFilter.load(tmp_path / "bank.npz")


def test_errors_are_consistent_with_their_covariances():
    count, rng = 2000, np.random.default_rng(0)
    x = rng.normal(size=(count, 3)) * [2, 2**0.5, 1]
    bank = FilterBank(MODEL, **GENERAL)
    bank.add(np.zeros((count, 3)))
    for _ in range(20):
        variances = rng.uniform(0.1, 2, (count, 2))
        y = x @ MODEL.H.T + MODEL.d + rng.normal(size=(count, 2)) * variances**0.5
        seen = rng.random(count) < 0.8
        bank.update(y[seen], bank.ids[seen], Diagonal(variances[seen]))
        bank.predict()
        x = x @ MODEL.F.T + MODEL.c + rng.normal(size=(count, 2)) * np.sqrt([0.2, 0.1]) @ MODEL.G.T
    errors = np.linalg.solve(bank.state.factor, (x - bank.state.mean)[..., None])
    assert (errors**2).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "model", [MODEL, MODEL.replace(G=None, Q=1), MODEL.replace(G=np.tri(3), Q=1)]
)
def test_compiled_calls_give_the_bits_of_the_plain_path(model):
    quick, plain = FilterBank(model, **GENERAL), FilterBank(model, **GENERAL)
    plain._quick = None
    rng = np.random.default_rng(0)
    for step in range(40):
        means = rng.normal(size=(rng.integers(20 if step < 20 else 2), 3))
        assert quick.add(means).tolist() == plain.add(means).tolist()
        ids = rng.permutation(plain.ids)[: rng.integers(len(plain) + 1)]
        y = np.where(rng.random((len(ids), 2)) < 0.01, np.nan, rng.normal(size=(len(ids), 2)) * 3)
        Q = Diagonal(rng.random((len(ids), model.m))) if step % 2 else None
        R = Diagonal(rng.random((len(ids), 2))) if step % 3 else None
        found = []
        for bank in (quick, plain):
            before = bank.state
            bank.predict(Q=Q, ids=ids)
            distances = bank.distances(y, R, ids), bank.distances(y)
            taken = bank.update(y, ids, R, gate=3)
            bank.remove(ids[::3])
            found.append((*distances, taken, before.cov, bank.state.mean, bank.loglik, bank.ids))
        for got, want in zip(*found, strict=True):
            np.testing.assert_array_equal(got, want)


def test_a_compiled_call_that_fails_changes_no_track():
    bank, _ = started(9, **GENERAL)
    before, y = bank.state, normal(9, 2)
    y[8, 1] = np.inf
    with pytest.raises(sqrtkf.ModelError, match="track 8"):
        bank.update(y)
    with pytest.raises(sqrtkf.ModelError, match="track 10"):
        bank.add(np.array([[0, 0, 0], [0, np.nan, 0]]))
    with pytest.raises(sqrtkf.ModelError, match="track 9 is unknown"):
        bank.remove(np.array([0, 9]))
    with pytest.raises(sqrtkf.ModelError, match="named twice"):
        bank.predict(ids=np.array([3, 1, 3]))
    assert (bank.state.cov == before.cov).all()
    assert (bank.state.mean == before.mean).all()
    assert not bank.loglik.any()


def test_a_set_of_ids_serves_only_where_order_does_not_matter():
    bank = FilterBank(MODEL, **GENERAL)
    bank.add(normal(20, 3))
    with pytest.raises(sqrtkf.ModelError, match="a set has no order"):
        bank.update(normal(2, 2), ids={3, 17})
    bank.remove({3, 17})
    assert len(bank) == 18


def test_a_column_is_one_vector():
    bank = FilterBank(MODEL, **GENERAL)
    bank.add([[1], [2], [3]])
    assert bank.state.mean.tolist() == [[1, 2, 3]]


def test_an_offset_replaces_that_of_a_continuous_model():
    bank = FilterBank(sqrtkf.models.kinematic(order=1, dims=1, q=1, P0=1), **GENERAL)
    bank.add([1, 2])
    bank.predict(dt=0.5, c=[10, 20])
    assert bank.state.mean.tolist() == [[12, 22]]


def test_what_would_be_ignored_is_not_taken_in_silence():
    bank = FilterBank(MODEL, **GENERAL)
    bank.add(normal(2, 3))
    with pytest.raises(AttributeError, match=r"bank.update\(y, R=R\)"):
        bank.R = 100
    with pytest.raises(sqrtkf.ModelError, match="takes no Switching"):
        FilterBank(sqrtkf.Switching([MODEL], [[1]]))


@pytest.mark.parametrize("kind", ["bank", "one", "switching"])
def test_an_edited_covariance_is_warned_of(kind, recwarn):
    if kind == "bank":
        live = FilterBank(MODEL, **GENERAL)
        live.add(normal(2, 3))
    else:
        live = OnlineFilter(MODEL if kind == "one" else sqrtkf.Switching([MODEL], [[1]]), **GENERAL)
    state = live.state
    assert state.cov.any()
    live.state = state
    assert not recwarn
    state.cov[...] *= 100
    with pytest.warns(sqrtkf.InputWarning, match="cov has been edited"):
        live.state = state
