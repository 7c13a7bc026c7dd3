"""The limits that a host sets are seen, and a thread that cannot be had is done without."""

import math
import os
import sys
import threading

import numpy as np
import pytest

import sqrtkf
from sqrtkf_kernels import host
from support import posix, run_python

GIB = 2**30


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Lays out control groups on a machine with 64 cores."""

    def lay_out(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        host._quotas_during.cache_clear()

    monkeypatch.setattr(host, "_CGROUPS", tmp_path)
    monkeypatch.setattr(host, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.delenv("PYTHON_CPU_COUNT", raising=False)
    yield lay_out
    host._quotas_during.cache_clear()


VERSION_1 = "5:memory:/job/step\n3:cpu,cpuacct:/job/step\n0::/elsewhere"


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "5 0"}, 64),
        ("nonsense", {"cpu.max": "300000 100000"}, 3),
        ("0::/a/b", {"a/cpu.max": "4000 1000", "a/b/cpu.max": "8000 1000", "c/cpu.max": "1 1"}, 4),
        (VERSION_1, {"cpu/job/cpu.cfs_quota_us": 5000, "cpu/job/cpu.cfs_period_us": 1000}, 5),
        (VERSION_1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1000}, 64),
    ],
)
def test_cpu_quotas(membership, files, cores, groups):
    groups(membership, files)
    assert host.cores() == cores


@pytest.mark.parametrize(("chosen", "cores"), [("3", 3), ("default", 64), ("0", 64)])
def test_pythons_own_count(chosen, cores, groups, monkeypatch):
    groups("0::/", {})
    monkeypatch.setenv("PYTHON_CPU_COUNT", chosen)
    assert host.cores() == cores


@posix
@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": GIB}),
        ("0::/job/step", {"job/memory.max": GIB, "job/step/memory.max": "max"}),
        (VERSION_1, {"memory/job/step/memory.limit_in_bytes": GIB}),
        ("4:memory:/not/mounted/here", {"memory/memory.limit_in_bytes": GIB}),
    ],
)
def test_memory_limits_of_nested_groups(membership, files, groups):
    groups(membership, files)
    model = sqrtkf.Model(F=np.eye(20), H=np.ones(20), Q=1, R=1, P0=1)
    with pytest.raises(sqrtkf.TooLargeError, match=r"there are 1\.0 GiB"):
        sqrtkf.filter(model, np.zeros(10**6))


def test_every_machine_has_a_memory_limit():
    assert 2**28 < host.memory_limit() < math.inf


@pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
def test_the_limit_of_a_windows_job():
    script = """
import ctypes
from sqrtkf_kernels import host
system = ctypes.WinDLL("kernel32")
job = ctypes.c_void_p(system.CreateJobObjectW(None, None))
words = (ctypes.c_uint64 * 18)()
words[2], words[15] = 0x200, 2**30
assert system.SetInformationJobObject(job, 9, words, ctypes.sizeof(words))
assert system.AssignProcessToJobObject(job, ctypes.c_void_p(-1))
words[2] = 0
system.QueryInformationJobObject(job, 9, words, ctypes.sizeof(words), None)
print(words[2], host.memory_limit())
"""
    flags, limit = map(int, run_python(script).stdout.split())
    if not flags:
        pytest.skip("this system keeps no limits for jobs")
    assert limit == GIB


def refuse_to_start(thread):
    raise RuntimeError("can't start new thread")


@pytest.mark.parametrize("start", [refuse_to_start, threading.Thread.run], ids=["none", "gevent"])
@pytest.mark.parametrize(("n", "shape"), [(1, (400, 500, 1)), (260, (3, 1))], ids=["batch", "team"])
def test_without_real_threads_the_caller_does_the_work(start, n, shape, monkeypatch):
    rng = np.random.default_rng(0)
    model = sqrtkf.Model(F=rng.normal(size=(n, n)) / 20, H=np.ones(n), Q=1, R=1, P0=1)
    y = rng.normal(size=shape)
    y[rng.random(shape) < 0.1] = np.nan
    alone = sqrtkf.loglik(model, y, threads=1, specialize=False)
    asked = []
    monkeypatch.setenv("PYTHON_CPU_COUNT", "2")
    monkeypatch.setattr(threading.Thread, "start", lambda self: (asked.append(self), start(self)))
    np.testing.assert_array_equal(sqrtkf.loglik(model, y, specialize=False), alone)
    assert asked
