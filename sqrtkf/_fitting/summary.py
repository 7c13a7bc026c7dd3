"""How the result of a fit is printed and drawn."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.numbers import Array
from .._base.tables import MOST_ROWS, Table
from .._calls.smooth import SmoothResult
from .._estimates.box_cox import describe, restored
from .._estimates.gaussian import Gaussian, curve_of
from .._estimates.plots import draw, new_panels

_MOST_FAILURES_SHOWN = 5
"""In the summary of a batch. `message` has them all."""


def notes_on(power: float | None) -> list[str]:
    return [] if power is None else [f"on the scale of {describe(power)}"]


def table_of_estimates(
    lines: list[str], rows: Sequence[tuple[str, float, float]], fixed: Collection[int]
) -> Table:
    """Each row has a name, an estimate and its standard error."""
    cells = [
        (name, f"{value:.6g}", "fixed" if place in fixed else f"{error:.4g}")
        for place, (name, value, error) in enumerate(rows)
    ]
    return Table(lines, ("parameter", "estimate", "std. error"), cells)


def table_of_quantiles(found: Any, series: Sequence[Any], notes: Sequence[str]) -> Table:
    """Of each parameter, over the series that have it and converged."""
    done = np.count_nonzero(found.converged)
    lines = [f"Maximum likelihood for each of {len(series)} series: {done} converged", *notes]
    failed = np.flatnonzero(~found.converged)
    lines += [f"series {series[k]!r} {found.message[k]}" for k in failed[:_MOST_FAILURES_SHOWN]]
    cells = []
    for name, values in zip(found.names, found.params[found.converged].T, strict=True):
        present = values[~np.isnan(values)]
        if len(present):
            cells.append((name, *(f"{q:.6g}" for q in np.quantile(present, [0.1, 0.5, 0.9]))))
    header = ("parameter", "10%", "median", "90%")
    return Table(lines, header, cells[:MOST_ROWS], left_out=len(cells) - MOST_ROWS)


def plot_fit(
    out: SmoothResult,
    y: Array,
    components: Mapping[str, Gaussian],
    power: float | None,
    *,
    level: float,
    series: int,
    output: int,
) -> Any:
    """The data with its fitted band, on the scale of y, and below it each of the components."""
    panels = new_panels(1 + len(components), sharex=True, squeeze=False)[:, 0]
    one = (series,) if out.fitted.mean.ndim == 3 else ()
    if power is None:
        out.plot(level, output, panels[0], series, data=True)
    else:
        data = restored(y.reshape(out.fitted.mean.shape)[one], power)
        curves = {"fitted": curve_of(out.fitted[one], level, power)}
        draw(curves, level, output, panels[0], "output", data)
    for panel, (name, part) in zip(panels[1:], components.items(), strict=True):
        draw({name: curve_of(part[one], level)}, level, output, panel)
        panel.set_ylabel(name if power is None else f"{name}, transformed")
    for panel in panels[:-1]:
        panel.set_xlabel("")
    return panels
