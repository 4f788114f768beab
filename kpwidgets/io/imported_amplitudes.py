"""Find the uncalibrated squared visibilities that go with each exposure of an OIFITS file."""

from collections import Counter
from dataclasses import replace

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.amplitudes.imported import ImportedAmplitudes, match_baselines
from kpwidgets.extraction.imported_phases import MAX_OBSERVABLES
from kpwidgets.io.fits.open import HDU
from kpwidgets.io.oifits.read_amplitudes import amplitude_tables
from kpwidgets.io.selection import Selection
from kpwidgets.phases.amplitudes.table import AmplitudeTable, usable_amplitudes, why_unusable
from kpwidgets.phases.closure.table import ClosureTable
from kpwidgets.phases.tables import SAME_TIME_DAYS

# An error this large gives a value no weight, and a larger one would spoil the conditioning.
_LARGEST_ERROR = 100.0
_LEAST_EIGENVALUE = 1e-6  # of a matrix of correlations that counts as invertible
_SINGULAR_NOTE = (
    "Its correlations give some combinations of the squared visibilities no error, so they are "
    "ignored."
)


def no_amplitudes(cause: str) -> InputError:
    """Return the error for a file that lacks the amplitudes that were asked for."""
    return InputError(
        f"It has no usable amplitudes: {cause}. Leave out amplitudes=True or --amplitudes, or give "
        "the frames themselves."
    )


class StarAmplitudes:
    """The `OI_VIS2` tables of one star.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    star : str
        The star's name, as the file spells it.
    selection : Selection
        The instrument, wavelengths and times to take.
    are_frames : bool
        Whether the tables' columns are frames of one channel, which state no errors.

    Raises
    ------
    InputError
        If there is no table, or none is usable.
    """

    def __init__(self, hdus: list[HDU], star: str, selection: Selection, are_frames: bool) -> None:
        tables, stated = amplitude_tables(hdus, star, selection)
        tables = [table for table in tables if table.values.size]
        if not tables:
            raise no_amplitudes("the file has no OI_VIS2 table for this star")
        if are_frames:
            tables = [replace(table, errors=np.ones(table.values.shape)) for table in tables]
        causes = [why_unusable(table) for table in tables]
        if all(causes):
            raise no_amplitudes("; ".join(dict.fromkeys(causes)))
        self._tables = [table for table, cause in zip(tables, causes, strict=True) if not cause]
        self._are_frames = are_frames
        self._correlation = stated.matrix()
        self._notes = stated.notes

    def of_exposure(
        self, phases: ClosureTable, rows: np.ndarray, uv_m: np.ndarray
    ) -> tuple[ImportedAmplitudes, list[str]]:
        """Return the amplitudes that were measured with some closure phases, and any warnings.

        Parameters
        ----------
        phases : ClosureTable
            The table of closure phases.
        rows : ndarray of int
            Its rows in one exposure.
        uv_m : ndarray, shape (n_uv, 2)
            The baselines of their triangles.

        Returns
        -------
        amplitudes : ImportedAmplitudes
            On those of the baselines that have any.
        notes : list of str
            Warnings about the file's correlations.
        """
        by_days_apart = {}
        for table in self._tables:
            if not np.array_equal(table.wavelength_um, phases.wavelength_um, equal_nan=True):
                continue
            candidates = _rows_at_that_time(table, phases, rows)
            matched = match_baselines(uv_m, table.uv_m[candidates])
            chosen = candidates[matched[matched >= 0]]
            if len(chosen):
                days_apart = np.abs(table.when_days[chosen] - phases.when_days[rows[0]]).mean()
                by_days_apart[days_apart] = table, chosen
        if not by_days_apart:
            raise no_amplitudes(
                "no row of OI_VIS2 has the channels, the time and the baselines of one of its "
                "exposures in OI_T3"
            )
        return self._imported(*by_days_apart[min(by_days_apart)])

    def _imported(
        self, table: AmplitudeTable, rows: np.ndarray
    ) -> tuple[ImportedAmplitudes, list[str]]:
        """Return these rows of a table, with its channels in rising order."""
        values = np.where(usable_amplitudes(table, Counter()), table.values, np.nan)[rows].T
        covariance = None
        notes: list[str] = []
        if self._are_frames:
            channels = np.arange(1)
            values = values[:, None]
        else:
            channels = np.argsort(table.wavelength_um, kind="stable")
            values = values[None, channels]
            covariance, notes = self._covariance(table, np.ix_(channels, rows), values[0])
        bands_um = table.wavelength_um[channels], table.usable_bandwidth_um[channels]
        return ImportedAmplitudes(values, covariance, table.uv_m[rows], *bands_um), notes

    def _covariance(
        self, table: AmplitudeTable, cells: tuple[np.ndarray, ...], values: np.ndarray
    ) -> tuple[np.ndarray, list[str]]:
        """Return the stated covariance of one exposure's `values`, (n_channels, n_uv)."""
        if values.size > MAX_OBSERVABLES:
            raise InputError(
                f"It has {values.size:,} squared visibilities an epoch, and the limit for a "
                f"calibration is {MAX_OBSERVABLES:,}. Bin its channels, or leave out amplitudes."
            )
        errors = np.minimum(table.errors.T[cells], _LARGEST_ERROR)
        errors = np.where(np.isfinite(values), errors, 0).ravel()
        notes = list(self._notes)
        correlation = np.eye(len(errors))
        if self._correlation is not None:
            index = table.index.T[cells].ravel()
            stated = correlation + self._correlation[index][:, index].toarray()
            if np.linalg.eigvalsh(stated)[0] > _LEAST_EIGENVALUE:
                correlation = stated
            else:
                notes.append(_SINGULAR_NOTE)
        return correlation * np.outer(errors, errors), notes


def _rows_at_that_time(table: AmplitudeTable, phases: ClosureTable, rows: np.ndarray) -> np.ndarray:
    """Return the rows of `table` to which no other closure phases are nearer in time than these."""
    when_days = table.when_days[:, None]
    to_any_days = np.abs(when_days - np.unique(phases.when_days)).min(axis=1)
    to_these_days = np.abs(when_days - np.unique(phases.when_days[rows])).min(axis=1)
    return np.flatnonzero(to_these_days <= to_any_days + SAME_TIME_DAYS)
