"""Choose the target, the instruments and the ranges of an OIFITS file, for either observable."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.open import hdu_name
from kpwidgets.io.oifits.columns import Hdus, Observable
from kpwidgets.io.oifits.read_tables import data_hdus, indexed_tables, instrument_of, row_targets
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.blocks import Block
from kpwidgets.phases.tables import Table

_Table = TypeVar("_Table", bound=Table)


@dataclass(frozen=True)
class Reading:
    """What a file gave of one observable.

    Attributes
    ----------
    blocks : tuple of Block
        The usable values.
    chosen : sequence of (BinTableHDU, Table)
        Each selected table, as the file holds it and as we read it.
    dropped : dict
        How many values were left out, by reason.
    notes : list of str
        Warnings about the file.
    correlation_sources : list of str
        The HDUs whose correlations were used.
    is_uncalibrated : bool
        Whether the file marks the values as uncalibrated.
    why_empty : str
        Why there are no `blocks`, or "" if there are some.
    """

    blocks: tuple[Block, ...] = ()
    chosen: Sequence[tuple[fits.BinTableHDU, Table]] = ()
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    correlation_sources: list[str] = field(default_factory=list)
    is_uncalibrated: bool = False
    why_empty: str = ""


def averaging_note(table: Table) -> str:
    """Return the note on a table whose columns are integrations, which we average."""
    n_integrations = table.flags.shape[1]
    return (
        f"The {n_integrations} integrations were averaged, and the errors come from their scatter."
    )


def distinct_names(names: Iterable[str]) -> list[str]:
    """Return each target's name once, in the last of its spellings."""
    return list({name_key(name): name for name in names}.values())


def targets_with(hdus: Hdus, observable: Observable) -> list[str]:
    """Return the targets that have this observable, each once however its name is spelt."""
    tables = data_hdus(hdus, observable)
    return distinct_names(name for hdu in tables for name in row_targets(hdus, hdu))


def no_closure_phases(hdus: Hdus) -> str:
    """Return a sentence, without its full stop, on a file that has no `OI_T3`."""
    held = ", ".join(sorted({hdu_name(hdu) for hdu in hdus[1:]}))
    return f"The file has no closure phases: no OI_T3 rows, only {held}"


def choose_target(hdus: Hdus, names: list[str], wanted: str | None) -> str:
    """Return the spelling in `names` of the `wanted` target, or the only one if none is wanted."""
    if not names:
        raise InputError(
            f"{no_closure_phases(hdus)}. Visibilities alone can be fitted only if they are "
            "squared, in OI_VIS2; give data from three or more apertures."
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


def selected_tables(
    hdus: Hdus,
    observable: Observable,
    read_table: Callable[[Hdus, fits.BinTableHDU, np.ndarray], _Table],
    target: str,
    selection: Selection,
    dropped: Counter[str],
) -> list[tuple[fits.BinTableHDU, _Table]]:
    """Return each wanted table of an observable, with its selected values.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    observable : Observable
        Which tables to take.
    read_table : callable
        The reader of one such table: `closure_table` or `amplitude_table`.
    target : str
        The target's name, from `choose_target`.
    selection : Selection
        The instrument, wavelengths and times to take.
    dropped : Counter
        The target's values that lie outside the ranges are counted here.

    Returns
    -------
    list of (BinTableHDU, Table)
        Empty if no table has this target and instrument.
    """
    with_target = []
    for hdu, indices in indexed_tables(hdus, observable):
        is_target_row = _is_target_row(hdus, hdu, target)
        if is_target_row.any():
            with_target.append((hdu, indices, is_target_row))
    available = [instrument_of(hdu) for hdu, _, _ in with_target]
    instruments = _choose_instruments(available, selection.instrument)

    chosen = []
    for hdu, indices, is_target_row in with_target:
        if instrument_of(hdu) in instruments:
            table = read_table(hdus, hdu, indices)
            chosen.append((hdu, _within_ranges(table, is_target_row, selection, dropped)))
    return chosen


def no_such_instrument(
    hdus: Hdus, observables: list[Observable], target: str, selection: Selection
) -> InputError:
    """Return the error for an instrument that measured none of these observables of the target."""
    tables = [hdu for observable in observables for hdu in data_hdus(hdus, observable)]
    names = [instrument_of(hdu) for hdu in tables if _is_target_row(hdus, hdu, target).any()]
    return InputError(
        f"There is no instrument '{selection.instrument}' for {target or 'the target'}. "
        f"Choose from {list_names(dict.fromkeys(names))}."
    )


def _is_target_row(hdus: Hdus, hdu: fits.BinTableHDU, target: str) -> np.ndarray:
    """Return which rows of a table are of this target, however they spell it."""
    names = row_targets(hdus, hdu)
    spellings = [name for name in set(names) if name_key(name) == name_key(target)]
    return np.isin(names, spellings)


def _choose_instruments(names: list[str], wanted: str | None) -> list[str]:
    """Return the names that equal `wanted`, or else those that start with it. None takes all."""
    key = name_key(wanted or "")
    exact = [name for name in names if name_key(name) == key]
    if wanted and exact:
        return exact
    # Names often end in a wavelength range or a polarisation.
    return [name for name in names if name_key(name).startswith(key)]


def _within_ranges(
    table: _Table, is_target_row: np.ndarray, selection: Selection, dropped: Counter[str]
) -> _Table:
    """Return the target's values at the selected times and wavelengths, and count the others."""
    rows = is_target_row & selection.wants("mjd", table.mjd)
    channels = selection.wants("wavelength_um", table.wavelength_um)
    dropped["outside the time range"] += int((is_target_row & ~rows).sum()) * len(channels)
    dropped["outside the wavelength range"] += int(rows.sum() * (~channels).sum())
    return table.subset(rows, channels)
