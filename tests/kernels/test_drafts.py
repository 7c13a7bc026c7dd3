"""General code starts as a draft, gets fast by itself, and gives the same bits throughout."""

import pytest

from support import COMPILED, ROOT, run_python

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
