"""Open a FITS file, gzipped or not, after checking that it is whole and of a sane size.

astropy opens a cut-off file with only a warning, and believes whatever size a header claims.
"""

import gzip
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TypeAlias

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from kpwidgets.base.errors import InputError
from kpwidgets.io.files import reading
from kpwidgets.io.fits.cards import header_text

# A FITS file is a list of header-data units.
HDU: TypeAlias = (
    fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU | fits.TableHDU
)

# These limits keep a damaged header from filling the memory or the disk. See `docs/limits.md`.
MAX_FILE_BYTES = 8 * 2**30
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_HEADER_CARDS = 100_000
MAX_HDUS = 20_000

# The FITS standard fixes these: headers and data fill whole records, and a header is made of cards.
_RECORD_BYTES = 2880
_CARD_BYTES = 80
_KEYWORD_BYTES = 8
_MOST_AXES_OR_COLUMNS = 999
_SIZE_KEYWORDS = (b"BITPIX", b"NAXIS", b"PCOUNT", b"GCOUNT", b"TFIELDS")

_GZIP_START = b"\x1f\x8b"
_CHUNK_BYTES = 2**22
_CUT_OFF = "The file is cut off {}. Copy or download it again."


@contextmanager
def open_fits(path: Path) -> Iterator[list[HDU]]:
    """Open a FITS file for the length of a `with` block.

    Parameters
    ----------
    path : Path
        The file, gzipped or not.

    Yields
    ------
    list of HDU
        Its header-data units. Their data is loaded on first use, which must be inside the block.

    Raises
    ------
    FileError
        An `InputError` that names the file, in place of any failure, in the caller's block too.
    """
    with reading(path), ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        if stream.read(2) == _GZIP_START:
            unpacked = stack.enter_context(tempfile.TemporaryDirectory())
            stream = stack.enter_context(_unpack(path, Path(unpacked)).open("rb"))
        n_hdus = _count_hdus(stream)
        stream.seek(0)
        hdus = stack.enter_context(
            fits.open(stream, memmap=False, ignore_missing_end=True, ignore_missing_simple=True)
        )
        listed = [hdus[number] for number in range(n_hdus)]
        _check_tiled(listed)
        yield listed


def _check_tiled(hdus: list[HDU]) -> None:
    """Refuse a tile-compressed image, however small on disk, that would unpack to too much."""
    for number, hdu in enumerate(hdus):
        if isinstance(hdu, fits.CompImageHDU):
            size = math.prod(hdu.shape) * abs(hdu.header["BITPIX"]) // 8
            if size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"HDU {number} claims to unpack to {size / 2**30:,.1f} GiB, beyond the limit "
                    f"of {MAX_UNPACKED_BYTES >> 30} GiB. The header is damaged, or the file must "
                    "be split."
                )


def _unpack(path: Path, folder: Path) -> Path:
    """Unpack a gzipped file into `folder`, and return the new file."""
    try:
        with gzip.open(path) as packed:
            # Measure first, so that a bomb fills neither memory nor disk.
            while packed.read(_CHUNK_BYTES):
                if packed.tell() > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"The file unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} "
                        "GiB. If it really is that large, unpack it yourself first."
                    )
            packed.seek(0)
            with (folder / "unpacked").open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
    except EOFError:
        raise InputError(_CUT_OFF.format("inside its gzip stream")) from None
    return folder / "unpacked"


def _check_start(stream: IO[bytes]) -> None:
    """Refuse a file that is not FITS, and recognise what a failed download leaves."""
    stream.seek(0)
    start = stream.read(_CARD_BYTES)
    if not start.startswith(b"SIMPLE"):
        hint = "Give an OIFITS or other FITS file."
        if start.startswith(b"version https://git-lfs"):
            hint = "It is a Git LFS pointer: fetch the real file with `git lfs pull`."
        elif start.lstrip().lower().startswith((b"<!doctype", b"<html")):
            hint = "It is a web page: download the raw file instead."
        raise InputError(f"This is not a FITS file. {hint}")


def _count_hdus(stream: IO[bytes]) -> int:
    """Step from header to header, and check that the data which each one claims is there."""
    _check_start(stream)
    length = stream.seek(0, os.SEEK_END)
    position = 0
    for number in range(MAX_HDUS):
        stream.seek(position)
        # Some instruments leave stray bytes after the last HDU.
        is_extension = position < length and b"XTENSION".startswith(stream.read(_KEYWORD_BYTES))
        if number > 0 and not is_extension:
            return number
        stream.seek(position)
        size = _data_bytes(_size_keywords(stream, number))
        if size > MAX_FILE_BYTES:
            raise InputError(
                f"HDU {number} claims {size / 2**30:,.0f} GiB, beyond the limit of "
                f"{MAX_FILE_BYTES >> 30} GiB. The header is damaged, or the file must be split."
            )
        missing = stream.tell() + size - length
        if missing > 0:
            raise InputError(_CUT_OFF.format(f"in HDU {number}, {missing:,} bytes short"))
        n_records = math.ceil(size / _RECORD_BYTES)
        position = stream.tell() + n_records * _RECORD_BYTES
    raise InputError(f"The file has more than the limit of {MAX_HDUS:,} HDUs. Split it up.")


def _size_keywords(stream: IO[bytes], number: int) -> dict[str, int]:
    """Read one header, and return the keywords that set the size of its data."""
    found: dict[str, int] = {}
    for _ in range(MAX_HEADER_CARDS * _CARD_BYTES // _RECORD_BYTES):
        record = stream.read(_RECORD_BYTES)
        if len(record) < _RECORD_BYTES:
            raise InputError(_CUT_OFF.format(f"in the header of HDU {number}"))
        for first in range(0, _RECORD_BYTES, _CARD_BYTES):
            card = record[first : first + _CARD_BYTES]
            keyword = card[:_KEYWORD_BYTES].rstrip(b" \0")
            if keyword == b"END":
                return found
            if keyword.startswith(_SIZE_KEYWORDS):
                value = card[_KEYWORD_BYTES + 1 :].partition(b"/")[0]  # between = and the comment
                found.setdefault(keyword.decode(), int(value))
    raise InputError(
        f"The header of HDU {number} has no end within the limit of {MAX_HEADER_CARDS:,} cards. "
        "The file is damaged: copy it again."
    )


def _data_bytes(keywords: dict[str, int]) -> int:
    """Return the size of an HDU's data, by the formula of the FITS standard."""
    n_axes = keywords["NAXIS"]
    n_columns = keywords.get("TFIELDS", 0)
    counts = [value for name, value in keywords.items() if name != "BITPIX"]
    if max(n_axes, n_columns) > _MOST_AXES_OR_COLUMNS or min(counts) < 0:
        raise InputError("A header states an impossible size. The file is damaged: copy it again.")
    shape = [keywords[f"NAXIS{axis + 1}"] for axis in range(n_axes)]
    n_values = math.prod(shape) if shape else 0
    n_values = keywords.get("GCOUNT", 1) * (keywords.get("PCOUNT", 0) + n_values)
    return abs(keywords["BITPIX"]) // 8 * n_values


def hdu_name(hdu: HDU) -> str:
    """Return an HDU's name in capitals."""
    return header_text(hdu.header, "EXTNAME").upper()


def named(hdus: list[HDU], name: str) -> list[HDU]:
    """Return the HDUs of this name."""
    return [hdu for hdu in hdus if hdu_name(hdu) == name]
