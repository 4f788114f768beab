"""From tables of squared visibilities to blocks, with a snapshot for each exposure and channel.

An exposure takes the name and date of the closure phases that were measured with it.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kpwidgets.base.units import SECONDS_PER_DAY
from kpwidgets.phases.amplitudes.table import AmplitudeTable, usable_amplitudes
from kpwidgets.phases.blocks import SQUARED_VISIBILITIES, Block, Snapshot
from kpwidgets.phases.closure.blocks import (
    Piece,
    block_of_pieces,
    epoch_name,
    epoch_of_row,
    linked_pieces,
)
from kpwidgets.phases.tables import SAME_TIME_DAYS, overlapping_rows

# An error this large gives a value no weight, and a larger one would spoil the conditioning.
_LARGEST_ERROR = 100.0
# More rows than this are many exposures with one date: a mask of 21 holes has 210 baselines. We
# split them, because a snapshot's matrices grow as the square of its rows.
_MOST_BASELINES = 256
# Two exposures match a baseline equally well if their misses differ by less than this.
_SAME_MISS_M = 1e-6
# A baseline that misses a side of a triangle by over this fraction is another one. A rule of thumb.
_LARGEST_MISS = 0.1


class _Epoch(NamedTuple):
    """The name and date of an exposure."""

    name: str
    mjd: float


class _Batch(NamedTuple):
    """The channels of one exposure in which the same rows of a table are usable."""

    table: AmplitudeTable
    epoch: _Epoch
    rows: np.ndarray
    channels: np.ndarray


def amplitude_blocks(
    tables: Sequence[AmplitudeTable],
    correlation: csr_array | None = None,
    phases: Sequence[Block] = (),
) -> tuple[tuple[Block, ...], dict[str, int]]:
    """Return the blocks of tables of calibrated squared visibilities.

    Parameters
    ----------
    tables : sequence of AmplitudeTable
        The squared visibilities.
    correlation : sparse array, optional
        Their correlations: a symmetric matrix over the tables' `index`, with an empty diagonal.
        By default the errors are independent.
    phases : sequence of Block, optional
        The closure phases of the same exposures, which give those their names and dates.

    Returns
    -------
    blocks : tuple of Block
        Blocks whose errors are independent of one another. A snapshot has only the baselines that
        are usable in its channel.
    dropped : dict
        How many values were left out, by reason.

    Raises
    ------
    InputError
        If `correlation` gives a negative variance, or links too many values.
    """
    dropped: Counter[str] = Counter()
    batches = [batch for table in tables for batch in _batches(table, phases, dropped)]
    if correlation is None or not batches:
        blocks = [Block((each,)) for batch in batches for each in _independent_snapshots(batch)]
    else:
        pieces = [piece for batch in batches for piece in _pieces(batch)]
        groups = linked_pieces(pieces, csr_array(correlation))
        blocks = [block_of_pieces(linked, stated) for linked, stated in groups]
    return tuple(blocks), {reason: count for reason, count in dropped.items() if count}


def baseline_ratio(amplitudes: Sequence[Block], phases: Sequence[Block]) -> float:
    """Return how much longer the amplitudes' baselines are than the same ones in the triangles.

    Parameters
    ----------
    amplitudes, phases : sequence of Block
        The squared visibilities and the closure phases of one file.

    Returns
    -------
    float
        The median ratio of their lengths, which should be 1. It is 1 if they share no baseline.
    """
    sides_m = {each.epoch: each.uv_m for block in phases for each in block.snapshots}
    baselines_m = {each.epoch: each.uv_m for block in amplitudes for each in block.snapshots}
    ratios = []
    for epoch in sides_m.keys() & baselines_m.keys():
        misses_m = _misses_m(sides_m[epoch], baselines_m[epoch])
        side_lengths_m = np.linalg.norm(sides_m[epoch], axis=1)
        nearest_lengths_m = np.linalg.norm(baselines_m[epoch][misses_m.argmin(axis=1)], axis=1)
        is_match = misses_m.min(axis=1) < _LARGEST_MISS * side_lengths_m
        ratios += (nearest_lengths_m[is_match] / side_lengths_m[is_match]).tolist()
    return float(np.median(ratios)) if ratios else 1.0


def _misses_m(one_m: np.ndarray, other_m: np.ndarray) -> np.ndarray:
    """Return how far each baseline of `one_m` is from each of `other_m`, or from its reverse."""
    direct_m = np.linalg.norm(one_m[:, None] - other_m, axis=2)
    reversed_m = np.linalg.norm(one_m[:, None] + other_m, axis=2)
    return np.minimum(direct_m, reversed_m)


def _batches(
    table: AmplitudeTable, phases: Sequence[Block], dropped: Counter[str]
) -> Iterator[_Batch]:
    """Yield the usable values of a table, and count the others in `dropped`."""
    usable = usable_amplitudes(table, dropped)
    usable_rows = np.flatnonzero(usable.any(axis=1))
    if not len(usable_rows):
        return
    for epoch, all_rows in _exposures(table, usable_rows, phases):
        for start in range(0, len(all_rows), _MOST_BASELINES):
            rows = all_rows[start : start + _MOST_BASELINES]
            kept_by_channel = usable[rows].T
            # A batch ends wherever the next channel keeps other rows.
            is_new = (kept_by_channel[1:] != kept_by_channel[:-1]).any(axis=1)
            for channels in np.split(np.arange(len(kept_by_channel)), np.flatnonzero(is_new) + 1):
                kept = kept_by_channel[channels[0]]
                if kept.any():
                    yield _Batch(table, epoch, rows[kept], channels)


def _exposures(
    table: AmplitudeTable, rows: np.ndarray, phases: Sequence[Block]
) -> list[tuple[_Epoch, np.ndarray]]:
    """Split these rows into exposures, and return the epoch and the rows of each."""
    known = _baselines_by_epoch(phases, table)
    epochs = list(known)
    known_mjd = np.array([epoch.mjd for epoch in epochs])
    rows_by_name: dict[str, tuple[_Epoch, list[int]]] = {}
    for parts in overlapping_rows(table, rows):
        together = np.concatenate(parts)
        own = _Epoch(*epoch_of_row(table, together[len(together) // 2]))
        candidates = _epochs_at_that_time(table, together, own, epochs, known_mjd) or [own]
        if len(candidates) == 1:
            chosen = candidates * len(together)
        else:
            chosen = _match_by_baseline(table.uv_m[together], {e: known[e] for e in candidates})
        for row, epoch in zip(together.tolist(), chosen, strict=True):
            rows_by_name.setdefault(epoch.name, (epoch, []))[1].append(row)
    return [(epoch, np.sort(members)) for epoch, members in rows_by_name.values()]


def _baselines_by_epoch(phases: Sequence[Block], table: AmplitudeTable) -> dict[_Epoch, np.ndarray]:
    """Return the baselines of each exposure of phases that has one of a table's channels."""
    channels_um = set(table.wavelength_um.tolist())
    by_name: dict[str, Snapshot] = {}
    for block in phases:
        for snapshot in block.snapshots:
            if snapshot.epoch not in by_name and snapshot.wavelength_um[0] in channels_um:
                by_name[snapshot.epoch] = snapshot
    return {_Epoch(each.epoch, each.mjd): each.uv_m for each in by_name.values()}


def _epochs_at_that_time(
    table: AmplitudeTable,
    rows: np.ndarray,
    own: _Epoch,
    epochs: list[_Epoch],
    known_mjd: np.ndarray,
) -> list[_Epoch]:
    """Return the nearest in time of `epochs`, if these rows were being measured at that time."""
    if not np.isfinite(own.mjd) or own.name != epoch_name(own.mjd):
        # The date does not give the time, so we go by the name, less any number after it.
        return [epoch for epoch in epochs if epoch.name.partition(" #")[0] == own.name]
    reach_days = SAME_TIME_DAYS
    if table.integration_s is not None:
        reach_days = max(reach_days, table.integration_s[rows].max() / 2 / SECONDS_PER_DAY)
    apart_days = np.abs(known_mjd - own.mjd)
    nearest_days = apart_days[apart_days <= reach_days].min(initial=reach_days)
    return [epochs[index] for index in np.flatnonzero(apart_days == nearest_days)]


def _match_by_baseline(uv_m: np.ndarray, candidates: dict[_Epoch, np.ndarray]) -> list[_Epoch]:
    """Return for each baseline the one of several exposures, all of one date, that has it."""
    misses_m = np.transpose([_misses_m(uv_m, each).min(axis=1) for each in candidates.values()])

    epochs = list(candidates)
    n_seen: Counter[bytes] = Counter()
    chosen = []
    for baseline_m, row_m in zip(uv_m, misses_m, strict=True):
        # If several have it, its first row goes to the first of them, and so on.
        best = np.flatnonzero(row_m <= row_m.min() + _SAME_MISS_M)
        chosen.append(epochs[best[n_seen[baseline_m.tobytes()] % len(best)]])
        n_seen[baseline_m.tobytes()] += 1
    return chosen


def _values_and_errors(batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch's values and their errors, each with a row for each channel."""
    cells = np.ix_(batch.channels, batch.rows)
    return batch.table.values.T[cells], np.minimum(batch.table.errors.T[cells], _LARGEST_ERROR)


def _independent_snapshots(batch: _Batch) -> Iterator[Snapshot]:
    """Yield a snapshot for each channel. There may be thousands, so we make the arrays at once."""
    table, epoch, rows, channels = batch
    uv_m = table.uv_m[rows]
    identity = np.eye(len(rows))
    values, errors = _values_and_errors(batch)
    covariances = errors[:, :, None] ** 2 * identity
    wavelength_um = np.repeat(table.wavelength_um[channels, None], len(rows), axis=1)
    bandwidth_um = np.repeat(table.usable_bandwidth_um[channels, None], len(rows), axis=1)
    for number in range(len(channels)):
        yield Snapshot(
            uv_m=uv_m,
            wavelength_um=wavelength_um[number],
            bandwidth_um=bandwidth_um[number],
            operator=identity,
            values_rad=values[number],
            wraps=False,
            projection=identity,
            covariance_rad2=covariances[number],
            epoch=epoch.name,
            mjd=epoch.mjd,
            dimming=table.dimming,
            kind=SQUARED_VISIBILITIES,
        )


def _pieces(batch: _Batch) -> Iterator[Piece]:
    """Yield a piece for each channel, for the code that links correlated closure phases too."""
    table, epoch, rows, channels = batch
    uv_m = table.uv_m[rows]
    identity = np.eye(len(rows))
    values, errors = _values_and_errors(batch)
    bandwidth_um = table.usable_bandwidth_um
    for number, channel in enumerate(channels):
        yield Piece(
            uv_m=uv_m,
            wavelength_um=table.wavelength_um[channel],
            bandwidth_um=bandwidth_um[channel],
            operator=identity,
            projection=identity,
            white_pattern=identity,
            values_rad=values[number],
            errors_rad=errors[number],
            index=table.index[rows, channel],
            epoch=epoch.name,
            mjd=epoch.mjd,
            dimming=table.dimming,
            is_our_export=table.is_our_export,
            kind=SQUARED_VISIBILITIES,
        )
