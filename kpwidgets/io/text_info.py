"""Say what a file that is not FITS holds: a mask, a filter curve, or something else."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.io.files import reading
from kpwidgets.io.mask_table import read_mask
from kpwidgets.io.text import parse_number, plain_lines, read_text

_MAX_BYTES = 5_000_000
_NOT_TEXT = (b"SIMPLE", b"\x1f\x8b", b"version https://git-lfs", b"<")
_REMEDY = "Give a FITS file of phases or frames, or a mask table with x, y and diameter."


def may_be_text(path: Path) -> bool:
    """Whether the file is small, and none that the FITS reader has more to say about."""
    with reading(path), path.open("rb") as stream:
        is_other = stream.read(80).lstrip().startswith(_NOT_TEXT)
        return not is_other and path.stat().st_size <= _MAX_BYTES


def describe_text(path: Path) -> tuple[dict[str, Any], str]:
    """Return a description as plain values and as text."""
    with reading(path):
        with path.open("rb") as stream:
            if stream.read(4) == b"PK\x03\x04":
                raise InputError(
                    "This is not a FITS file but an archive. Open a chain (.npz) with numpy.load, "
                    "save a spreadsheet as CSV, or unpack the archive."
                )
        lines = [line for line in plain_lines(read_text(path, _MAX_BYTES)) if line.strip()]
    if (curve := _filter_curve(lines)) is not None:
        return _describe_filter(path, *curve)
    try:
        pupil = read_mask(path)
    except InputError:
        if _resembles_mask(lines):
            raise
        raise InputError(
            f"{path}: This is not a FITS file, a mask table or a filter curve. {_REMEDY}"
        ) from None
    values = {"file": str(path), "format": "mask table", **pupil.to_dict()}
    return values, f"{path}: mask table\n  {pupil.summary()}"


def _numbers(line: str) -> list[float | None]:
    return [parse_number(cell) for cell in re.split(r"[\s,;|]+", line.strip())[:20]]


def _resembles_mask(lines: list[str]) -> bool:
    rows = [_numbers(line) for line in lines[:200]]
    return sum(row.count(None) <= len(row) - 2 and row.count(None) < 4 for row in rows) > max(
        len(rows) / 3, 1
    )


def _filter_curve(lines: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    rows = [row[:2] for row in map(_numbers, lines) if len(row) > 1 and None not in row]
    if len(rows) < max(20, 0.5 * len(lines)):
        return None
    wavelength, transmission = np.array(rows, dtype=float).T
    rises = np.diff(wavelength) >= 0
    is_ordered = wavelength.min() > 0 and not 0.05 < rises.mean() < 0.95 and np.ptp(wavelength)
    if not is_ordered or transmission.max() <= max(-10 * transmission.min(), 0):
        return None
    order = np.argsort(wavelength)
    return wavelength[order], transmission[order]


def _describe_filter(
    path: Path, wavelength: np.ndarray, transmission: np.ndarray
) -> tuple[dict[str, Any], str]:
    low, high = wavelength[transmission >= transmission.max() / 2][[0, -1]].tolist()
    centre, width = (low + high) / 2, high - low
    values = {"file": str(path), "format": "filter curve", "centre": centre, "width": width}
    return values, (
        f"{path}: filter curve, by the look of its first two columns\n"
        f"  At half its peak it is centred on {centre:.4g} and {width:.3g} wide, in its own unit.\n"
        "  It holds no phases. Give those two, in µm, to `kpwidgets reduce` as --wavelength and "
        "--bandwidth."
    )
