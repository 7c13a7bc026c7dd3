"""The C names that come from the filter's name."""

from __future__ import annotations

import re
from typing import Any

from sqrtkf_kernels.staging.c.printer import KEYWORDS

from .._base.errors import ModelError

_HEADERS = """
    assert complex ctype errno features fenv float inttypes limits locale math setjmp signal
    stdarg stdbool stddef stdint stdio stdlib string strings tgmath time wchar wctype
"""
"""A file of one of these names would hide the C library's."""
_SUFFIXES = ("init", "update", "predict", "mean", "cov", "state", "real")


class Names:
    def __init__(self, name: Any) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
            raise ModelError(
                "name must be a C identifier: a letter, and then letters, digits or underscores; "
                f"got {name!r}"
            )
        if name in KEYWORDS or name.lower() in _HEADERS.split():
            what = "a keyword of C or C++" if name in KEYWORDS else "a header of the C library"
            raise ModelError(f"name must be a C identifier of your own; {name!r} is {what}")
        self.stem = name
        self.public = [f"{name}_{suffix}" for suffix in _SUFFIXES]

    def macro(self, suffix: str) -> str:
        return f"{self.stem.upper()}_{suffix}"
