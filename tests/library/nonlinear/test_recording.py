"""A recording does what its function does, leaves no trace, or says what stopped it."""

import inspect
import logging
import math
import queue
import warnings
from collections import Counter
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

import sqrtkf
from recordable import STYLES, wrapped
from sqrtkf import NonlinearModel, OnlineFilter
from sqrtkf._nonlinear.recording.primitives import value_of
from sqrtkf._nonlinear.trials import Start
from sqrtkf._nonlinear.user_function import UserFunction
from support import assert_close

pytestmark = pytest.mark.filterwarnings("error::sqrtkf.SpeedWarning")
EKF = {"method": "ekf", "specialize": False}
X0 = np.array([0.4, -0.3, 0.8])
POINTS = 1.5 * np.random.default_rng(0).normal(size=(25, 3))


def recorded(g, is_live=False, u=None):
    start = Start(X0, lambda: np.ones(3), u)
    function = UserFunction("h", g, start, size=None, jacobian=None, needs_jacobian=True)
    function.record(start.std(), [u], None, is_live)
    return function


def refusal(g, is_live=False):
    with pytest.warns(sqrtkf.SpeedWarning) as said:
        assert recorded(g, is_live).program is None
    return str(said.pop(sqrtkf.SpeedWarning).message)


def walk(h):
    return NonlinearModel(f=lambda x: x, h=h, Q=0, R=1, x0=[10.0], P0=1)


@pytest.mark.parametrize("style", STYLES)
@np.errstate(all="ignore")
def test_values_and_slopes_are_those_of_the_function(style):
    def g(x):
        return np.ravel(STYLES[style](x.copy())).astype(float)

    function = recorded(STYLES[style], is_live=True)
    assert function.snapshot.holds()
    for x in POINTS:
        got = value_of(function.program_with_jacobian, x, None, function.constants[0, 0])
        slopes = np.transpose([(g(x + step) - g(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
        assert_close(got[: function.size], g(x), 1e-12)
        assert_close(np.r_[1, got[function.size :]], np.r_[1, slopes.ravel()], 1e-6)


def test_a_loop_that_wraps_keeps_the_ends_of_its_range():
    function = recorded(lambda x: wrapped(x[0]))
    for angle in (math.pi, -math.pi, 3 * math.pi, -3 * math.pi, 1000.0, -1000.0):
        assert_close(function.value(np.full(3, angle), None), [wrapped(angle)], 1e-11)


def guarded(x, u):
    if np.isnan(u):
        return x
    if u >= 100:
        raise ValueError(f"{u} is out of range")
    if u == 50:
        return x + max(0.0, math.sqrt(-u))
    return x + (math.log(x[0] - u) if u < x[0] else np.where(u > 0, u, np.sqrt(-u * x[0])))


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@np.errstate(all="ignore")
def test_compiled_branches_agree_with_python(method):
    u = np.array([1, np.nan, 20, -3, 30.0])
    y = np.array([guarded(np.array([10.2]), each) for each in u])
    options = EKF | {"method": method}
    got = sqrtkf.filter(walk(guarded), np.array([y, y]), inputs=u, **options).filtered
    plain = walk(lambda x, u: guarded(x + 0 * int(x[0]), u))  # which `int` leaves to Python
    with warnings.catch_warnings(action="ignore"):
        want = sqrtkf.filter(plain, y, inputs=u, **options).filtered
    assert_close(got.mean[1], want.mean, 1e-8)
    assert_close(got.cov[1], want.cov, 1e-7)


@pytest.mark.parametrize("u", [100.0, 50.0])
def test_a_branch_that_raises_fails_its_step(u):
    online = OnlineFilter(walk(guarded), **EKF)
    online.update(30.0, u=20.0)
    with pytest.raises(sqrtkf.NumericalError, match=r"raises ValueError at .*test_recording.py"):
        online.update(30.0, u=u)
    assert online.state.mean[0] == 10


def test_a_guard_at_zero_does_not_hide_the_slope():
    def chord(x):
        angle = x[0] - 10
        return 0.0 if abs(angle) < 1e-9 else (1 - math.cos(angle)) / angle

    out = sqrtkf.filter(walk(chord), [0.0], **EKF)
    assert_close(out.filtered.cov[0], [[1 / (1 + 0.5**2)]], 1e-5)


def effects():
    """Pairs of an effect, and what shows it."""
    box = SimpleNamespace(count=0)
    log, table, buffer, counts, waiting = [], {}, np.zeros(2), Counter(), queue.Queue()
    rng = np.random.default_rng(0)
    module = ModuleType("state")
    module.waiting = waiting
    total = 0

    class Shared:
        flag = False

    def add(x):
        nonlocal total
        total += 1

    def count(x):
        counts["far"] += 1

    return {
        "attribute": (lambda x: setattr(box, "count", x[0]), lambda: box.count),
        "list": (log.append, lambda: len(log)),
        "dict": (lambda x: table.update(far=x), lambda: len(table)),
        "array": (lambda x: buffer.fill(1), buffer.sum),
        "class": (lambda x: setattr(Shared, "flag", True), lambda: Shared.flag),
        "closure": (add, lambda: total),
        "counter": (count, lambda: len(counts)),
        "queue": (waiting.put, waiting.qsize),
        "in a module": (lambda x: module.waiting.put(1), waiting.qsize),
        "of a module": (lambda x: setattr(module, "far", 1), lambda: dir(module)),
        "generator": (lambda x: rng.normal(), lambda: str(rng.bit_generator.state)),
        "warning": (lambda x: warnings.warn("far", stacklevel=1), lambda: None),
    }


@pytest.mark.parametrize("name", effects())
def test_a_branch_that_is_not_taken_leaves_no_effect(name):
    effect, seen = effects()[name]
    before = seen()

    def h(x):
        if x[0] > 100:
            effect(x)
        return x

    with warnings.catch_warnings(record=True, action="always") as said:
        assert recorded(h).program is None  # since the effect must occur when the branch is taken
    assert all(each.category is sqrtkf.SpeedWarning for each in said)
    assert seen() == before


def test_an_object_without_a_twin_is_left_with_numbers():
    waiting = queue.Queue()
    recorded(lambda x: waiting.put(x * 2) or x)
    assert all(each.dtype == float for each in waiting.queue)


class Keeper:
    def __init__(self):
        self.last = 0.0
        self.out = np.zeros(3)
        self.head = self.out[:1]

    def stores(self, x):
        self.last = math.sin(x[0]) if x[0] > 0 else x[1]
        return self.last

    def remembers(self, x):
        value = self.last if x[0] > 100 else x[1]
        self.last = x[0]
        return value

    def reads_a_view(self, x):
        self.out[:] = x
        return self.head if x[0] > 100 else x[:1]


def test_what_a_function_stores():
    keeper = Keeper()
    assert recorded(keeper.stores).program
    assert keeper.last == math.sin(X0[0])
    assert "stores its numbers in 'last'" in refusal(keeper.stores, is_live=True)
    assert "reads it in the next call" in refusal(keeper.remembers)
    assert "another view" in refusal(keeper.reads_a_view)


def indexes(x):
    table = [1.0, 2.0]
    return table[int(x[0] > 0)]  # stops


def counts_turns(x):
    angle, turns = x[0], 0
    while angle > 3:  # stops
        angle -= 6
        turns += 1
    return turns


def counts_steps(x):
    gone = 0
    while x[0] - gone > 3:  # stops
        gone += 6
    return gone


def waits(x):
    while x[0] > 3:  # stops
        pass
    return x


def catches(x):
    try:
        return math.sqrt(x[0])  # stops
    except ValueError:
        return 0.0


def special(x):
    doubled = 2 * x
    return math.erf(doubled[0])  # stops


def prints(x):
    if x[0] > 100:
        print("far")  # stops
    return x


def logs(x, log=logging.getLogger(__name__)):  # noqa: B008
    if x[0] > 100:  # stops
        log.warning("far")
    return x


def looks_up(x, box=SimpleNamespace(site=1.0)):  # noqa: B008
    name = "site"
    return x - getattr(box, name)  # stops


@pytest.mark.parametrize(
    ("g", "advice"),
    [
        (indexes, "np.interp"),
        (counts_turns, "fixed number of rounds"),
        (counts_steps, "fixed number of rounds"),
        (waits, "fixed number of rounds"),
        (catches, "test with if"),
        (special, "write that step"),
        (prints, "move that call"),
        (logs, "np.where"),
        (looks_up, "pass it as u"),
    ],
)
def test_a_fallback_names_the_line_and_what_to_write(g, advice):
    lines, first = inspect.getsourcelines(g)
    number = first + next(k for k, line in enumerate(lines) if "# stops" in line)
    message = refusal(g, is_live=True)
    assert f"test_recording.py:{number} " in message
    assert advice in message


def test_a_live_loop_records_only_after_a_change(monkeypatch):
    sites = []
    record = UserFunction.record
    monkeypatch.setattr(
        UserFunction,
        "record",
        lambda *given, **more: sites.append(box.site) or record(*given, **more),
    )
    box = SimpleNamespace(site=2.0)
    online = OnlineFilter(walk(lambda x: math.fabs(x[0] - box.site) if x[0] else 0), **EKF)

    def see_from(places):
        for place in places:
            box.site = place
            online.update(10 - box.site)

    see_from([2.0, 2.0, 2.0, 7.0, 7.0, 7.0])
    assert sites == [2, 7]
    with pytest.warns(sqrtkf.SpeedWarning, match="changes in every step"):
        see_from(np.arange(60) / 8)
    assert len(sites) < 30
    assert online.state.mean[0] == 10
