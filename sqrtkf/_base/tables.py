"""Summaries that print as text, and show as tables in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

MOST_ROWS = 24
"""Of a table that could go on for every state or output."""


class Table(NamedTuple):
    """Lines of plain words, and then rows of cells whose first is a name."""

    lines: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    left_out: int = 0

    @property
    def _footer(self) -> list[str]:
        return [f"and {self.left_out} more"] if self.left_out > 0 else []

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.rows else []
        first, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)] or [0]
        cells = (
            [name.ljust(first), *(x.rjust(max(w, 13)) for x, w in zip(rest, widths, strict=True))]
            for name, *rest in rows
        )
        return "\n".join([*self.lines, *map(" ".join, cells), *self._footer])

    def html(self) -> str:
        from html import escape

        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(x)}</{tag}>" for x in cells) + "</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        table = body and f"<table><thead>{row(self.header, 'th')}</thead>{body}</table>"
        above, below = ("<br>".join(map(escape, x)) for x in (self.lines, self._footer))
        return f"<div><p>{above}</p>{table}{below}</div>"


class Summarised:
    def _table(self) -> Table:
        raise NotImplementedError

    def summary(self) -> str:
        """What `print` shows."""
        return self._table().text()

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._table().html()
