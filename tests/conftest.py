import os
import sys
from pathlib import Path

import pytest

# Set before anything is imported, and inherited by the processes that tests start.
os.environ.setdefault("SQRTKF_CACHE_DIR", str(Path(__file__).parents[1] / ".kernel_cache"))
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
