"""Hostile surroundings: caches, processes, threads, signals and bounds."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sqrtkf
import sqrtkf_kernels
from support import ROOT, assert_identical, run_python, solved

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals and permissions")
FILTER = """
import sqrtkf
model = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)
print(round(sqrtkf.loglik(model, [2, 4], rotator="givens"), 9))
"""
ANSWER = "-5.442596023"
COMPILED = "import sys; print('numba' in sys.modules)"


@pytest.fixture
def install(tmp_path):
    for package in (sqrtkf, sqrtkf_kernels):
        shutil.copytree(Path(package.__file__).parent, tmp_path / "site" / package.__name__)
    return tmp_path / "site"


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_importing_compiles_nothing():
    assert run_python(f"import sqrtkf; {COMPILED}").stdout.split() == ["False"]


def test_a_truncated_cache_file_is_replaced(tmp_path):
    def run():
        return run_python(FILTER + COMPILED, SQRTKF_CACHE_DIR=tmp_path).stdout.split()

    assert run() == [ANSWER, "True"]
    assert run() == [ANSWER, "False"]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:500])
    assert run() == [ANSWER, "True"]
    assert run() == [ANSWER, "False"]


@posix
def test_a_read_only_install_without_a_home(install):
    for path in (install, *install.rglob("*")):
        path.chmod(0o555)
    before = files_in(install)
    unset = dict.fromkeys(["SQRTKF_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"])
    environment = {
        "PYTHONPATH": install,
        "PYTHONSAFEPATH": 1,
        "PYTHONDONTWRITEBYTECODE": 1,
        **unset,
    }
    done = run_python(FILTER + "print(sqrtkf.__file__)", HOME=install / "nobody", **environment)
    assert done.stdout.split() == [ANSWER, str(install / "sqrtkf" / "__init__.py")]
    assert files_in(install) == before  # the superuser could have written there


def test_eight_processes_start_cold_together(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        runs = list(pool.map(lambda _: run_python(FILTER, SQRTKF_CACHE_DIR=tmp_path), range(8)))
    assert {(run.stdout.strip(), run.stderr) for run in runs} == {(ANSWER, "")}
    assert run_python(FILTER + COMPILED, SQRTKF_CACHE_DIR=tmp_path).stdout.split() == [
        ANSWER,
        "False",
    ]


def test_edited_kernels_leave_no_stale_code(install, tmp_path):
    def run():
        environment = {"PYTHONPATH": install, "PYTHONSAFEPATH": 1, "PYTHONDONTWRITEBYTECODE": 1}
        return run_python(FILTER, SQRTKF_CACHE_DIR=tmp_path / "cache", **environment).stdout.strip()

    answers = [run()]
    for name, old, new in [
        ("sqrtkf_kernels/rotators/givens.py", "1.0, pivot[1], 1.0", "1.0, 2.0 * pivot[1], 1.0"),
        ("sqrtkf/_loop/likelihood.py", "2 * math.pi", "3 * math.pi"),
    ]:
        (install / name).write_text((install / name).read_text().replace(old, new))
        answers.append(run())
    assert answers[0] == ANSWER
    assert len(set(answers)) == 3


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


def test_threads_start_cold_together(tmp_path):
    script = f"""
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(4).map(lambda _: exec({FILTER!r}, {{}}), range(4)))
"""
    assert run_python(script, SQRTKF_CACHE_DIR=tmp_path).stdout.count(ANSWER) == 4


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
