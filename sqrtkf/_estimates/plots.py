"""Draws estimates with their uncertainty bands."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, optional_module
from .._base.numbers import Array
from .labels import Labels

_MOST_PANELS = 6
"""Unless components are chosen. More would make a figure too tall for a screen."""


class Curve(NamedTuple):
    """A mean and its band, each (steps, components)."""

    mean: Array
    lower: Array
    upper: Array
    labels: Labels | None
    names: Any


def new_panels(rows: int, columns: int = 1, **options: Any) -> Any:
    pyplot = optional_module("matplotlib.pyplot", "plot")
    inches = 5 + 3 * columns, 1.2 + 2 * rows
    _, axes = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", **options)
    return axes


def chosen_components(components: Any, count: int, names: Any) -> list[int]:
    """The numbers of the components, given by name or number. By default the first few."""
    if components is None:
        return list(range(min(count, _MOST_PANELS)))
    if np.ndim(components) == 0:
        components = [components]
    names = list(names or ())
    numbers = []
    for each in components:
        if isinstance(each, Integral) and -count <= int(each) < count:
            numbers.append(int(each) % count)
        elif each in names:
            numbers.append(names.index(each))
        else:
            raise ModelError(f"there is no component {each!r} among {names or count!r:.200}")
    return numbers


def draw(
    estimates: dict[str, Curve],
    level: float,
    components: Any,
    ax: Any,
    what: str = "state",
    data: Array | None = None,
) -> Any:
    """One panel for each component, or all of them in the one `ax` given."""
    first = next(iter(estimates.values()))
    shape = first.mean.shape
    if len(shape) != 2:
        raise ModelError(f"a plot needs the steps of one series, as in filtered[0]; got {shape}")
    chosen = chosen_components(components, shape[1], first.names)
    if ax is None:
        ax = new_panels(len(chosen), sharex=True)
    panels = np.broadcast_to(np.array(ax, object).reshape(-1), len(chosen))
    are_panels_shared = len({id(panel) for panel in panels}) < len(panels)
    labels = first.labels or Labels(index=None, positions=range(shape[0]))
    steps, is_rough = labels.places(beside_data=panels[0].has_data())

    for panel, k in zip(panels, chosen, strict=True):
        title = _title(k, first.names, what)
        remark = f" of {title}" if are_panels_shared else ""
        if is_rough:
            remark += " (placed roughly)"
        places = on_axis_of(panel, steps)
        _draw_component(panel, places, estimates, k, level=level, data=data, remark=remark)
        _bring_into_view(panel)
        panel.set_ylabel(what if are_panels_shared else title)
    if getattr(steps, "name", None) is not None:
        panels[-1].set_xlabel(str(steps.name))
    panels[0].legend()
    return ax


def _title(k: int, names: Any, what: str) -> str:
    has_name = names is not None and not isinstance(names[k], Integral)
    return str(names[k]) if has_name else f"{what} {k}"


def on_axis_of(panel: Any, steps: Any) -> Any:
    """pandas counts periods on its axes. Before its 3.1, dates drawn there would count days."""
    counts_periods = getattr(panel.xaxis, "freq", None) is not None
    return panel.xaxis.convert_units(steps) if counts_periods else steps


def _draw_component(
    panel: Any,
    steps: Any,
    estimates: dict[str, Curve],
    k: int,
    *,
    level: float,
    data: Array | None,
    remark: str,
) -> None:
    """Component k of the data and of each estimate. The `remark` goes into each one's legend."""
    is_real = np.isrealobj(next(iter(estimates.values())).lower)
    parts = {"": np.real} if is_real else {" (real)": np.real, " (imag)": np.imag}
    for part_name, part in parts.items():
        suffix = part_name + remark
        if data is not None:
            panel.plot(steps, part(data[:, k]), ".", color="0.2", ms=3, label=f"data{suffix}")
        for name, curve in estimates.items():
            mean, lower, upper = _where_determined(curve, k, part)
            (line,) = panel.plot(steps, mean, label=f"{name}{suffix}, {level:.0%} band")
            panel.fill_between(steps, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
            if len(mean) == 1:  # a line and a band of one step have no extent
                line.set_marker("o")
                panel.vlines(steps, lower, upper, color=line.get_color(), alpha=0.4, linewidth=4)


def _where_determined(curve: Curve, k: int, part: Callable[[Array], Array]) -> list[Array]:
    """A part of component k's mean and bounds, with gaps where its variance is infinite."""
    is_determined = np.isfinite(curve.upper[:, k])
    lines = curve.mean, curve.lower, curve.upper
    return [np.where(is_determined, part(line[:, k]), np.nan) for line in lines]


def _bring_into_view(panel: Any) -> None:
    """pandas pins the axis to its own data, which would hide a forecast."""
    places = panel.lines[-1].get_xdata(orig=False)
    left, right = sorted(panel.get_xlim())
    if not ((left <= places) & (places <= right)).any():
        panel.autoscale(axis="x")
