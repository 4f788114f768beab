"""Open files of extracted, uncalibrated phases for the calibrations: OIFITS and KPFITS.

A file is split into runs. A run is the frames of one star at one sky angle, and later becomes an
image set. The runs of OIFITS are made here, and those of KPFITS in `kpfits/runs.py`.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.units import SECONDS_PER_DAY
from kpwidgets.extraction.imported_phases import MAX_OBSERVABLES, ImportedPhases
from kpwidgets.instruments.facts import Facts
from kpwidgets.io.fits.open import HDU, named, open_fits
from kpwidgets.io.imported_amplitudes import StarAmplitudes, no_amplitudes
from kpwidgets.io.kpfits import read as kpfits
from kpwidgets.io.kpfits.layouts import file_facts
from kpwidgets.io.kpfits.runs import kernel_runs
from kpwidgets.io.kpfits.series import read_series
from kpwidgets.io.oifits import read as oifits
from kpwidgets.io.oifits.columns import column
from kpwidgets.io.oifits.provenance import error_warnings, is_normalised, is_simulated
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.closure.table import (
    LARGEST_ERROR_RAD,
    ClosureTable,
    covariance_with_correlations,
    find_exposures,
    usable_phases,
)
from kpwidgets.phases.closure.triangles import TriangleGroup
from kpwidgets.phases.frame_noise import closure_covariance

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The options of `extract` that mean nothing for a file of phases, and their names in a note.
_NOT_USED = {
    "pupil": "pupil",
    "pixel_scale_mas": "pixel scale",
    "window_pixels": "window",
    "bandwidth_um": "bandwidth",
}
_NOT_USED_FOR_OIFITS = {"wavelength_um": "wavelength", "pa_deg": "sky angle"}


@dataclass(frozen=True)
class _StarRun:
    """A run, with what the file says of its star as further fields of the image set."""

    run: ImportedPhases
    about: dict[str, Any]


def holds_phases(path: Path, pupil_given: bool) -> bool:
    """Return whether to take phases from this file, and not frames.

    Parameters
    ----------
    path : Path
        A FITS file.
    pupil_given : bool
        Whether the user gave a pupil. If so, the images of a KPFITS file come before its phases.

    Returns
    -------
    bool
        True if `read_runs` should read it.
    """
    with open_fits(path) as hdus:
        if oifits.is_oifits(hdus):
            return True
        has_images = any(hdu.header.get("NAXIS", 0) > 1 for hdu in [hdus[0], *named(hdus, "SCI")])
        if not kpfits.is_kpfits(hdus):
            return False
        if has_images:
            return kpfits.has_kernel_phases(hdus) and not pupil_given
        return True


def read_runs(
    path: Path, name: str, role: str | None, selection: Selection, options: dict[str, Any]
) -> list[ImportedPhases]:
    """Return a run for each star, epoch and sky angle in a file.

    Parameters
    ----------
    path : Path
        An OIFITS or kernel-phase FITS file.
    name : str
        The name for its runs. If there are several, each also gets a number.
    role : {"target", "calibrator"} or None
        The role that the user gave the file. None takes the header's, or else "target".
    selection : Selection
        Its target is the target, and any other star a calibrator. For OIFITS, its instrument and
        ranges apply too.
    options : dict
        The options of `extract`, by name. Those that were not given are None.

    Returns
    -------
    list of ImportedPhases
        At least one run.
    """
    with open_fits(path) as hdus:
        facts = file_facts(hdus)
        role = role or facts.role or "target"
        if oifits.is_oifits(hdus):
            found = _oifits_runs(hdus, role, selection, bool(options["amplitudes"]))
        elif options["amplitudes"]:
            raise no_amplitudes("we take only the phases of a kernel-phase file")
        else:
            found = _kpfits_runs(hdus, role, selection, options)
        if not found:
            raise InputError(
                "No usable phase is left: all are flagged, not finite, or have no positive error. "
                "Leave this file out. If it is the product of a single image, which has no errors, "
                "reduce the images instead."
            )
        notes = _file_notes(hdus, options)

    runs = []
    for number, each in enumerate(found, 1):
        about = _from_header(facts) | each.run.about | each.about
        if facts.mjd and len(found) == 1 and about["mjd"] == np.floor(facts.mjd):
            about["mjd"] = facts.mjd  # the tables hold the date alone
        label = name if len(found) == 1 else f"{name} #{number}"
        runs.append(replace(each.run, name=label, about=about).noting(*notes))
    return runs


def _from_header(facts: Facts) -> dict[str, Any]:
    """Return the fields of an image set that the primary header gives."""
    values = {key: getattr(facts, key) for key in ("airmass", "ra_deg", "dec_deg", "simulated")}
    return {key: value for key, value in values.items() if value is not None}


def _file_notes(hdus: list[HDU], options: dict[str, Any]) -> list[str]:
    """Return warnings about options that are not used, and about phases already calibrated."""
    notes = []
    not_used = _NOT_USED | _NOT_USED_FOR_OIFITS if oifits.is_oifits(hdus) else _NOT_USED
    given = [words for option, words in not_used.items() if options[option] is not None]
    if given:
        notes.append(f"It holds phases, so the {', '.join(given)} given is not used.")
    if kpfits.is_calibrated(hdus) or is_normalised(hdus):
        notes.append("It is marked as calibrated already, so would be calibrated twice.")
    return notes


def _roles(stars: list[str], role: str, target: str | None) -> dict[str, str]:
    """Return the role of each star in one file, by its `name_key`."""
    keys = [name_key(star) for star in stars]
    if target is not None and name_key(target) in keys:
        return {key: "target" if key == name_key(target) else "calibrator" for key in keys}
    if role == "target" and target is not None:
        return dict.fromkeys(keys, "calibrator")
    if role == "target" and len(set(keys)) > 1:
        raise InputError(
            f"The file holds {len(set(keys))} stars: {list_names(dict.fromkeys(stars))}. Name "
            "the target with kp.extract(files, target=), and the others are its calibrators."
        )
    return dict.fromkeys(keys, role)


def _kpfits_runs(
    hdus: list[HDU], role: str, selection: Selection, options: dict[str, Any]
) -> list[_StarRun]:
    """Return the runs of every data set in a kernel-phase FITS file."""
    data_sets = read_series(hdus, options["wavelength_um"], options["pa_deg"])
    roles = _roles([series.star for series in data_sets], role, selection.target)
    found = []
    for series in data_sets:
        about = {"star": series.star, "role": roles[name_key(series.star)]}
        found += [_StarRun(run, about) for run in kernel_runs(series, about["role"])]
    return found


def _oifits_runs(
    hdus: list[HDU], role: str, selection: Selection, with_amplitudes: bool
) -> list[_StarRun]:
    """Return the runs of every star in an OIFITS file."""
    stars = oifits.target_names(hdus)
    roles = _roles(stars, role, selection.target)
    are_frames = oifits.integrations(hdus)
    stated = oifits.correlations(hdus)
    correlation = stated.matrix()
    notes = [*stated.notes, *error_warnings(hdus)]
    found = []
    for wanted in stars or [""]:  # with no star, the reader says what is missing
        tables, star = oifits.closure_tables(hdus, replace(selection, target=wanted), stated)
        about = _coordinates(hdus, star) | {"simulated": is_simulated(hdus, star), "star": star}
        amplitudes = StarAmplitudes(hdus, star, selection, are_frames) if with_amplitudes else None
        for table in tables:
            for run in _closure_runs(table, are_frames, correlation, amplitudes):
                found.append(_StarRun(run.noting(*notes), about | {"role": roles[name_key(star)]}))
    return found


def _coordinates(hdus: list[HDU], star: str) -> dict[str, float]:
    """Return a star's position from OI_TARGET. Writers that do not know it put zeros."""
    for hdu in named(hdus, "OI_TARGET"):
        positions_deg = np.hstack([column(hdu, name, 0) for name in ("RAEP0", "DECEP0")])
        for name, position_deg in zip(hdu.data["TARGET"], positions_deg, strict=True):
            is_the_star = len(positions_deg) == 1 or name_key(str(name)) == name_key(star)
            if is_the_star and position_deg.any():
                return {"ra_deg": float(position_deg[0]), "dec_deg": float(position_deg[1])}
    return {}


def _exposures(table: ClosureTable, notes: list[str]) -> list[TriangleGroup]:
    """Return the triangles of each exposure in a table, and append any warning to `notes`."""
    # Flagged rows still show which triangles the mask has.
    ones = np.ones(table.phases_rad.shape)
    unflagged = replace(table, phases_rad=ones, errors_rad=ones, flags=np.zeros(ones.shape, bool))
    triangles = np.flatnonzero(usable_phases(unflagged, Counter()).any(axis=1))
    by_time = find_exposures(table, triangles, notes)
    return [group for exposures in by_time for group, _ in exposures]


def _closure_runs(
    table: ClosureTable,
    are_frames: bool,
    correlation: "csr_array | None",
    amplitudes: StarAmplitudes | None,
) -> Iterator[ImportedPhases]:
    """Yield a run for each exposure in a table.

    With `are_frames`, the table's columns are frames of one channel, which state no errors.
    Otherwise they are the channels of one frame.
    """
    if are_frames:
        with_errors = replace(table, errors_rad=np.ones(table.phases_rad.shape))
        usable = usable_phases(with_errors, Counter())
        channels = np.arange(1)
    else:
        usable = usable_phases(table, Counter())
        channels = np.argsort(table.wavelength_um, kind="stable")
    if not usable.any():
        return
    phases_rad = np.where(usable, table.phases_rad, np.nan).T
    errors_rad = np.where(usable, np.minimum(table.errors_rad, LARGEST_ERROR_RAD), 0).T
    bandwidth_um = table.usable_bandwidth_um

    table_notes: list[str] = []
    for group in _exposures(table, table_notes):
        rows = group.rows
        closure_matrix = group.closure_matrix
        if not usable[rows].any():
            continue
        cells = np.ix_(channels, rows)
        notes: list[str] = []
        if are_frames or len(rows) * len(channels) > MAX_OBSERVABLES:
            covariance_rad2 = None
        elif correlation is None:
            covariance_rad2 = closure_covariance(errors_rad[cells], closure_matrix)
        else:
            covariance_rad2, notes = covariance_with_correlations(
                correlation, table.index.T[cells], errors_rad[cells], closure_matrix
            )
        sides_m = np.stack([table.uv1_m[rows], table.uv2_m[rows]], axis=1)
        run = ImportedPhases(
            name="",
            values_rad=phases_rad[:, None, rows] if are_frames else phases_rad[cells][None],
            stated_rad2=covariance_rad2,
            wavelength_um=table.wavelength_um[channels],
            bandwidth_um=bandwidth_um[channels],
            uv_m=group.uv_m,
            operator=closure_matrix,
            shape_m=sides_m,
            stations=None if table.stations is None else table.stations[rows],
            notes=(*table_notes, *notes),
            about={"mjd": _row_mjd(table, rows[0])},
        )
        if amplitudes is not None:
            own, own_notes = amplitudes.of_exposure(table, rows, group.uv_m)
            run = replace(run, amplitudes=own).noting(*own_notes)
        yield run


def _row_mjd(table: ClosureTable, row: int) -> float:
    """Return a row's time. Where MJD holds the date alone, TIME holds the seconds since then."""
    mjd = float(table.mjd[row])
    if mjd % 1 == 0:
        return mjd + float(table.time_s[row]) / SECONDS_PER_DAY
    return mjd
