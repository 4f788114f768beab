"""Write closure phases as OIFITS 2 (Duvert et al. 2017), with their correlations in `OI_CORR`."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.instruments.presets import telescop_keyword
from kpwidgets.io.fits.cards import to_ascii
from kpwidgets.io.oifits.exposures import Exposure, exposures_by_table
from kpwidgets.io.oifits.read_tables import EXPORT_VERSION
from kpwidgets.io.oifits.write_tables import (
    UNKNOWN,
    iso_date,
    oi_array,
    oi_corr,
    oi_t3,
    oi_target,
    oi_vis2,
    oi_wavelength,
)
from kpwidgets.phases.blocks import Block, block_diagonal
from kpwidgets.phases.closure_blocks import MAX_CORRELATED
from kpwidgets.phases.kernel_phases import KernelPhases

# An error this far below the block's largest is rounding error: that closure phase lies wholly in
# rejected modes, so we flag it.
_NULL_ERROR = 1e-12
# A correlation below this is rounding error, and gets no row in OI_CORR.
_NULL_CORRELATION = 1e-13
_COMMENT_WIDTH = 72  # the characters that fit on a COMMENT card
_SAVE_AS_FITS = "Save the result as .fits to keep it whole."


def write_oifits(data: KernelPhases, path: Path) -> list[str]:
    """Write closure phases to a new OIFITS file.

    Parameters
    ----------
    data : KernelPhases
        The closure phases.
    path : Path
        The file to write.

    Returns
    -------
    list of str
        Warnings about what the format cannot hold. They are also comments in the file.

    Raises
    ------
    InputError
        If the data is not closure phases, or if too many of them are correlated.
    """
    if not all(snapshot.wraps for snapshot in data.snapshots):
        raise InputError(
            "OIFITS holds only the closure phases of a mask, and these are kernel phases. Write "
            f'them as .kpfits (format="kpfits") for other programs. {_SAVE_AS_FITS}'
        )
    groups = exposures_by_table(data)
    tables = _data_tables(data, groups)
    notes = _format_warnings(data)
    first_mjd = min(exposure.mjd for exposures in groups for exposure in exposures)
    primary = _primary(data, first_mjd, notes)
    hdus = fits.HDUList([primary, oi_target(primary.header["OBJECT"]), *tables])
    hdus.writeto(path, checksum=True)
    return notes


def _data_tables(data: KernelPhases, groups: list[list[Exposure]]) -> list[fits.BinTableHDU]:
    """Return four tables for each group of exposures, and then one `OI_CORR` for them all."""
    errors_rad, first, second, correlations = _errors_and_correlations(data)
    values_rad = wrap_rad(np.concatenate([snapshot.values_rad for snapshot in data.snapshots]))

    # For each of our values: its index in OI_CORR, and −1 if the file reverses its triangle.
    corrindx_of_value = np.zeros(len(values_rad), dtype=int)
    sign_of_value = np.ones(len(values_rad))
    n_cells = 0
    tables = []
    for number, exposures in enumerate(groups, start=1):
        indices = np.concatenate([exposure.indices() for exposure in exposures])
        row_signs = np.concatenate([exposure.stations.signs for exposure in exposures])
        signs = np.broadcast_to(row_signs[:, None], indices.shape)
        corrindx = n_cells + 1 + np.arange(indices.size).reshape(indices.shape)
        n_cells += indices.size

        used = (indices >= 0) & np.isfinite(errors_rad[indices])
        corrindx_of_value[indices[used]] = corrindx[used]
        sign_of_value[indices[used]] = signs[used]
        phases_rad = signs * values_rad[indices]
        tables += [
            oi_array(number, exposures[0]),
            oi_wavelength(number, exposures[0]),
            oi_vis2(number, exposures),
            oi_t3(number, exposures, phases_rad, errors_rad[indices], ~used, corrindx),
        ]

    signed = correlations * sign_of_value[first] * sign_of_value[second]
    tables.append(oi_corr(corrindx_of_value[first], corrindx_of_value[second], signed, n_cells))
    return tables


def _errors_and_correlations(data: KernelPhases) -> tuple[np.ndarray, ...]:
    """Return each closure phase's error, then the two indices and the value of each correlation."""
    parts = []
    start = 0
    for block in data.blocks:
        covariance_rad2 = _covariance_of_triangles(block)
        errors_rad = np.sqrt(np.maximum(np.diag(covariance_rad2), 0))
        errors_rad[errors_rad < _NULL_ERROR * errors_rad.max()] = np.nan
        correlation = np.triu(covariance_rad2 / np.outer(errors_rad, errors_rad), 1)
        first, second = np.nonzero(np.abs(correlation) > _NULL_CORRELATION)
        parts.append((errors_rad, start + first, start + second, correlation[first, second]))
        start += len(errors_rad)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _covariance_of_triangles(block: Block) -> np.ndarray:
    """Return the covariance of all the block's closure phases, in rad². It is singular."""
    n_correlated = sum(len(snapshot.values_rad) for snapshot in block.snapshots)
    if n_correlated > MAX_CORRELATED:
        raise InputError(
            f"{n_correlated:,} closure phases are correlated with one another, and the limit for "
            f"OI_CORR is {MAX_CORRELATED:,}. Calibrate fewer sets at a time. {_SAVE_AS_FITS}"
        )
    projection = block_diagonal([snapshot.projection for snapshot in block.snapshots])
    return projection.T @ block.covariance_rad2 @ projection


def _format_warnings(data: KernelPhases) -> list[str]:
    """Return a warning for each thing in the data that OIFITS cannot hold."""
    notes = []
    n_rejected = _n_rejected_modes(data)
    if n_rejected:
        notes.append(
            f"OIFITS has no place for the {n_rejected} rejected combinations of closure phases. "
            "They stay in T3PHI, with no variance in OI_CORR, so kpwidgets leaves them out again. "
            "A program that ignores OI_CORR will fit them, with errors that are too small."
        )
    if any(any(snapshot.dimming) for snapshot in data.snapshots):
        notes.append(
            "OIFITS has no place for the window's attenuation of distant sources. It is "
            "kept in keywords that only kpwidgets reads; other programs will find such sources too "
            "faint."
        )
    if not all(np.isfinite(snapshot.mjd) for snapshot in data.snapshots):
        notes.append("OIFITS needs a date, so the phases that have none are given MJD 0.")
    return notes


def _n_rejected_modes(data: KernelPhases) -> int:
    """Return how many independent combinations of its triangles the data leaves out."""
    ranks: dict[bytes, int] = {}  # most snapshots have the same operator
    n_independent = 0
    for snapshot in data.snapshots:
        key = snapshot.operator.tobytes()
        if key not in ranks:
            ranks[key] = len(independent_projection(snapshot.operator))
        n_independent += ranks[key]
    return n_independent - data.n_data


def _primary(data: KernelPhases, first_mjd: float, notes: list[str]) -> fits.PrimaryHDU:
    """Return the primary HDU, with the data's own notes and these `notes` as comments."""
    origins = data.meta.get("joined", [data.meta])  # the `meta` of each part of a sum
    primary = fits.PrimaryHDU()
    header = primary.header
    header["CONTENT"] = "OIFITS2"
    header["ORIGIN"] = UNKNOWN
    header["PROCSOFT"] = "kpwidgets"
    header["DATE"] = datetime.now(UTC).strftime("%FT%T")
    header["DATE-OBS"] = iso_date(first_mjd)
    header["TELESCOP"] = to_ascii(_telescope(origins))
    header["INSTRUME"] = UNKNOWN
    header["OBSERVER"] = UNKNOWN
    header["INSMODE"] = UNKNOWN
    header["OBJECT"] = to_ascii(data.target) or UNKNOWN
    header["KPVERS"] = EXPORT_VERSION, "of the keywords that kpwidgets adds"
    header["SIMULATE"] = bool(data.simulated), "T if these phases are simulated"
    if any(_is_uncalibrated(meta) for meta in origins):
        header["CALSTAT"] = "U", "these phases are not calibrated"
    for note in (*data.notes, *notes):
        for line in textwrap.wrap(to_ascii(note), _COMMENT_WIDTH):
            header.add_comment(line)
    return primary


def _is_uncalibrated(meta: Mapping[str, Any]) -> bool:
    """Whether the data came from an uncalibrated file, or from the calibration method "none"."""
    return meta.get("calibrated") is False or meta.get("calibration", {}).get("method") == "none"


def _telescope(origins: Sequence[Mapping[str, Any]]) -> str:
    """Return `TELESCOP`: from the pupils of the image sets, or else from the files read."""
    image_sets = [each for meta in origins for each in meta.get("sets", [])]
    pupils = {str(each.get("setup", {}).get("pupil")) for each in image_sets}
    names = {meta.get("telescope") for meta in origins}
    if pupils:
        names = {telescop_keyword(pupil) for pupil in pupils}
    if len(names) > 1:
        return "MULTI"
    return names.pop() or UNKNOWN
