"""Read closure phases from OIFITS 1 and 2."""

from collections import Counter
from dataclasses import replace

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError, counted
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.fits.open import hdu_name
from kpwidgets.io.oifits.columns import Hdus
from kpwidgets.io.oifits.correlation import Stated, rejected_modes, stated_correlations
from kpwidgets.io.oifits.provenance import (
    error_warnings,
    is_normalised,
    is_simulated,
    uncalibrated_mark,
)
from kpwidgets.io.oifits.read_tables import (
    EXPORT_VERSION,
    closure_hdus,
    closure_table,
    holds_integrations,
    indexed_tables,
    instrument_of,
    is_our_export,
    row_targets,
)
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.averaging import average_integrations
from kpwidgets.phases.closure import ClosureTable
from kpwidgets.phases.closure_blocks import closure_blocks
from kpwidgets.phases.kernel_phases import KernelPhases

# Some files give phases from 0° to 360°, so only a larger one gets a warning. The margin allows for
# rounding.
_LARGEST_PHASE_RAD = 2.001 * np.pi


def is_oifits(hdus: Hdus) -> bool:
    """Whether the file has any OIFITS table."""
    return any(hdu_name(hdu).startswith("OI_") for hdu in hdus)


def target_names(hdus: Hdus) -> list[str]:
    """Return the targets that have closure phases, each once however its name is spelt."""
    names = (name for hdu in closure_hdus(hdus) for name in row_targets(hdus, hdu))
    return list({name_key(name): name for name in names}.values())


def integrations(hdus: Hdus) -> bool:
    """Whether the columns of `T3PHI` are integrations, not channels, as in JWST's amimulti-oi."""
    return any(holds_integrations(hdus, hdu) for hdu in closure_hdus(hdus))


def correlations(hdus: Hdus) -> Stated:
    """Return what the file states of correlations, over the `index` of its `closure_tables`."""
    return stated_correlations(hdus, indexed_tables(hdus))


def closure_tables(
    hdus: Hdus, selection: Selection, stated: Stated
) -> tuple[list[ClosureTable], str]:
    """Return the selected closure phases as the file holds them, for a calibration.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    selection : Selection
        The target, instrument, wavelengths and times to take.
    stated : Stated
        The file's `correlations`, whose errors may replace those of the tables.

    Returns
    -------
    tables : list of ClosureTable
        The selected rows and channels of each `OI_T3`. If the file holds `integrations`, each
        column is one of them, and all columns have the same wavelength.
    target : str
        The target's name, as the file spells it.
    """
    chosen, target, _ = _selected_tables(hdus, selection)
    return [_with_stated_errors(table, stated) for _, table in chosen], target


def read_oifits(hdus: Hdus, selection: Selection, file_name: str = "") -> KernelPhases:
    """Return the selected closure phases, ready to fit.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    selection : Selection
        The target, instrument, wavelengths and times to take.
    file_name : str, default ""
        The file's name, which can tell whether a JWST product is calibrated.

    Returns
    -------
    KernelPhases
        The data. Its notes hold the warnings about the file.

    Raises
    ------
    InputError
        If the file is damaged, or the selection is ambiguous or holds no usable closure phase.
    """
    chosen, target, dropped = _selected_tables(hdus, selection)
    stated = correlations(hdus)
    rejected = rejected_modes(hdus)
    why_uncalibrated = uncalibrated_mark(hdus, file_name)
    notes = error_warnings(hdus)

    tables = []
    for hdu, table in chosen:
        if holds_integrations(hdus, hdu) and table.phases_rad.size:
            if not why_uncalibrated:
                why_uncalibrated = "it holds single integrations, like JWST's amimulti-oi"
            notes.append(
                f"The {table.phases_rad.shape[1]} integrations were averaged, and the errors come "
                "from their scatter."
            )
            tables.append(average_integrations(table, dropped))
        else:
            tables.append(_with_stated_errors(table, stated))

    if rejected is not None:
        why_uncalibrated = ""  # the projection is the calibration, whatever else the file says
        notes.append(
            f"CPPROJ projects out {counted(rejected.shape[1], 'mode')} of the calibrators."
        )
    instruments = list(dict.fromkeys(instrument_of(hdu) for hdu, _ in chosen))
    notes += _warnings(tables, instruments, why_uncalibrated)

    if all(map(_has_no_errors, tables)) and (why_uncalibrated or is_normalised(hdus)):
        raise InputError(
            "The closure phases have no errors, and too few integrations to give any. Use an "
            "exposure with several, or reduce the images with `kpwidgets reduce`."
        )

    blocks, unusable = closure_blocks(tables, stated.matrix(), notes)
    unselected = {reason: count for reason, count in dropped.items() if count}
    header = hdus[0].header
    return KernelPhases(
        blocks=blocks,
        target=target,
        simulated=is_simulated(hdus, target),
        dropped=unusable | unselected,
        notes=tuple(dict.fromkeys(notes + stated.notes)),
        meta={
            "format": "OIFITS 2" if "2" in header_text(header, "CONTENT") else "OIFITS 1",
            "instruments": instruments,
            "telescope": header_text(header, "TELESCOP") or None,
            "calibrated": False if why_uncalibrated else None,  # None means that we cannot tell
            "correlations": " and ".join(dict.fromkeys(stated.sources)) or None,
        },
    )


def _warnings(
    tables: list[ClosureTable], instruments: list[str], why_uncalibrated: str
) -> list[str]:
    """Return the warnings about the selected closure phases."""
    notes = []
    if why_uncalibrated:
        notes.append(
            f"The closure phases are not calibrated: {why_uncalibrated}. The instrument's own "
            "phases can pass for a companion, so calibrate them with a reference star first, "
            "unless a program has done so and left that mark."
        )
    if any(map(_has_phases_out_of_range, tables)):
        notes.append("Some closure phases lie beyond ±360°. They were wrapped; check the file.")

    # GRAVITY's files hold both its science channel, SC, and its fringe tracker, FT.
    has_spectrograph = any("_SC" in name for name in instruments)
    has_fringe_tracker = any("_FT" in name for name in instruments)
    if has_spectrograph and has_fringe_tracker:
        notes.append(
            f"{list_names(instruments)} include a fringe tracker, whose errors are taken as "
            "independent of the spectrograph's. Choose one with instrument= or --instrument."
        )
    return notes


def _has_phases_out_of_range(table: ClosureTable) -> bool:
    return bool(np.any(~table.flags & (np.abs(table.phases_rad) > _LARGEST_PHASE_RAD)))


def _has_no_errors(table: ClosureTable) -> bool:
    """Whether the table has values, but no positive error for any of them."""
    return table.errors_rad.size > 0 and not (table.errors_rad > 0).any()


def _with_stated_errors(table: ClosureTable, stated: Stated) -> ClosureTable:
    """Return the table with the errors of `CPCOV`, where those replace `T3PHIERR`."""
    errors_rad = stated.errors_rad[table.index]
    return replace(table, errors_rad=np.where(np.isnan(errors_rad), table.errors_rad, errors_rad))


def _selected_tables(
    hdus: Hdus, selection: Selection
) -> tuple[list[tuple[fits.BinTableHDU, ClosureTable]], str, Counter[str]]:
    """Return each wanted `OI_T3` with its selected values, the target, and the counts left out."""
    if is_our_export(hdus):
        check_version(header_number(hdus[0].header, "KPVERS"), EXPORT_VERSION)
    target = _choose_target(hdus, selection.target)

    with_target = []
    for hdu, indices in indexed_tables(hdus):
        names = row_targets(hdus, hdu)
        spellings = [name for name in set(names) if name_key(name) == name_key(target)]
        is_target_row = np.isin(names, spellings)
        if is_target_row.any():
            with_target.append((hdu, indices, is_target_row))
    available = [instrument_of(hdu) for hdu, _, _ in with_target]
    instruments = _choose_instruments(available, selection.instrument, target)

    chosen = []
    dropped: Counter[str] = Counter()
    for hdu, indices, is_target_row in with_target:
        if instrument_of(hdu) in instruments:
            table = closure_table(hdus, hdu, indices)
            chosen.append((hdu, _within_ranges(table, is_target_row, selection, dropped)))
    return chosen, target, dropped


def _choose_target(hdus: Hdus, wanted: str | None) -> str:
    """Return the file's spelling of the `wanted` target, or its only target if none is wanted."""
    names = target_names(hdus)
    if not names:
        held = ", ".join(sorted({hdu_name(hdu) for hdu in hdus[1:]}))
        raise InputError(
            f"The file has no closure phases: no OI_T3 rows, only {held}. Visibilities alone "
            "cannot be used; give data from three or more apertures."
        )
    if wanted is None and len(names) > 1:
        raise InputError(
            f"The file holds {len(names)} targets: {list_names(names)}. "
            "Choose one by name, with target= or --target."
        )
    for name in names:
        if wanted is None or name_key(name) == name_key(wanted):
            return name
    raise InputError(f"There is no target '{wanted}'. Choose from {list_names(names)}.")


def _choose_instruments(names: list[str], wanted: str | None, target: str) -> list[str]:
    """Return the names that equal `wanted`, or else those that start with it. None takes all."""
    key = name_key(wanted or "")
    exact = [name for name in names if name_key(name) == key]
    if wanted and exact:
        return exact
    # Names often end in a wavelength range or a polarisation.
    by_start = [name for name in names if name_key(name).startswith(key)]
    if by_start:
        return by_start
    raise InputError(
        f"There is no instrument '{wanted}' for {target or 'the target'}. "
        f"Choose from {list_names(dict.fromkeys(names))}."
    )


def _within_ranges(
    table: ClosureTable, is_target_row: np.ndarray, selection: Selection, dropped: Counter[str]
) -> ClosureTable:
    """Return the target's values at the selected times and wavelengths, and count the others."""
    rows = is_target_row & selection.wants("mjd", table.mjd)
    channels = selection.wants("wavelength_um", table.wavelength_um)
    dropped["outside the time range"] += int((is_target_row & ~rows).sum()) * len(channels)
    dropped["outside the wavelength range"] += int(rows.sum() * (~channels).sum())
    cells = np.ix_(rows, channels)
    return replace(
        table,
        uv1_m=table.uv1_m[rows],
        uv2_m=table.uv2_m[rows],
        phases_rad=table.phases_rad[cells],
        errors_rad=table.errors_rad[cells],
        flags=table.flags[cells],
        wavelength_um=table.wavelength_um[channels],
        bandwidth_um=table.bandwidth_um[channels],
        mjd=table.mjd[rows],
        time_s=table.time_s[rows],
        index=table.index[cells],
        rejected=None if table.rejected is None else table.rejected[rows],
        stations=None if table.stations is None else table.stations[rows],
        integration_s=None if table.integration_s is None else table.integration_s[rows],
    )
