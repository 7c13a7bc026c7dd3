"""The text of the header, and the functions that it declares."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from sqrtkf_kernels.staging.c.printer import comment

from .._loop.failure import Failure
from .._nonlinear.staged.description import FunctionFailure
from .design import Design
from .names import Names

BANNER = "Written by sqrtkf.export_c. Export the model again rather than edit this file."


class Status(NamedTuple):
    code: int
    """In C, where it must stay the same from release to release."""
    meaning: str


STATUSES: dict[IntEnum, Status] = {
    Failure.INFINITE_Y: Status(1, "y is infinite; mark a missing value by NaN"),
    Failure.SINGULAR_INNOVATION: Status(2, "something known exactly is measured without noise"),
    Failure.OVERFLOW: Status(3, "the estimate, or its distance from y, overflows"),
    Failure.WIND_UP: Status(4, "under forgetting, a variance has grown too large"),
    FunctionFailure.BAD_F: Status(5, "f or its slope is NaN or infinite"),
    FunctionFailure.BAD_H: Status(6, "h or its slope is NaN or infinite"),
    FunctionFailure.PART_OF_ROTATION: Status(7, "y lacks only part of a rotation"),
}


class Function(NamedTuple):
    purpose: str
    head: str
    parameters: tuple[str, ...]


def functions_of(design: Design, names: Names) -> dict[str, Function]:
    """By the names of their sources in `Calls`."""
    name = names.stem
    n, p, k = map(names.macro, ("STATES", "OUTPUTS", "INPUTS"))
    changed = {"s": f"{name}_state *s"}
    read = {"s": f"const {name}_state *s"}
    y = {"y": f"const {name}_real y[{p}]"}
    u = {"u": f"const {name}_real u[{k}]"} if design.inputs else {}
    functions = {
        "init": ("Starts at the prior, which holds before the first y is seen.", changed),
        "update": ("Takes in a measurement. NaN marks an output that is missing.", changed | y | u),
        "predict": ("Moves on to the next step.", changed | u),
        "mean": ("Gives the estimate.", read | {"out": f"{name}_real out[{n}]"}),
        "cov": ("Gives its covariance, row by row.", read | {"out": f"{name}_real out[{n} * {n}]"}),
    }
    return {
        call: Function(purpose, f"int {name}_{call}({', '.join(own.values())})", tuple(own))
        for call, (purpose, own) in functions.items()
    }


def header(design: Design, names: Names) -> str:
    guard = names.macro("SQRTKF_H")
    real = "float" if design.dtype == "float32" else "double"
    sizes = {"STATES": design.linear.n, "OUTPUTS": design.linear.p, "INPUTS": design.inputs}
    lines = [
        *comment(f"{BANNER}\n\n{_description(design)}"),
        f"#ifndef {guard}\n#define {guard}\n",
        '#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *(f"#define {names.macro(what)} {size}" for what, size in sizes.items() if size),
        "",
        *comment("Each function gives 0, or one of these and leaves the state as it was."),
        *(
            f"#define {names.macro(failure.name)} {status.code} /* {status.meaning} */"
            for failure, status in STATUSES.items()
        ),
        f"\ntypedef {real} {names.stem}_real;\n",
        *_struct(design, names),
    ]
    for function in functions_of(design, names).values():
        lines += ["", *comment(function.purpose), f"{function.head};"]
    return "\n".join([*lines, "\n#ifdef __cplusplus\n}\n#endif\n\n#endif\n"])


def _description(design: Design) -> str:
    kind = "A square-root Kalman filter"
    if design.method is not None:
        kind = f"A square-root {'unscented' if design.method.sigma else 'extended'} Kalman filter"
    lines = [f"{kind} on the rotator {design.rotator.name!r}."]
    labels = {"x": design.linear.state_names, "y": design.linear.output_names}
    for vector, own in labels.items():
        if own is not None:
            lines += ["", *(f"{vector}[{k}]: {str(label)!r}" for k, label in enumerate(own))]
    return "\n".join(lines)


def _struct(design: Design, names: Names) -> list[str]:
    name, n = names.stem, names.macro("STATES")
    is_weighted = design.rotator.weighted
    product = "root * diag(weights) * root'" if is_weighted else "root * root'"
    fields = [f"mean[{n}];", f"root[{n}][{n}]; /* lower triangular */"]
    fields += [f"weights[{n}];"] * is_weighted
    fields += ["distance; /* the squared standardised innovation of the latest update */"]
    return [
        *comment(f"All of a filter. It may be copied. The covariance is {product}."),
        f"typedef struct {name}_state {{",
        *(f"    {name}_real {field}" for field in fields),
        f"}} {name}_state;",
    ]
