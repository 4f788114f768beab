"""Build each kind of table of OIFITS 2. What the standard demands and we lack is 0 or NaN."""

from collections.abc import Iterable, Sequence
from datetime import timedelta

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

from kpwidgets.base.units import MJD_ZERO
from kpwidgets.io.fits.tables import table_column
from kpwidgets.io.oifits.baselines import Baselines
from kpwidgets.io.oifits.exposures import Channel, Exposure
from kpwidgets.io.oifits.read_tables import WINDOW_KEYWORDS

UNKNOWN = "UNKNOWN"
_CORRNAME = "KPWIDGETS"
# We write no later date than this, in the year 4596, so that a wild MJD cannot overflow.
_LATEST_MJD = 1e6

_Column = tuple[str, str, str, ArrayLike]  # its name, FITS format, unit and values
_Cards = dict[str, str | float]


def iso_date(mjd: float) -> str:
    """Return the day of a modified Julian date, such as "2023-02-25"."""
    days = min(max(mjd, 0), _LATEST_MJD)
    return (MJD_ZERO + timedelta(days=days)).date().isoformat()


def oi_target(name: str) -> fits.BinTableHDU:
    """Return the table of one target, of which we know only the name."""

    def zeros(code: str, unit: str, *names: str) -> list[_Column]:
        return [(each, code, unit, [0.0]) for each in names]

    columns: list[_Column] = [
        ("TARGET_ID", "I", "", [1]),
        ("TARGET", f"{max(16, len(name))}A", "", [name]),
        *zeros("D", "deg", "RAEP0", "DECEP0"),
        ("EQUINOX", "E", "yr", [2000.0]),
        *zeros("D", "deg", "RA_ERR", "DEC_ERR"),
        *zeros("D", "m/s", "SYSVEL"),
        ("VELTYP", "8A", "", [UNKNOWN]),
        ("VELDEF", "8A", "", ["OPTICAL"]),
        *zeros("D", "deg/yr", "PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR"),
        *zeros("E", "deg", "PARALLAX", "PARA_ERR"),
        ("SPECTYP", "16A", "", [UNKNOWN]),
    ]
    return _table("OI_TARGET", 1, {}, columns)


def oi_array(number: int, positions_m: np.ndarray, diameter_m: float) -> fits.BinTableHDU:
    """Return the `number`th table of stations, whose positions are east and north on the sky."""
    n_stations = len(positions_m)
    station_numbers = 1 + np.arange(n_stations)
    names = [f"H{each}" for each in station_numbers]
    cards: _Cards = {
        "ARRNAME": _setup_name(number),
        "FRAME": "SKY",
        "ARRAYX": 0.0,
        "ARRAYY": 0.0,
        "ARRAYZ": 0.0,
    }
    columns: list[_Column] = [
        ("TEL_NAME", "16A", "", names),
        ("STA_NAME", "16A", "", names),
        ("STA_INDEX", "I", "", station_numbers),
        ("DIAMETER", "E", "m", np.full(n_stations, diameter_m)),
        ("STAXYZ", "D", "m", np.column_stack([positions_m, np.zeros(n_stations)])),
        ("FOV", "D", "arcsec", np.full(n_stations, np.nan)),
        ("FOVTYPE", "6A", "", ["FWHM"] * n_stations),
    ]
    return _table("OI_ARRAY", number, cards, columns)


def oi_wavelength(number: int, channels: Iterable[Channel]) -> fits.BinTableHDU:
    """Return the `number`th table of channels."""
    wavelength_m, bandwidth_m = 1e-6 * np.transpose(list(channels))
    columns: list[_Column] = [
        ("EFF_WAVE", "E", "m", wavelength_m),
        ("EFF_BAND", "E", "m", bandwidth_m),
    ]
    return _table("OI_WAVELENGTH", number, {"INSNAME": _setup_name(number)}, columns)


def oi_vis2(
    number: int,
    times: list[Baselines],
    values: np.ndarray,
    errors: np.ndarray,
    flags: np.ndarray,
    corrindx: np.ndarray,
) -> fits.BinTableHDU:
    """Return the `number`th table of squared visibilities. The arrays are as for `oi_t3`.

    We write it even if every value is flagged, because other programs take their baselines from it.
    """
    uv_m = np.concatenate([rows.uv_m for rows in times])
    columns: list[_Column] = [
        *_time_columns(times, len(times[0].pairs)),
        ("VIS2DATA", "D", "", np.where(flags, np.nan, values)),
        ("VIS2ERR", "D", "", np.where(flags, np.nan, errors)),
        ("CORRINDX_VIS2DATA", "J", "", corrindx[:, 0]),
        ("UCOORD", "D", "m", uv_m[:, 0]),
        ("VCOORD", "D", "m", uv_m[:, 1]),
        ("STA_INDEX", "I", "", np.concatenate([rows.pairs for rows in times]) + 1),
        ("FLAG", "L", "", flags),
    ]
    return _table("OI_VIS2", number, _data_cards(number, times), columns)


def oi_t3(
    number: int,
    exposures: list[Exposure],
    phases_rad: np.ndarray,
    errors_rad: np.ndarray,
    flags: np.ndarray,
    corrindx: np.ndarray,
) -> fits.BinTableHDU:
    """Return the `number`th table of closure phases.

    Each array has a row for each triangle of each exposure, and a column for each channel.
    `corrindx` gives each value's index in `OI_CORR`.
    """
    corners = exposures[0].stations.corners
    sides_m = np.concatenate([exposure.stations.sides_m for exposure in exposures])
    columns: list[_Column] = [
        *_time_columns(exposures, len(corners)),
        ("T3AMP", "D", "", np.full(flags.shape, np.nan)),
        ("T3AMPERR", "D", "", np.full(flags.shape, np.nan)),
        ("T3PHI", "D", "deg", np.where(flags, np.nan, np.degrees(phases_rad))),
        ("T3PHIERR", "D", "deg", np.where(flags, np.nan, np.degrees(errors_rad))),
        ("CORRINDX_T3PHI", "J", "", corrindx[:, 0]),
        ("U1COORD", "D", "m", sides_m[:, 0, 0]),
        ("V1COORD", "D", "m", sides_m[:, 0, 1]),
        ("U2COORD", "D", "m", sides_m[:, 1, 0]),
        ("V2COORD", "D", "m", sides_m[:, 1, 1]),
        ("STA_INDEX", "I", "", np.tile(corners + 1, (len(exposures), 1))),
        ("FLAG", "L", "", flags),
    ]
    return _table("OI_T3", number, _data_cards(number, exposures), columns)


def oi_corr(
    first: np.ndarray, second: np.ndarray, correlations: np.ndarray, n_values: int
) -> fits.BinTableHDU:
    """Return the table of correlations between pairs of values, which are numbered from 1."""
    columns: list[_Column] = [
        ("IINDX", "J", "", np.minimum(first, second)),
        ("JINDX", "J", "", np.maximum(first, second)),
        ("CORR", "D", "", np.clip(correlations, -1, 1)),
    ]
    return _table("OI_CORR", 1, {"CORRNAME": _CORRNAME, "NDATA": n_values}, columns)


def _setup_name(number: int) -> str:
    """Return the name that ties the `number`th tables of data to their stations and channels."""
    return f"KPWIDGETS_{number}"


def _data_cards(number: int, exposures: Sequence[Exposure | Baselines]) -> _Cards:
    """Return the keywords that every table of data has."""
    name = _setup_name(number)
    first_mjd = min(exposure.mjd for exposure in exposures)
    cards: _Cards = {"DATE-OBS": iso_date(first_mjd), "ARRNAME": name, "INSNAME": name}
    cards["CORRNAME"] = _CORRNAME
    if any(exposures[0].window):
        cards.update(zip(WINDOW_KEYWORDS, exposures[0].window, strict=True))
    return cards


def _time_columns(exposures: Sequence[Exposure | Baselines], n_rows_each: int) -> list[_Column]:
    """Return the columns that start every table of data."""
    mjd = np.repeat([exposure.mjd for exposure in exposures], n_rows_each)
    return [
        ("TARGET_ID", "I", "", np.ones(len(mjd), dtype=int)),
        ("TIME", "D", "s", np.zeros(len(mjd))),
        ("MJD", "D", "day", mjd),
        ("INT_TIME", "D", "s", np.zeros(len(mjd))),
    ]


def _table(name: str, number: int, cards: _Cards, columns: list[_Column]) -> fits.BinTableHDU:
    """Return the `number`th table of this name."""
    made = [table_column(title, values, code, unit) for title, code, unit, values in columns]
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    revision = 1 if name == "OI_CORR" else 2  # that table is new in OIFITS 2
    hdu.header.update({"EXTVER": number, "OI_REVN": revision, **cards})
    return hdu
