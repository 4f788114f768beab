"""Read one `OI_T3` table: its closure phases, its channels and the target of each row."""

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import from_ascii, header_number, header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.oifits.columns import Hdus, channels_um, column, radians, times
from kpwidgets.io.oifits.correlation import IndexedTable, rejected_modes
from kpwidgets.io.selection import name_key
from kpwidgets.phases.closure import ClosureTable

# The version of the keywords that we add to the files that we write.
EXPORT_VERSION = 1
# Two of those keywords hold the window's attenuation: the coefficients of `Snapshot.dimming`.
WINDOW_KEYWORDS = ("KPDIM2", "KPDIM4")


def is_our_export(hdus: Hdus) -> bool:
    """Whether kpwidgets wrote this file."""
    header = hdus[0].header
    return header_text(header, "PROCSOFT") == "kpwidgets" and "KPVERS" in header


def closure_hdus(hdus: Hdus) -> list[fits.BinTableHDU]:
    """Return the `OI_T3` tables that have rows."""
    return [hdu for hdu in named(hdus, "OI_T3") if hdu.header["NAXIS2"]]


def indexed_tables(hdus: Hdus) -> list[IndexedTable]:
    """Return each `OI_T3`, with its values numbered through the file, a row at a time."""
    tables = []
    start = 0
    for hdu in closure_hdus(hdus):
        phases = column(hdu, "T3PHI")
        tables.append(IndexedTable(hdu, start + np.arange(phases.size).reshape(phases.shape)))
        start += phases.size
    return tables


def instrument_of(hdu: fits.BinTableHDU) -> str:
    """Return a table's `INSNAME`, which ties it to an `OI_WAVELENGTH` table."""
    return header_text(hdu.header, "INSNAME")


def row_targets(hdus: Hdus, hdu: fits.BinTableHDU) -> list[str]:
    """Return the name of the target in each row of a table."""
    names = {}
    for table in named(hdus, "OI_TARGET"):
        for number, name in zip(table.data["TARGET_ID"], table.data["TARGET"], strict=True):
            names[int(number)] = _text(name)
    if is_our_export(hdus):
        names = {number: from_ascii(name) for number, name in names.items()}

    numbers = column(hdu, "TARGET_ID", 0)[:, 0].astype(int).tolist()
    if len(set(numbers)) == 1 and len(names) <= 1:
        # Writers often give a lone target different numbers in different tables.
        only_name = next(iter(names.values()), "") or header_text(hdus[0].header, "OBJECT")
        return [only_name] * len(numbers)
    return [names.get(number) or f"target {number}" for number in numbers]


def _text(value: bytes | str) -> str:
    """Return a table's cell as text, without its padding."""
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    return text.strip(" \0")


def holds_integrations(hdus: Hdus, hdu: fits.BinTableHDU) -> bool:
    """Whether a table has several values a row for only one channel, and no errors."""
    if column(hdu, "T3PHI").shape[1] <= 1:
        return False
    wavelength_um, _ = _channels(hdus, hdu)
    return len(wavelength_um) == 1 and not (column(hdu, "T3PHIERR") > 0).any()


def closure_table(hdus: Hdus, hdu: fits.BinTableHDU, indices: np.ndarray) -> ClosureTable:
    """Return all the rows and channels of an `OI_T3` table, whose values have these `indices`."""
    wavelength_um, bandwidth_um = _channels(hdus, hdu)
    n_columns = indices.shape[1]
    if n_columns != len(wavelength_um) and not holds_integrations(hdus, hdu):
        raise InputError(
            f"OI_T3 has {n_columns} values a row but OI_WAVELENGTH has "
            f"{len(wavelength_um)} channels. Export the file again."
        )
    quadratic, quartic = (header_number(hdu.header, key) or 0.0 for key in WINDOW_KEYWORDS)
    mjd, time_s = times(hdu, hdus[0].header)
    return ClosureTable(
        uv1_m=np.hstack([column(hdu, "U1COORD"), column(hdu, "V1COORD")]),
        uv2_m=np.hstack([column(hdu, "U2COORD"), column(hdu, "V2COORD")]),
        phases_rad=radians(hdu, "T3PHI"),
        errors_rad=np.broadcast_to(radians(hdu, "T3PHIERR"), indices.shape),
        flags=np.broadcast_to(_flags(hdu), indices.shape),
        wavelength_um=np.broadcast_to(wavelength_um, n_columns),
        bandwidth_um=np.broadcast_to(bandwidth_um, n_columns),
        mjd=mjd,
        time_s=time_s,
        index=indices,
        dimming=(quadratic, quartic),
        rejected=rejected_modes(hdus),
        stations=_optional_column(hdu, "STA_INDEX", 3),
        integration_s=_optional_column(hdu, "INT_TIME", 1)[:, 0],
        is_our_export=is_our_export(hdus),
    )


def _optional_column(hdu: fits.BinTableHDU, name: str, n_values: int) -> np.ndarray:
    """Return a column that we can do without, as zeros where it is missing or malformed."""
    zeros = np.zeros((len(hdu.data), n_values))
    try:
        values = column(hdu, name, 0)
    except ValueError:  # it holds text
        return zeros
    return np.where(np.isfinite(values), values, 0) if values.shape == zeros.shape else zeros


def _channels(hdus: Hdus, hdu: fits.BinTableHDU) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavelengths and bandwidths, in microns, of a table's instrument."""
    options = [channels_um(table) for table in _wavelength_tables(hdus, instrument_of(hdu))]
    n_channels = column(hdu, "T3PHI").shape[1]
    of_right_length = [option for option in options if len(option[0]) == n_channels]
    if not of_right_length:
        return options[0]  # the table may hold integrations, which is for the caller to judge

    wavelength_um, bandwidth_um = of_right_length[0]
    for other_um, _ in of_right_length[1:]:
        if not np.allclose(other_um, wavelength_um, equal_nan=True):
            raise InputError(
                f"Several OI_WAVELENGTH tables are called '{instrument_of(hdu)}', and they differ. "
                "Give each its own INSNAME, or read the files that were merged into this one."
            )
    return wavelength_um, bandwidth_um


def _wavelength_tables(hdus: Hdus, instrument: str) -> list[fits.BinTableHDU]:
    """Return the `OI_WAVELENGTH` tables of this name, or of a like name, or else the only one."""
    tables = named(hdus, "OI_WAVELENGTH")
    exact = [table for table in tables if instrument_of(table) == instrument]
    if exact:
        return exact
    alike = [table for table in tables if name_key(instrument_of(table)) == name_key(instrument)]
    if alike:
        return alike
    if len(tables) == 1:
        return tables
    raise InputError(
        f"There is no OI_WAVELENGTH table for the instrument '{instrument}'. "
        "The file may be cut off: copy or export it again."
    )


def _flags(hdu: fits.BinTableHDU) -> np.ndarray:
    """Return True for each value that the table says not to use."""
    flags = column(hdu, "FLAG", 0)
    return (flags != 0) & (flags != ord("F"))  # some writers store the letter as an integer
