"""Hostile surroundings: forks, threads, signals and bounds."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import sqrtkf
from support import ROOT, assert_identical, posix, run_python, solved

pytestmark = pytest.mark.slow


@posix
def test_use_after_a_fork():
    script = """
import multiprocessing, numpy as np, sqrtkf
model = sqrtkf.Model(F=np.ones((500, 1, 1, 1)), H=1, Q=1, R=1, P0=1)
def total(rotator):
    return sqrtkf.loglik(model, np.ones((500, 500, 1)), threads=2, rotator=rotator).sum()
want = total("givens")
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(np.allclose(pool.map_async(total, ["givens", "ud"]).get(300), want, rtol=1e-12))
"""
    assert run_python(script).stdout.strip() == "True"


def test_calls_from_several_threads():
    model, y, _ = solved(steps=30)

    def run(shift):
        out = sqrtkf.smooth(model, y + shift, specialize=False)
        return out, out.filtered.cov, out.gain

    with ThreadPoolExecutor(6) as pool:
        for shift, (out, *_) in enumerate(pool.map(run, range(60))):
            assert_identical(out, run(shift)[0])


@posix
@pytest.mark.parametrize(("n", "lead"), [(2, "10**10"), (150, "10**8"), (4, "64, 10**8")])
def test_ctrl_c_is_heard_within_a_second(n, lead):
    """The second is processor time, which a busy machine does not stretch."""
    script = f"""
import os, signal, threading, time, numpy as np, sqrtkf
signal.signal(signal.SIGINT, signal.default_int_handler)
model = sqrtkf.Model(F=np.eye({n}), H=np.ones({n}), Q=1, R=1, P0=1)
y = np.broadcast_to(0.0, ({lead}, 1))
options = dict(steady=False, specialize=False, threads=2, algorithm="srcf_split")
sqrtkf.loglik(model, y[..., :2, :], **options)
sent = []
def interrupt():
    sent.append(time.process_time())
    os.kill(os.getpid(), signal.SIGINT)
threading.Timer(0.5, interrupt).start()
try:
    sqrtkf.loglik(model, y, **options)
except KeyboardInterrupt:
    print(time.process_time() - sent[0] < 1)
"""
    assert run_python(script).stdout.strip() == "True"


CHECKED = {
    "rotators": """
for rotator in ROTATORS:
    for sizes in [(1, 1, 1), (3, 2, 2), (5, 7, 1), (18, 5, 3)]:
        model, y, want = solved(*sizes, 5)
        assert_fields(sqrtkf.filter(model, y, rotator=rotator), want)
    for shape in [(1, 9), (9, 1), (37, 41), (70, 3)]:
        sqrtkf.triangularize(np.triu(np.ones(shape), 1), rotator=rotator)
""",
    "algorithms": """
model, y, want = solved(5, 3, 2, correlated=True)
for algorithm in ("srcf_split", "srif_split", "csrf_case1"):
    assert_fields(sqrtkf.filter(model, y, algorithm=algorithm, rotator="ud"), want)
sqrtkf.inspect_step(model, y, 2)
arguments, y = problem(67, 9, 2)
fields_of(sqrtkf.filter(sqrtkf.Model(**arguments), y))
""",
    "jobs": """
model, y, want = solved(3, 2, 2, 8, varying=False)
for data in (y, [y] * 3):
    fields_of(sqrtkf.smooth(model.replace(diffuse=[True, False, True]), data))
fields_of(sqrtkf.filter(model, [y] * 601))
assert_close(sqrtkf.loglik(model, y, specialize=True), want["loglik"])
sqrtkf.sample(model, y, 3), sqrtkf.simulate(model, 4), sqrtkf.OnlineFilter(model).step(y[0])
""",
}


@pytest.mark.parametrize("part", CHECKED)
def test_with_bounds_checks(part):
    run_python(
        "from support import *" + CHECKED[part], NUMBA_BOUNDSCHECK=1, PYTHONPATH=ROOT / "tests"
    )


def test_the_bounds_checks_can_fail(tmp_path):
    script = """
import numpy as np
from sqrtkf_kernels.staging import Stream, Target, recipe
def beyond():
    Stream(0).at(0, 2, 1)[0] = 1.0
recipe(beyond, Target("float64")).kernel.bind(np.zeros((1, 3, 1))[:, :2])()
"""
    assert run_python(script, NUMBA_BOUNDSCHECK=0).returncode == 0
    assert run_python(script, check=False, NUMBA_BOUNDSCHECK=1).returncode != 0
