"""Read the squared visibilities of OIFITS.

A fault in them never stops the reading of the phases. We leave out what is faulty, and say why.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.open import hdu_name, named
from kpwidgets.io.oifits.columns import VIS2, Hdus
from kpwidgets.io.oifits.correlation import Stated, stated_correlations
from kpwidgets.io.oifits.provenance import HOLDS_INTEGRATIONS, uncalibrated_mark
from kpwidgets.io.oifits.read_tables import (
    amplitude_table,
    data_hdus,
    holds_integrations,
    indexed_tables,
    instrument_of,
    row_targets,
)
from kpwidgets.io.oifits.select import Reading, averaging_note, selected_tables
from kpwidgets.io.selection import Selection
from kpwidgets.phases.amplitudes.from_tables import amplitude_blocks, baseline_ratio
from kpwidgets.phases.amplitudes.table import AmplitudeTable, mean_of_integrations, why_unusable
from kpwidgets.phases.blocks import Block

# Parsers fail on a damaged table with almost any type of exception.
TABLE_FAULTS = (Exception,)

# The baselines of the two kinds of table may differ in length by this fraction.
_SAME_SCALE = 0.01

_Chosen = list[tuple[fits.BinTableHDU, AmplitudeTable]]


def amplitude_tables(
    hdus: Hdus, target: str, selection: Selection
) -> tuple[list[AmplitudeTable], Stated]:
    """Return the selected squared visibilities as the file holds them, for a calibration.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    target : str
        The target's name, as `closure_tables` returns it.
    selection : Selection
        The instrument, wavelengths and times to take.

    Returns
    -------
    tables : list of AmplitudeTable
        The selected rows and channels of each `OI_VIS2`, if there is any. They have not been
        judged: see `why_unusable`. If the file holds integrations, each column is one of them.
    stated : Stated
        The file's correlations, over the tables' `index`.

    Raises
    ------
    InputError
        If a table is damaged.
    """
    _, faults = _without_damaged_tables(hdus)
    if faults:
        raise InputError(f"The amplitudes cannot be read: {faults[0]}. Export the file again.")
    chosen, stated = _selected(hdus, target, selection, Counter())
    return [table for _, table in chosen], stated


def read_amplitudes(
    hdus: Hdus,
    target: str,
    selection: Selection,
    file_name: str,
    phases: Sequence[Block],
    is_asked_for: bool,
) -> Reading:
    """Return the selected squared visibilities as blocks, or why there are none.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    target : str
        The target's name, as the file spells it.
    selection : Selection
        The instrument, wavelengths and times to take.
    file_name : str
        The file's name, which can tell whether a JWST product is calibrated.
    phases : sequence of Block
        The file's closure phases, whose exposures give the amplitudes their names and dates.
    is_asked_for : bool
        Whether the user wants them fitted. If not, uncalibrated ones are left out.

    Returns
    -------
    Reading
        Its `why_empty` is a clause, such as "the file has no OI_VIS2 table".
    """
    dropped: Counter[str] = Counter()
    faults: list[str] = []
    try:
        chosen, stated = _selected(hdus, target, selection, dropped)
    except TABLE_FAULTS:
        dropped.clear()
        hdus, faults = _without_damaged_tables(hdus)
        chosen, stated = _selected(hdus, target, selection, dropped)
    why_missing = _why_missing(hdus, chosen)
    if why_missing and not faults:
        return Reading(chosen=chosen, why_empty=why_missing)

    notes = []
    why_uncalibrated = _why_uncalibrated(hdus, chosen, file_name)
    if why_uncalibrated:
        cause = f"the squared visibilities are not calibrated ({why_uncalibrated})"
        if not is_asked_for:
            return Reading(chosen=chosen, why_empty=cause)  # the phases have their own warning
        notes.append(
            f"The squared visibilities are not calibrated: {why_uncalibrated}. The instrument's "
            "own losses can pass for a resolved star, so calibrate them with a reference star "
            "first, unless a program has done so and left that mark."
        )

    tables, causes = _sound_tables(hdus, chosen, dropped, notes)
    causes = faults + causes
    if not tables:
        cause = "; ".join(dict.fromkeys(causes))
        note = f"The amplitudes are left out, so they cannot check a fit: {cause}."
        return Reading(chosen=chosen, why_empty=cause, notes=[note])
    notes += [f"Some amplitudes are left out: {cause}." for cause in causes]

    blocks, unusable = _blocks(tables, stated, phases)
    dropped.update(unusable)
    ratio = baseline_ratio(blocks, phases)
    if abs(ratio - 1) > _SAME_SCALE:
        # They are the same baselines, and with two scales no one position could fit both kinds.
        blocks = tuple(_shortened(block, ratio) for block in blocks)
        if is_asked_for:
            notes.append(
                f"The baselines in OI_VIS2 are {ratio:.3f} times as long as the same ones in "
                "OI_T3. We use the scale of OI_T3 for both. If the other is right, every "
                "separation is smaller by that factor."
            )
    return Reading(
        blocks=blocks,
        chosen=chosen,
        dropped={f"{why} ({VIS2.plural})": count for why, count in dropped.items() if count},
        notes=notes + stated.notes,
        correlation_sources=stated.sources,
        is_uncalibrated=bool(why_uncalibrated),
    )


def _shortened(block: Block, ratio: float) -> Block:
    """Return a block with its baselines divided by `ratio`."""
    snapshots = tuple(replace(each, uv_m=each.uv_m / ratio) for each in block.snapshots)
    return replace(block, snapshots=snapshots)


def _first_clause(error: Exception) -> str:
    """Return the first sentence of an error's message, as a clause."""
    sentence = str(error).partition(". ")[0].removesuffix(".")
    is_acronym = sentence[:2].isupper()
    return sentence if is_acronym else sentence[:1].lower() + sentence[1:]


def _without_damaged_tables(hdus: Hdus) -> tuple[Hdus, list[str]]:
    """Return the file less each `OI_VIS2` that cannot be read, and a clause on each of those."""
    kept = []
    faults = []
    for hdu in hdus:
        fault = _fault(hdus, hdu) if hdu_name(hdu) == VIS2.table else ""
        if fault:
            faults.append(fault)
        else:
            kept.append(hdu)
    return kept, faults


def _fault(hdus: Hdus, hdu: fits.BinTableHDU) -> str:
    """Return a clause on why an `OI_VIS2` cannot be read, or "" if it can."""
    try:
        for _, indices in indexed_tables([hdu], VIS2):
            row_targets(hdus, hdu)
            amplitude_table(hdus, hdu, indices)
    except InputError as error:
        return _first_clause(error)
    except TABLE_FAULTS as error:
        return f"OI_VIS2 is damaged or breaks its format ({type(error).__name__})"
    return ""


def _selected(
    hdus: Hdus, target: str, selection: Selection, dropped: Counter[str]
) -> tuple[_Chosen, Stated]:
    """Return each wanted `OI_VIS2` with its selected values, and the file's correlations."""
    chosen = selected_tables(hdus, VIS2, amplitude_table, target, selection, dropped)
    indexed = indexed_tables(hdus, VIS2)
    try:
        stated = stated_correlations(hdus, indexed, VIS2)
    except TABLE_FAULTS:
        stated = Stated(np.full(sum(each.indices.size for each in indexed), np.nan), VIS2)
        stated.ignore("The correlation matrix of OI_VIS2", "it is damaged")
    with_errors = [
        (hdu, replace(table, errors=stated.errors_or(table.index, table.errors)))
        for hdu, table in chosen
    ]
    return with_errors, stated


def _why_missing(hdus: Hdus, chosen: _Chosen) -> str:
    """Return a clause if there plainly are no amplitudes, which needs no warning, or else ""."""
    if not data_hdus(hdus, VIS2):
        return "the file has no OI_VIS2 table"
    if not chosen:
        return "the file has no OI_VIS2 table for this target and instrument"
    if not any(table.values.size for _, table in chosen):
        return "no squared visibility lies in the chosen ranges"
    if all(_lists_only_baselines(table) for _, table in chosen):
        return "the file was written from phases alone"
    return ""


def _lists_only_baselines(table: AmplitudeTable) -> bool:
    """Whether we wrote this table beside phases, with no values, for other programs' sake."""
    return bool(table.is_our_export and table.flags.all() and np.isnan(table.values).all())


def _why_uncalibrated(hdus: Hdus, chosen: _Chosen, file_name: str) -> str:
    """Return what marks the squared visibilities as uncalibrated, or "" if nothing does."""
    mark = uncalibrated_mark(hdus, file_name, VIS2.table)
    if mark:
        return mark
    if named(hdus, "CPPROJ"):
        return "CPPROJ calibrates only the closure phases"
    if any(holds_integrations(hdus, hdu) for hdu, _ in chosen):
        return HOLDS_INTEGRATIONS
    return ""


def _sound_tables(
    hdus: Hdus, chosen: _Chosen, dropped: Counter[str], notes: list[str]
) -> tuple[list[AmplitudeTable], list[str]]:
    """Return the tables that are worth using, and a clause on each of the others."""
    tables = []
    causes = []
    for hdu, table in chosen:
        if not table.values.size or _lists_only_baselines(table):
            continue
        if holds_integrations(hdus, hdu):
            notes.append(averaging_note(table))
            table = mean_of_integrations(table)
        cause = why_unusable(table)
        if not cause:
            tables.append(table)
            continue
        dropped["in an unusable table"] += table.values.size
        causes.append(f"in a table of '{instrument_of(hdu)}', {cause}" if chosen[1:] else cause)
    return tables, causes


def _blocks(
    tables: list[AmplitudeTable], stated: Stated, phases: Sequence[Block]
) -> tuple[tuple[Block, ...], dict[str, int]]:
    """Return the result of `amplitude_blocks`, without the correlations if they cannot be used."""
    try:
        return amplitude_blocks(tables, stated.matrix(), phases)
    except InputError as error:
        stated.ignore(" and ".join(dict.fromkeys(stated.sources)), _first_clause(error))
        stated.sources.clear()
        return amplitude_blocks(tables, None, phases)
