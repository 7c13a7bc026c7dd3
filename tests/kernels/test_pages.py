"""Large outputs take over the pages of dropped ones, and never those of live ones."""

import os
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sqrtkf_kernels import pages
from support import posix

FLOAT = np.dtype(float)
LENGTHS = [20_000, 500_000]


@pytest.fixture(autouse=True)
def no_spares(monkeypatch):
    monkeypatch.setattr(pages, "_spares", {})
    monkeypatch.setattr(pages, "memory_limit", lambda: 2**34)


@pytest.fixture
def mapped(monkeypatch):
    """The blocks that the test has asked of the system, and has not given back."""
    blocks = weakref.WeakValueDictionary()
    fresh = pages._fresh

    def noted(shape, dtype):
        block = fresh(shape, dtype)
        blocks[id(block)] = block
        return block

    monkeypatch.setattr(pages, "_fresh", noted)
    return blocks


def filled(length, value):
    array = pages.empty((length,), FLOAT)
    array[:] = value
    return array


@pytest.mark.parametrize("length", LENGTHS)
def test_dropped_pages_serve_again(length, mapped):
    address = filled(length, 1).ctypes.data
    (kept,) = mapped.keys()
    again = filled(length, 2)
    assert again.ctypes.data == address
    assert set(mapped) == {kept}
    assert not np.shares_memory(again, filled(length, 3))
    assert (again == 2).all()


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[5:].reshape(-1, 5).T[0],
        lambda a: np.broadcast_to(a[-1:], (3,)),
        lambda a: a.view(np.recarray),
        memoryview,
        lambda a: np.from_dlpack(a[::2]),
        lambda a: pickle.loads(pickle.dumps(a, protocol=5)),
    ],
)
@pytest.mark.parametrize("length", LENGTHS)
def test_any_view_keeps_its_pages(length, view):
    kept = view(filled(length, 1))
    other = filled(length, 2)
    assert (np.asarray(kept) == 1).all()
    assert not np.shares_memory(kept, other)


def test_threads_never_share_a_block():
    def work(value):
        return all((filled(LENGTHS[0], value) == value).all() for _ in range(500))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(4)))


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_process_writes_to_its_own_copy():
    array = filled(LENGTHS[0], 1)
    child = os.fork()
    if child == 0:
        array[:] = 2
        os._exit(0)
    os.waitpid(child, 0)
    assert (array == 1).all()


@pytest.mark.parametrize(("limit", "most"), [(2**40, 2**28), (2**30, 2**25)])
@pytest.mark.parametrize(("count", "length"), [(100, 20_000), (9, 4 * 10**6), (1, 4 * 10**7)])
def test_little_is_held_back(count, length, limit, most, mapped, monkeypatch):
    monkeypatch.setattr(pages, "memory_limit", lambda: limit)
    arrays = [pages.empty((length,), FLOAT) for _ in range(count)]
    arrays.clear()
    assert len(mapped) <= pages._MOST_SPARES
    assert sum(block.nbytes for block in mapped.values()) <= most
    assert bool(len(mapped)) == (8 * length < most)


def test_a_refused_request_gives_up_the_spares(mapped):
    filled(LENGTHS[0], 1)
    assert len(mapped)
    with pytest.raises(MemoryError):
        pages.empty((2**57,), FLOAT)
    assert not len(mapped)
