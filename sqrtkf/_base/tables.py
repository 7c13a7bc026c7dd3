"""Summaries that print as text, and show as tables in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

MOST_ROWS = 24
"""Of a table that could go on for every state or output."""
_LEAST_WIDTH = 13
"""Of each column after the names, so that short numbers do not crowd together."""


class Table(NamedTuple):
    """Lines of plain words, and then rows of cells whose first is a name."""

    lines: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    left_out: int = 0
    """How many more rows there would have been."""

    @property
    def _footer(self) -> list[str]:
        return [f"and {self.left_out} more"] if self.left_out > 0 else []

    def text(self) -> str:
        return "\n".join([*self.lines, *self._aligned_rows(), *self._footer])

    def _aligned_rows(self) -> list[str]:
        """The header and the rows, with names flush left and the other cells flush right."""
        if not self.rows:
            return []
        rows = [self.header, *self.rows]
        name_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        widths = [max(width, _LEAST_WIDTH) for width in widths]
        aligned = []
        for name, *cells in rows:
            padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
            aligned.append(" ".join([name.ljust(name_width), *padded]))
        return aligned

    def html(self) -> str:
        from html import escape

        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        table = ""
        if self.rows:
            body = "".join(row(cells, "td") for cells in self.rows)
            table = f"<table><thead>{row(self.header, 'th')}</thead>{body}</table>"
        above = "<br>".join(map(escape, self.lines))
        below = "<br>".join(map(escape, self._footer))
        return f"<div><p>{above}</p>{table}{below}</div>"


class Summarised:
    """A base for whatever prints, and shows in a notebook, as its `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def summary(self) -> str:
        """What `print` shows."""
        return self._table().text()

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._table().html()
