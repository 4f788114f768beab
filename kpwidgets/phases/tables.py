"""What tables of closure phases and of squared visibilities have in common.

Both have a row for each set of stations and time, and a column for each channel. Here we find which
of their values are usable, and which rows were measured together.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from kpwidgets.base.units import SECONDS_PER_DAY

# Rows whose times differ by no more than 0.01 s are simultaneous. It is a rule of thumb.
SAME_TIME_DAYS = 0.01 / SECONDS_PER_DAY
# A date or time larger than this is a placeholder, and counts as zero.
_LARGEST_TIME = 1e12
# An error no larger than the rounding of double precision counts as zero.
_SMALLEST_ERROR = 1e-15
# These ranges are far wider than any instrument's. They catch zeros and placeholders.
_BASELINE_RANGE_M = (1e-6, 1e8)
WAVELENGTH_RANGE_UM = (1e-3, 1e8)


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """The fields of a table that do not depend on what it measures.

    Parameters
    ----------
    flags : ndarray of bool, shape (n_rows, n_channels)
        True where the file says not to use a value.
    wavelength_um, bandwidth_um : ndarray, shape (n_channels,)
        The centre and full width of each channel.
    mjd, time_s : ndarray, shape (n_rows,)
        The date of each row. `time_s` tells apart rows whose `mjd` is a whole day.
    index : ndarray of int, shape (n_rows, n_channels)
        Each value's row in a matrix of correlations, or -1 if it has none.
    dimming : (float, float), default (0, 0)
        The attenuation by the window, as in a `Snapshot`.
    stations : ndarray, shape (n_rows, 2 or 3), optional
        The numbers that the file gives to each row's stations. They may be wrong.
    integration_s : ndarray, shape (n_rows,), optional
        The time over which each row was averaged.
    is_our_export : bool, default False
        Whether kpwidgets wrote the table, which then has one exposure at each time.
    """

    flags: np.ndarray
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    mjd: np.ndarray
    time_s: np.ndarray
    index: np.ndarray
    dimming: tuple[float, float] = (0.0, 0.0)
    stations: np.ndarray | None = None
    integration_s: np.ndarray | None = None
    is_our_export: bool = False

    # The fields that have an entry for each row, and those that have one for each value.
    _PER_ROW: ClassVar[tuple[str, ...]] = ("mjd", "time_s", "stations", "integration_s")
    _PER_VALUE: ClassVar[tuple[str, ...]] = ("flags", "index")

    @property
    def usable_bandwidth_um(self) -> np.ndarray:
        """Each channel's width, or 0 where it is missing or wider than its own wavelength."""
        has_width = (self.bandwidth_um > 0) & (self.bandwidth_um < self.wavelength_um)
        return np.where(has_width, self.bandwidth_um, 0.0)

    @property
    def when_days(self) -> np.ndarray:
        """Each row's time. `time_s` is added to a date that is a whole day. NaN counts as 0."""
        mjd = np.where(np.abs(self.mjd) < _LARGEST_TIME, self.mjd, 0.0)
        time_s = np.where(np.abs(self.time_s) < _LARGEST_TIME, self.time_s, 0.0)
        is_whole_day = mjd == np.floor(mjd)
        return np.asarray(mjd + np.where(is_whole_day, time_s / SECONDS_PER_DAY, 0))

    def subset(self, rows: np.ndarray, channels: np.ndarray) -> Self:
        """Return the table of the rows and channels that are True in these two arrays."""
        changes = {name: getattr(self, name)[np.ix_(rows, channels)] for name in self._PER_VALUE}
        for name in self._PER_ROW:
            if getattr(self, name) is not None:
                changes[name] = getattr(self, name)[rows]
        changes["wavelength_um"] = self.wavelength_um[channels]
        changes["bandwidth_um"] = self.bandwidth_um[channels]
        return replace(self, **changes)


def usable_values(
    table: Table,
    values: np.ndarray,
    errors: np.ndarray,
    baselines_m: np.ndarray,
    dropped: Counter[str],
) -> np.ndarray:
    """Return which values of a table to use, and count the others.

    Parameters
    ----------
    table : Table
        The flags and the channels.
    values, errors : ndarray, shape (n_rows, n_channels)
        The measurements and their 1σ errors.
    baselines_m : ndarray, shape (1 or 3, n_rows, 2)
        The baselines of each row.
    dropped : Counter
        Each unusable value adds one to this, under the first reason that applies to it.

    Returns
    -------
    ndarray of bool, shape (n_rows, n_channels)
        True for each usable value.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        lengths_m = np.hypot(baselines_m[..., 0], baselines_m[..., 1])
    has_valid_baselines = _within(lengths_m, _BASELINE_RANGE_M).T.all(axis=1, keepdims=True)
    # The tests are negated, and not reversed, so that a NaN fails them.
    faults = {
        "flagged": table.flags,
        "not finite": ~(np.isfinite(values) & np.isfinite(errors)),
        "error not positive": ~(errors > _SMALLEST_ERROR),
        "no valid baseline": ~has_valid_baselines,
        "no valid wavelength": ~_within(table.wavelength_um, WAVELENGTH_RANGE_UM),
    }
    usable = np.ones(values.shape, dtype=bool)
    for reason, faulty in faults.items():
        dropped[reason] += int((usable & faulty).sum())
        usable &= ~faulty
    return usable


def _within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    low, high = bounds
    return (values >= low) & (values <= high)


def overlapping_rows(table: Table, rows: np.ndarray) -> list[list[np.ndarray]]:
    """Gather the rows that were averaged over much the same time.

    The pipelines of GRAVITY and MIRC date each triangle or baseline by the frames that it kept, so
    the rows of one exposure can have several dates.

    Parameters
    ----------
    table : Table
        The times and the stations.
    rows : ndarray of int
        The rows to use, of which there must be at least one.

    Returns
    -------
    list of list of ndarray
        For each exposure, from the earliest, its rows at each of its dates.
    """
    when_days = table.when_days
    in_order = rows[np.argsort(when_days[rows], kind="stable")]
    is_gap = np.diff(when_days[in_order]) > SAME_TIME_DAYS
    simultaneous = np.split(in_order, np.flatnonzero(is_gap) + 1)
    if table.stations is None or table.integration_s is None or len(simultaneous) < 2:
        return [[each] for each in simultaneous]
    stations = [frozenset(numbers) for numbers in table.stations.tolist()]
    starts_days = when_days[[each[0] for each in simultaneous]]

    # A run is a range of groups. Each starts alone, and we join the closest neighbours first.
    first_of_run = np.arange(len(simultaneous))
    last_of_run = np.arange(len(simultaneous))
    for gap in np.argsort(np.diff(starts_days), kind="stable"):
        first = first_of_run[gap]
        last = last_of_run[gap + 1]
        earlier = np.concatenate(simultaneous[first : gap + 1])
        later = np.concatenate(simultaneous[gap + 1 : last + 1])
        both = np.concatenate([earlier, later])
        apart_s = (when_days[later].mean() - when_days[earlier].mean()) * SECONDS_PER_DAY
        # The middle of one must lie within the other, and no set of stations may come twice.
        overlaps = apart_s < table.integration_s[both].max() / 2
        if overlaps and len({stations[row] for row in both}) == len(both):
            first_of_run[first : last + 1] = first
            last_of_run[first : last + 1] = last
    return [simultaneous[first : last_of_run[first] + 1] for first in np.unique(first_of_run)]
