"""The columns of OIFITS tables, as floats in known units."""

from typing import NamedTuple, TypeAlias

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import header_number
from kpwidgets.io.fits.open import hdu_name

# All the HDUs of an open file, with the primary one first.
Hdus: TypeAlias = list[fits.PrimaryHDU | fits.ImageHDU | fits.BinTableHDU]

_UM_PER_UNIT = {"um": 1.0, "mum": 1.0, "micron": 1.0, "micrometer": 1.0, "nm": 1e-3}
# No optical interferometer observes beyond this, so a larger EFF_WAVE is not in metres.
_LONGEST_WAVELENGTH_M = 0.1
# JWST's tables hold the day on which the visit began, which may be the one before the exposure's.
_LATEST_EXPOSURE_DAYS = 2


class Observable(NamedTuple):
    """Where OIFITS keeps one kind of measurement, and what messages call it."""

    table: str
    column: str
    error_column: str
    covariance_image: str  # which fouriever adds
    plural: str

    @property
    def corrindx_column(self) -> str:
        """The column that numbers its values in `OI_CORR`."""
        return f"CORRINDX_{self.column}"


T3PHI = Observable("OI_T3", "T3PHI", "T3PHIERR", "CPCOV", "closure phases")
VIS2 = Observable("OI_VIS2", "VIS2DATA", "VIS2ERR", "V2COV", "squared visibilities")


def observable_of(hdu: fits.BinTableHDU) -> Observable:
    """Return what we read from an `OI_T3` or `OI_VIS2` table."""
    return VIS2 if hdu_name(hdu) == VIS2.table else T3PHI


def has_column(hdu: fits.BinTableHDU, name: str) -> bool:
    """Whether the table has this column. `name` is in capitals, but the table's may not be."""
    return name in (each.upper() for each in hdu.columns.names)


def column(hdu: fits.BinTableHDU, name: str, default: float | None = None) -> np.ndarray:
    """Return a table's column as floats.

    Parameters
    ----------
    hdu : BinTableHDU
        The table.
    name : str
        The column's name, in capitals.
    default : float, optional
        The value of every row if the table lacks the column. Without it, that is an `InputError`.

    Returns
    -------
    ndarray, shape (n_rows, n_values)
        The values. It has two axes even if each row holds only one.
    """
    if has_column(hdu, name):
        values = hdu.data[name]
        if values.dtype == object:  # arrays of variable length
            values = list(values)
        with np.errstate(invalid="ignore"):  # converting a signalling NaN would warn
            return np.array(values, dtype=float).reshape(len(hdu.data), -1)
    if default is None:
        raise InputError(f"The {hdu_name(hdu)} table has no {name} column. Export the file again.")
    return np.full((len(hdu.data), 1), default)


def _unit(hdu: fits.BinTableHDU, name: str) -> str:
    """Return a column's unit in lower case, or '' if the table lacks the column."""
    if not has_column(hdu, name):
        return ""
    return str(hdu.columns[name].unit).strip().lower()


def radians(hdu: fits.BinTableHDU, name: str) -> np.ndarray:
    """Return a column of angles in radians. The file's are degrees unless its unit says radians."""
    values = column(hdu, name)
    return values if _unit(hdu, name).startswith("rad") else np.radians(values)


def times(hdu: fits.BinTableHDU, primary_header: fits.Header) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's `MJD` and `TIME`. If they give only a day, use the header's time."""
    mjd = column(hdu, "MJD", np.nan)[:, 0]
    time_s = column(hdu, "TIME", 0)[:, 0]
    middle_mjd = header_number(primary_header, "MJD-AVG", "EXPMID", "MJD-MID")
    is_only_a_day = np.all(mjd == np.floor(mjd[0])) and not time_s.any()
    if middle_mjd and is_only_a_day and 0 <= middle_mjd - mjd[0] < _LATEST_EXPOSURE_DAYS:
        mjd = np.full(len(mjd), middle_mjd)
    return mjd, time_s


def channels_um(hdu: fits.BinTableHDU) -> tuple[np.ndarray, np.ndarray]:
    """Return the wavelengths and bandwidths of an `OI_WAVELENGTH` table, in microns."""
    wavelength = column(hdu, "EFF_WAVE").ravel()
    bandwidth = column(hdu, "EFF_BAND", 0).ravel()
    um_per_unit = 1e6
    if (wavelength > _LONGEST_WAVELENGTH_M).all():
        unit = _unit(hdu, "EFF_WAVE").removesuffix("s")
        if unit not in _UM_PER_UNIT:
            raise InputError(
                f"EFF_WAVE is over {_LONGEST_WAVELENGTH_M}, so it is not in metres as OIFITS "
                "demands. Convert it, or give the column its unit."
            )
        um_per_unit = _UM_PER_UNIT[unit]
    bandwidth_um = np.broadcast_to(um_per_unit * np.abs(bandwidth), wavelength.shape)
    return um_per_unit * wavelength, bandwidth_um
