"""The command line of `sqrtkf-bench`."""

from __future__ import annotations

import importlib.util
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import sqrtkf

from . import accuracy, extended, filters, kernels, races, startup
from .fits import FITS
from .peers import PEERS
from .radar import JOBS
from .workloads import LIVE_JOBS, NAMED

_REAL = ("float64", "float32")
_TYPES = (*_REAL, "complex128", "complex64")
_RACES = (*NAMED, *FITS, "radar")


def _size(names: Collection[str] = ()) -> Callable[[str], str]:
    def checked(text: str) -> str:
        if text not in names and not re.fullmatch(r"[1-9]\d*[,x][1-9]\d*", text):
            others = "".join(f", or {name}" for name in names)
            raise ArgumentTypeError(f"needs two positive numbers as in 4,2{others}; got {text!r}")
        return text if text in names else text.replace("x", ",")

    return checked


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"needs a positive whole number; got {text!r}")
    return int(text)


def _file(text: str) -> Path:
    if not Path(text).parent.is_dir() or Path(text).is_dir():
        raise ArgumentTypeError(f"needs a file in a folder that exists; got {text!r}")
    return Path(text)


def _parser() -> ArgumentParser:
    def several(choices: Collection[str], default: Any, what: str) -> dict[str, Any]:
        text = f"{what}: {', '.join(choices)}"
        return {
            "nargs": "+",
            "choices": choices,
            "default": default,
            "metavar": "NAME",
            "help": text,
        }

    rotators, algorithms = list(sqrtkf.ROTATORS), list(sqrtkf.ALGORITHMS)
    sizes = {"nargs": "+", "metavar": "N,P"}
    shared: dict[str, dict[str, Any]] = {
        "rotators": several(rotators, rotators, "by default all of"),
        "algorithms": several(algorithms, algorithms, "by default all of"),
        "types": several(_TYPES, ["float64"], "by default the first of"),
        "peers": several(list(dict.fromkeys(name.split()[0] for name in PEERS)), None, "some of"),
        "steps": {"type": _positive, "help": "the length of series given by their sizes"},
        "rounds": {"type": _positive, "default": 5, "help": "turns for each runner (5)"},
        "json": {"type": _file, "metavar": "FILE", "help": "also write the figures as JSON"},
        "plot": {"type": _file, "metavar": "FILE", "help": "also draw them (needs matplotlib)"},
    }
    own: dict[str, dict[str, dict[str, Any]]] = {
        "kernels": {"sizes": sizes | {"type": _size(), "metavar": "ROWS,COLUMNS"}},
        "filters": {
            "sizes": sizes | {"type": _size(NAMED), "help": f"or {', '.join(NAMED)}"},
            "job": {"choices": ("loglik", "filter", "smooth"), "default": "loglik"},
            "specialize": {"action": "store_true", "help": "compile each cell for its sizes"},
        },
        "peers": {
            "sizes": sizes | {"type": _size(_RACES), "help": f"or {', '.join(_RACES)}"},
            "jobs": several(
                ("filter", "loglik", "smooth", "online", *LIVE_JOBS, "fit", *JOBS), None, "some of"
            ),
            "rotator": {"choices": ("auto", *rotators), "default": "auto"},
        },
        "extended": {"sizes": sizes | {"type": _size()}},
        "accuracy": {
            "types": several(_REAL, list(_REAL), "by default both of"),
            "problems": {
                "nargs": "+",
                "metavar": "WORD",
                "help": "those with a word in their name",
            },
        },
    }
    commands = {
        "kernels": (kernels, "rotators types rounds"),
        "filters": (filters, "algorithms rotators types steps rounds"),
        "peers": (races, "peers steps rounds"),
        "accuracy": (accuracy, "algorithms rotators peers"),
        "extended": (extended, "rotators steps rounds"),
        "startup": (startup, "rounds"),
    }
    parser = ArgumentParser(prog="sqrtkf-bench", description="Measure sqrtkf's speed and accuracy.")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (module, names) in commands.items():
        purpose = str(module.__doc__).partition(": ")[2]
        command = subparsers.add_parser(name, help=purpose, description=purpose)
        command.set_defaults(run=module.run)
        options = own.get(name, {}) | {key: shared[key] for key in (*names.split(), "json", "plot")}
        for option, settings in options.items():
            command.add_argument(f"--{option}", **settings)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    needs = {
        "matplotlib": arguments.plot and "plot",
        "mpmath": arguments.command == "accuracy" and "bench",
    }
    for package, extra in needs.items():
        if extra and importlib.util.find_spec(package) is None:
            parser.error(f"this needs {package}; install it, or sqrtkf with its [{extra}] extra")
    try:
        report = arguments.run(arguments)
        report.show()
        if arguments.json:
            report.write_json(arguments.json)
        if arguments.plot:
            report.write_plot(arguments.plot)
    except (ValueError, OSError) as error:
        print(f"sqrtkf-bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
