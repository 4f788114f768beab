"""Read one `OI_T3` or `OI_VIS2` table: its values, its channels and the target of each row."""

from typing import Any

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import from_ascii, header_number, header_text
from kpwidgets.io.fits.open import hdu_name, named
from kpwidgets.io.oifits.columns import (
    Hdus,
    Observable,
    channels_um,
    column,
    observable_of,
    radians,
    times,
)
from kpwidgets.io.oifits.correlation import IndexedTable, rejected_modes
from kpwidgets.io.selection import name_key
from kpwidgets.phases.amplitudes.table import AmplitudeTable
from kpwidgets.phases.closure.table import ClosureTable
from kpwidgets.phases.tables import Table

# The version of the keywords that we add to the files that we write.
EXPORT_VERSION = 1
# Two of those keywords hold the window's attenuation: the coefficients of `Snapshot.dimming`.
WINDOW_KEYWORDS = ("KPDIM2", "KPDIM4")
# A DIAMETER outside this range is a placeholder, or is in another unit.
_APERTURE_RANGE_M = (0.05, 15.0)
_APERTURE_DECIMALS = 5  # the file has single precision


def is_our_export(hdus: Hdus) -> bool:
    """Whether kpwidgets wrote this file."""
    header = hdus[0].header
    return header_text(header, "PROCSOFT") == "kpwidgets" and "KPVERS" in header


def data_hdus(hdus: Hdus, observable: Observable) -> list[fits.BinTableHDU]:
    """Return the tables of an observable that have rows."""
    return [hdu for hdu in named(hdus, observable.table) if hdu.header["NAXIS2"]]


def indexed_tables(hdus: Hdus, observable: Observable) -> list[IndexedTable]:
    """Return each table of an observable, with its values numbered through the file by rows."""
    tables = []
    start = 0
    for hdu in data_hdus(hdus, observable):
        values = column(hdu, observable.column)
        tables.append(IndexedTable(hdu, start + np.arange(values.size).reshape(values.shape)))
        start += values.size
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
    observable = observable_of(hdu)
    if column(hdu, observable.column).shape[1] <= 1:
        return False
    wavelength_um, _ = _channels(hdus, hdu)
    return len(wavelength_um) == 1 and not (column(hdu, observable.error_column) > 0).any()


def closure_table(hdus: Hdus, hdu: fits.BinTableHDU, indices: np.ndarray) -> ClosureTable:
    """Return all the rows and channels of an `OI_T3` table, whose values have these `indices`."""
    return ClosureTable(
        **_common_fields(hdus, hdu, indices, n_stations=3),
        uv1_m=np.hstack([column(hdu, "U1COORD"), column(hdu, "V1COORD")]),
        uv2_m=np.hstack([column(hdu, "U2COORD"), column(hdu, "V2COORD")]),
        phases_rad=radians(hdu, "T3PHI"),
        errors_rad=np.broadcast_to(radians(hdu, "T3PHIERR"), indices.shape),
        rejected=rejected_modes(hdus),
    )


def amplitude_table(hdus: Hdus, hdu: fits.BinTableHDU, indices: np.ndarray) -> AmplitudeTable:
    """Return all the rows and channels of an `OI_VIS2` table, whose values have these `indices`."""
    uv_m = np.hstack([column(hdu, "UCOORD"), column(hdu, "VCOORD")])
    if uv_m.shape[1] != 2:
        raise InputError("UCOORD and VCOORD must have one value a row. Export the file again.")
    return AmplitudeTable(
        **_common_fields(hdus, hdu, indices, n_stations=2),
        uv_m=uv_m,
        values=column(hdu, "VIS2DATA"),
        errors=np.broadcast_to(column(hdu, "VIS2ERR"), indices.shape),
    )


def _common_fields(
    hdus: Hdus, hdu: fits.BinTableHDU, indices: np.ndarray, n_stations: int
) -> dict[str, Any]:
    """Return the fields of a `Table`, which both kinds have. A row has `n_stations` stations."""
    wavelength_um, bandwidth_um = _channels(hdus, hdu)
    n_columns = indices.shape[1]
    if n_columns != len(wavelength_um) and not holds_integrations(hdus, hdu):
        raise InputError(
            f"{hdu_name(hdu)} has {n_columns} values a row but OI_WAVELENGTH has "
            f"{len(wavelength_um)} channels. Export the file again."
        )
    quadratic, quartic = (header_number(hdu.header, key) or 0.0 for key in WINDOW_KEYWORDS)
    mjd, time_s = times(hdu, hdus[0].header)
    return {
        "flags": np.broadcast_to(_flags(hdu), indices.shape),
        "wavelength_um": np.broadcast_to(wavelength_um, n_columns),
        "bandwidth_um": np.broadcast_to(bandwidth_um, n_columns),
        "mjd": mjd,
        "time_s": time_s,
        "index": indices,
        "dimming": (quadratic, quartic),
        "stations": _optional_column(hdu, "STA_INDEX", n_stations),
        "integration_s": _optional_column(hdu, "INT_TIME", 1)[:, 0],
        "is_our_export": is_our_export(hdus),
    }


def aperture_m(hdus: Hdus, used: list[tuple[fits.BinTableHDU, Table]]) -> float | None:
    """Return the diameter of the smallest telescope that some tables use, or None if unknown."""
    diameters_m: list[float] = []
    arrays = [array for array in named(hdus, "OI_ARRAY") if array.header.get("NAXIS2")]
    for hdu, table in used:
        name = header_text(hdu.header, "ARRNAME")
        own = [array for array in arrays if header_text(array.header, "ARRNAME") == name]
        for array in own or arrays:
            listed_m = _optional_column(array, "DIAMETER", 1)
            stations = np.empty(0) if table.stations is None else table.stations
            is_used = np.isin(_optional_column(array, "STA_INDEX", 1), stations)
            # If the stations' numbers are wrong, any of the telescopes may have been used.
            diameters_m += (listed_m[is_used] if is_used.any() else listed_m).ravel().tolist()
    smallest_m, largest_m = _APERTURE_RANGE_M
    plausible_m = [each for each in diameters_m if smallest_m <= each <= largest_m]
    return round(min(plausible_m), _APERTURE_DECIMALS) if plausible_m else None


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
    n_channels = column(hdu, observable_of(hdu).column).shape[1]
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
