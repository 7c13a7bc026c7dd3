"""Shows measurements as tables, JSON and plots."""

from __future__ import annotations

import codecs
import io
import json
import os
import platform
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import llvmlite.binding as llvm
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

Row = dict[str, Any]
Item = TypeVar("Item")

_PACKAGES = ("sqrtkf", "numpy", "numba", "statsmodels", "jax", "dynamax", "kalman-py", "cuthbert")
_MOST_NUMBERED_BARS = 40
"""With more, their numbers would overlap."""


class Report(NamedTuple):
    tables: dict[str, list[Row]]
    notes: list[str]
    draw: Callable[[Any], None]

    def show(self) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors=_SPELT_OUT)
        console = Console(markup=False, highlight=False)
        if not console.is_terminal:
            console.width = 200
        for title, rows in self.tables.items():
            table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
            for name in rows[0] if rows else ():
                is_text = any(isinstance(row[name], str) for row in rows)
                heading = name if is_text or len(rows[0]) < 10 else name.replace(" ", "\n")
                table.add_column(heading, justify="left" if is_text else "right", overflow="fold")
            for row in rows:
                table.add_row(*map(_cell, row.values()))
            console.print(table)
        for note in self.notes:
            console.print(note)

    def write_json(self, path: Path) -> None:
        content = {"machine": machine(), "tables": self.tables, "notes": self.notes}
        path.write_text(json.dumps(content, indent=1) + "\n")

    def write_plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        default = tuple(figure.get_size_inches())
        self.draw(figure)
        if tuple(figure.get_size_inches()) == default:
            figure.set_size_inches(10, 3.8 * len(figure.axes))
        figure.savefig(path, dpi=90)


def _spelt_out(error: Any) -> tuple[str, int]:
    """For a character that the output's code page lacks, as that of Windows lacks ε."""
    missing = error.object[error.start : error.end]
    return "".join("eps" if each == "ε" else "?" for each in missing), error.end


_SPELT_OUT = "sqrtkf_spelt_out"
codecs.register_error(_SPELT_OUT, _spelt_out)


def _cell(value: Any) -> str:
    if value is None:
        return "–"
    if not isinstance(value, float):
        return str(value)
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def machine() -> dict[str, Any]:
    facts = {
        "cpu": llvm.get_host_cpu_name(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return facts


def progress(items: Sequence[Item]) -> Iterable[Item]:
    console = Console(stderr=True)
    if console.is_terminal:
        # Redrawing from a thread would disturb the timings.
        yield from track(items, "measuring", console=console, transient=True, auto_refresh=False)
        return
    for done, item in enumerate(items):
        console.print(f"measuring {done + 1} of {len(items)}")
        yield item


def bars(axes: Any, rows: list[Row], group: str, kind: str, value: str) -> None:
    """A bar for each kind in each group, on a logarithmic scale."""
    rows = [row for row in rows if row[value]]
    groups = list(dict.fromkeys(row[group] for row in rows))
    kinds = list(dict.fromkeys(row[kind] for row in rows))
    members = {name: [row for row in rows if row[group] == name] for name in groups}
    width = 0.85 / max(map(len, members.values()), default=1)
    labelled = set()
    for place, some in enumerate(members.values()):
        for k, row in enumerate(some):
            label = None if row[kind] in labelled else row[kind]
            x = place + (k - (len(some) - 1) / 2) * width
            colour = f"C{kinds.index(row[kind])}"
            drawn = axes.bar(x, row[value], width, color=colour, label=label, log=True)
            labelled.add(row[kind])
            if len(rows) <= _MOST_NUMBERED_BARS:
                decimals = 0 if row[value] >= 10 else 1
                axes.bar_label(drawn, [f"{row[value]:.{decimals}f}"], fontsize=8)
    axes.set_xticks(range(len(groups)), groups)
    axes.set_ylabel(value)
    axes.margins(y=0.1)
    if rows:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
