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

# A notebook shows a longer table by its first and last few rows alone.
_MAX_ROWS_SHOWN = 24
_ROWS_AT_EACH_END = 5
# The most decimals that `with_error` prints.
_MAX_DECIMALS = 8
# Every control character but the line break, and the surrogates by which Python holds the bytes
# of a file's name that it cannot decode.
_UNPRINTABLE = re.compile(r"[\0-\t\v-\x1f\x7f-\x9f\ud800-\udfff]")


class Result:
    """The base of the result classes.

    A subclass supplies `summary`, `to_dict` and `_columns`. From them it gets `to_table`, and its
    display by `print` and in a notebook.

    Attributes
    ----------
    notes : tuple of str
        Warnings about the result. A notebook lists them under the table.
    """

    notes: tuple[str, ...]

    def summary(self) -> str:
        """Describe the result in words.

        Returns
        -------
        str
            A sentence or two, with the main numbers.
        """
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, ready for JSON.

        Returns
        -------
        dict
            The main numbers and the settings, by name. Arrays become lists, and NaN and infinity
            become None.
        """
        raise NotImplementedError

    def _columns(self) -> dict[str, Any]:
        """Return the table's columns. Each name ends in its unit."""
        raise NotImplementedError

    def to_table(self) -> "Table":
        """Return the result as an astropy table.

        Returns
        -------
        astropy.table.Table
            The columns, with their units. Its `meta` holds the summary and the rest of
            `to_dict`, such as the settings and the notes.
        """
        from kpwidgets.io.results import to_table  # here, so that astropy loads on first use

        return to_table(self)

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Axes | np.ndarray":
        """Draw the usual plot of the result with matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.
        **options
            Passed to the function of `kpwidgets.plots` that draws this kind of result.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of Axes
            The axes drawn on. A plot with several panels, such as a corner plot, gives an array.
        """
        from kpwidgets.plots.usual import plot  # here, so that matplotlib loads on first use

        return plot(self, ax, **options)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary()}>"

    def __str__(self) -> str:
        rows = _text_rows(self._columns())
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [self.summary(), ""]
        for row in rows:
            cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join(cells))
        return "\n".join(lines).rstrip()

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        table = html_table(self._columns())
        return f"<div><p>{escape(self.summary())}</p>{table}<ul>{notes}</ul></div>"


def printable(text: str) -> str:
    """Return text with its control characters and undecodable bytes written as escape codes."""
    # `ascii` puts quotes round its result, and the slice drops them.
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def escape(text: str) -> str:
    """Return HTML that shows `text` literally, even on a page that runs MathJax."""
    page = html.escape(printable(text))
    # MathJax does not pair delimiters that lie in elements of their own.
    return page.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_table(columns: dict[str, Any]) -> str:
    """Return columns as an HTML table, without the middle rows of a long one.

    Parameters
    ----------
    columns : dict
        The values of each column, by its heading. All columns have the same length.

    Returns
    -------
    str
        The table, with all its text escaped.
    """
    headings, *rows = _text_rows(columns) or [[]]
    if len(rows) > _MAX_ROWS_SHOWN:
        gap = ["…"] * len(headings)
        rows = [*rows[:_ROWS_AT_EACH_END], gap, *rows[-_ROWS_AT_EACH_END:]]
    head = _html_row(headings, "th")
    body = "".join(_html_row(row, "td") for row in rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text_rows(columns: dict[str, Any]) -> list[list[str]]:
    """Return a table as rows of text. The first row holds the headings."""
    text_columns = []
    for name, values in columns.items():
        text_columns.append([name, *(_cell_text(name, value) for value in values)])
    return [list(row) for row in zip(*text_columns, strict=True)]


def _cell_text(column_name: str, value: object) -> str:
    """Format a date to about a second, an error to two digits, and any other number to five."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if column_name == "mjd":
        return f"{value:.5f}"
    if "_err" in column_name:
        return f"{value:.2g}"
    return f"{value:.5g}"


def plain(value: Any) -> Any:
    """Convert arrays and NumPy numbers, however nested, to what strict JSON can hold.

    Parameters
    ----------
    value : object
        A number, text or array, or a dictionary, list or tuple of these.

    Returns
    -------
    object
        The same content, with lists for arrays and tuples, and None for NaN and infinity. An
        object of any other type is returned as it is.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def with_error(value: float, error: float) -> str:
    """Format a value to the precision of the first two digits of its error.

    Parameters
    ----------
    value, error : float
        A measurement and its error, in the same unit.

    Returns
    -------
    str
        Both, or the value alone if the error is not a finite number above zero.

    Examples
    --------
    >>> with_error(120.4567, 0.234)
    '120.46 ± 0.23'
    """
    if not 0 < error < math.inf:
        return f"{value:.5g}"
    decimals = 1 - math.floor(math.log10(error))
    decimals = min(max(decimals, 0), _MAX_DECIMALS)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
