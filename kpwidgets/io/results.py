"""Results as astropy tables, and tables as ECSV, CSV or LaTeX."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from kpwidgets.base.errors import check_choice
from kpwidgets.base.result import Result, printable
from kpwidgets.io.files import PathLike, writing

_UNITS = {"mas": "mas", "deg": "deg", "rad": "rad", "um": "um", "m": "m", "s": "s", "au": "AU"}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "\n": " "},
    "*": "{*}",  # at the start of a row, the \\ before it would swallow it
}


def to_table(result: Result) -> Table:
    """Return the result's columns with the units that their names end in."""
    columns = result._columns()
    meta = {key: value for key, value in result.to_dict().items() if key not in columns}
    table = Table(columns, meta={"summary": result.summary(), **meta})
    for name in columns:
        table[name].unit = "mag" if name.startswith("dmag") else _UNITS.get(name.split("_")[-1])
    return table


def table_text(result: Result, kind: str) -> str:
    """Return a result's table as 'ecsv', 'csv' or 'tex'. Only CSV leaves out the settings."""
    table, text = result.to_table(), io.StringIO()
    if result.to_dict().get("simulated") and kind == "csv":
        table["origin"] = ["simulated"] * len(table)
    if check_choice("table format", kind, ("ecsv", "csv", "tex")) == "ecsv":
        table.write(text, format="ascii.ecsv")
    elif kind == "csv":
        rows = [table.colnames, *table.iterrows()]
        csv.writer(text, lineterminator="\n").writerows([map(_csv_cell, row) for row in rows])
    else:
        head, *body = (
            " & ".join(map(_latex_cell, row)) + r" \\"
            for row in [table.colnames, *table.iterrows()]
        )
        comment = "% " + " ".join(result.summary().split())
        opening = r"\begin{tabular}{" + "r" * len(table.colnames) + "}"
        text.write("\n".join([comment, opening, head, r"\hline", *body, r"\end{tabular}", ""]))
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


def _latex_cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.5g}"
    return "".join(_LATEX.get(character, character) for character in printable(str(value)))


def write_table(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result's table. The name's ending picks the format: .ecsv, .csv or .tex."""
    text = table_text(result, Path(path).suffix.lower().removeprefix("."))
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
