"""General code starts as a draft, gets fast by itself, and gives the same bits throughout."""

import sys

import pytest

from support import COMPILED, ROOT, posix, run_python

pytestmark = pytest.mark.slow

START = """
import sys, numpy as np, sqrtkf
from sqrtkf_kernels.staging import calls, compiler
model = sqrtkf.Model(F=0.5 * np.eye(6), H=np.ones(6), Q=1, R=1, P0=1)
def work(steps, **options):
    return sqrtkf.loglik(model, np.ones(steps), specialize=False, steady=False, **options)
def instructions_of_drafts(job):
    def count():
        return sum(kernel._fields[calls.Field.WORK] for kernel in compiler._kernels.values())
    before = count()
    job()
    return count() - before
"""


def run(script, folder, **environment):
    settings = {"SQRTKF_CACHE_DIR": folder, "SQRTKF_OPTIMIZE": None} | environment
    return run_python(START + script + COMPILED, **settings).stdout.split()


def test_short_work_stays_a_draft_and_long_work_does_not(tmp_path):
    short = "print(instructions_of_drafts(lambda: work(1000)) > 10**6, 'numba' in sys.modules)"
    assert run(short, tmp_path) == ["True", "False", "True"]
    assert run(short, tmp_path) == ["True", "False", "False"]
    # This process finds the drafts on disk. The next finds what it has made of them.
    long = "work(3_000_000); print(instructions_of_drafts(lambda: work(1000)) < 1000)"
    assert run(long, tmp_path) == ["True", "True"]
    assert run(long, tmp_path) == ["True", "False"]


def test_an_interrupted_optimisation_is_taken_up_again(tmp_path):
    script = """
from sqrtkf_kernels.staging import backend
def interrupt(entry):
    backend.optimised = optimised
    raise KeyboardInterrupt
optimised, backend.optimised = backend.optimised, interrupt
before = work(1000)
try:
    work(3_000_000)
except KeyboardInterrupt:
    print(work(1000) == before, any(kernel.is_due for kernel in calls._drafts.values()))
"""
    assert run(script, tmp_path) == ["True", "False", "True"]


WHILE_NUMBA_IS_IMPORTED = """
import faulthandler, os, signal, threading, time
faulthandler.dump_traceback_later(300, exit=True)
class Watcher:
    def find_spec(self, name, *rest):
        if name == "numba.core.types" and self in sys.meta_path:
            sys.meta_path.remove(self)
            meanwhile()
sys.meta_path.insert(0, Watcher())
"""


def test_ctrl_c_leaves_numba_whole_for_the_program(tmp_path):
    script = """
def meanwhile():
    signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    work(3_000_000)
except KeyboardInterrupt:
    import numba
    print(numba.njit(lambda x: x + 1)(1), signal.getsignal(2) is signal.default_int_handler)
"""
    assert run(WHILE_NUMBA_IS_IMPORTED + script, tmp_path) == ["2", "True", "True"]


@posix
def test_a_fork_while_another_thread_optimises(tmp_path):
    script = """
began = threading.Event()
def meanwhile():
    import logging
    began.set(), time.sleep(0.3), logging.getLogger("new")
threading.Thread(target=work, args=[1_000_000]).start()
began.wait()
if not os.fork():
    print(np.isfinite(work(9)), flush=True)
    os._exit(0)
os.wait()
"""
    assert run(WHILE_NUMBA_IS_IMPORTED + script, tmp_path) == ["True", "True"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_without_memory_to_optimise_the_drafts_go_on(tmp_path):
    script = """
import resource
first = work(9_000)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10 * 2**20, -1))
print({work(9_000) for _ in range(99)} == {first})
try:
    sqrtkf.smooth(model, [1.0])
except MemoryError as error:
    print("compile" in str(error))
"""
    assert run(script, tmp_path) == ["True"] * 3


def test_threads_go_on_while_their_code_is_replaced(tmp_path):
    script = """
y = np.random.default_rng(0).normal(size=(64, 20_000, 1))
options = dict(specialize=False, steady=False, shortcuts=False)
first = sqrtkf.loglik(model, y, threads=4, **options)
print("numba" in sys.modules, (first == sqrtkf.loglik(model, y, threads=1, **options)).all())
"""
    assert run(script, tmp_path) == ["True", "True", "True"]


def test_a_live_loop_runs_no_draft(tmp_path):
    script = """
live = sqrtkf.OnlineFilter(model, specialize=False)
def loop():
    live.update(1.0), live.predict(G=np.ones((6, 1)), Q=2.0)
loop()
print(instructions_of_drafts(loop))
"""
    assert run(script, tmp_path) == ["0", "True"]


def test_the_environment_can_ask_for_no_drafts(tmp_path):
    script = "work(9); print(bool(calls._drafts))"
    assert run(script, tmp_path) == ["True", "True"]
    assert run(script, tmp_path, SQRTKF_OPTIMIZE=1) == ["False", "True"]
    assert run(script, tmp_path) == ["False", "False"]


SAME_BITS = """
from support import fields_of, problem
from sqrtkf_kernels.staging import meter
meter._RUNS_THAT_REPAY = 10**9
def results():
    {}
drafted = results()
assert calls._drafts
compiler.optimise_all()
assert not calls._drafts
for a, b in zip(drafted, results(), strict=True):
    np.testing.assert_array_equal(a, b, strict=True)
"""
JOBS = {
    "every rotator": """
    A = np.random.default_rng(0).normal(size=(40, 50))
    return [sqrtkf.triangularize(A, rotator=name) for name in sqrtkf.ROTATORS]""",
    "a smoothed batch in single precision": """
    arguments, y = problem(9, 3, 4)
    out = sqrtkf.smooth(sqrtkf.Model(**arguments), [y, y[::-1], 2 * y], precision="single")
    return list(fields_of(out).values())""",
    "the C library's functions": """
    curved = sqrtkf.NonlinearModel(f=np.sin, h=lambda x: 2**x + 10**x, Q=0.1, R=1, x0=1, P0=0.1)
    return [sqrtkf.filter(curved, np.linspace(2, 3, 200), specialize=False).filtered.mean]""",
}


@pytest.mark.parametrize("job", JOBS)
def test_a_draft_gives_the_bits_of_optimised_code(job, tmp_path):
    script = f"sys.path.append({str(ROOT / 'tests')!r})" + SAME_BITS.format(JOBS[job].strip())
    assert run(script, tmp_path) == ["True"]
