"""Writes a model's filter as a header and a source file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.staging.c.printer import File, comment
from sqrtkf_kernels.staging.c.recorder import Unprintable

from .._base.errors import ModelError
from .calls import Calls
from .design import Design, design_for
from .header import BANNER, STATUSES, functions_of, header
from .names import Names

_NOTATION = "For a covariance such as P, Ph is its lower factor. Qh is that of G Q G'."
_GUARD = """\
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Missing values and failures are found by NaN, so build this file without -ffast-math."
#endif
"""


def export_c(
    model: Any,
    folder: str | os.PathLike[str],
    name: str = "kalman",
    rotator: str | Rotator = "auto",
    precision: str = "auto",
    **options: Any,
) -> tuple[Path, Path]:
    """Write the model's live filter as C99, in `name`.h and `name`.c, and give those paths.

    The model is a constant `Model`, or a `NonlinearModel` whose functions can be recorded. The
    latter takes `method` and `iterations`, and an example of its inputs as `u` or `inputs`.
    """
    names = Names(name)
    design = design_for(model, rotator, precision, options)
    paths = Path(folder, f"{name}.h"), Path(folder, f"{name}.c")
    for path in paths:
        if path.exists() and BANNER.encode() not in path.read_bytes():
            raise FileExistsError(f"{path} was not written by export_c; choose another name")
    texts = header(design, names), _source(design, names)

    Path(folder).mkdir(parents=True, exist_ok=True)
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8", newline="\n")
    return paths


def _source(design: Design, names: Names) -> str:
    macros = {int(failure): names.macro(failure.name) for failure in STATUSES}
    file = File(design.dtype.name, macros, taken=[*names.public, "s", "y", "u", "out"])
    calls = Calls(design)
    try:
        for call, function in functions_of(design, names).items():
            file.add(function.head, function.parameters, getattr(calls, call))
    except Unprintable as error:
        raise ModelError(f"rotator {design.rotator.name!r} cannot be exported: {error}") from None
    includes = [f'#include "{names.stem}.h"\n', *(f"#include <{each}>" for each in File.INCLUDES)]
    return "\n".join([*comment(f"{BANNER}\n\n{_NOTATION}"), *includes, "", _GUARD, file.text()])
