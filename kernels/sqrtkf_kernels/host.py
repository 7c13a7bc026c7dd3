"""What the library may use of its host: cores, memory and threads, beside signals and forks."""

from __future__ import annotations

import ctypes
import math
import mmap
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def cores() -> int:
    """The whole cores that the process may keep busy, or else one."""
    chosen = os.environ.get("PYTHON_CPU_COUNT", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(min(count or 1, _quotas().cores)), 1)


def memory_limit() -> float:
    """In bytes: the least of the machine's memory, and the limits of the process and its groups."""
    if sys.platform == "win32":
        return min(_windows_memory(), _windows_job_limit())
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(limit for limit in (physical, address_space, _quotas().memory) if limit > 0)


def has_room(size: int) -> bool:
    """Whether the system would now grant this many bytes."""
    try:
        mmap.mmap(-1, size).close()
    except OSError:
        return False
    return True


@contextmanager
def threads_doing(work: Callable[[], Any], count: int, stop: Callable[[], Any]) -> Iterator[None]:
    """Up to `count` more threads do `work` while this lasts. At its end `stop` makes them return.

    The caller must be able to do without them, since the system may have none to give.
    """
    caller = threading.get_native_id()

    def work_beside_caller() -> None:
        # Under gevent or eventlet a thread is a coroutine, which runs in the caller's stead.
        if threading.get_native_id() != caller:
            work()

    threads = [threading.Thread(target=work_beside_caller, daemon=True) for _ in range(count)]
    try:
        with suppress(RuntimeError):  # a limit on threads or memory, or Python is shutting down
            for thread in threads:
                thread.start()
        yield
    finally:
        stop()
        for thread in threads:
            if thread.is_alive():
                thread.join()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect after the block, which must be short."""
    handler = signal.getsignal(signal.SIGINT)
    heard = []
    try:
        if callable(handler):
            signal.signal(signal.SIGINT, lambda *arguments: heard.append(arguments))
    except ValueError:  # this is not the main thread, so nothing interrupts it
        handler = None
    try:
        yield
    finally:
        if callable(handler):
            signal.signal(signal.SIGINT, handler)
            if heard:
                handler(*heard[0])


def hold_across_fork(*locks: AbstractContextManager[Any]) -> None:
    """Make each fork wait for these locks, in this order, so that the child finds them free."""
    if not hasattr(os, "register_at_fork"):
        return
    # The last to be registered is the first to be taken. The lock of `logging` must come after
    # ours, since a thread that holds ours may need it to import something.
    import logging  # noqa: F401

    for lock in reversed(locks):
        release = partial(lock.__exit__, None, None, None)
        os.register_at_fork(before=lock.__enter__, after_in_parent=release, after_in_child=release)


# Linux: Docker, Kubernetes, Slurm and systemd all set their limits through control groups.


class _Quotas(NamedTuple):
    cores: float
    memory: float


def _quotas() -> _Quotas:
    return _quotas_during(int(time.monotonic()))


@lru_cache(1)
def _quotas_during(second: int) -> _Quotas:
    """They seldom change, and take longer to read than a short call does. So read once a second."""
    shares, sizes = [math.inf], [math.inf]
    for folder in _groups(""):  # version 2
        shares.append(_share(*_numbers(folder / "cpu.max")))
        sizes += _numbers(folder / "memory.max")
    for folder in _groups("cpu"):  # version 1
        quota = _numbers(folder / "cpu.cfs_quota_us")
        shares.append(_share(*quota, *_numbers(folder / "cpu.cfs_period_us")))
    for folder in _groups("memory"):
        sizes += _numbers(folder / "memory.limit_in_bytes")
    return _Quotas(min(shares), min(sizes))


def _groups(controller: str) -> list[Path]:
    """The folders of the process's group and of all above it, since each limits those below."""
    group = PurePosixPath("/")
    for line in _text(_MEMBERSHIP).splitlines():
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if controller in controllers.split(",") and path.startswith("/"):
            group = PurePosixPath(path)
    return [_CGROUPS / controller / each.relative_to("/") for each in (group, *group.parents)]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """Empty if the file is absent or says that there is no limit, by "max" or -1."""
    words = _text(path).split()
    return [int(word) for word in words] if all(map(str.isdecimal, words)) else []


def _share(*quota_and_period: int) -> float:
    match quota_and_period:
        case (quota, period) if period > 0:
            return quota / period
    return math.inf


# Windows. Its structures are read as arrays of 64-bit words.

_JOB_EXTENDED_LIMITS = 9
"""JobObjectExtendedLimitInformation, which has 18 words."""
_JOB_FLAGS_WORD = 2
_JOB_MEMORY_WORDS = {0x100: 14, 0x200: 15}
"""The flags of a limit for each process and for the whole job, and the words that hold those."""


def _kernel32() -> Any:
    return ctypes.CDLL("kernel32")


def _windows_memory() -> float:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, then the physical memory
    return status[1] if _kernel32().GlobalMemoryStatusEx(status) else math.inf


def _windows_job_limit() -> float:
    """A container or a scheduler puts the process into a job."""
    words = (ctypes.c_uint64 * 18)()
    query = _kernel32().QueryInformationJobObject
    if not query(None, _JOB_EXTENDED_LIMITS, words, ctypes.sizeof(words), None):
        return math.inf
    flags = words[_JOB_FLAGS_WORD]
    limits = [words[place] for flag, place in _JOB_MEMORY_WORDS.items() if flags & flag]
    return min(limits, default=math.inf)
