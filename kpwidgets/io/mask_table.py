"""Mask tables: the columns x, y and diameter, however they were typed or saved."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, check_choice, warn
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.instruments.presets import find_preset, named_pupil, preset_names
from kpwidgets.io.files import as_paths, check_version, reading, writing
from kpwidgets.io.text import parse_number, plain_lines, read_text, split_cells
from kpwidgets.pupils.holes import MAX_HOLES
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter, Telescope

VERSION = 1
MAX_BYTES = 1_000_000
MAX_LINES = 2000
_WIDEST_MIRROR_M = 45.0
_DELIMITERS = "\t;,|& "
_COMMENT = re.compile(r'\s*"?\s*(#+|%+|//|!)')
# Such as #DIV/0!, #N/A or #WERT!, which begin like a comment.
_FAILED_FORMULA = re.compile(r"#(N/[AD]|NV|[¡¿]?[A-ZÀ-ÞА-Я/0]+[!?])|Err:\d+")
_UNIT_WORD = r"(?:(?:milli|centi)?met(?:er|re)s?|[mc]?m)"
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_COLUMNS = {
    "x": r"xx?c?",
    "y": r"yy?c?",
    "diameter": r"d|dia|diam|diameters?|diametre|size|ø|⌀",
    "radius": r"rad|radius",
    "shape": r"shape",
}
_FILLER = r"\b(holes?|pos|position|coord|coordinate|cent(er|re)|in|of)\b"


@dataclass(frozen=True)
class _Header:
    """Where each known column is, the units that it states, and how its line is split."""

    columns: dict[str, int]
    units: dict[str, str]
    n_cells: int
    delimiter: str


def _unit(text: str) -> str | None:
    word = text.strip("()[]{} .").casefold()
    if not re.fullmatch(_UNIT_WORD, word):
        return None
    return {"mi": "mm", "mm": "mm", "ce": "cm", "cm": "cm"}.get(word[:2], "m")


def _header(line: str, delimiter: str) -> _Header | None:
    line = re.sub(r"^\s*(#+|%+|//|!)(?!\s*[,;|\t])\s*", "", line)
    if delimiter == " ":  # keep a unit with its name
        line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+", "", line)
    cells = split_cells(line, delimiter)
    columns: dict[str, int] = {}
    units = {}
    for position, cell in enumerate(cells):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold()
        words = re.sub(_FILLER, " ", re.sub(r"[^\wø⌀]|_", " ", spaced)).split()
        for name, pattern in _COLUMNS.items():
            if not words or not re.fullmatch(pattern, words[0]) or len(words) > 2:
                continue
            # "x err" is another column, but "x (inch)" is ours, in a unit that we must refuse.
            if words[1:] and not _unit(words[1]) and not re.search(r"[(\[/]", cell):
                continue
            if name in columns and delimiter != " ":
                raise InputError(f"Two columns could be {name}. Remove or rename one.")
            columns.setdefault(name, position)
            if words[1:]:
                units[name] = _unit(words[1]) or words[1]
    return _Header(columns, units, len(cells), delimiter) if {"x", "y"} <= set(columns) else None


def _cells(line: str, header: _Header) -> list[str]:
    """Split a row as the header is split, or else in the way that gives as many cells."""
    line = re.sub(r"\s#.*|\\\\\s*$", "", line)
    for delimiter in header.delimiter + _DELIMITERS:
        cells = split_cells(line, delimiter)
        if len(cells) == header.n_cells and _length(cells[header.columns["x"]])[0] is not None:
            return cells
    return split_cells(line, header.delimiter)


def _length(cell: str) -> tuple[float | None, str | None]:
    """Read a number, and the unit that may follow it."""
    number, unit = re.fullmatch(rf"(.*?)\s*({_UNIT_WORD})?", cell, re.S).groups()  # type: ignore[union-attr]
    return parse_number(number), unit and _unit(unit)


def _is_data(line: str) -> bool:
    if _COMMENT.match(line) or not line.strip(_DELIMITERS):
        return False
    rows = (split_cells(line, delimiter) for delimiter in _DELIMITERS)
    return any(sum(_length(cell)[0] is not None for cell in cells) >= 2 for cells in rows)


def _find_header(lines: list[str]) -> tuple[_Header, int]:
    """Return the header and its line. Comments may look like one; the last before the data is."""
    found = None
    for number, line in enumerate(lines):
        if not line.strip(_DELIMITERS):
            continue
        headers = filter(None, (_header(line, delimiter) for delimiter in _DELIMITERS))
        header = max(headers, key=lambda header: len(header.columns), default=None)
        if header and (not found or len(header.columns) >= len(found[0].columns)):
            found = header, number
        elif found and _is_data(line):
            break
    if found:
        return found
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS if _is_data(line) else "":
            cells = split_cells(line, delimiter)
            if len(cells) == 3 and all(_length(cell)[0] is not None for cell in cells):
                warn("The mask table names no columns, so they are taken as x, y and diameter.")
                return _Header({"x": 0, "y": 1, "diameter": 2}, {}, 3, delimiter), number - 1
    raise InputError("No line names the columns x and y. Start with the line: x, y, diameter.")


def _failed_formula(line: str, header: _Header) -> str:
    """Return a spreadsheet's error in one of our columns, or in the first, or else ""."""
    cells = split_cells(line, header.delimiter)
    ours = [cell for k, cell in enumerate(cells) if k in (0, *header.columns.values())]
    if len(cells) < 3 or (_COMMENT.match(line) and not _FAILED_FORMULA.fullmatch(cells[0])):
        return ""
    return next(filter(_FAILED_FORMULA.fullmatch, ours), "")


def _rows(lines: list[str]) -> tuple[np.ndarray, np.ndarray, set[str]]:
    """Return x, y and diameter as written, each value's unit or "", and the shapes named."""
    header, header_line = _find_header(lines)
    size = next((name for name in ("diameter", "radius") if name in header.columns), None)
    if size is None:
        raise InputError("The table has no column for the holes' size. Add one named diameter.")
    names, units = ("x", "y", size), dict(header.units)
    values: list[Any] = []
    value_units, shapes = [], set()
    body = lines[header_line + 1 :]
    if 0 not in header.columns.values() and not any(map(_is_data, body)):
        body = [re.sub(r"^\s*#(?=\d+\W)", "", line) for line in body]  # holes named #1, #2, …
    for number, line in enumerate(body, header_line + 2):
        if not line.strip(_DELIMITERS):
            continue
        if failed := _failed_formula(line, header):
            raise InputError(f"Line {number} holds the spreadsheet's error {failed}. Mend it.")
        cells = _cells(_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line, header)
        padded = cells + [""] * header.n_cells
        wanted = [padded[header.columns[name]] for name in names]
        if not values and all(map(_unit, wanted)):
            units = {name: _unit(cell) or "" for name, cell in zip(names, wanted, strict=True)}
            continue
        lengths = [_length(cell) for cell in wanted]
        is_sum = any(re.fullmatch(r"(?i)(total|sum|mean|average):?", cell) for cell in cells)
        is_text = all(value is None for value, _ in lengths) and not _is_data(line)
        if _COMMENT.match(line) or is_sum or (is_text and not re.search(r"(?i)\bnan\b", line)):
            continue
        if len(cells) > header.n_cells and parse_number(cells[header.n_cells]) is not None:
            raise InputError(
                f"Line {number} has {len(cells)} cells and the header {header.n_cells}. Name "
                "every column; with decimal commas, separate the columns by semicolons."
            )
        for name, cell, (value, _) in zip(names, wanted, lengths, strict=True):
            if value is None:
                raise InputError(
                    f"Line {number}: {name} is {cell!r}, not a finite number. Mend it."
                )
        values.append([value for value, _ in lengths])
        value_units.append(
            [u or units.get(n, "") for n, (_, u) in zip(names, lengths, strict=True)]
        )
        if "shape" in header.columns:
            shapes.add("hexagon" if "hex" in padded[header.columns["shape"]].lower() else "round")
        if len(values) > MAX_HOLES:
            raise InputError(
                f"The table has more than the limit of {MAX_HOLES} holes. Remove some."
            )
    lengths_as_written = np.reshape(values, (-1, 3)) * [1, 1, 2 if size == "radius" else 1]
    return lengths_as_written, np.reshape(value_units, (-1, 3)), shapes


def _in_metres(values: np.ndarray, units: np.ndarray, default: str | None) -> np.ndarray:
    stated = set(units.ravel().tolist()) - {""}
    if unknown := stated - set(_METRES):
        raise InputError(f"The unit {unknown.pop()!r} is not known. Use m, cm or mm.")
    remedy = 'Put the unit in the header of every column, as in "x (mm)".'
    unstated = bool((units == "").any()) and default is None
    if unstated and stated - {"m"}:
        raise InputError(f"Only some columns state a unit: millimetres or metres? {remedy}")
    scales = [_METRES[unit or default or "m"] for unit in units.ravel()]
    lengths_m = values * np.reshape(scales, (-1, 3))
    if len(values) < 3:
        return lengths_m
    across_m, size_m = np.ptp(lengths_m[:, :2], axis=0).max(), lengths_m[:, 2].max()
    if unstated and across_m > _WIDEST_MIRROR_M:
        raise InputError(
            f"The mask is {across_m:g} across, too wide for a mirror: "
            f"is that millimetres or metres? {remedy}"
        )
    if across_m and not 1e-3 < size_m / across_m < 2 and size_m > 0 and (unstated or size_m > 1):
        raise InputError(
            f"The holes are {size_m:g} wide in a mask {across_m:g} across: "
            f"is one in millimetres and one in metres? {remedy}"
        )
    if 0 < across_m < 0.1:
        warn(
            f"The mask is {across_m * 1e3:.3g} mm across. Lengths are meant as projected on the "
            "primary mirror; Pupil.scaled converts those of the metal."
        )
    return lengths_m


def _unquoted(text: str) -> str:
    return unquote_to_bytes(text).decode(errors="surrogateescape")  # a file's name may be any bytes


def _settings(lines: list[str]) -> dict[str, Any]:
    """Read the comments that `write_mask` puts above the table."""
    comments = [_COMMENT.sub("", line, 1).strip(' ,;\t"') for line in lines if _COMMENT.match(line)]
    pairs = [(key, value.strip()) for key, _, value in (c.partition(":") for c in comments)]
    written = dict(pairs)
    if "kpwidgets mask version" not in written:
        return {"shape": "hexagon"} if "hex" in written.get("shape", "").lower() else {}
    version = written["kpwidgets mask version"]
    check_version(
        int(version) if version.isdecimal() else version, VERSION, "kpwidgets mask version"
    )
    found: dict[str, Any] = {k: _unquoted(written[k]) for k in ("name", "shape") if k in written}
    numbers = ("angle_deg", "pitch_m", "pixel_scale_mas")
    found |= {key: float(written[key]) for key in numbers if key in written}
    bands = (value.rsplit(" ", 2) for key, value in pairs if key == "filter")
    found["filters"] = [
        Filter(_unquoted(name), float(um), float(width)) for name, um, width in bands
    ]
    if "telescope name" in written:
        types: dict[str, Any] = {entry.name: entry.type for entry in fields(Telescope)}
        mirror = {key: kind(_unquoted(written[f"telescope {key}"])) for key, kind in types.items()}
        found["telescope"] = Telescope(**mirror)
    return found


def read_mask(path: PathLike, unit: str | None = None) -> Pupil:
    """Read a mask table. `unit` holds for the columns that state none."""
    (path,) = as_paths(path)
    given_unit = unit and check_choice("unit", unit, _METRES)
    with reading(path):
        lines = plain_lines(read_text(path, MAX_BYTES))
        if sum(bool(line.strip(_DELIMITERS)) for line in lines) > MAX_LINES:
            raise InputError(
                f"The file is far too long for a mask table: the limits are {MAX_LINES:,} lines "
                f"and {MAX_HOLES} holes. Check its name."
            )
        if max(map(len, lines)) > 2e4:
            raise InputError("A line is far too long for a mask table. Check the file's name.")
        values, units, shapes = _rows(lines)
        remarks = " ".join(line for line in lines if not _is_data(line))
        said = re.search(rf"(?i)\b(?:units?\W+(?:are )?|in )({_UNIT_WORD})\b", remarks)
        is_bare = said and not (units != "").any()
        lengths_m = _in_metres(
            values, units, unit or (_unit(said[1]) if said and is_bare else None)
        )
        if len(shapes) > 1:
            raise InputError("The holes have different shapes. Make all round or all hexagons.")
        settings: dict[str, Any] = {"name": path.stem, "shape": min(shapes, default="round")}
        settings |= _settings(lines)
        pupil = Pupil(lengths_m[:, :2], lengths_m[:, 2], **settings)
    return made_by(pupil, recipe("Pupil.read", str(path), unit=given_unit))


def find_pupil(name_or_path: PathLike) -> Pupil:
    """Return a preset by its name, or else read a mask table."""
    if isinstance(name_or_path, str) and find_preset(name_or_path):
        return named_pupil(name_or_path)
    if not isinstance(name_or_path, str) and not hasattr(name_or_path, "__fspath__"):
        raise InputError(
            f"pupil must be a kp.Pupil, a preset's name or a table's path; got {name_or_path!r}."
        )
    path = Path(name_or_path).expanduser()
    if not path.name or (not path.suffix and len(path.parts) == 1 and not path.exists()):
        raise InputError(
            f"{name_or_path!r} is neither a preset nor a file. "
            f"The presets are: {', '.join(preset_names())}."
        )
    return read_mask(path)


def mask_text(pupil: Pupil) -> str:
    """Return a mask as CSV, under comments that hold its telescope and camera."""
    if not isinstance(pupil, Pupil) or not pupil.n_holes:
        raise InputError("Only a mask, which has holes, can be written as a table.")

    def safe(value: Any) -> str:  # no comma or line break, so no cell that a spreadsheet would run
        return quote(str(value), safe=" ()+/", errors="surrogateescape")

    keys = ("name", "shape", "angle_deg", "pitch_m", "pixel_scale_mas")
    lines = [f"# kpwidgets mask version: {VERSION}"]
    lines += [f"# {k}: {safe(getattr(pupil, k))}" for k in keys if getattr(pupil, k) is not None]
    lines += [f"# filter: {' '.join(map(safe, vars(band).values()))}" for band in pupil.filters]
    for entry in fields(pupil.telescope) if pupil.telescope else ():
        lines.append(f"# telescope {entry.name}: {safe(getattr(pupil.telescope, entry.name))}")
    rows = np.column_stack([pupil.holes_m, pupil.diameter_m]).tolist()
    return "\n".join([*lines, "x,y,diameter", *(",".join(map(repr, row)) for row in rows), ""])


def write_mask(pupil: Pupil, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a mask table, in metres, that `Pupil.read` opens with its telescope and camera."""
    text = mask_text(pupil)
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
