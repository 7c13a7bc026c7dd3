"""The compiler's settings. Those of numba are read without the cost of importing it."""

from __future__ import annotations

import os
import sys
from typing import Any

import llvmlite.binding as llvm

_FILE = ".numba_config.yaml"
"""numba reads settings from this file in the working directory."""
_DEFAULTS = {
    "CPU_NAME": None,
    "CPU_FEATURES": None,
    "ENABLE_AVX": 1,
    "BOUNDSCHECK": 0,
    "OPT": 3,
    "LOOP_VECTORIZE": 1,
    "SLP_VECTORIZE": 0,
}
"""The settings that are known to shape our code. A program may assign them in `numba.config`."""
_WITHOUT_EFFECT = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")
"""Any other of numba's environment variables is taken to shape our code."""
_BETTER_WITHOUT_AVX = ("corei7-avx", "core-avx-i", "sandybridge", "ivybridge", "nocona")
"""The processors on which numba leaves AVX unused, unless it is told otherwise."""


def wants_drafts() -> bool:
    return os.environ.get("SQRTKF_OPTIMIZE", "0").lower() in ("", "0", "false", "no")


def cpu_name() -> str:
    """The processor that numba compiles for."""
    return str(setting("CPU_NAME") or llvm.get_host_cpu_name())


def setting(name: str) -> Any:
    """The value that numba has, or would have if it were imported now."""
    if os.path.exists(_FILE):
        import numba  # noqa: F401  (only numba can read its file)
    default = _DEFAULTS[name]
    config = sys.modules.get("numba.core.config")  # None unless numba has been imported
    value = getattr(config, name, os.environ.get(f"NUMBA_{name}"))
    if value is None:
        if name == "CPU_FEATURES" and str(setting("CPU_NAME")).lower() == "generic":
            return ""
        if name == "ENABLE_AVX" and cpu_name() in _BETTER_WITHOUT_AVX:
            return 0
        return default
    if not isinstance(default, int):
        return value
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
    environment = [(name, os.environ[name]) for name in names]
    # AVX counts through the processor's features. On one that has none, the setting means nothing.
    values = [setting(name) for name in _DEFAULTS if name != "ENABLE_AVX"]
    return environment, written, values
