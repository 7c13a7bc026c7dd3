"""The frame of a backtest, which can draw itself. Importing this needs pandas."""

from __future__ import annotations

from typing import Any

import pandas

from ..._base.errors import ModelError
from ..._base.pickles import public_class
from ..._estimates.labels import Labels, place_of
from ..._estimates.plots import new_panels, on_axis_of


class _Plot(pandas.plotting.PlotAccessor):  # type: ignore[misc]
    """With arguments of its own alone it draws the backtest, and otherwise what pandas would."""

    def __init__(self, table: Any) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if arguments or keywords.keys() - {"ax", "series", "output"}:
            return super().__call__(*arguments, **keywords)
        return _draw(self._table, **keywords)


@public_class
class Backtest(pandas.DataFrame):  # type: ignore[misc]
    """A DataFrame whose `plot(ax=, series=, output=)` shows each window's band beside y."""

    @property
    def plot(self) -> Any:
        return _Plot(self)

    @property
    def _constructor(self) -> Any:
        return _derived


def _derived(*arguments: Any, **keywords: Any) -> Any:
    """What pandas makes of a backtest is one too, as long as it has the columns."""
    table = pandas.DataFrame(*arguments, **keywords)
    has_all = all(name in table.columns for name in ("cutoff", "y", "forecast", "lower", "upper"))
    return Backtest(table) if has_all else table


def _draw(table: Any, ax: Any = None, series: Any = None, output: Any = None) -> Any:
    table, series_name = _one_of(table, "series", series)
    table, output_name = _one_of(table, "output", output)
    if ax is None:
        ax = new_panels(1)
        ax.tick_params("x", labelrotation=30)  # dates may be days apart, and are then long
    seen = table["y"][~table.index.duplicated()].sort_index()
    ax.plot(_places(seen, ax), seen.to_numpy(), ".", color="0.2", ms=4, label="y")
    if table["cutoff"].is_unique:  # windows of one step would each be a point
        _draw_window(table, ax, color=None)
    else:
        color = None
        for _, window in table.groupby("cutoff", sort=False):
            color = _draw_window(window, ax, color)
    ax.set_title(", ".join(series_name + output_name))
    ax.legend()
    return ax


def _one_of(table: Any, level: str, wanted: Any) -> tuple[Any, list[str]]:
    """The rows of one series or output, which is the first by default; and any name that it has."""
    if level not in table.index.names:
        if wanted is not None:
            raise ModelError(f"this backtest has one {level} only; got {wanted!r}")
        return table, []
    codes, names = table.index.get_level_values(level).factorize()
    place = 0 if wanted is None else place_of(wanted, names.tolist())
    return table[codes == place].droplevel(level), [str(names[place])]


def _draw_window(window: Any, ax: Any, color: Any) -> Any:
    """The first has no color yet, and goes into the legend. Gives the color."""
    places = _places(window, ax)
    label = "forecast" if color is None else None
    (line,) = ax.plot(places, window["forecast"].to_numpy(), color=color, label=label)
    color = line.get_color()
    ax.fill_between(places, window["lower"], window["upper"], color=color, alpha=0.2, linewidth=0)
    return color


def _places(rows: Any, ax: Any) -> Any:
    steps, _ = Labels(rows.index, range(len(rows))).places(beside_data=False)
    return on_axis_of(ax, steps)
