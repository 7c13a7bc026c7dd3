"""What the compiled code holds, and that it is right for other processors too."""

import re

import numpy as np
import pytest

import sqrtkf
from sqrtkf._loop.variant import Role
from sqrtkf._run.engine import Choices
from sqrtkf._run.options import read_options
from sqrtkf._run.runner import Runner
from sqrtkf_bench.workloads import dense, normal
from sqrtkf_kernels.linkage import rotator_recipe
from sqrtkf_kernels.stacks import count_operations
from sqrtkf_kernels.staging import Target, vector_width
from support import ROOT, ROTATORS, run_python

WEIGHTED = [name for name in ROTATORS if sqrtkf.ROTATORS[name].weighted]


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("name", ROTATORS)
def test_roots_and_divisions(name, dtype):
    A = normal(np.random.default_rng(0), (5, 8), dtype)
    roots, divisions = count_operations(A, 4, sqrtkf.ROTATORS[name])
    assert (roots == 0) == (name in WEIGHTED)
    assert (divisions == 0) == (name == "division_free")


def test_counts_are_exact():
    A = normal(np.random.default_rng(0), (3, 5))
    assert count_operations(A, 3, sqrtkf.ROTATORS["givens"]) == (4 + 3 + 2, 4 + 3 + 2)


@pytest.mark.parametrize("name", ROTATORS)
def test_rotators_are_vectorised_and_weighted_ones_hold_no_root(name):
    code = rotator_recipe(sqrtkf.ROTATORS[name], Target.general("float64")).llvm_code()
    assert re.search(rf"fmul <{vector_width('float64')} x double>", code)
    assert ("llvm.sqrt" in code) == (name not in WEIGHTED)


@pytest.mark.parametrize("algorithm", ["srcf", "srcf_split", "srif"])
def test_a_weighted_time_loop_holds_no_root(algorithm):
    w = dense(2, 1, 5)
    runner = Runner(w.model(), w.y, read_options({"algorithm": algorithm, "rotator": "sqrt_free"}))
    code = runner.engine.recipe(
        Choices(Role.FILTER, records=True, sized=True, diffuse=False)
    ).llvm_code()
    assert "fdiv" in code
    assert "llvm.sqrt" not in code


@pytest.mark.parametrize("registers", [(16, 16), (32, 16), (64, 32)], ids=["sse", "avx", "avx512"])
@pytest.mark.slow
def test_other_vector_widths(registers):
    """LLVM splits or narrows the vectors to suit this processor."""
    script = f"""
import sqrtkf_kernels.staging.targets as targets
targets._vector_registers = lambda: {registers}
from support import *
for sizes, specialize in [((3, 2, 2), True), ((27, 9, 27), False)]:
    model, y, want = solved(*sizes, 3)
    for rotator in BOTH_KINDS:
        assert_fields(sqrtkf.filter(model, y, rotator=rotator, specialize=specialize), want)
arguments, y = problem(70, 9, 70, 3)
model = sqrtkf.Model(**arguments)
assert_fields(sqrtkf.filter(model, y), fields_of(sqrtkf.filter(model, y, algorithm="srcf")))
model, y, want = solved(3, 2, 2, 3)
for name, got in series_of(sqrtkf.filter(model, [y] * 3), 2).items():
    assert_close(got, want[name])
"""
    run_python(script, PYTHONPATH=ROOT / "tests")


def test_apple_silicon_is_known_by_its_triple():
    script = """
import llvmlite.binding as llvm
def no_features():
    raise RuntimeError("failed to get host cpu features.")
llvm.get_process_triple, llvm.get_host_cpu_features = lambda: "arm64-apple-darwin24", no_features
from sqrtkf_kernels.staging import targets
print(*targets._vector_registers(), targets.has_fused_multiply_add())
"""
    assert run_python(script).stdout.split() == ["16", "32", "True"]
