"""Write closure phases and squared visibilities as OIFITS 2 (Duvert et al. 2017)."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.instruments.presets import telescop_keyword
from kpwidgets.io.fits.cards import to_ascii
from kpwidgets.io.oifits.baselines import Baselines, baselines_by_table
from kpwidgets.io.oifits.columns import T3PHI, VIS2
from kpwidgets.io.oifits.exposures import Exposure, exposures_by_table
from kpwidgets.io.oifits.provenance import smallest_aperture_m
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
from kpwidgets.phases.blocks import Block, Snapshot, block_diagonal
from kpwidgets.phases.closure.blocks import MAX_CORRELATED, epoch_numbers
from kpwidgets.phases.kernel_phases import KernelPhases

# An error this far below the block's largest is rounding error: that value lies wholly in
# rejected modes, so we flag it.
_NULL_ERROR = 1e-12
# A correlation below this is rounding error, and gets no row in OI_CORR.
_NULL_CORRELATION = 1e-13
_COMMENT_WIDTH = 72  # the characters that fit on a COMMENT card
_SAVE_AS_FITS = "Save the result as .fits to keep it whole."


def write_oifits(data: KernelPhases, path: Path) -> list[str]:
    """Write closure phases and squared visibilities to a new OIFITS file.

    Parameters
    ----------
    data : KernelPhases
        The data. Its squared visibilities are written whether they are fitted or set aside.
    path : Path
        The file to write.

    Returns
    -------
    list of str
        Warnings about what the format cannot hold. They are also comments in the file.

    Raises
    ------
    InputError
        If the phases are not closure phases, or if too many values are correlated.
    """
    everything = data.blocks + data.unfitted_amplitudes
    phases = [block for block in everything if not block.is_amplitude]
    amplitudes = [block for block in everything if block.is_amplitude]
    if not all(snapshot.wraps for snapshot in _snapshots(phases)):
        raise InputError(
            "OIFITS holds only the closure phases of a mask, and these are kernel phases. Write "
            f'them as .kpfits (format="kpfits") for other programs. {_SAVE_AS_FITS}'
        )
    of_phases = _snapshots(phases)
    of_amplitudes = _snapshots(amplitudes)
    epochs = epoch_numbers(of_phases + of_amplitudes).tolist()
    n_phases = sum(len(snapshot.values_rad) for snapshot in of_phases)
    triangles = exposures_by_table(of_phases, epochs[: len(of_phases)])
    baselines = baselines_by_table(triangles, of_amplitudes, epochs[len(of_phases) :], n_phases)

    diameter_m = smallest_aperture_m(data.meta) or 0.0
    tables = _data_tables(_Values(phases + amplitudes), triangles, baselines, diameter_m)
    notes = _format_warnings(of_phases, of_amplitudes)
    first_mjd = min(rows.mjd for times in baselines for rows in times)
    primary = _primary(data, first_mjd, notes)
    hdus = fits.HDUList([primary, oi_target(primary.header["OBJECT"]), *tables])
    hdus.writeto(path, checksum=True)
    return notes


def _snapshots(blocks: Sequence[Block]) -> list[Snapshot]:
    return [snapshot for block in blocks for snapshot in block.snapshots]


class _Values:
    """The values of some blocks, end to end, and the number that `OI_CORR` gives to each."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._values = np.concatenate(
            [wrap_rad(s.values_rad) if s.wraps else s.values_rad for s in _snapshots(blocks)]
        )
        self._errors, *self._pairs = _errors_and_correlations(blocks)
        # For each value: its index in OI_CORR, and −1 if the file reverses its triangle.
        self._corrindx = np.zeros(len(self._values), dtype=int)
        self._signs = np.ones(len(self._values))
        self._n_cells = 0

    def lay_out(self, indices: np.ndarray, row_signs: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the values, errors, flags and `CORRINDX` of the next table.

        `indices` says which value goes in each row and channel, with -1 for none.
        """
        signs = np.broadcast_to(row_signs[:, None], indices.shape)
        corrindx = self._n_cells + 1 + np.arange(indices.size).reshape(indices.shape)
        self._n_cells += indices.size
        used = (indices >= 0) & np.isfinite(self._errors[indices])
        self._corrindx[indices[used]] = corrindx[used]
        self._signs[indices[used]] = signs[used]
        return signs * self._values[indices], self._errors[indices], ~used, corrindx

    def correlation_table(self) -> fits.BinTableHDU:
        """Return `OI_CORR`. Ask for it only after the last `lay_out`."""
        first, second, correlations = self._pairs
        signed = correlations * self._signs[first] * self._signs[second]
        return oi_corr(self._corrindx[first], self._corrindx[second], signed, self._n_cells)


def _data_tables(
    values: _Values,
    triangles: list[list[Exposure]],
    baselines: list[list[Baselines]],
    diameter_m: float,
) -> list[fits.BinTableHDU]:
    """Return the tables of each group of exposures, and then one `OI_CORR` for them all."""
    tables = []
    for number, (exposures, times) in enumerate(zip_longest(triangles, baselines), start=1):
        closure_tables = []
        if exposures:
            indices = np.concatenate([exposure.indices() for exposure in exposures])
            signs = np.concatenate([exposure.stations.signs for exposure in exposures])
            closure_tables.append(oi_t3(number, exposures, *values.lay_out(indices, signs)))
            positions_m = exposures[0].stations.positions_m
        else:
            positions_m = np.vstack([np.zeros(2), *times[0].uv_m])
        indices = np.concatenate([rows.indices() for rows in times])
        tables += [
            oi_array(number, positions_m, diameter_m),
            oi_wavelength(number, times[0].channels),
            oi_vis2(number, times, *values.lay_out(indices, np.ones(len(indices)))),
            *closure_tables,
        ]
    return [*tables, values.correlation_table()]


def _errors_and_correlations(blocks: Sequence[Block]) -> tuple[np.ndarray, ...]:
    """Return each value's error, then the two indices and the value of each correlation."""
    parts = []
    start = 0
    for block in blocks:
        covariance = _covariance_of_observables(block)
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        errors[errors < _NULL_ERROR * errors.max()] = np.nan
        correlation = np.triu(covariance / np.outer(errors, errors), 1)
        first, second = np.nonzero(np.abs(correlation) > _NULL_CORRELATION)
        parts.append((errors, start + first, start + second, correlation[first, second]))
        start += len(errors)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _covariance_of_observables(block: Block) -> np.ndarray:
    """Return the covariance of all the block's values. It may be singular."""
    n_correlated = sum(len(snapshot.values_rad) for snapshot in block.snapshots)
    if n_correlated > MAX_CORRELATED:
        observable = VIS2 if block.is_amplitude else T3PHI
        raise InputError(
            f"{n_correlated:,} {observable.plural} are correlated with one another, and the "
            f"limit for OI_CORR is {MAX_CORRELATED:,}. Calibrate fewer sets at a time. "
            f"{_SAVE_AS_FITS}"
        )
    projection = block_diagonal([snapshot.projection for snapshot in block.snapshots])
    return projection.T @ block.covariance_rad2 @ projection


def _format_warnings(of_phases: list[Snapshot], of_amplitudes: list[Snapshot]) -> list[str]:
    """Return a warning for each thing in the snapshots that OIFITS cannot hold."""
    notes = []
    for observable, snapshots in ((T3PHI, of_phases), (VIS2, of_amplitudes)):
        n_rejected = _n_rejected_modes(snapshots)
        if n_rejected:
            notes.append(
                f"OIFITS has no place for the {n_rejected} rejected combinations of "
                f"{observable.plural}. They stay in {observable.column}, with no variance in "
                "OI_CORR, so kpwidgets leaves them out again. A program that ignores OI_CORR will "
                "fit them, with errors that are too small."
            )
    snapshots = of_phases + of_amplitudes
    if any(any(snapshot.dimming) for snapshot in snapshots):
        notes.append(
            "OIFITS has no place for the window's attenuation of distant sources. It is "
            "kept in keywords that only kpwidgets reads; other programs will find such sources too "
            "faint."
        )
    if not all(np.isfinite(snapshot.mjd) for snapshot in snapshots):
        notes.append("OIFITS needs a date, so the phases that have none are given MJD 0.")
    return notes


def _n_rejected_modes(snapshots: list[Snapshot]) -> int:
    """Return how many independent combinations of their observables some snapshots leave out."""
    ranks: dict[bytes, int] = {}  # most snapshots have the same operator
    n_rejected = 0
    for snapshot in snapshots:
        key = snapshot.operator.tobytes()
        if key not in ranks:
            ranks[key] = len(independent_projection(snapshot.operator))
        n_rejected += ranks[key] - snapshot.n_data
    return n_rejected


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
