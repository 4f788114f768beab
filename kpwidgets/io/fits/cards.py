"""Read and write the cards of FITS headers, whatever text they hold."""

import math
import re
from collections.abc import Iterable
from itertools import product

from astropy.io import fits

# A COMMENT card holds 72 characters. An & as the last of them continues the note.
_NOTE_WIDTH = 71
# Text and its comment share a card's 80 characters with the keyword, the quotes and some padding.
_TEXT_AND_COMMENT_WIDTH = 55


def header_text(header: fits.Header, *keywords: str) -> str:
    """Return the first of the keywords that has a readable value, as text, or ''."""
    for keyword in keywords:
        try:
            value = header.get(keyword)
        except fits.VerifyError:
            continue
        if isinstance(value, str | int | float) and str(value).strip():
            return str(value).strip()
    return ""


def header_number(header: fits.Header, *keywords: str) -> float | None:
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
    """Escape the characters that a card cannot hold. `from_ascii` brings them back."""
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
        is_continued = line[_NOTE_WIDTH:] == "&"
        if is_continued:
            notes[-1] += line[:_NOTE_WIDTH]
        else:
            notes[-1] += line
            notes.append("")
    return [from_ascii(note) for note in notes if note]


def add_card(
    header: fits.Header, keyword: str, value: str | float | None, comment: str = ""
) -> None:
    """Add a card, unless its value is unknown.

    Parameters
    ----------
    header : astropy.io.fits.Header
        The header to change.
    keyword : str
        The card's keyword.
    value : str, bool, number or None
        Text is escaped by `to_ascii`. Empty text, None, NaN and infinity add no card.
    comment : str, optional
        It is left out if the text leaves it no room.
    """
    if isinstance(value, str):
        text = to_ascii(value)
        if len(text) + len(comment) >= _TEXT_AND_COMMENT_WIDTH:
            comment = ""
        if text:
            header[keyword] = text, comment
    elif value is not None and math.isfinite(value):
        header[keyword] = value, comment


class HeaderCards:
    """Several headers read as one, such as an image's header and behind it the primary one.

    Each keyword is sought in every header before the next keyword is tried.

    Parameters
    ----------
    *headers : astropy.io.fits.Header
        The headers, in order of precedence.
    """

    def __init__(self, *headers: fits.Header) -> None:
        self._headers = headers

    def text(self, *keywords: str) -> str:
        """Return the first of the keywords that has a readable value, as text, or ''."""
        for keyword, header in product(keywords, self._headers):
            text = header_text(header, keyword)
            if text:
                return text
        return ""

    def number(self, *keywords: str) -> float | None:
        """Return the first of the keywords that holds a finite number, or None."""
        for keyword, header in product(keywords, self._headers):
            number = header_number(header, keyword)
            if number is not None:
                return number
        return None

    def comment(self, keyword: str) -> str:
        """Return the comment of the first card that gives this keyword a value, or ''."""
        for header in self._headers:
            if header_text(header, keyword):
                return header.comments[keyword]
        return ""


def add_notes(header: fits.Header, notes: Iterable[str]) -> None:
    """Add notes as COMMENT cards, from which `notes_in` reads them back whole."""
    for note in map(to_ascii, notes):
        for first in range(0, len(note), _NOTE_WIDTH):
            last = first + _NOTE_WIDTH
            continuation = "&" if last < len(note) else ""
            header.add_comment(note[first:last] + continuation)
