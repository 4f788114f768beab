"""What an OIFITS file says of itself: whether it is calibrated or simulated, and by whom."""

import gzip
import hashlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.io.catalogue import catalogue
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.oifits.columns import column

_SIMULATED_NAME = re.compile(r"simulat|synthetic|(?<![a-z])(fake|aspro|mirage|simu(?![a-z]))", re.I)
_SIMULATED_REMARK = re.compile(r"data (\w+ )?simulated|simulated (data|observation)|\baspro", re.I)
_LARGEST_LISTED_BYTES = 2**20
_NAMING = ("OBJECT", "ORIGIN", "OBSERVER", "TELESCOP", "INSTRUME", "INSMODE", "PROCSOFT")
# The categories that the pipelines of GRAVITY, MATISSE, PIONIER and AMBER give before calibration.
_ESO_UNCALIBRATED = re.compile(r"UNCAL|(^|_)RAW(_|$)|_(SCI|CAL)_VIS$|^(SCIENCE|CALIB)_REDUCED")


def is_simulated(hdus: list[Any], target: str) -> bool:
    """Whether the primary header or the target's name says that the data is simulated."""
    header = hdus[0].header
    if stated := header_text(header, "SIMULATE", "SIMULATD").upper():
        return stated in ("TRUE", "T", "YES", "1")
    names = [target, *(header_text(header, keyword) for keyword in _NAMING)]
    remarks = " ".join(str(header.get(keyword, "")) for keyword in ("COMMENT", "HISTORY"))
    return bool(
        header_text(header, "MRGEVRSN")
        or any(map(_SIMULATED_NAME.search, names))
        or _SIMULATED_REMARK.search(remarks)
    )


def _simulated_checksums() -> set[str]:
    simulated = (entry for name, entry in catalogue().items() if name.endswith("-simulated"))
    return {checksum for entry in simulated for *_, checksum in entry["files"]}


def is_listed_as_simulated(path: Path) -> bool:
    """Whether this is one of the simulated public files, whose headers need not say so."""
    with path.open("rb") as stream:
        content = stream.read(_LARGEST_LISTED_BYTES)
    if content.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            content = packed.read(_LARGEST_LISTED_BYTES)
    return f"sha256:{hashlib.sha256(content).hexdigest()}" in _simulated_checksums()


def _array_columns(hdus: list[Any]) -> set[str]:
    return {name.upper() for hdu in named(hdus, "OI_ARRAY") for name in hdu.columns.names}


def is_normalised(hdus: list[Any]) -> bool:
    """Whether the JWST pipeline has calibrated the file, as it has an aminorm-oi."""
    is_done = header_text(hdus[0].header, "S_AMINOR").upper() == "COMPLETE"
    return is_done or "PISTON_T" in _array_columns(hdus)


def error_warnings(hdus: list[Any]) -> list[str]:
    """Return what is known to be wrong with the errors of the program that wrote the file."""
    if header_text(hdus[0].header, "S_AMIANA").upper() != "COMPLETE":
        return []
    for hdu in named(hdus, "OI_T3"):
        if hdu.header["NAXIS2"] and (column(hdu, "T3PHIERR") > 0).any():
            amplitude = np.median(column(hdu, "T3AMP", 1))
            if 0.05 < amplitude < 0.8:
                return [
                    "In version 3.0 of the JWST pipeline, T3PHIERR is the standard error times "
                    "T3AMP, so the errors may be too small by a factor of 1/T3AMP. They are used "
                    "as stated. Those of an amimulti-oi file come from its integrations."
                ]
    return []


def uncalibrated_mark(hdus: list[Any], file_name: str = "") -> str:
    """Return what marks the closure phases as uncalibrated, or '' if nothing does."""
    header = hdus[0].header
    for hdu in (hdus[0], *named(hdus, "OI_T3")):
        for keyword in ("CALSTAT", "CALFLAG", "CALIBRAT"):
            stated = header_text(hdu.header, keyword)
            if stated.upper() in ("U", "F", "FALSE", "NO", "UNCALIBRATED"):
                return f"{keyword} is {stated}"
    category = header_text(header, "ESO PRO CATG").upper()
    if _ESO_UNCALIBRATED.search(category):
        return f"its ESO category is {category}"

    reference = header_text(header, "CALIB")
    is_named = reference.upper() not in ("", "UNKNOWN", "NONE")
    if is_named and reference == header_text(header, "OBJECT") and "MASK" in header:
        return "CALIB names the target itself, as in AMICAL's raw files"
    if is_normalised(hdus):
        return ""
    columns = _array_columns(hdus)
    # A calibrated product inherits FILENAME from its target, so that counts last.
    if "aminorm" in file_name.lower() and "PISTONS" not in columns:
        return ""
    names = f"{file_name} {header_text(header, 'FILENAME')}".lower()
    if "PISTONS" in columns or re.search(r"(?<![a-z])ami(multi)?-oi", names):
        return "it is JWST's ami-oi or amimulti-oi, not aminorm-oi"
    return ""
