"""Read and write the cards of FITS headers, whatever text they hold."""

import math
import re
from collections.abc import Iterable
from typing import Any

from astropy.io import fits

# A COMMENT card holds 72 characters. An & in the last place continues the note.
_NOTE_WIDTH = 71


def header_text(header: Any, *keywords: str) -> str:
    """Return the first of the keywords that has a readable value, as text, or ''."""
    for keyword in keywords:
        try:
            value = header.get(keyword)
        except fits.VerifyError:
            continue
        if isinstance(value, str | int | float) and str(value).strip():
            return str(value).strip()
    return ""


def header_number(header: Any, *keywords: str) -> float | None:
    """Return the first of the keywords that holds a finite number, even as text, or None."""
    for keyword in keywords:
        try:
            value = float(header_text(header, keyword))
        except ValueError:
            continue
        if math.isfinite(value):
            return value
    return None


def to_ascii(text: str) -> str:
    escaped = text.encode("unicode_escape").decode("ascii")
    # astropy ends a card's text at a quote before a slash, and takes a last & for a continuation.
    return re.sub(r"'(?= */)|&$", lambda sign: rf"\x{ord(sign[0]):02x}", escaped)


def from_ascii(text: str) -> str:
    """Undo the escapes in a card's text."""
    try:
        return text.encode("ascii").decode("unicode_escape")
    except UnicodeError:  # another program has edited the card
        return text


def notes_in(header: fits.Header) -> list[str]:
    """Return the notes that a header's COMMENT cards hold."""
    notes = [""]
    for line in map(str, header.get("COMMENT", ())):
        goes_on = line[_NOTE_WIDTH:] == "&"
        notes[-1] += line[:_NOTE_WIDTH] if goes_on else line
        notes += [""] * (not goes_on)
    return [from_ascii(note) for note in notes if note]


def add_card(header: fits.Header, keyword: str, value: Any, comment: str = "") -> None:
    """Add a card, unless its value is unknown."""
    if isinstance(value, str):
        value = to_ascii(value)
        if value:
            header[keyword] = value, comment if len(value) + len(comment) < 55 else ""
    elif value is not None and math.isfinite(value):
        header[keyword] = value, comment


class HeaderCards:
    """An image's header, and behind it the primary one."""

    def __init__(self, *headers: Any) -> None:
        self._headers = headers

    def text(self, *keywords: str) -> str:
        found = (header_text(h, keyword) for keyword in keywords for h in self._headers)
        return next(filter(None, found), "")

    def number(self, *keywords: str) -> float | None:
        found = (header_number(h, keyword) for keyword in keywords for h in self._headers)
        return next((value for value in found if value is not None), None)

    def comment(self, keyword: str) -> str:
        return next((h.comments[keyword] for h in self._headers if header_text(h, keyword)), "")


def add_notes(header: fits.Header, notes: Iterable[str]) -> None:
    """Add notes as COMMENT cards, from which `notes_in` reads them back whole."""
    for note in map(to_ascii, notes):
        for first in range(0, len(note), _NOTE_WIDTH):
            last = first + _NOTE_WIDTH
            continuation = "&" if last < len(note) else ""
            header.add_comment(note[first:last] + continuation)
