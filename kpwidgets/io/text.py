"""Text files as editors and spreadsheets really save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

from kpwidgets.base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {b"PK\x03\x04": "a spreadsheet or an archive", b"\xd0\xcf\x11\xe0": "a spreadsheet"}
_BINARY |= {b"SIMPLE  =": "a FITS file", b"\x1f\x8b": "compressed"}
_TYPESET = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u00ad\x1a", "")
)


def read_text(path: Path, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, or else a Windows code page.

    Code pages agree on digits and signs, so a wrong guess can only garble a comment.
    """
    if path.stat().st_size > max_bytes:
        raise InputError(f"The file is over the limit of {max_bytes / 1e6:g} MB. Check its name.")
    raw = path.read_bytes()
    for start, kind in _BINARY.items():
        if raw.startswith(start):
            raise InputError(f"This is {kind}, not text. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace")


def plain_lines(text: str) -> list[str]:
    """Split text into lines, with typeset signs, spaces and quotes made plain."""
    text = unicodedata.normalize("NFKC", text).translate(_TYPESET).rstrip("\0")
    return re.split(r"\r*\n|\r", text)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line, minding quotes, and drop empty cells at its end. " " is any run of space."""
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str) -> float | None:
    """Read a finite number with a decimal point or comma. Return None for anything else."""
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))|(?<=^[-+]) +", "", cell.strip("\"'="))
    if "," in text and "." in text:  # the first of the two groups the thousands
        text = re.sub(rf"\{min(',.', key=text.index)}(?=\d{{3}}\D)", "", text)
    text = text.replace(",", ".").lower().replace("d", "e")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", text) or len(text) > 60:
        return None
    return float(text)
