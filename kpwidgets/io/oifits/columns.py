"""The columns of OIFITS tables, as floats in known units."""

from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import header_number
from kpwidgets.io.fits.open import hdu_name

_UM_PER_UNIT = {"um": 1.0, "mum": 1.0, "micron": 1.0, "micrometer": 1.0, "nm": 1e-3}


def has_column(hdu: Any, name: str) -> bool:
    """Whether the table has this column, in any case."""
    return name in (each.upper() for each in hdu.columns.names)


def column(hdu: Any, name: str, default: float | None = None) -> np.ndarray:
    """Return a table's column as floats, with a row for each of the table's."""
    if has_column(hdu, name):
        values = hdu.data[name]
        if values.dtype == object:  # arrays of variable length
            values = list(values)
        with np.errstate(invalid="ignore"):  # signalling NaNs
            return np.array(values, dtype=float).reshape(len(hdu.data), -1)
    if default is None:
        raise InputError(f"The {hdu_name(hdu)} table has no {name} column. Export the file again.")
    return np.full((len(hdu.data), 1), default)


def _unit(hdu: Any, name: str) -> str:
    return str(hdu.columns[name].unit).strip().lower() if has_column(hdu, name) else ""


def radians(hdu: Any, name: str) -> np.ndarray:
    """Return a column of angles, which is in degrees unless its unit says radians."""
    values = column(hdu, name)
    return values if _unit(hdu, name).startswith("rad") else np.radians(values)


def times(hdu: Any, primary_header: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's `MJD` and `TIME`, with the exposure's own time for a bare date."""
    mjd, time_s = column(hdu, "MJD", np.nan)[:, 0], column(hdu, "TIME", 0)[:, 0]
    middle = header_number(primary_header, "MJD-AVG", "EXPMID", "MJD-MID")
    is_bare_date = np.all(mjd == np.floor(mjd[0])) and not time_s.any()
    # JWST's tables hold the day on which the visit began, which may be the one before.
    if middle and is_bare_date and 0 <= middle - mjd[0] < 2:
        mjd = np.full(len(mjd), middle)
    return mjd, time_s


def channels_um(hdu: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavelengths and bandwidths of an `OI_WAVELENGTH` table."""
    wavelength, bandwidth = column(hdu, "EFF_WAVE").ravel(), column(hdu, "EFF_BAND", 0).ravel()
    scale = 1e6
    if (wavelength > 0.1).all():
        unit = _unit(hdu, "EFF_WAVE").removesuffix("s")
        if unit not in _UM_PER_UNIT:
            raise InputError(
                "EFF_WAVE is over 0.1, so it is not in metres as OIFITS demands. Convert it, or "
                "give the column its unit."
            )
        scale = _UM_PER_UNIT[unit]
    return scale * wavelength, np.broadcast_to(scale * np.abs(bandwidth), wavelength.shape)
