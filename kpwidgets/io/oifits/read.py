"""Read closure phases from OIFITS 1 and 2."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, counted
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import from_ascii, header_number, header_text
from kpwidgets.io.fits.open import hdu_name, named
from kpwidgets.io.oifits.columns import channels_um, column, radians, times
from kpwidgets.io.oifits.correlation import Stated, rejected_modes, stated_correlations
from kpwidgets.io.oifits.provenance import (
    error_warnings,
    is_normalised,
    is_simulated,
    uncalibrated_mark,
)
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.averaging import average_integrations
from kpwidgets.phases.closure import ClosureTable, closure_blocks
from kpwidgets.phases.kernel_phases import KernelPhases

EXPORT_VERSION = 1
DIMMING_KEYWORDS = ("KPDIM2", "KPDIM4")


def is_oifits(hdus: list[Any]) -> bool:
    """Whether the file has any OIFITS table."""
    return any(hdu_name(hdu).startswith("OI_") for hdu in hdus)


def _closure_hdus(hdus: list[Any]) -> list[Any]:
    return [hdu for hdu in named(hdus, "OI_T3") if hdu.header["NAXIS2"]]


def _is_export(hdus: list[Any]) -> bool:
    return header_text(hdus[0].header, "PROCSOFT") == "kpwidgets" and "KPVERS" in hdus[0].header


def _row_targets(hdus: list[Any], hdu: Any) -> list[str]:
    names = {
        int(number): _text(name)
        for table in named(hdus, "OI_TARGET")
        for number, name in zip(table.data["TARGET_ID"], table.data["TARGET"], strict=True)
    }
    if _is_export(hdus):
        names = {number: from_ascii(name) for number, name in names.items()}
    numbers = column(hdu, "TARGET_ID", 0)[:, 0].astype(int).tolist()
    if len(set(numbers)) == 1 and len(names) <= 1:  # writers often mismatch a lone target's number
        only = next(iter(names.values()), "") or header_text(hdus[0].header, "OBJECT")
        return [only] * len(numbers)
    return [names.get(number) or f"target {number}" for number in numbers]


def _text(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip(" \0")


def target_names(hdus: list[Any]) -> list[str]:
    """Return the targets that have closure phases."""
    names = (name for hdu in _closure_hdus(hdus) for name in _row_targets(hdus, hdu))
    return list({name_key(name): name for name in names}.values())


def integrations(hdus: list[Any]) -> bool:
    """Whether the columns of `T3PHI` are integrations, not channels, as in JWST's amimulti-oi."""
    return any(_holds_integrations(hdus, hdu) for hdu in _closure_hdus(hdus))


def _holds_integrations(hdus: list[Any], hdu: Any) -> bool:
    return (
        column(hdu, "T3PHI").shape[1] > 1
        and len(_channels(hdus, hdu)[0]) == 1
        and not (column(hdu, "T3PHIERR") > 0).any()
    )


def correlations(hdus: list[Any]) -> Stated:
    """Return what the file states of correlations, over the `index` of its `closure_tables`."""
    return stated_correlations(hdus, _places(hdus))


def _with_stated_errors(table: ClosureTable, stated: Stated) -> ClosureTable:
    errors_rad = stated.errors_rad[table.index]
    return replace(table, errors_rad=np.where(np.isnan(errors_rad), table.errors_rad, errors_rad))


def closure_tables(
    hdus: list[Any], selection: Selection, stated: Stated
) -> tuple[list[ClosureTable], str]:
    """Return the selected rows and channels of each `OI_T3`, and the target's name.

    With `integrations`, each column is one, and all columns have the same wavelength.
    """
    chosen, target, _ = _chosen(hdus, selection)
    return [_with_stated_errors(table, stated) for _, table in chosen], target


def read_oifits(hdus: list[Any], selection: Selection, file_name: str = "") -> KernelPhases:
    """Return the selected closure phases."""
    chosen, target, dropped = _chosen(hdus, selection)
    stated, rejected = correlations(hdus), rejected_modes(hdus)
    mark, notes, tables = uncalibrated_mark(hdus, file_name), error_warnings(hdus), []
    for hdu, table in chosen:
        if _holds_integrations(hdus, hdu) and table.phases_rad.size:
            mark = mark or "it holds single integrations, like JWST's amimulti-oi"
            notes.append(
                f"The {table.phases_rad.shape[1]} integrations were averaged, and the errors come "
                "from their scatter."
            )
            tables.append(average_integrations(table, dropped))
        else:
            tables.append(_with_stated_errors(table, stated))
    if rejected is not None:
        mark = ""
        notes.append(
            f"CPPROJ projects out {counted(rejected.shape[1], 'mode')} of the calibrators."
        )
    if mark:
        notes.append(
            f"The closure phases are not calibrated: {mark}. The instrument's own phases can pass "
            "for a companion, so calibrate them with a reference star first, unless a program "
            "has done so and left that mark."
        )
    if any(np.any(~table.flags & (np.abs(table.phases_rad) > 2.001 * np.pi)) for table in tables):
        notes.append("Some closure phases lie beyond ±360°. They were wrapped; check the file.")
    instruments = list(dict.fromkeys(_instrument(hdu) for hdu, _ in chosen))
    if all(any(part in name for name in instruments) for part in ("_SC", "_FT")):
        notes.append(
            f"{list_names(instruments)} include a fringe tracker, whose errors are taken as "
            "independent of the spectrograph's. Choose one with instrument= or --instrument."
        )
    has_no_errors = all(t.errors_rad.size and not (t.errors_rad > 0).any() for t in tables)
    if has_no_errors and (mark or is_normalised(hdus)):
        raise InputError(
            "The closure phases have no errors, and too few integrations to give any. Use an "
            "exposure with several, or reduce the images with `kpwidgets reduce`."
        )
    blocks, unusable = closure_blocks(tables, stated.matrix(), notes)
    meta = {
        "format": "OIFITS 2" if "2" in header_text(hdus[0].header, "CONTENT") else "OIFITS 1",
        "instruments": instruments,
        "telescope": header_text(hdus[0].header, "TELESCOP") or None,
        "calibrated": False if mark else None,
        "correlations": " and ".join(dict.fromkeys(stated.sources)) or None,
    }
    return KernelPhases(
        blocks,
        target,
        is_simulated(hdus, target),
        {**unusable, **+dropped},
        tuple(dict.fromkeys(notes + stated.notes)),
        meta,
    )


def _instrument(hdu: Any) -> str:
    return header_text(hdu.header, "INSNAME")


def _places(hdus: list[Any]) -> list[tuple[Any, np.ndarray]]:
    """Count through all the closure phases in the file's order, channel fastest."""
    places, start = [], 0
    for hdu in _closure_hdus(hdus):
        phases = column(hdu, "T3PHI")
        places.append((hdu, start + np.arange(phases.size).reshape(phases.shape)))
        start += phases.size
    return places


def _choose_target(hdus: list[Any], wanted: str | None) -> str:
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
    key = name_key(wanted or "")
    exact = [name for name in names if wanted and name_key(name) == key]
    # Names often end in a wavelength range or a polarisation.
    if matches := exact or [name for name in names if name_key(name).startswith(key)]:
        return matches
    raise InputError(
        f"There is no instrument '{wanted}' for {target or 'the target'}. "
        f"Choose from {list_names(dict.fromkeys(names))}."
    )


def _chosen(
    hdus: list[Any], selection: Selection
) -> tuple[list[tuple[Any, ClosureTable]], str, Counter[str]]:
    """Return each wanted `OI_T3` with its selection, the target, and the count left out."""
    if _is_export(hdus):
        check_version(header_number(hdus[0].header, "KPVERS"), EXPORT_VERSION)
    target, found = _choose_target(hdus, selection.target), []
    for hdu, place in _places(hdus):
        names = _row_targets(hdus, hdu)
        rows = np.isin(names, [name for name in set(names) if name_key(name) == name_key(target)])
        if rows.any():
            found.append((hdu, place, rows))
    names = [_instrument(hdu) for hdu, _, _ in found]
    instruments = _choose_instruments(names, selection.instrument, target)
    unwanted: Counter[str] = Counter()
    chosen = [
        (hdu, _select(_table(hdus, hdu, place), rows, selection, unwanted))
        for hdu, place, rows in found
        if _instrument(hdu) in instruments
    ]
    return chosen, target, unwanted


def _select(
    table: ClosureTable, rows: np.ndarray, selection: Selection, unwanted: Counter[str]
) -> ClosureTable:
    in_time = rows & selection.wants("mjd", table.mjd)
    channels = selection.wants("wavelength_um", table.wavelength_um)
    unwanted["outside the time range"] += int((rows & ~in_time).sum()) * len(channels)
    unwanted["outside the wavelength range"] += int(in_time.sum() * (~channels).sum())
    cuts = {
        ("uv1_m", "uv2_m", "mjd", "time_s"): in_time,
        ("wavelength_um", "bandwidth_um"): channels,
        ("phases_rad", "errors_rad", "flags", "index"): np.ix_(in_time, channels),
    }
    kept = {name: getattr(table, name)[cut] for names, cut in cuts.items() for name in names}
    return replace(
        table, **kept, rejected=None if table.rejected is None else table.rejected[in_time]
    )


def _channels(hdus: list[Any], hdu: Any) -> tuple[np.ndarray, np.ndarray]:
    instrument, tables = _instrument(hdu), named(hdus, "OI_WAVELENGTH")
    matches = [table for table in tables if _instrument(table) == instrument] or [
        table for table in tables if name_key(_instrument(table)) == name_key(instrument)
    ]
    if not matches and len(tables) != 1:
        raise InputError(
            f"There is no OI_WAVELENGTH table for the instrument '{instrument}'. "
            "The file may be cut off: copy or export it again."
        )
    options = [channels_um(table) for table in matches or tables]
    n_channels = column(hdu, "T3PHI").shape[1]
    first, *others = [each for each in options if len(each[0]) == n_channels] or options[:1]
    if any(not np.allclose(other[0], first[0], equal_nan=True) for other in others):
        raise InputError(
            f"Several OI_WAVELENGTH tables are called '{instrument}', and they differ. Give each "
            "its own INSNAME, or read the files that were merged into this one."
        )
    return first


def _flags(hdu: Any, shape: tuple[int, ...]) -> np.ndarray:
    flags = column(hdu, "FLAG", 0)
    flags = (flags != 0) & (flags != ord("F"))  # some writers store the letter as an integer
    return np.broadcast_to(flags, shape)


def _table(hdus: list[Any], hdu: Any, place: np.ndarray) -> ClosureTable:
    wavelength_um, bandwidth_um = _channels(hdus, hdu)
    n_columns = place.shape[1]
    if n_columns != len(wavelength_um) and not _holds_integrations(hdus, hdu):
        raise InputError(
            f"OI_T3 has {n_columns} values a row but OI_WAVELENGTH has "
            f"{len(wavelength_um)} channels. Export the file again."
        )
    quadratic, quartic = (header_number(hdu.header, key) or 0.0 for key in DIMMING_KEYWORDS)
    return ClosureTable(
        np.hstack([column(hdu, "U1COORD"), column(hdu, "V1COORD")]),
        np.hstack([column(hdu, "U2COORD"), column(hdu, "V2COORD")]),
        radians(hdu, "T3PHI"),
        np.broadcast_to(radians(hdu, "T3PHIERR"), place.shape),
        _flags(hdu, place.shape),
        np.broadcast_to(wavelength_um, n_columns),
        np.broadcast_to(bandwidth_um, n_columns),
        *times(hdu, hdus[0].header),
        place,
        (quadratic, quartic),
        rejected_modes(hdus),
    )
