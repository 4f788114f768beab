"""The correlations that a file states, in `OI_CORR` or in fouriever's `CPCOV` and `V2COV`.

We take closure phases and squared visibilities apart. Each value is known here by its index: its
number when we count through all the tables of its kind, in the file's order.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy.sparse import csr_array

from kpwidgets.base.errors import InputError
from kpwidgets.core.kernel import RANK_TOLERANCE
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.oifits.columns import T3PHI, Hdus, Observable, column, has_column, radians

# A correlation lies within ±1. The margin allows for rounding.
_LARGEST_CORRELATION = 1.001
# The errors in an image agree with the table's if they are within this fraction. A rule of thumb.
_ERROR_AGREEMENT = 0.01


class IndexedTable(NamedTuple):
    """A table of data, and the index of each of its values, with shape (n_rows, n_channels)."""

    hdu: fits.BinTableHDU
    indices: np.ndarray


@dataclass
class Stated:
    """What a file states of the correlations among the values of one observable.

    Attributes
    ----------
    errors_rad : ndarray, shape (n_values,)
        The errors that replace the tables' own, or NaN wherever those are to be used. They have no
        unit if the values are squared visibilities.
    observable : Observable
        Which values these are.
    pairs : list of (ndarray, ndarray, ndarray)
        For each source: the first index of each pair of values, the second, and their correlation.
    sources : list of str
        "OI_CORR", "CPCOV" or "V2COV", for each entry of `pairs`.
    notes : list of str
        Warnings about the matrices.
    """

    errors_rad: np.ndarray
    observable: Observable = T3PHI
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def matrix(self) -> csr_array | None:
        """Return the symmetric sparse matrix without its diagonal, or None if it is empty."""
        if not self.sources:
            return None
        first, second, values = map(np.concatenate, zip(*self.pairs, strict=True))
        size = len(self.errors_rad)
        row = np.minimum(first, second)
        col = np.maximum(first, second)
        # Some files list both halves of the matrix, so we take each pair once.
        _, once = np.unique(row * size + col, return_index=True)
        upper = csr_array((values[once], (row[once], col[once])), shape=(size, size))
        return upper + upper.T

    def add(self, source: str, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> bool:
        """Record correlations between the indices `first` and `second`. Return False if invalid."""
        kept = (first != second) & (values != 0) & np.isfinite(values)
        if np.any(np.abs(values[kept]) > _LARGEST_CORRELATION):
            self.ignore(source, "it holds correlations beyond ±1")
            return False
        if kept.any():
            self.pairs.append((first[kept], second[kept], values[kept]))
            self.sources.append(source)
        return True

    def ignore(self, source: str, cause: str) -> None:
        """Record that a stated matrix cannot be used."""
        if self.observable is T3PHI:
            assumed = "Triangles that share a baseline are taken to have a correlation of ±1/3"
        else:
            assumed = "The squared visibilities are taken to have no correlation"
        self.notes.append(
            f"{source} is ignored: {cause}. {assumed}. To use the file's own, export it again."
        )

    def errors_or(self, index: np.ndarray, own_errors: np.ndarray) -> np.ndarray:
        """Return the errors of the values at `index`: those stated here, or else `own_errors`."""
        errors = self.errors_rad[index]
        return np.where(np.isnan(errors), own_errors, errors)


def stated_correlations(hdus: Hdus, tables: list[IndexedTable], observable: Observable) -> Stated:
    """Gather the correlations of all the `tables`, from `OI_CORR` or else from an image."""
    n_values = sum(table.indices.size for table in tables)
    stated = Stated(np.full(n_values, np.nan), observable)

    by_corrname: dict[str, list[IndexedTable]] = {}
    for table in tables:
        name = header_text(table.hdu.header, "CORRNAME")
        if name and has_column(table.hdu, observable.corrindx_column):
            by_corrname.setdefault(name, []).append(table)
    for name, members in by_corrname.items():
        _add_oi_corr(stated, hdus, name, members)

    # In a file with CPPROJ, CPCOV describes the projected phases and not those of OI_T3.
    # The same holds for the amplitudes.
    if stated.sources or named(hdus, "CPPROJ"):
        return stated

    by_instrument: dict[str, list[fits.ImageHDU]] = {}
    for image in _images(hdus, observable.covariance_image):
        by_instrument.setdefault(header_text(image.header, "INSNAME"), []).append(image)
    for name, images in by_instrument.items():
        # An image that names no instrument covers every table.
        members = [each for each in tables if name in ("", header_text(each.hdu.header, "INSNAME"))]
        _add_covariances(stated, images, members)
    return stated


def rejected_modes(hdus: Hdus) -> np.ndarray | None:
    """Return, as columns, the modes that fouriever's Karhunen-Loève calibration leaves out.

    That calibration keeps `OI_T3` as it was, and adds its projection as the image `CPPROJ`. For a
    file without that image we return None.
    """
    images = _images(hdus, "CPPROJ")
    if not images:
        return None
    projection = np.array(images[0].data, dtype=float, ndmin=2)
    # There must be one OI_T3, with a row for each column of the projection.
    n_rows = tuple(hdu.header["NAXIS2"] for hdu in named(hdus, "OI_T3"))
    if len(images) > 1 or projection.shape[1:] != n_rows or not np.isfinite(projection).all():
        raise InputError(
            "The calibration in CPPROJ does not fit the rows of OI_T3. Calibrate the file again."
        )
    _, singular, right = np.linalg.svd(projection)
    rank = np.count_nonzero(singular > RANK_TOLERANCE * singular[0])
    return right[rank:].T


def _images(hdus: Hdus, name: str) -> list[fits.ImageHDU]:
    """Return the images of this name that are not empty."""
    return [hdu for hdu in named(hdus, name) if hdu.is_image and hdu.data is not None]


def _add_oi_corr(stated: Stated, hdus: Hdus, name: str, tables: list[IndexedTable]) -> None:
    """Add to `stated` the `OI_CORR` whose `CORRNAME` is `name`, which `tables` refer to."""
    observable = stated.observable
    matches = [hdu for hdu in named(hdus, "OI_CORR") if header_text(hdu.header, "CORRNAME") == name]
    if not matches:
        stated.ignore(f"OI_CORR '{name}'", f"{observable.table} names it, but the file lacks it")
        return
    oi_corr = matches[0]
    if not oi_corr.header["NAXIS2"]:
        return

    file_indices, our_indices = _corrindx_and_indices(tables, observable)
    sorted_file_indices, order = np.unique(file_indices, return_index=True)
    if len(sorted_file_indices) < len(file_indices):
        cause = f"{observable.corrindx_column} gives two {observable.plural} the same index"
        stated.ignore("OI_CORR", cause)
        return
    our_indices = our_indices[order]

    iindx = column(oi_corr, "IINDX")[:, 0]
    jindx = column(oi_corr, "JINDX")[:, 0]
    # The table's other rows concern other observables.
    rows = np.isin(iindx, sorted_file_indices) & np.isin(jindx, sorted_file_indices)
    first = our_indices[np.searchsorted(sorted_file_indices, iindx[rows])]
    second = our_indices[np.searchsorted(sorted_file_indices, jindx[rows])]
    stated.add("OI_CORR", first, second, column(oi_corr, "CORR")[rows, 0])


def _corrindx_and_indices(
    tables: list[IndexedTable], observable: Observable
) -> tuple[np.ndarray, np.ndarray]:
    """Return the file's own index, and ours, for each value that takes part in an `OI_CORR`."""
    file_indices = []
    our_indices = []
    for hdu, indices in tables:
        # The column numbers each row's first channel, from 1, and the other channels follow it.
        starts = column(hdu, observable.corrindx_column)[:, :1]
        takes_part = starts[:, 0] >= 1
        in_file = starts + np.arange(indices.shape[1])
        file_indices.append(in_file[takes_part].ravel())
        our_indices.append(indices[takes_part].ravel())
    return np.concatenate(file_indices), np.concatenate(our_indices)


def _add_covariances(
    stated: Stated, images: list[fits.ImageHDU], tables: list[IndexedTable]
) -> None:
    """Add to `stated` the images of `tables`. Each holds a covariance per observation."""
    observable = stated.observable
    source = observable.covariance_image
    stacks = [np.array(image.data, dtype=float, ndmin=3) for image in images]
    n_values = sum(table.indices.size for table in tables)
    is_square = all(stack.ndim == 3 and stack.shape[1] == stack.shape[2] for stack in stacks)
    if not is_square or sum(stack[..., 0].size for stack in stacks) != n_values:
        stated.ignore(source, f"its shape does not fit the {n_values} {observable.plural}")
        return

    indices = np.concatenate([table.indices.ravel() for table in tables])
    diagonals = [np.diagonal(stack, axis1=1, axis2=2).ravel() for stack in stacks]
    variances = np.concatenate(diagonals)
    errors = np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))
    first, second, covariances = _nonzero_entries(stacks)
    correlations = covariances / errors[first] / errors[second]
    is_valid = stated.add(source, indices[first], indices[second], correlations)
    if not is_valid:
        return

    ratios = _ratios_to_own_errors(errors, tables, observable)
    agree_in_degrees = observable is T3PHI and np.allclose(
        ratios, np.degrees(1), rtol=_ERROR_AGREEMENT
    )
    agree_as_they_are = np.allclose(ratios, 1, rtol=_ERROR_AGREEMENT)
    if not agree_in_degrees and not agree_as_they_are:
        stated.errors_rad[indices] = errors
        unit = ", read as rad²," if observable is T3PHI else ""
        stated.notes.append(
            f"The errors in {source}{unit} are {ratios.min():.3g} to {ratios.max():.3g} times "
            f"{observable.error_column}. Those of {source} are used; check that it belongs to "
            "these rows."
        )


def _nonzero_entries(stacks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and values of the matrix with all of `stacks` on its diagonal."""
    rows = []
    cols = []
    values = []
    start = 0
    for stack in stacks:
        n_observations, size, _ = stack.shape
        observation, row, col = np.nonzero(stack)
        rows.append(start + observation * size + row)
        cols.append(start + observation * size + col)
        values.append(stack[observation, row, col])
        start += n_observations * size
    return np.concatenate(rows), np.concatenate(cols), np.concatenate(values)


def _ratios_to_own_errors(
    errors: np.ndarray, tables: list[IndexedTable], observable: Observable
) -> np.ndarray:
    """Return `errors` over the tables' own, with angles in radians, wherever both are usable."""
    read_column = radians if observable is T3PHI else column
    parts = [
        np.broadcast_to(read_column(hdu, observable.error_column), indices.shape).ravel()
        for hdu, indices in tables
    ]
    listed = np.concatenate(parts)
    comparable = (listed > 0) & np.isfinite(listed) & np.isfinite(errors)
    return errors[comparable] / listed[comparable]
