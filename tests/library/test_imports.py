"""Names that are imported on first use behave like all others."""

import copyreg
import pickle
import sys
import typing
from types import ModuleType

import pytest

import sqrtkf
from support import posix, run_python


def test_a_linear_filter_imports_no_other_capability():
    script = """
import sys, sqrtkf
assert set(sqrtkf.__all__) <= set(dir(sqrtkf))
sqrtkf.OnlineFilter(sqrtkf.Model(F=1, H=1, Q=1, R=1, P0=1))
print(*{name.split(".")[1] for name in sys.modules if name.startswith("sqrtkf.")})
"""
    assert not {"_fitting", "_gradient", "_nonlinear", "models"} & {
        *run_python(script).stdout.split()
    }


@pytest.mark.slow
@pytest.mark.parametrize("module", sqrtkf._ON_FIRST_USE)
def test_any_module_can_come_first(module):
    """As in a worker that is sent one of its functions."""
    names = sqrtkf._ON_FIRST_USE[module]
    script = f"""
import copyreg, sqrtkf.{module} as module
members = [getattr(module, name) for name in {names}]
print(all(each in copyreg.dispatch_table for each in members if isinstance(each, type)))
"""
    assert run_python(script).stdout.strip() == "True"


def test_every_public_name_is_there():
    for package in (sqrtkf, sqrtkf.models, sqrtkf.arrays):
        members = [getattr(package, name) for name in package.__all__]
        classes = [each for each in members if isinstance(each, type)]
        assert [each for each in classes if each not in copyreg.dispatch_table] == []
        assert pickle.loads(pickle.dumps(classes)) == classes
    assert "model" in typing.get_type_hints(sqrtkf.filter)
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        _ = sqrtkf.fitt


@pytest.mark.parametrize("name", ["numpy.ma", "pandas", "dask.array", "scipy.sparse", "polars"])
def test_a_call_while_another_thread_imports(name, monkeypatch):
    def call():
        return sqrtkf.loglik(sqrtkf.Model(F=[[1]], H=1, Q=1, R=1, P0=1), [1.0, None, 2.0])

    before = call()
    monkeypatch.setitem(sys.modules, name, ModuleType(name))  # as it is when its import begins
    assert call() == before


@posix
def test_a_fork_waits_for_another_threads_first_use():
    script = """
import faulthandler, os, sys, threading, time, sqrtkf
began = threading.Event()
class Slow:
    def find_spec(self, name, *rest):
        if name == "sqrtkf._fitting.result":
            began.set(), time.sleep(0.3)
sys.meta_path.insert(0, Slow())
threading.Thread(target=lambda: sqrtkf.fit).start()
began.wait()
if not os.fork():
    faulthandler.dump_traceback_later(60, exit=True)
    print(sqrtkf.fit.__name__, flush=True)
    os._exit(0)
os.wait()
"""
    assert run_python(script).stdout.strip() == "fit"


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_framework_that_is_missing_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"sqrtkf.{name}", raising=False)
    with pytest.raises(ImportError, match=rf"sqrtkf with its \[{name}\] extra"):
        __import__(f"sqrtkf.{name}")
