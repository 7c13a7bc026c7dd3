"""What must never matter to a linear model: units, the origin, and whether a shortcut is taken."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg

import sqrtkf
from support import BOTH_KINDS, assert_close, expected, problem

pytestmark = pytest.mark.filterwarnings("error::sqrtkf.AccuracyWarning")
GENERAL = {"specialize": False}
SEEDS = range(12)
ESTIMATES = ("predicted", "filtered", "smoothed")


class Units(NamedTuple):
    """The factors by which the numbers of the states, outputs and noise inputs grow."""

    x: np.ndarray
    y: np.ndarray
    u: np.ndarray

    @classmethod
    def drawn(cls, a, seed):
        """Up to 1e10 apart."""
        rng, sizes = np.random.default_rng(seed), (*a["H"].shape[:-3:-1], a["Q"].shape[-1])
        return cls(*(10 ** rng.uniform(-5, 5, size) for size in sizes))

    def factors(self):
        x, y, u = self
        sides = {"F": (x, 1 / x), "G": (x, 1 / u), "H": (y, 1 / x), "Q": (u, u), "P0": (x, x)}
        matrices = {name: np.outer(*pair) for name, pair in sides.items()}
        return matrices | {"R": y * y, "c": x, "d": y, "x0": x}

    def of(self, a):
        given = {name: factor for name, factor in self.factors().items() if name in a}
        numbers = {name: f for name, f in given.items() if not isinstance(a[name], str)}
        return a | {name: a[name] * factor for name, factor in numbers.items()}

    def change_of_loglik(self, a, y):
        """For a diffuse start that y determines."""
        of_states = (np.log(self.x) * a.get("diffuse", False)).sum()
        return of_states - (~np.isnan(y) * np.log(self.y)).sum()


def with_gaps(rng, p, steps=30):
    y = rng.normal(size=(steps, p))
    y[rng.random(y.shape) < 0.3] = y[: rng.integers(4)] = np.nan
    return y


def dense(seed, n=4, p=2):
    a, _ = problem(n, p, n, seed=seed, varying=False)
    return a | {"R": a["R"].diagonal().copy()}, with_gaps(np.random.default_rng(seed), p)


def diffuse(seed):
    a, y = dense(seed, p=1 + seed % 2)
    return a | {"diffuse": np.arange(4) < (4, 4, 2)[seed % 3]}, y


def stationary(seed):
    a, y = dense(seed)
    del a["x0"]
    return a | {"P0": "stationary"}, y


def summed(blocks, seed):
    """A diffuse model whose output is the sum of its blocks' first states."""
    F, rng = scipy.linalg.block_diag(*blocks), np.random.default_rng(seed)
    H, identity = np.hstack([np.eye(1, len(block)) for block in blocks]), np.eye(len(F))
    a = {"F": F, "G": identity, "H": H, "Q": identity, "R": np.array([seed % 3 / 2])}
    a |= {"c": np.zeros(len(F)), "d": np.zeros(1), "x0": np.zeros(len(F)), "P0": identity}
    return a | {"diffuse": np.ones(len(F), bool)}, with_gaps(rng, 1)


def dummies(period):
    return np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])


def structural(seed):
    return summed([[[1, 1], [0, 1]], dummies(3), [[0.75]]], seed)


def redundant(seed):
    return summed([[[1, 1], [0, 1]], dummies(4), dummies(2)], seed)


def wide(seed):
    """Enough outputs to collapse. One may be exact, or nearly."""
    a, y = dense(seed, n=2, p=14)
    a["R"][seed] = (1, 0, 1e-8, 1e-16, 1e-30, 1e-3)[seed // 2]
    return a | {"diffuse": np.full(2, seed % 2 == 1)}, y[:10]


def sparse(seed):
    a, y = summed([[[1.0]], dummies(16)], seed)
    return a | {"G": np.eye(16, 2), "Q": np.eye(2), "R": np.ones(1), "diffuse": False}, y


DETERMINED = (dense, diffuse, stationary, structural, wide)


def smoothed(a, y, **options):
    return sqrtkf.smooth(sqrtkf.Model(**a), y, **GENERAL, **options)


def slopes(a, y, **options):
    return vars(sqrtkf.gradient(sqrtkf.Model(**a), y, **GENERAL, **options))


def assert_same_states(out, plain, factor=1.0, shift=0.0):
    """A mean says nothing where the variance is infinite."""
    for name in ESTIMATES:
        got, want = getattr(out, name), getattr(plain, name)
        known = np.isfinite(want.std)
        assert_close(got.std / factor, want.std, 1e-8, name)
        assert_close((got.mean / factor - shift)[known], want.mean[known], 1e-8, name)


@pytest.mark.parametrize("make", DETERMINED)
def test_units_only_rescale_the_estimates(make):
    for seed in SEEDS:
        (a, y), rotator = make(seed), BOTH_KINDS[seed // 2 % 2]
        units = Units.drawn(a, seed)
        plain, out = smoothed(a, y), smoothed(units.of(a), y * units.y, rotator=rotator)
        assert_same_states(out, plain, units.x)
        assert_close(out.loglik - units.change_of_loglik(a, y), plain.loglik)


@pytest.mark.parametrize("make", DETERMINED)
def test_units_only_rescale_the_gradient(make):
    for seed in SEEDS:
        a, y = make(seed)
        units = Units.drawn(a, seed)
        plain, out = slopes(a, y), slopes(units.of(a), y * units.y)
        assert_close(out["loglik"] - units.change_of_loglik(a, y), plain["loglik"])
        for name in ("F", "G", "H", "Q", "R"):
            assert_close(out[name] * units.factors()[name], plain[name], 1e-7, name)


@pytest.mark.parametrize("rotator", BOTH_KINDS)
def test_units_do_not_decide_what_stays_undetermined(rotator):
    for seed in range(40):
        a, y = redundant(seed)
        units = Units.drawn(a, seed)
        plain, out = smoothed(a, y), smoothed(units.of(a), y * units.y, rotator=rotator)
        assert_same_states(out, plain, units.x)
        ahead, want = (sqrtkf.forecast(x.model, x.next_state, 3).observations for x in (out, plain))
        assert_close(ahead.std / units.y, want.std, 1e-8)


def test_units_do_not_decide_whether_an_algorithm_can_start():
    a, y = diffuse(1)
    units = Units(np.array([1e-18, 1, 1, 1]), np.ones(2), np.ones(4))
    out = smoothed(units.of(a), y, algorithm="esrcf", rotator="sqrt_free")
    assert_same_states(out, smoothed(a, y), units.x)


def test_each_series_of_a_batch_may_have_its_own_units():
    a, y = structural(1)
    units = [Units.drawn(a, seed) for seed in SEEDS]
    stacks = {name: np.stack([each.of(a)[name] for each in units])[:, None] for name in "FGHQ"}
    stacks["R"] = np.stack([np.diag(each.of(a)["R"]) for each in units])[:, None]
    model = sqrtkf.Model(**stacks, diffuse=True)
    got = sqrtkf.loglik(model, np.stack([y * each.y for each in units]), **GENERAL)
    changes = np.array([each.change_of_loglik(a, y) for each in units])
    assert_close(got - changes, np.full(len(units), smoothed(a, y).loglik))


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1e4, 1e8])
def test_one_state_in_another_unit_beside_gaps_agrees_with_the_oracle(unit):
    F = np.array([[1, 0, 1, 1], [1, 2, 0, 0], [1, 0, 0, 2], [1, 1, 0, 0]]) / 2
    a = {"F": F, "G": np.eye(4), "H": np.array([[1.0, 0, 0, 1]]), "Q": np.eye(4), "P0": np.eye(4)}
    a |= {"R": np.eye(1), "diffuse": np.ones(4, bool)}
    y = np.where(np.isin(np.arange(12), [0, 2, 6, 8]), np.nan, np.sin(np.arange(12)))[:, None]
    want = expected(a, y)
    for x in np.where(np.eye(4, dtype=bool), unit, 1.0):
        units = Units(x, np.ones(1), np.ones(4))
        out = smoothed(units.of(a), y)
        assert_close(out.loglik - np.log(unit), want["loglik"])
        assert_close(out.smoothed.mean / x, want["smoothed.mean"])


def test_units_do_not_decide_whether_the_sine_of_pi_is_zero():
    c, s = np.cos(np.pi), np.sin(np.pi)
    (a, y), (exact, _) = (summed([[[1]], [[c, sine], [-sine, c]]], 1) for sine in (s, 0))
    for unit in (1e-8, 1e8):
        units = Units(np.array([1, 1, unit]), np.ones(1), np.ones(3))
        assert smoothed(units.of(a), y).loglik == smoothed(units.of(exact), y).loglik


def test_a_real_link_is_not_dropped_with_its_faint_mirror_image():
    (a, y), (exact, _) = (summed([[[1, 1], [faint, 1]]], 1) for faint in (1e-35, 0))
    assert_close(smoothed(a, y).loglik, smoothed(exact, y).loglik)


@pytest.mark.parametrize("make", [*DETERMINED, redundant])
def test_the_origin_only_shifts_the_means(make):
    for seed in SEEDS:
        (a, y), rng = make(seed), np.random.default_rng(seed)
        of_x, of_y = (1e4 * rng.normal(size=size) for size in a["H"].shape[::-1])
        moved = a | {"c": a["c"] + of_x - a["F"] @ of_x, "d": a["d"] + of_y - a["H"] @ of_x}
        if "x0" in a:
            moved["x0"] = a["x0"] + of_x
        plain, out = smoothed(a, y), smoothed(moved, y + of_y)
        assert_same_states(out, plain, shift=of_x)
        assert_close(out.loglik, plain.loglik)
        got, want = slopes(moved, y + of_y), slopes(a, y)
        for name in "QR":
            assert_close(got[name], want[name], 1e-7, name)


@pytest.mark.parametrize(("make", "shortcut"), [(wide, "collapsed"), (sparse, "sparse")])
def test_a_shortcut_changes_nothing(make, shortcut):
    for seed in SEEDS:
        a, y = make(seed)
        out, plain = (smoothed(a, y, rotator="sqrt_free", shortcuts=on) for on in (True, False))
        assert (out.shortcuts, plain.shortcuts) == ((shortcut,), ())
        assert_same_states(out, plain)
        assert_close(out.loglik, plain.loglik)
        got, want = (slopes(a, y, rotator="sqrt_free", shortcuts=on) for on in (True, False))
        for name in ("loglik", "F", "G", "H", "Q", "R", "c", "d"):
            assert_close(got[name], want[name], 1e-8, name)


@pytest.mark.parametrize("make", [dense, diffuse, stationary])
def test_the_steady_state_changes_nothing_in_any_units(make):
    for seed in SEEDS:
        a, start = make(seed)
        y = np.vstack([start, np.random.default_rng(seed).normal(size=(300, start.shape[1]))])
        units = Units.drawn(a, seed)
        out = smoothed(units.of(a), y * units.y, steady=True)
        assert_same_states(out, smoothed(a, y, steady=False), units.x)
