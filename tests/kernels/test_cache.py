"""Stored code never gives a wrong answer or a crash."""

import compileall
import os
import platform
import re
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

import pytest

import sqrtkf
import sqrtkf_kernels
from sqrtkf_kernels.staging import cache, sources
from support import COMPILED, posix, run_python

pytestmark = pytest.mark.slow

FILTER = """
import sqrtkf
model = sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1)
print(round(sqrtkf.loglik(model, [2, 4], rotator="givens"), 9))
"""
ANSWER = "-5.442596023"


def copied(source, target):
    sources_alone = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, target, ignore=sources_alone, copy_function=shutil.copyfile)


@pytest.fixture
def install(tmp_path):
    for package in (sqrtkf, sqrtkf_kernels):
        copied(Path(package.__file__).parent, tmp_path / "site" / package.__name__)
    return tmp_path / "site"


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_importing_compiles_nothing():
    assert run_python(f"import sqrtkf{COMPILED}").stdout.split() == ["False"]


def test_importing_watches_all_of_the_kernels():
    """A module that was imported later would have no fingerprint. Printed C is never stored."""
    script = """
import pkgutil, sqrtkf, sqrtkf_kernels as kernels
modules = pkgutil.walk_packages(kernels.__path__, "sqrtkf_kernels.")
names = [m.name for m in modules if not m.name.startswith("sqrtkf_kernels.staging.c.")]
print([name for name in names if not kernels.staging.sources.is_watched(name)])
"""
    assert run_python(script).stdout.strip() == "[]"


EVERY_CAPABILITY = """
import numpy as np, sqrtkf
from sqrtkf_bench.workloads import seasonal
general = {"specialize": False}
level = sqrtkf.Model(F=1, H=1, Q=1, R=1, diffuse=True)
sqrtkf.smooth(level, [1.0, 2.0], **general)
sqrtkf.gradient(level, [1.0, 2.0], **general)
wide = level.replace(H=np.ones((20, 1)))
assert sqrtkf.filter(wide, np.ones((2, 20)), **general).shortcuts == ("collapsed",)
assert sqrtkf.filter(seasonal(12).model(), [1.0], **general).shortcuts == ("sparse",)
sqrtkf.OnlineFilter(level.replace(P0=1, diffuse=False), **general).step(1.0)
curved = sqrtkf.NonlinearModel(f=np.sin, h=lambda x: 1 / x, Q=1, R=1, x0=1, P0=1)
sqrtkf.loglik(curved, [1.0], method="ekf", **general)
"""


def test_the_kernels_of_every_capability_are_stored():
    run_python(EVERY_CAPABILITY)
    assert run_python(EVERY_CAPABILITY + COMPILED).stdout.split() == ["False"]


def test_all_staged_code_has_a_fingerprint():
    """Else a change to it would leave stale kernels in use."""
    for name in sqrtkf.__all__:
        getattr(sqrtkf, name)
    staged = [
        name
        for name, module in list(sys.modules.items())
        if name.startswith("sqrtkf.") and {"span", "when", "Matrix"} & vars(module).keys()
    ]
    assert any(name.startswith("sqrtkf._gradient.") for name in staged)
    staged = [name for name in staged if not name.startswith("sqrtkf._export.")]  # only printed
    assert [name for name in staged if not sources.is_watched(name)] == []


def test_the_key_is_the_same_whatever_else_is_imported():
    run_python(EVERY_CAPABILITY)
    everything = "from sqrtkf import *; import numba"
    assert run_python(everything + EVERY_CAPABILITY + COMPILED).stdout.split() == ["False"]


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
    assert done.stderr.count("SpeedWarning: compiled code is not kept") == 1
    assert files_in(install) == before  # the superuser could have written there


def test_a_folder_that_cannot_be_written_is_named_once_with_the_cause(tmp_path):
    (tmp_path / "file").touch()
    folder = tmp_path / "file" / "cache"
    done = run_python(FILTER, SQRTKF_CACHE_DIR=folder, PYTHONWARNINGS="always")
    (warning,) = [line for line in done.stderr.splitlines() if "Warning" in line]
    assert warning.startswith("<string>:3: SpeedWarning")
    assert f"{folder} cannot be written" in warning
    assert re.search(r"\(\w+Error: ", warning)
    assert done.stdout.strip() == ANSWER


def test_a_source_that_cannot_be_read_is_named_with_the_cause(monkeypatch):
    class Loader:
        def get_code(self, name):
            raise ValueError("no code to be had")

    module = ModuleType("unreadable")
    module.__spec__ = ModuleSpec("unreadable", Loader())
    said = []
    monkeypatch.setitem(sys.modules, "unreadable", module)
    monkeypatch.setattr(sources, "_fingerprints", {})
    monkeypatch.setattr(cache, "_has_warned", False)
    monkeypatch.setattr(cache, "warn", said.append)
    sources.watch("unreadable")
    assert [sources.fingerprint(["unreadable"]) for _ in range(2)] == [None, None]
    (warning,) = said
    assert warning.endswith("(ValueError: no code to be had)")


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
        ("sqrtkf_kernels/rotators/givens.py", b"1.0, pivot[1], 1.0", b"1.0, 2.0 * pivot[1], 1.0"),
        ("sqrtkf/_loop/likelihood.py", b"2 * math.pi", b"3 * math.pi"),
    ]:
        (install / name).write_bytes((install / name).read_bytes().replace(old, new))
        answers.append(run())
    assert answers[0] == ANSWER
    assert len(set(answers)) == 3


def test_threads_start_cold_together(tmp_path):
    script = f"""
from concurrent.futures import ThreadPoolExecutor
list(ThreadPoolExecutor(4).map(lambda _: exec({FILTER!r}, {{}}), range(4)))
"""
    assert run_python(script, SQRTKF_CACHE_DIR=tmp_path).stdout.count(ANSWER) == 4


SMALL = """
import sys, numpy as np, sqrtkf
from sqrtkf_kernels.cholesky import cholesky_stack
print(cholesky_stack(np.full((1, 1, 1, 1), 4.0), False)[0].item(), end=" ")
"""
"""Needs one kernel, which is quick to compile."""


def run_small(site, folder, before="", **environment):
    settings = {"PYTHONPATH": site, "PYTHONSAFEPATH": 1, "PYTHONDONTWRITEBYTECODE": 1}
    script = before + SMALL + COMPILED
    answer, compiled = run_python(
        script, SQRTKF_CACHE_DIR=folder, **settings, **environment
    ).stdout.split()
    return float(answer), compiled == "True"


def next_release(site):
    """A script that edits the kernel so that its answer doubles."""
    return f"""
import pathlib
path = pathlib.Path({str(site / "sqrtkf_kernels" / "cholesky.py")!r})
path.write_bytes(path.read_bytes().replace(b"L[j, j] = root", b"L[j, j] = root + root"))
"""


def test_an_upgrade_under_a_running_process(install, tmp_path):
    folder = tmp_path / "cache"
    assert run_small(install, folder, "import sqrtkf" + next_release(install)) == (2, True)
    assert run_small(install, folder) == (4, True)


@pytest.mark.parametrize("form", ["zip", "pyc"])
def test_installs_without_source_files(form, install, tmp_path):
    def packaged(name):
        if form == "zip":
            return shutil.make_archive(tmp_path / name, "zip", install)
        site = copied(install, tmp_path / name)
        compileall.compile_dir(site, legacy=True, quiet=1)
        for path in site.rglob("*.py"):
            path.unlink()
        return site

    first = packaged("first")
    exec(next_release(install))
    runs = [run_small(site, tmp_path / "cache") for site in (first, first, packaged("second"))]
    assert runs == [(2, True), (2, False), (4, True)]


def test_only_the_sources_that_shape_code_are_in_its_key(install):
    def compiles():
        environment = {"PYTHONPATH": install, "PYTHONSAFEPATH": 1, "PYTHONDONTWRITEBYTECODE": 1}
        return run_python(FILTER + COMPILED, **environment).stdout.split()[1] == "True"

    compiles()
    for name in ["_fitting/fit.py", "_run/runner.py", "_gradient/staged/means.py"]:
        with (install / "sqrtkf" / name).open("ab") as file:
            file.write(b"more = 1\n")
    assert not compiles()


@pytest.mark.parametrize(
    ("before", "environment"),
    [
        ("", {"NUMBA_OPT": 0}),
        ("", {"NUMBA_CPU_NAME": "generic"}),
        ("", {"NUMBA_A_SETTING_OF_THE_FUTURE": 1}),
        ("import numba; numba.config.BOUNDSCHECK = 1", {}),
        ("open('.numba_config.yaml', 'w').write('opt: 1')", {}),
    ],
)
def test_settings_of_numba_are_in_the_key(before, environment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "cache"
    assert run_small(None, folder) == (2, True)
    runs = [run_small(None, folder, before, **environment) for _ in range(2)]
    assert runs == [(2, True), (2, False)]


def on_processor(name):
    return f"import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: {name!r}\n"


x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64")


@x86
def test_generic_code_serves_any_processor(tmp_path):
    runs = [
        run_small(None, tmp_path, on_processor(name), NUMBA_CPU_NAME="generic")
        for name in ("znver3", "icelake-server")
    ]
    assert runs == [(2, True), (2, False)]


@x86
def test_importing_numba_keeps_the_key_where_it_leaves_avx_unused(tmp_path):
    before = on_processor("nocona")
    assert run_small(None, tmp_path, before) == (2, True)
    with_numba = before + "import numba; assert not numba.config.ENABLE_AVX"
    assert run_small(None, tmp_path, with_numba) == (2, False)


def test_a_numba_without_its_internals_leaves_the_work_to_llvm(tmp_path):
    before = "from numba.core.codegen import CPUCodegen; del CPUCodegen._module_pass_manager"
    runs = [run_small(None, tmp_path, before, SQRTKF_OPTIMIZE=1) for _ in range(2)]
    assert runs == [(2, True), (2, False)]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_without_executable_memory_stored_code_is_an_error():
    run_python(FILTER)
    deny = """
import ctypes, sys
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    sys.exit(77)
"""
    done = run_python(deny + FILTER, check=False)
    if done.returncode == 77:
        pytest.skip("this system cannot deny executable memory")
    assert done.returncode == 1
    assert "cannot allocate executable memory" in done.stderr


@posix
@pytest.mark.parametrize("lock", ["global_compiler_lock", "llvm.ffi.lib._lock"])
def test_a_child_compiles_though_another_thread_was_in_numba(lock, tmp_path):
    script = f"""
import faulthandler, os, threading, llvmlite.binding as llvm, sqrtkf
from numba.core.compiler_lock import global_compiler_lock
began, forked = threading.Event(), threading.Event()
def compile_slowly():
    with {lock}:
        began.set(), forked.wait(1)
threading.Thread(target=compile_slowly).start()
began.wait()
if not os.fork():
    faulthandler.dump_traceback_later(300, exit=True)
    exec({SMALL!r})
    print(flush=True)
    os._exit(0)
forked.set()
os.wait()
"""
    done = run_python(script, SQRTKF_CACHE_DIR=tmp_path, SQRTKF_OPTIMIZE=1)
    assert done.stdout.split() == ["2.0"]


OWN_ROTATOR = """
import numba, sqrtkf
@numba.njit
def rotate(A, rows):
    for k in range(rows):
        for j in range(k + 1, A.shape[1]):
            r = (A[k, k] ** 2 + A[k, j] ** 2) ** 0.5
            c, s = (A[k, k] / r, A[k, j] / r) if r else (1.0, 0.0)
            for i in range(k, len(A)):
                A[i, k], A[i, j] = c * A[i, k] + s * A[i, j], c * A[i, j] - s * A[i, k]
own = sqrtkf.Rotator()
own.name, own.kernel = "own", rotate
print(round(sqrtkf.triangularize([[3, 4]], rotator=own)[0, 0], 9))
"""


@pytest.mark.parametrize("disable_jit", [0, 1])
def test_code_that_holds_an_address_is_not_stored(disable_jit):
    for _ in range(2):
        assert run_python(OWN_ROTATOR, NUMBA_DISABLE_JIT=disable_jit).stdout.strip() == "5.0"


def test_the_folder_may_start_at_home(monkeypatch):
    monkeypatch.setenv("SQRTKF_CACHE_DIR", "~/kernels")
    assert cache.folder() == Path.home() / "kernels"


def test_idle_entries_and_those_that_do_not_fit_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setenv("SQRTKF_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    days = {cache.entry_name(bytes([age])): age for age in (1, 2, 3, 40)} | {"notes.txt": 99}
    for name, age in days.items():
        (tmp_path / name).write_bytes(bytes(100 if age < 40 else 1))
        os.utime(tmp_path / name, (time.time() - age * 86_400,) * 2)
    cache.write(new := cache.entry_name(b"new"), cache.Entry(b"code", (), {}, False, b""))
    assert {days.get(path.name) for path in tmp_path.iterdir()} == {None, 1, 2, 99}
    assert cache.read(new).code == b"code"
