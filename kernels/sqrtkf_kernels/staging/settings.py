"""numba's settings, by whichever route they came, read without the cost of importing numba."""

from __future__ import annotations

import os
import sys
from importlib import import_module
from typing import Any

_FILE = ".numba_config.yaml"
_DEFAULTS = {
    "CPU_NAME": None, "CPU_FEATURES": None, "ENABLE_AVX": 1, "BOUNDSCHECK": 0, "OPT": 3,
    "LOOP_VECTORIZE": 1, "SLP_VECTORIZE": 0,
}  # fmt: skip
"""The settings that are known to shape our code. A program may assign them in `numba.config`."""
_WITHOUT_EFFECT = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")


def setting(name: str) -> Any:
    """The value that numba has, or would have if it were imported now."""
    if os.path.exists(_FILE):
        import_module("numba")
    default = _DEFAULTS[name]
    value = getattr(sys.modules.get("numba.core.config"), name, os.environ.get(f"NUMBA_{name}"))
    if name == "CPU_FEATURES" and value is None and str(setting("CPU_NAME")).lower() == "generic":
        return ""
    if value is None or default is None:
        return default if value is None else value
    try:
        return int(value)
    except ValueError:
        return default


def all_settings() -> tuple[Any, ...]:
    """All that may change the code which numba generates."""
    names = sorted(n for n in os.environ if n.startswith("NUMBA_") and n not in _WITHOUT_EFFECT)
    try:
        with open(_FILE, "rb") as file:
            written = file.read()
    except OSError:
        written = b""
    return [(name, os.environ[name]) for name in names], written, [*map(setting, _DEFAULTS)]
