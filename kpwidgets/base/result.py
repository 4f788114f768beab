"""What every result offers: a dictionary, a table, a plot and a notebook display."""

import html
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.axes import Axes

_MAX_ROWS_SHOWN = 24


class Result:
    """Base of the result classes. A subclass supplies `summary`, `_columns` and `to_dict`."""

    notes: tuple[str, ...]

    def summary(self) -> str:
        """Return the result in a sentence or two."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, ready for JSON."""
        raise NotImplementedError

    def _columns(self) -> dict[str, Any]:
        """Return the table's columns. Each name ends in its unit."""
        raise NotImplementedError

    def to_table(self) -> "Table":
        """Return an astropy table with units. Its `meta` holds the settings and notes."""
        from kpwidgets.io.results import to_table  # here, so that astropy loads on first use

        return to_table(self)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes | np.ndarray":
        """Draw the result on matplotlib axes, new ones by default, and return them."""
        from kpwidgets.plots.usual import plot  # here, so that matplotlib loads on first use

        return plot(self, ax, **options)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary()}>"

    def __str__(self) -> str:
        rows = _cells(self._columns())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([self.summary(), "", *lines]).rstrip()

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        table = html_table(self._columns())
        return f"<div><p>{escape(self.summary())}</p>{table}<ul>{notes}</ul></div>"


def printable(text: str) -> str:
    """Spell out control characters but the line break, and the stray bytes of a file's name."""
    return re.sub(r"[\0-\t\v-\x1f\x7f-\x9f\ud800-\udfff]", lambda odd: ascii(odd[0])[1:-1], text)


def escape(text: str) -> str:
    """Return HTML that shows `text` literally, out of the reach of MathJax too."""
    page = html.escape(printable(text))
    return page.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_table(columns: dict[str, Any]) -> str:
    """Return columns as an HTML table, without the middle rows of a long one."""
    head, *rows = _cells(columns) or [[]]
    if len(rows) > _MAX_ROWS_SHOWN:
        rows = [*rows[:5], ["…"] * len(head), *rows[-5:]]

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>"


def _cells(columns: dict[str, Any]) -> list[list[str]]:
    def text(name: str, value: Any) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{value:.5f}" if name == "mjd" else f"{value:.{2 if '_err' in name else 5}g}"

    texts = [[name, *(text(name, value) for value in values)] for name, values in columns.items()]
    return [list(row) for row in zip(*texts, strict=True)]


def plain(value: Any) -> Any:
    """Turn arrays and NumPy numbers, however nested, into what strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_error(value: float, error: float) -> str:
    """Format a value to the precision of the first two digits of its error."""
    if not 0 < error < math.inf:
        return f"{value:.5g}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 8)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
