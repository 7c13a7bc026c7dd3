"""Draws estimates with their uncertainty bands."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, optional_module
from .._base.numbers import Array
from .labels import Labels

_MOST_PANELS = 6


class Curve(NamedTuple):
    """A mean and its band, each (steps, components)."""

    mean: Array
    lower: Array
    upper: Array
    labels: Labels | None
    names: Any


def new_panels(rows: int, columns: int = 1, **options: Any) -> Any:
    pyplot = optional_module("matplotlib.pyplot", "plot")
    size = 5 + 3 * columns, 1.2 + 2 * rows
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def chosen_components(components: Any, count: int, names: Any) -> list[int]:
    """Their places, from names or numbers. By default the first few."""
    if components is None:
        return list(range(min(count, _MOST_PANELS)))
    names, places = list(names or ()), []
    for each in [components] if np.ndim(components) == 0 else components:
        if isinstance(each, Integral) and -count <= int(each) < count:
            places.append(int(each) % count)
        elif each in names:
            places.append(names.index(each))
        else:
            raise ModelError(f"there is no component {each!r} among {names or count!r:.200}")
    return places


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
    shape, names = first.mean.shape, first.names
    if len(shape) != 2:
        raise ModelError(f"a plot needs the steps of one series, as in filtered[0]; got {shape}")
    chosen = chosen_components(components, shape[1], names)
    ax = new_panels(len(chosen), sharex=True) if ax is None else ax
    panels = np.broadcast_to(np.array(ax, object).reshape(-1), len(chosen))
    steps, is_rough = (first.labels or Labels(None, range(shape[0]))).places(panels[0].has_data())
    parts = {"": np.real} if np.isrealobj(first.lower) else {" (real)": np.real, " (imag)": np.imag}
    for panel, k in zip(panels, chosen, strict=True):
        own = f"{what} {k}" if names is None or isinstance(names[k], Integral) else str(names[k])
        shares_panel = len({*map(id, panels)}) < len(panels)
        for suffix, part in parts.items():
            suffix += f" of {own}" * shares_panel + " (placed roughly)" * is_rough
            if data is not None:
                panel.plot(steps, part(data[:, k]), ".", color="0.2", ms=3, label=f"data{suffix}")
            for name, curve in estimates.items():
                known = np.isfinite(curve.upper[:, k])
                mean, *band = (np.where(known, part(a[:, k]), np.nan) for a in curve[:3])
                (line,) = panel.plot(steps, mean, label=f"{name}{suffix}, {level:.0%} band")
                panel.fill_between(steps, *band, color=line.get_color(), alpha=0.2, linewidth=0)
        _bring_into_view(panel)
        panel.set_ylabel(what if shares_panel else own)
    if getattr(steps, "name", None) is not None:
        panels[-1].set_xlabel(str(steps.name))
    panels[0].legend()
    return ax


def _bring_into_view(panel: Any) -> None:
    """pandas pins the axis to its own data, which would hide a forecast."""
    places, (left, right) = panel.lines[-1].get_xdata(orig=False), sorted(panel.get_xlim())
    if not ((left <= places) & (places <= right)).any():
        panel.autoscale(axis="x")
