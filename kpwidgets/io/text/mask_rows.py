"""Find a mask's holes among the lines of a table, however it was typed or saved.

`read_rows` finds the header and then reads the rows under it. `docs/formats.md` lists the forms
that a table may take.
"""

import re
from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError, warn
from kpwidgets.io.text.cells import parse_number, split_cells
from kpwidgets.pupils.holes import MAX_HOLES

# In order of preference. The & is that of LaTeX, and the space stands for any run of white space.
DELIMITERS = "\t;,|& "
# The start of a comment, which a spreadsheet may have put in quotes.
COMMENT = re.compile(r'\s*"?\s*(#+|%+|//|!)')
UNIT_WORD = r"(?:(?:milli|centi)?met(?:er|re)s?|[mc]?m)"

# Such as #DIV/0!, #N/A or #WERT!, which begin like a comment.
_FAILED_FORMULA = re.compile(r"#(N/[AD]|NV|[¡¿]?[A-ZÀ-ÞА-Я/0]+[!?])|Err:\d+")
# The columns that we know, and the first word of each one's title.
_COLUMNS = {
    "x": r"xx?c?",
    "y": r"yy?c?",
    "diameter": r"d|dia|diam|diameters?|diametre|size|ø|⌀",
    "radius": r"rad|radius",
    "shape": r"shape",
}
# Words of a title that say nothing, as in "hole centre x in mm".
_FILLER = r"\b(holes?|pos|position|coord|coordinate|cent(er|re)|in|of)\b"
# The label of a row that sums up the others.
_SUMMARY_LABEL = r"(?i)(total|sum|mean|average):?"


@dataclass(frozen=True)
class MaskRows:
    """The holes of a mask table, as they are written.

    Attributes
    ----------
    lengths : ndarray, shape (n_holes, 3)
        Each hole's x, y and diameter. A radius has been doubled.
    units : ndarray of str, shape (n_holes, 3)
        Each length's unit, or "" if the table states none.
    cells : ndarray of str, shape (n_holes, 3)
        Each length's own text.
    shapes : set of str
        The shapes in the column `shape`, if there is one: "round" or "hexagon".
    """

    lengths: np.ndarray
    units: np.ndarray
    cells: np.ndarray
    shapes: set[str]


@dataclass(frozen=True)
class _Header:
    """Where each known column is, the units that it states, and how its line is split."""

    columns: dict[str, int]
    units: dict[str, str]
    n_cells: int
    delimiter: str


def read_rows(lines: list[str]) -> MaskRows:
    """Return the holes in a table.

    Parameters
    ----------
    lines : list of str
        All the lines of the file, as from `plain_lines`.

    Returns
    -------
    MaskRows
        The lengths with their units, and the shapes.

    Raises
    ------
    InputError
        If a column is missing or a row cannot be read. The message names the line.
    """
    header, header_index = _find_header(lines)
    names = ("x", "y", _size_column(header))
    column_units = header.units
    lengths: list[list[float]] = []
    units = []
    texts = []
    shapes = set()
    body = _without_hole_hashes(lines[header_index + 1 :], header)
    for number, line in enumerate(body, header_index + 2):  # people count lines from 1
        if is_blank(line):
            continue
        _check_formulas(line, number, header)
        cells = _cells(line, header)
        padded = cells + [""] * header.n_cells
        ours = {name: padded[header.columns[name]] for name in names}
        if not lengths and all(map(unit_named, ours.values())):  # a row of units under the header
            column_units = {name: unit_named(cell) or "" for name, cell in ours.items()}
            continue
        if not _is_hole(line, cells, ours):
            continue
        _check_cell_count(cells, number, header)
        row_lengths, row_units = _read_hole(ours, number, column_units)
        lengths.append(row_lengths)
        units.append(row_units)
        texts.append(list(ours.values()))
        if "shape" in header.columns:
            shapes.add("hexagon" if "hex" in padded[header.columns["shape"]].lower() else "round")
        if len(lengths) > MAX_HOLES:
            raise InputError(
                f"The table has more than the limit of {MAX_HOLES} holes. Remove some."
            )
    table = np.reshape(lengths, (-1, 3))
    if "radius" in names:
        table[:, 2] *= 2
    return MaskRows(table, np.reshape(units, (-1, 3)), np.reshape(texts, (-1, 3)), shapes)


def unit_named(text: str) -> str | None:
    """Return "m", "cm" or "mm" if the text names that unit, perhaps in brackets, or else None."""
    word = text.strip("()[]{} .").casefold()
    if not re.fullmatch(UNIT_WORD, word):
        return None
    if word.startswith(("mm", "milli")):
        return "mm"
    if word.startswith(("cm", "centi")):
        return "cm"
    return "m"


def is_blank(line: str) -> bool:
    """Return whether a line is empty, or a row of empty cells."""
    return not line.strip(DELIMITERS)


def is_data(line: str) -> bool:
    """Return whether a line is no comment, and some delimiter finds at least two lengths in it."""
    if COMMENT.match(line) or is_blank(line):
        return False
    rows = (split_cells(line, delimiter) for delimiter in DELIMITERS)
    return any(sum(map(_is_length, cells)) >= 2 for cells in rows)


def _length(cell: str) -> tuple[float | None, str | None]:
    """Read a number, and the unit that may follow it."""
    parts = re.fullmatch(rf"(.*?)\s*({UNIT_WORD})?", cell, re.DOTALL)
    assert parts is not None  # the pattern matches any text
    number, unit = parts.groups(default="")
    return parse_number(number), unit_named(unit)


def _is_length(cell: str) -> bool:
    value, _ = _length(cell)
    return value is not None


def _find_header(lines: list[str]) -> tuple[_Header, int]:
    """Return the header and the index of its line.

    A comment may look like a header. The true one names the most columns, and is the last such line
    before the data.
    """
    best = None
    best_index = 0
    for index, line in enumerate(lines):
        if is_blank(line):
            continue
        headers = filter(None, (_header(line, delimiter) for delimiter in DELIMITERS))
        header = max(headers, key=lambda header: len(header.columns), default=None)
        if header and (best is None or len(header.columns) >= len(best.columns)):
            best = header
            best_index = index
        elif best and is_data(line):
            break
    if best is None:
        return _assumed_header(lines)
    return best, best_index


def _assumed_header(lines: list[str]) -> tuple[_Header, int]:
    """Take three bare columns as x, y and diameter, as if a header stood above their first row."""
    for index, line in enumerate(lines):
        if not is_data(line):
            continue
        for delimiter in DELIMITERS:
            cells = split_cells(line, delimiter)
            if len(cells) == 3 and all(map(_is_length, cells)):
                warn("The mask table names no columns, so they are taken as x, y and diameter.")
                return _Header({"x": 0, "y": 1, "diameter": 2}, {}, 3, delimiter), index - 1
    raise InputError("No line names the columns x and y. Start with the line: x, y, diameter.")


def _header(line: str, delimiter: str) -> _Header | None:
    """Read a line as a header with this delimiter. Return None unless it names x and y."""
    # A header may be commented out. But a # that is a cell of its own titles the holes' numbers.
    line = re.sub(r"^\s*(#+|%+|//|!)(?!\s*[,;|\t])\s*", "", line)
    if delimiter == " ":  # keep a unit with its name
        line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+", "", line)
    cells = split_cells(line, delimiter)
    columns: dict[str, int] = {}
    units = {}
    for position, cell in enumerate(cells):
        name, unit = _title(cell)
        if not name:
            continue
        # Split at spaces, a sentence may well repeat a word.
        if name in columns and delimiter != " ":
            raise InputError(f"Two columns could be {name}. Remove or rename one.")
        columns.setdefault(name, position)
        if unit:
            units[name] = unit
    if "x" in columns and "y" in columns:
        return _Header(columns, units, len(cells), delimiter)
    return None


def _title(cell: str) -> tuple[str, str]:
    """Return the known column that a header's cell names, and its unit. Either may be ""."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold()  # holeX becomes hole x
    without_signs = re.sub(r"[^\wø⌀]|_", " ", spaced)
    words = re.sub(_FILLER, " ", without_signs).split()
    if len(words) not in (1, 2):
        return "", ""
    name = next((name for name, title in _COLUMNS.items() if re.fullmatch(title, words[0])), "")
    if len(words) == 1:
        return name, ""
    unit = unit_named(words[1])
    if unit:
        return name, unit
    # "x err" is another column, but "x (inch)" is ours, in a unit that we must refuse.
    if re.search(r"[(\[/]", cell):
        return name, words[1]
    return "", ""


def _size_column(header: _Header) -> str:
    """Return the name of the column that gives the holes' size."""
    for name in ("diameter", "radius"):
        if name in header.columns:
            return name
    raise InputError("The table has no column for the holes' size. Add one named diameter.")


def _without_hole_hashes(body: list[str], header: _Header) -> list[str]:
    """Remove the # from holes named #1, #2 and so on, if every row would be a comment with it."""
    first_column_is_ours = 0 in header.columns.values()
    if first_column_is_ours or any(map(is_data, body)):
        return body
    return [re.sub(r"^\s*#(?=\d+\W)", "", line) for line in body]


def _check_formulas(line: str, number: int, header: _Header) -> None:
    """Refuse a row with a spreadsheet's error in one of our columns, or in the first."""
    cells = split_cells(line, header.delimiter)
    if len(cells) < 3 or (COMMENT.match(line) and not _FAILED_FORMULA.fullmatch(cells[0])):
        return
    checked = {0, *header.columns.values()}
    for position, cell in enumerate(cells):
        if position in checked and _FAILED_FORMULA.fullmatch(cell):
            raise InputError(f"Line {number} holds the spreadsheet's error {cell}. Correct it.")


def _cells(line: str, header: _Header) -> list[str]:
    """Split a row as the header is split, or else in the way that gives as many cells."""
    if COMMENT.match(line):  # the row of units may be commented out
        line = COMMENT.sub("", line, count=1)
    line = re.sub(r"\s#.*|\\\\\s*$", "", line)  # a comment after the row, or LaTeX's end of a row
    for delimiter in header.delimiter + DELIMITERS:
        cells = split_cells(line, delimiter)
        if len(cells) == header.n_cells and _is_length(cells[header.columns["x"]]):
            return cells
    return split_cells(line, header.delimiter)


def _is_hole(line: str, cells: list[str], ours: dict[str, str]) -> bool:
    """Return whether a row is meant as a hole, and is not a comment, a total or a line of text."""
    if COMMENT.match(line) or any(re.fullmatch(_SUMMARY_LABEL, cell) for cell in cells):
        return False
    has_numbers = any(map(_is_length, ours.values())) or is_data(line)
    # A row of NaN is a hole whose numbers were lost, so it must be refused and not skipped.
    return has_numbers or bool(re.search(r"(?i)\bnan\b", line))


def _check_cell_count(cells: list[str], number: int, header: _Header) -> None:
    """Refuse a row with a number beyond the last column, as decimal commas can give."""
    if len(cells) > header.n_cells and parse_number(cells[header.n_cells]) is not None:
        raise InputError(
            f"Line {number} has {len(cells)} cells and the header {header.n_cells}. Name "
            "every column; with decimal commas, separate the columns by semicolons."
        )


def _read_hole(
    ours: dict[str, str], number: int, column_units: dict[str, str]
) -> tuple[list[float], list[str]]:
    """Return a row's three lengths and their units. A cell's own unit overrides its column's."""
    lengths = []
    units = []
    for name, cell in ours.items():
        value, unit = _length(cell)
        if value is None:
            raise InputError(f"Line {number}: {name} is {cell!r}, not a finite number. Correct it.")
        lengths.append(value)
        units.append(unit or column_units.get(name, ""))
    return lengths, units
