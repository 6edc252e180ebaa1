"""Short summaries, as text and as HTML."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mistjax._jax.host import is_concrete, read_only
from mistjax._jax.pytree import PyTree
from mistjax._status import Status

MOST_ROWS = 10


class Summary(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    note: str = ""

    def text(self) -> str:
        table = [self.header, *self._cells()] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in table]
        return "\n".join([self.title, *lines] + ([f"  {self.note}"] if self.note else []))

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            inner = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{inner}</tr>"

        body = "".join(row("td", cells) for cells in self._cells())
        table = f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"
        note = f"<p>{html.escape(self.note)}</p>" if self.note else ""
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        return f"<div>{title}{table if self.rows else ''}{note}</div>"

    def _cells(self) -> list[list[str]]:
        return [
            [f"{x:.4g}" if isinstance(x, float | np.floating) else str(x) for x in row]
            for row in self.rows
        ]


class Summarized(PyTree):
    """A result that prints as its `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling and copying make new arrays, which would be writable."""
        vars(self).update(state)
        vars(self).update(vars(read_only(self)))

    def __repr__(self) -> str:
        return self._summary_if_concrete().text()

    def _repr_html_(self) -> str:
        return self._summary_if_concrete().html()

    def _summary_if_concrete(self) -> Summary:
        kinds = jax.Array, np.ndarray, np.generic, int
        if all(isinstance(x, kinds) for x in jax.tree.leaves(self)) and is_concrete(self):
            return self._summary()
        return Summary(f"{type(self).__name__}(<abstract>)")


def status_name(status: object) -> str:
    return Status(int(status)).name.lower()  # type: ignore[call-overload]


def count_statuses(status: np.ndarray) -> str:
    counts = zip(*np.unique(status, return_counts=True), strict=True)
    return ", ".join(f"{count} {status_name(kind)}" for kind, count in counts)


def spread(size: int) -> np.ndarray:
    """At most MOST_ROWS evenly spaced indices, the first and the last among them."""
    return np.unique(np.linspace(0, size - 1, min(size, MOST_ROWS)).round().astype(int))
