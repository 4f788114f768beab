"""Read OIFITS 1 and 2: the closure phases here, and the amplitudes in `read_amplitudes.py`."""

from collections import Counter
from dataclasses import replace

import numpy as np

from kpwidgets.base.errors import InputError, counted
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.fits.open import hdu_name
from kpwidgets.io.oifits.columns import T3PHI, VIS2, Hdus, Observable
from kpwidgets.io.oifits.correlation import Stated, rejected_modes, stated_correlations
from kpwidgets.io.oifits.provenance import (
    HOLDS_INTEGRATIONS,
    error_warnings,
    is_normalised,
    is_simulated,
    uncalibrated_mark,
)
from kpwidgets.io.oifits.read_amplitudes import TABLE_FAULTS, read_amplitudes
from kpwidgets.io.oifits.read_tables import (
    EXPORT_VERSION,
    aperture_m,
    closure_table,
    data_hdus,
    holds_integrations,
    indexed_tables,
    instrument_of,
    is_our_export,
)
from kpwidgets.io.oifits.select import (
    Reading,
    averaging_note,
    choose_target,
    distinct_names,
    no_closure_phases,
    no_such_instrument,
    selected_tables,
    targets_with,
)
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.amplitudes.holding import LEFT_OUT
from kpwidgets.phases.averaging import average_integrations
from kpwidgets.phases.closure.blocks import closure_blocks
from kpwidgets.phases.closure.table import ClosureTable
from kpwidgets.phases.kernel_phases import KernelPhases

# Some files give phases from 0° to 360°, so only a larger one gets a warning. The margin allows for
# rounding.
_LARGEST_PHASE_RAD = 2.001 * np.pi
_NO_ERRORS = "The closure phases have no errors, and too few integrations to give any"


def is_oifits(hdus: Hdus) -> bool:
    """Whether the file has any OIFITS table."""
    return any(hdu_name(hdu).startswith("OI_") for hdu in hdus)


def target_names(hdus: Hdus) -> list[str]:
    """Return the targets that have closure phases, each once however its name is spelt."""
    return targets_with(hdus, T3PHI)


def targets_to_choose(hdus: Hdus) -> list[str]:
    """Return the targets that have closure phases or, if none has, squared visibilities."""
    return target_names(hdus) or _amplitude_targets(hdus)


def integrations(hdus: Hdus) -> bool:
    """Whether the columns of `T3PHI` are integrations, not channels, as in JWST's amimulti-oi."""
    return any(holds_integrations(hdus, hdu) for hdu in data_hdus(hdus, T3PHI))


def correlations(hdus: Hdus, observable: Observable = T3PHI) -> Stated:
    """Return what the file states of correlations, over the `index` of the observable's tables."""
    return stated_correlations(hdus, indexed_tables(hdus, observable), observable)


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
    _check_version(hdus)
    target = choose_target(hdus, target_names(hdus), selection.target)
    chosen = selected_tables(hdus, T3PHI, closure_table, target, selection, Counter())
    if not chosen:
        raise no_such_instrument(hdus, [T3PHI], target, selection)
    return [_with_stated_errors(table, stated) for _, table in chosen], target


def read_oifits(
    hdus: Hdus, selection: Selection, file_name: str = "", fit_amplitudes: bool = False
) -> KernelPhases:
    """Return the selected closure phases and squared visibilities, ready to fit.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    selection : Selection
        The target, instrument, wavelengths and times to take.
    file_name : str, default ""
        The file's name, which can tell whether a JWST product is calibrated.
    fit_amplitudes : bool, default False
        Whether the squared visibilities, if there are usable ones, are fitted or set aside.

    Returns
    -------
    KernelPhases
        The data. Its notes hold the warnings about the file.

    Raises
    ------
    InputError
        If the file is damaged, or the selection is ambiguous or holds nothing to fit.
    """
    _check_version(hdus)
    target = _target_of_either_kind(hdus, selection.target)
    phases = _read_phases(hdus, target, selection, file_name)
    amplitudes = read_amplitudes(hdus, target, selection, file_name, phases.blocks, fit_amplitudes)

    fitted = [phases, amplitudes] if fit_amplitudes else [phases]
    if not phases.blocks:
        _check_without_phases(hdus, target, selection, phases, amplitudes, fit_amplitudes)
    used = [pair for part in fitted for pair in part.chosen]
    sources = [source for part in fitted for source in part.correlation_sources]
    is_uncalibrated = any(part.is_uncalibrated for part in fitted)
    header = hdus[0].header
    meta = {
        "format": "OIFITS 2" if "2" in header_text(header, "CONTENT") else "OIFITS 1",
        "instruments": list(dict.fromkeys(instrument_of(hdu) for hdu, _ in used)),
        "telescope": header_text(header, "TELESCOP") or None,
        "aperture_m": aperture_m(hdus, used),
        "calibrated": False if is_uncalibrated else None,  # None means that we cannot tell
        "correlations": " and ".join(dict.fromkeys(sources)) or None,
    }
    if amplitudes.why_empty:
        meta[LEFT_OUT] = amplitudes.why_empty
    return KernelPhases(
        blocks=tuple(block for part in fitted for block in part.blocks),
        target=target,
        simulated=is_simulated(hdus, target),
        dropped={reason: count for part in fitted for reason, count in part.dropped.items()},
        notes=tuple(dict.fromkeys(phases.notes + amplitudes.notes)),
        meta=meta,
        unfitted_amplitudes=() if fit_amplitudes else amplitudes.blocks,
    )


def _check_without_phases(
    hdus: Hdus,
    target: str,
    selection: Selection,
    phases: Reading,
    amplitudes: Reading,
    fit_amplitudes: bool,
) -> None:
    """Refuse a selection that has no usable closure phase, unless its amplitudes are fitted."""
    if amplitudes.blocks and fit_amplitudes:
        if phases.chosen:
            phases.notes.append(f"{phases.why_empty}. The squared visibilities are fitted alone.")
        return
    if amplitudes.blocks:
        raise InputError(
            f"{phases.why_empty}. The file does have squared visibilities: to fit those alone, "
            "use amplitudes=True or --amplitudes."
        )
    if selection.instrument and not phases.chosen and not amplitudes.chosen:
        observables = [T3PHI, VIS2] if _amplitude_targets(hdus) else [T3PHI]
        raise no_such_instrument(hdus, observables, target, selection)

    if not phases.chosen:
        remedy = "Give data from three or more apertures."
    elif phases.why_empty == _NO_ERRORS:
        remedy = "Use an exposure with several, or reduce the images with `kpwidgets reduce`."
    else:
        remedy = "Check the flags, the errors and any range that you chose."
    if fit_amplitudes or not phases.chosen:
        remedy = f"It has no usable amplitudes either: {amplitudes.why_empty}. {remedy}"
    raise InputError(f"{phases.why_empty}. {remedy}")


def _read_phases(hdus: Hdus, target: str, selection: Selection, file_name: str) -> Reading:
    """Return the selected closure phases. If none is usable, `why_empty` is a sentence on why."""
    dropped: Counter[str] = Counter()
    chosen = selected_tables(hdus, T3PHI, closure_table, target, selection, dropped)
    if not chosen:
        return Reading(why_empty=_why_no_table(hdus, target, selection))
    stated = correlations(hdus)
    rejected = rejected_modes(hdus)
    why_uncalibrated = uncalibrated_mark(hdus, file_name)
    notes = error_warnings(hdus)

    tables = []
    for hdu, table in chosen:
        if holds_integrations(hdus, hdu) and table.phases_rad.size:
            why_uncalibrated = why_uncalibrated or HOLDS_INTEGRATIONS
            notes.append(averaging_note(table))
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
        return Reading(chosen=chosen, why_empty=_NO_ERRORS)

    blocks, unusable = closure_blocks(tables, stated.matrix(), notes)
    all_dropped = unusable | {reason: count for reason, count in dropped.items() if count}
    why_empty = ""
    if not blocks:
        counts = ", ".join(f"{count} {reason}" for reason, count in all_dropped.items())
        why_empty = "No usable closure or kernel phase is left"
        why_empty += f" (dropped: {counts})" if counts else ""
    return Reading(
        blocks=blocks,
        chosen=chosen,
        dropped=all_dropped,
        notes=notes + stated.notes,
        correlation_sources=stated.sources,
        is_uncalibrated=bool(why_uncalibrated),
        why_empty=why_empty,
    )


def _why_no_table(hdus: Hdus, target: str, selection: Selection) -> str:
    """Return a sentence, without its full stop, on why no `OI_T3` is selected."""
    if not data_hdus(hdus, T3PHI):
        return no_closure_phases(hdus)
    instrument = f" from '{selection.instrument}'" if selection.instrument else ""
    return f"The file has no closure phases of {target or 'the target'}{instrument}"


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
    return replace(table, errors_rad=stated.errors_or(table.index, table.errors_rad))


def _check_version(hdus: Hdus) -> None:
    """Refuse a file that a later kpwidgets wrote."""
    if is_our_export(hdus):
        check_version(header_number(hdus[0].header, "KPVERS"), EXPORT_VERSION)


def _amplitude_targets(hdus: Hdus) -> list[str]:
    """Return the targets that have squared visibilities, or none if their tables are damaged."""
    try:
        return targets_with(hdus, VIS2)
    except TABLE_FAULTS:
        return []


def _target_of_either_kind(hdus: Hdus, wanted: str | None) -> str:
    """Return the `wanted` target, or the only one. Those with closure phases come first."""
    names = target_names(hdus)
    is_among_them = wanted is None or name_key(wanted) in map(name_key, names)
    if not names or not is_among_them:
        names = distinct_names([*_amplitude_targets(hdus), *names])
    return choose_target(hdus, names, wanted)
