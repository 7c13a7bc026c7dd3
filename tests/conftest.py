import os
import sys
from pathlib import Path

import pytest

# Set before anything is imported, and inherited by the processes that tests start.
os.environ.setdefault("SQRTKF_CACHE_DIR", str(Path(__file__).parents[1] / ".kernel_cache"))
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = ["frameworks"]  # unless it is named, as by `make frameworks`


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


OPTIONAL = {"dask", "distributed", "matplotlib", "polars", "pykalman", "statsmodels", "xarray"}
"""Not every platform has these, and the tests that need one are then skipped."""


def _skip_if_optional(report, error):
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    if error is not None and str(error.name).partition(".")[0] in OPTIONAL:
        report.outcome = "skipped"
        report.longrepr = (report.fspath, 0, f"needs {error.name}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    return _skip_if_optional(report, report.call.excinfo.value) if report.failed else report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    report = yield
    has_raised = report.failed and call.excinfo
    return _skip_if_optional(report, call.excinfo.value) if has_raised else report
