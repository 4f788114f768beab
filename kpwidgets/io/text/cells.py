"""Take a text file to lines, cells and numbers, in any encoding and with any decimal sign."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

from kpwidgets.base.errors import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How the binary files start that people give in place of text.
_BINARY_STARTS = {
    b"PK\x03\x04": "a spreadsheet or an archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"SIMPLE  =": "a FITS file",
    b"\x1f\x8b": "compressed",
}
# Dashes become a minus, curly quotes become straight, and invisible characters go.
_TYPESET = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u00ad\x1a", "")
)
# Half the bytes of Latin text in UTF-16 are zero, and none in UTF-8. The line is drawn between.
_UTF16_SHARE_OF_ZEROS = 0.25
# With this length, and an exponent of at most two digits, a number cannot overflow.
_LONGEST_NUMBER = 60


def read_text(path: Path, max_bytes: int) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, or else a Windows code page.

    Code pages agree on digits and signs, so a wrong guess can only garble a comment.

    Parameters
    ----------
    path : Path
        The file.
    max_bytes : int
        A larger file is refused.

    Returns
    -------
    str
        The file's text.
    """
    if path.stat().st_size > max_bytes:
        raise InputError(f"The file is over the limit of {max_bytes / 1e6:g} MB. Check its name.")
    raw = path.read_bytes()
    for start, kind in _BINARY_STARTS.items():
        if raw.startswith(start):
            raise InputError(f"This is {kind}, not text. Save the table as CSV.")
    encoding = _wide_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace")


def _wide_encoding(raw: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that the bytes are in, or None if they are in neither."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    if raw.count(0) <= _UTF16_SHARE_OF_ZEROS * len(raw):
        return None
    zeros_come_second = raw[1::2].count(0) > raw[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def plain_lines(text: str) -> list[str]:
    """Split text into lines, with typeset signs, spaces and quotes made plain."""
    text = unicodedata.normalize("NFKC", text).translate(_TYPESET).rstrip("\0")
    return re.split(r"\r*\n|\r", text)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line, minding quotes, and drop empty cells at its end. " " is any run of space."""
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str) -> float | None:
    """Read a finite number with a decimal point or comma. Return None for anything else."""
    text = cell.strip("\"'=")
    # Remove a space or apostrophe that groups the thousands, and any space after the sign.
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))|(?<=^[-+]) +", "", text)
    if "," in text and "." in text:
        thousands_sign = min(",.", key=text.index)  # the first of the two
        text = re.sub(re.escape(thousands_sign) + r"(?=\d{3}\D)", "", text)
    text = text.replace(",", ".").lower().replace("d", "e")  # Fortran writes 1.0D-3
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", text)
    if not is_number or len(text) > _LONGEST_NUMBER:
        return None
    return float(text)
