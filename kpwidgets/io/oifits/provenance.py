"""What an OIFITS file says of itself: whether it is calibrated or simulated, and by whom."""

import gzip
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.io.catalogue import catalogue
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.oifits.columns import Hdus, column

HOLDS_INTEGRATIONS = "it holds single integrations, like JWST's amimulti-oi"
# The keywords in which a simulator may leave its name, and the words that we look for in them.
_NAME_KEYWORDS = ("OBJECT", "ORIGIN", "OBSERVER", "TELESCOP", "INSTRUME", "INSMODE", "PROCSOFT")
_SIMULATED_NAME = re.compile(r"simulat|synthetic|(?<![a-z])(fake|aspro|mirage|simu(?![a-z]))", re.I)
# Comments need a stricter test, since real data may be "calibrated against a simulated PSF".
_SIMULATED_REMARK = re.compile(r"data (\w+ )?simulated|simulated (data|observation)|\baspro", re.I)
# No simulated file in the catalogue is larger than this, so we need to read no further.
_LARGEST_LISTED_BYTES = 2**20
_GZIP_SIGNATURE = b"\x1f\x8b"
# The categories that the pipelines of GRAVITY, MATISSE, PIONIER and AMBER give before calibration.
_ESO_UNCALIBRATED = re.compile(r"UNCAL|(^|_)RAW(_|$)|_(SCI|CAL)_VIS$|^(SCIENCE|CALIB)_REDUCED")
_JWST_UNCALIBRATED_NAME = re.compile(r"(?<![a-z])ami(multi)?-oi")
# We warn of JWST's errors if the median T3AMP is in this range, which is a rule of thumb. Above it,
# the errors are too small by less than a quarter.
_WARNING_T3AMP_RANGE = (0.05, 0.8)


def is_simulated(hdus: Hdus, target: str) -> bool:
    """Whether the primary header or the target's name says that the data is simulated."""
    header = hdus[0].header
    stated = header_text(header, "SIMULATE", "SIMULATD").upper()
    if stated:
        return stated in ("TRUE", "T", "YES", "1")
    if header_text(header, "MRGEVRSN"):  # the version of Mirage, which simulates JWST's images
        return True
    names = [target, *(header_text(header, keyword) for keyword in _NAME_KEYWORDS)]
    if any(_SIMULATED_NAME.search(name) for name in names):
        return True
    remarks = " ".join(str(header.get(keyword, "")) for keyword in ("COMMENT", "HISTORY"))
    return bool(_SIMULATED_REMARK.search(remarks))


def _simulated_checksums() -> set[str]:
    """Return the checksum of each simulated file in the catalogue of public data."""
    simulated = (entry for name, entry in catalogue().items() if name.endswith("-simulated"))
    return {checksum for entry in simulated for *_, checksum in entry["files"]}


def is_listed_as_simulated(path: Path) -> bool:
    """Whether this is one of the simulated public files, whose headers need not say so."""
    with path.open("rb") as stream:
        content = stream.read(_LARGEST_LISTED_BYTES)
    if content.startswith(_GZIP_SIGNATURE):
        with gzip.open(path) as packed:
            content = packed.read(_LARGEST_LISTED_BYTES)
    return f"sha256:{hashlib.sha256(content).hexdigest()}" in _simulated_checksums()


def smallest_aperture_m(meta: Mapping[str, Any]) -> float | None:
    """Return the smallest telescope that the files of some data record, or None if none does."""
    apertures_m = [origin.get("aperture_m") for origin in meta.get("joined", [meta])]
    return min(filter(None, apertures_m), default=None)


def _array_columns(hdus: Hdus) -> set[str]:
    """Return the names of the columns of `OI_ARRAY`, which differ between JWST's products."""
    return {name.upper() for hdu in named(hdus, "OI_ARRAY") for name in hdu.columns.names}


def is_normalised(hdus: Hdus) -> bool:
    """Whether the JWST pipeline has calibrated the file, which is then an aminorm-oi product."""
    step_is_complete = header_text(hdus[0].header, "S_AMINOR").upper() == "COMPLETE"
    return step_is_complete or "PISTON_T" in _array_columns(hdus)


def error_warnings(hdus: Hdus) -> list[str]:
    """Return what is known to be wrong with the errors of the program that wrote the file."""
    is_from_jwst_pipeline = header_text(hdus[0].header, "S_AMIANA").upper() == "COMPLETE"
    if not is_from_jwst_pipeline:
        return []
    low, high = _WARNING_T3AMP_RANGE
    for hdu in named(hdus, "OI_T3"):
        has_errors = hdu.header["NAXIS2"] and (column(hdu, "T3PHIERR") > 0).any()
        if has_errors and low < np.median(column(hdu, "T3AMP", 1)) < high:
            return [
                "In version 3.0 of the JWST pipeline, T3PHIERR is the standard error times "
                "T3AMP, so the errors may be too small by a factor of 1/T3AMP. They are used "
                "as stated. Those of an amimulti-oi file come from its integrations."
            ]
    return []


def uncalibrated_mark(hdus: Hdus, file_name: str = "", table: str = "OI_T3") -> str:
    """Return what marks one kind of table as uncalibrated, or '' if nothing does."""
    header = hdus[0].header
    for hdu in (hdus[0], *named(hdus, table)):
        for keyword in ("CALSTAT", "CALFLAG", "CALIBRAT"):
            stated = header_text(hdu.header, keyword)
            if stated.upper() in ("U", "F", "FALSE", "NO", "UNCALIBRATED"):
                return f"{keyword} is {stated}"

    category = header_text(header, "ESO PRO CATG").upper()
    if _ESO_UNCALIBRATED.search(category):
        return f"its ESO category is {category}"

    calibrator = header_text(header, "CALIB")
    is_named = calibrator.upper() not in ("", "UNKNOWN", "NONE")
    if is_named and calibrator == header_text(header, "OBJECT") and "MASK" in header:
        return "CALIB names the target itself, as in AMICAL's raw files"

    if _is_uncalibrated_jwst(hdus, file_name):
        return "it is JWST's ami-oi or amimulti-oi, not aminorm-oi"
    return ""


def _is_uncalibrated_jwst(hdus: Hdus, file_name: str) -> bool:
    """Whether the file is an ami-oi or amimulti-oi product, by its columns or else by its name."""
    if is_normalised(hdus):
        return False
    if "PISTONS" in _array_columns(hdus):
        return True
    # A calibrated product inherits FILENAME from its target, so the file's own name comes first.
    if "aminorm" in file_name.lower():
        return False
    names = f"{file_name} {header_text(hdus[0].header, 'FILENAME')}".lower()
    return bool(_JWST_UNCALIBRATED_NAME.search(names))
