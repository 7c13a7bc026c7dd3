"""The frame of a backtest, which can draw itself. Importing this needs pandas."""

from __future__ import annotations

from typing import Any

import pandas

from .._base.errors import ModelError
from .._estimates.labels import Labels, place_of
from .._estimates.plots import new_panels, on_axis_of


class _Plot(pandas.plotting.PlotAccessor):  # type: ignore[misc]
    """With arguments of its own alone it draws the backtest, and otherwise what pandas would."""

    def __init__(self, table: Any) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if arguments or keywords.keys() - {"ax", "series", "output"}:
            return super().__call__(*arguments, **keywords)
        return _draw(self._table, **keywords)


class Backtest(pandas.DataFrame):  # type: ignore[misc]
    """A DataFrame whose `plot(ax=, series=, output=)` shows each window's band beside y."""

    @property
    def plot(self) -> Any:
        return _Plot(self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """It is stored as a plain frame, which opens without this class."""
        return pandas.DataFrame, (pandas.DataFrame(self),)


def _draw(table: Any, ax: Any = None, series: Any = None, output: Any = None) -> Any:
    title = []
    for level, wanted in (("series", series), ("output", output)):
        if level in table.index.names:
            codes, names = table.index.get_level_values(level).factorize()
            place = 0 if wanted is None else place_of(wanted, names.tolist())
            table = table[codes == place].droplevel(level)
            title.append(str(names[place]))
        elif wanted is not None:
            raise ModelError(f"this backtest has one {level} only; got {wanted!r}")

    ax = new_panels(1) if ax is None else ax
    seen = table["y"][~table.index.duplicated()].sort_index()
    ax.plot(_places(seen, ax), seen.to_numpy(), ".", color="0.2", ms=4, label="y")
    # Windows of one step would each be a point, so together they make one curve.
    is_one_step = table["cutoff"].is_unique
    windows = [table] if is_one_step else [rows for _, rows in table.groupby("cutoff", sort=False)]
    color = None
    for window in windows:
        places = _places(window, ax)
        label = "forecast" if color is None else None
        (line,) = ax.plot(places, window["forecast"].to_numpy(), color=color, label=label)
        color = line.get_color()
        ax.fill_between(
            places, window["lower"], window["upper"], color=color, alpha=0.2, linewidth=0
        )
    ax.set_title(", ".join(title))
    ax.legend()
    return ax


def _places(rows: Any, ax: Any) -> Any:
    steps, _ = Labels(rows.index, range(len(rows))).places(beside_data=False)
    return on_axis_of(ax, steps)
