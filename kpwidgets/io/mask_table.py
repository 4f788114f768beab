"""Mask tables: the columns x, y and diameter, under comments that may hold the telescope.

`text/mask_rows.py` finds the numbers. Here they get their unit and become a `Pupil`.
"""

import re
from dataclasses import fields
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, check_choice, warn
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.instruments.presets import find_preset, named_pupil, preset_names
from kpwidgets.io.files import as_paths, check_version, reading, writing
from kpwidgets.io.text.cells import plain_lines, read_text
from kpwidgets.io.text.mask_rows import (
    COMMENT,
    UNIT_WORD,
    MaskRows,
    is_blank,
    is_data,
    read_rows,
    unit_named,
)
from kpwidgets.pupils.holes import MAX_HOLES
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter, Telescope

VERSION = 1
_VERSION_KEY = "kpwidgets mask version"
# The fields of a `Pupil` that are written as comments, besides its filters and its telescope.
_TEXT_FIELDS = ("name", "shape")
_NUMBER_FIELDS = ("angle_deg", "pitch_m", "pixel_scale_mas")

# A file beyond these limits is not a mask table, and is refused before it is parsed.
MAX_BYTES = 1_000_000
MAX_LINES = 2000
_LONGEST_LINE = 20_000

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
# These rules of thumb catch lengths in the wrong unit.
# No mirror is this wide, not even the 39 m of the ELT, so a wider mask may be in millimetres.
_WIDEST_MIRROR_M = 45.0
# A mask narrower than this was probably measured on the metal, and not projected on the mirror.
_NARROWEST_MIRROR_M = 0.1
# The largest hole over the mask's width. Mixing millimetres with metres takes it out of this range.
_HOLE_OVER_MASK_RANGE = (1e-3, 2)
# Where the units are stated, a hole out of proportion is refused only if it is wider than this.
_LARGE_HOLE_M = 1
_UNIT_REMEDY = 'Put the unit in the header of every column, as in "x (mm)".'


def read_mask(path: PathLike, unit: str | None = None) -> Pupil:
    """Read a mask table. `docs/formats.md` lists the forms that it may take.

    Parameters
    ----------
    path : path
        A text file with the columns x, y and diameter, as projected on the primary mirror.
    unit : {"m", "cm", "mm"}, optional
        The unit of the columns that state none. By default it is the one that a comment names, or
        else metres.

    Returns
    -------
    Pupil
        The mask. If `write_mask` wrote the table, it has its telescope and camera too.

    Raises
    ------
    InputError
        If the table cannot be read, or if its unit is unclear.
    """
    (path,) = as_paths(path)
    if unit:
        check_choice("unit", unit, _METRES)
    with reading(path):
        lines = plain_lines(read_text(path, MAX_BYTES))
        _check_size(lines)
        # The version comes first, since a later one may have columns that we cannot read.
        comments = _keyed_comments(lines)
        _check_our_version(dict(comments))
        rows = read_rows(lines)
        lengths_m = _in_metres(rows, unit or _unit_in_remarks(lines, rows))
        if len(rows.shapes) > 1:
            raise InputError("The holes have different shapes. Make all round or all hexagons.")
        settings: dict[str, Any] = {"name": path.stem, "shape": min(rows.shapes, default="round")}
        settings |= _settings(comments)
        pupil = Pupil(lengths_m[:, :2], lengths_m[:, 2], **settings)
    return made_by(pupil, recipe("Pupil.read", str(path), unit=unit))


def find_pupil(name_or_path: PathLike) -> Pupil:
    """Return a preset by its name, or else read a mask table.

    Parameters
    ----------
    name_or_path : str or path
        A preset's name, such as "keck-9", or the path of a mask table.

    Returns
    -------
    Pupil
        The preset or the mask.
    """
    if isinstance(name_or_path, str) and find_preset(name_or_path):
        return named_pupil(name_or_path)
    if not isinstance(name_or_path, str) and not hasattr(name_or_path, "__fspath__"):
        raise InputError(
            f"pupil must be a kp.Pupil, a preset's name or a table's path; got {name_or_path!r}."
        )
    path = Path(name_or_path).expanduser()
    is_bare_word = not path.suffix and len(path.parts) == 1
    if not path.name or (is_bare_word and not path.exists()):
        raise InputError(
            f"{name_or_path!r} is neither a preset nor a file. "
            f"The presets are: {', '.join(preset_names())}."
        )
    return read_mask(path)


def write_mask(pupil: Pupil, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a mask table, in metres, that `Pupil.read` opens with its telescope and camera.

    Parameters
    ----------
    pupil : Pupil
        A mask. A full pupil has no holes to list.
    path : path
        The file to write. It is CSV with the columns x, y and diameter, under comments that hold
        the other settings.
    overwrite : bool, default False
        Whether a file that exists may be replaced.

    Raises
    ------
    InputError
        If `pupil` is not a mask, or if the file exists and `overwrite` is false.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> kp.write_mask(kp.Pupil.named("keck-9"), "mask.csv")
    >>> mask = kp.Pupil.read("mask.csv")
    >>> mask.n_holes, mask.telescope.name
    (9, 'Keck')
    """
    text = mask_text(pupil)
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def mask_text(pupil: Pupil) -> str:
    """Return a mask as CSV, under comments that hold its telescope and camera."""
    if not isinstance(pupil, Pupil) or not pupil.n_holes:
        raise InputError("Only a mask, which has holes, can be written as a table.")
    lines = [f"# {_VERSION_KEY}: {VERSION}"]
    for key in (*_TEXT_FIELDS, *_NUMBER_FIELDS):
        value = getattr(pupil, key)
        if value is not None:
            lines.append(f"# {key}: {_quoted(value)}")
    for band in pupil.filters:
        lines.append("# filter: " + " ".join(map(_quoted, vars(band).values())))
    if pupil.telescope:
        for entry in fields(pupil.telescope):
            value = getattr(pupil.telescope, entry.name)
            lines.append(f"# telescope {entry.name}: {_quoted(value)}")
    lines.append("x,y,diameter")
    for row in np.column_stack([pupil.holes_m, pupil.diameter_m]).tolist():
        lines.append(",".join(map(repr, row)))
    return "\n".join(lines) + "\n"


def _quoted(value: object) -> str:
    """Escape commas and line breaks, so that a spreadsheet finds no cell to run as a formula."""
    return quote(str(value), safe=" ()+/", errors="surrogateescape")


def _unquoted(text: str) -> str:
    return unquote_to_bytes(text).decode(errors="surrogateescape")  # a file's name may be any bytes


def _check_size(lines: list[str]) -> None:
    if sum(not is_blank(line) for line in lines) > MAX_LINES:
        raise InputError(
            f"The file is far too long for a mask table: the limits are {MAX_LINES:,} lines "
            f"and {MAX_HOLES} holes. Check its name."
        )
    if max(map(len, lines)) > _LONGEST_LINE:
        raise InputError("A line is far too long for a mask table. Check the file's name.")


def _keyed_comments(lines: list[str]) -> list[tuple[str, str]]:
    """Return each comment as the text before its first colon and the text after it."""
    pairs = []
    for line in filter(COMMENT.match, lines):
        # A spreadsheet may have put the comment in quotes, and empty cells after it.
        text = COMMENT.sub("", line, count=1).strip(' ,;\t"')
        key, _, value = text.partition(":")
        pairs.append((key, value.strip()))
    return pairs


def _check_our_version(written: dict[str, str]) -> None:
    """Refuse a table from a later version of `write_mask`."""
    if _VERSION_KEY in written:
        version = written[_VERSION_KEY]
        check_version(int(version) if version.isdecimal() else version, VERSION, _VERSION_KEY)


def _settings(comments: list[tuple[str, str]]) -> dict[str, Any]:
    """Return the fields of a `Pupil` that the comments give. Only `write_mask` gives all."""
    written = dict(comments)
    if _VERSION_KEY not in written:
        return {"shape": "hexagon"} if "hex" in written.get("shape", "").lower() else {}
    found: dict[str, Any] = {key: _unquoted(written[key]) for key in _TEXT_FIELDS if key in written}
    found |= {key: float(written[key]) for key in _NUMBER_FIELDS if key in written}
    found["filters"] = [_filter(value) for key, value in comments if key == "filter"]
    if "telescope name" in written:
        found["telescope"] = _telescope(written)
    return found


def _filter(text: str) -> Filter:
    name, wavelength_um, bandwidth_um = text.rsplit(" ", 2)
    return Filter(_unquoted(name), float(wavelength_um), float(bandwidth_um))


def _telescope(written: dict[str, str]) -> Telescope:
    """Build the telescope, converting each comment to the type of its field."""
    types: dict[str, Any] = {entry.name: entry.type for entry in fields(Telescope)}
    values = {key: kind(_unquoted(written[f"telescope {key}"])) for key, kind in types.items()}
    return Telescope(**values)


def _unit_in_remarks(lines: list[str], rows: MaskRows) -> str | None:
    """Return the unit of a remark such as "Units: mm", if no column or cell states one."""
    remarks = " ".join(line for line in lines if not is_data(line))
    said = re.search(rf"(?i)\b(?:units?\W+(?:are )?|in )({UNIT_WORD})\b", remarks)
    if said is None or (rows.units != "").any():
        return None
    return unit_named(said[1])


def _in_metres(rows: MaskRows, default_unit: str | None) -> np.ndarray:
    """Return x, y and diameter in metres, shape (n_holes, 3), unless their unit is unclear."""
    stated = set(rows.units.ravel().tolist()) - {""}
    unknown = stated - set(_METRES)
    if unknown:
        raise InputError(f"The unit {unknown.pop()!r} is not known. Use m, cm or mm.")
    metres_assumed = bool((rows.units == "").any()) and default_unit is None
    if metres_assumed and stated - {"m"}:
        raise InputError(f"Only some columns state a unit: millimetres or metres? {_UNIT_REMEDY}")
    units = np.where(rows.units == "", default_unit or "m", rows.units)
    scales = [_METRES[unit] for unit in units.ravel()]
    lengths_m = rows.lengths * np.reshape(scales, (-1, 3))
    if len(lengths_m) >= 3:  # `Pupil` has its own message for fewer holes
        _check_proportions(lengths_m, metres_assumed)
        # On the metal, a length such as 2.640 mm is ordinary. On the mirror it is not.
        if np.abs(lengths_m).max() >= _NARROWEST_MIRROR_M:
            _warn_of_grouped_thousands(rows.cells[units == "mm"].tolist())
    return lengths_m


def _warn_of_grouped_thousands(cells_mm: list[str]) -> None:
    """Warn of a cell such as 2,640, which is read as 2.64 mm but may be meant as 2640 mm."""
    if any(re.match(r"\D*\d{4}", cell) for cell in cells_mm):
        return  # this table writes its thousands with no separator
    for cell in cells_mm:
        if re.fullmatch(r"\D*[1-9]\d?[.,]\d{3}\D*", cell):
            warn(
                f"The length {cell!r} in the mask table is read as millimetres with three "
                "decimals. If its point or comma separates thousands, remove all such separators."
            )
            return


def _check_proportions(lengths_m: np.ndarray, metres_assumed: bool) -> None:
    """Refuse a mask, or warn of one, whose size suggests a mistake in its unit."""
    across_m = np.ptp(lengths_m[:, :2], axis=0).max()
    hole_m = lengths_m[:, 2].max()
    if metres_assumed and across_m > _WIDEST_MIRROR_M:
        raise InputError(
            f"The mask is {across_m:g} across, too wide for a mirror: "
            f"is that millimetres or metres? {_UNIT_REMEDY}"
        )
    low, high = _HOLE_OVER_MASK_RANGE
    out_of_proportion = across_m > 0 and hole_m > 0 and not low < hole_m / across_m < high
    if out_of_proportion and (metres_assumed or hole_m > _LARGE_HOLE_M):
        raise InputError(
            f"The holes are {hole_m:g} wide in a mask {across_m:g} across: "
            f"is one in millimetres and one in metres? {_UNIT_REMEDY}"
        )
    if 0 < across_m < _NARROWEST_MIRROR_M:
        warn(
            f"The mask is {across_m * 1e3:.3g} mm across. Lengths are meant as projected on the "
            "primary mirror; Pupil.scaled converts those of the metal."
        )
