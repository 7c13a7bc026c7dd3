"""Draws estimates with their uncertainty bands."""

from __future__ import annotations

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


def draw(
    estimates: dict[str, Curve], level: float, components: Any, ax: Any, what: str = "state"
) -> Any:
    """One panel for each component, or all of them in the one `ax` given."""
    shape = next(iter(estimates.values())).mean.shape
    if len(shape) != 2:
        raise ModelError(f"a plot needs the steps of one series, as in filtered[0]; got {shape}")
    chosen = range(min(shape[1], _MOST_PANELS)) if components is None else np.atleast_1d(components)
    if ax is None:
        pyplot = optional_module("matplotlib.pyplot", "plot")
        size = 8, 1.2 + 2 * len(chosen)
        ax = pyplot.subplots(len(chosen), sharex=True, figsize=size, layout="constrained")[1]
    panels = np.broadcast_to(np.array(ax, object).reshape(-1), len(chosen))
    for name, estimate in estimates.items():
        steps = estimate.labels.values() if estimate.labels else np.arange(shape[0])
        steps = steps.to_timestamp() if hasattr(steps, "to_timestamp") else steps
        lower, upper = estimate.lower, estimate.upper
        parts = {"": np.real} if np.isrealobj(lower) else {" (real)": np.real, " (imag)": np.imag}
        for panel, k in zip(panels, chosen, strict=True):
            known = np.isfinite(upper[:, k])
            for suffix, part in parts.items():
                mean, *band = (
                    np.where(known, part(a[:, k]), np.nan) for a in (estimate.mean, lower, upper)
                )
                (line,) = panel.plot(steps, mean, label=f"{name}{suffix}, {level:.0%} band")
                panel.fill_between(steps, *band, color=line.get_color(), alpha=0.2, linewidth=0)
            panel.set_ylabel(f"{what} {k}")
    panels[0].legend()
    return ax
