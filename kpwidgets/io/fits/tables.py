"""Build FITS binary tables."""

from collections.abc import Mapping

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike

# NumPy's kinds of array, and the FITS formats that hold them: logical, 64-bit integer and double.
_FORMAT_OF_KIND = {"b": "L", "i": "K", "f": "D"}


def table_column(name: str, values: ArrayLike, code: str = "", unit: str = "") -> fits.Column:
    """Return a column with a row for each element, or each row, of `values`.

    Parameters
    ----------
    name : str
        The column's name.
    values : array_like, shape (n_rows,) or (n_rows, n_per_row)
        Its content.
    code : str, optional
        The FITS format, such as "E" or "16A". By default it follows the values' type.
    unit : str, optional
        The values' unit.

    Returns
    -------
    astropy.io.fits.Column
        The column.
    """
    array = np.asarray(values)
    repeat = array.shape[1] if array.ndim > 1 else ""
    code = code or _FORMAT_OF_KIND[array.dtype.kind]
    return fits.Column(name, f"{repeat}{code}", unit or None, array=array)


def binary_table(name: str, columns: Mapping[str, ArrayLike], unit: str = "") -> fits.BinTableHDU:
    """Return an extension of columns that share a unit, each in the format of its values.

    Parameters
    ----------
    name : str
        The extension's name.
    columns : mapping of str to array_like
        Each column's name and values.
    unit : str, optional
        The unit of every column.

    Returns
    -------
    astropy.io.fits.BinTableHDU
        The extension.
    """
    made = [table_column(title, values, unit=unit) for title, values in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)
