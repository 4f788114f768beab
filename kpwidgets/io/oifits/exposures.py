"""Rearrange closure phases as OIFITS holds them: a row for each triangle, a column a channel.

Each closure phase is known here by its index among the values of all the snapshots, in order.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kpwidgets.base.units import SECONDS_PER_DAY
from kpwidgets.io.oifits.stations import Stations, find_stations
from kpwidgets.phases.blocks import Snapshot

# Readers tell exposures apart by their times, so we set those of one time 0.1 s apart.
TIME_STEP_DAYS = 0.1 / SECONDS_PER_DAY

Channel = tuple[float, float]  # its wavelength and bandwidth, in microns


@dataclass
class Exposure:
    """The triangles of one time, in all their channels.

    Attributes
    ----------
    uv_m : ndarray, shape (n_baselines, 2)
        The baselines, east and north.
    mjd : float
        The time to write.
    window : (float, float)
        The window's attenuation, as in `Snapshot.dimming`.
    epoch : int
        The number of its epoch, from `epoch_numbers`.
    triangles : dict
        The table's row for each triangle, which is given as the bytes of its row of T.
    channels : dict
        The table's column for each channel.
    cells : dict
        The index of the closure phase in each (row, column).
    """

    uv_m: np.ndarray
    mjd: float
    window: tuple[float, float]
    epoch: int
    triangles: dict[bytes, int] = field(default_factory=dict)
    channels: dict[Channel, int] = field(default_factory=dict)
    cells: dict[tuple[int, int], int] = field(default_factory=dict)

    def add(self, triangle: bytes, channel: Channel, index: int) -> None:
        """Add one closure phase, with a new row or column if it needs one."""
        row = self.triangles.setdefault(triangle, len(self.triangles))
        column = self.channels.setdefault(channel, len(self.channels))
        self.cells[row, column] = index

    @cached_property
    def stations(self) -> Stations:
        """The stations of the triangles. Ask for them only after the last `add`."""
        closure_matrix = np.array([np.frombuffer(triangle) for triangle in self.triangles])
        return find_stations(closure_matrix, self.uv_m)

    def indices(self) -> np.ndarray:
        """Return `cells` as an array (n_triangles, n_channels), with -1 for a missing value."""
        indices = np.full((len(self.triangles), len(self.channels)), -1)
        rows, columns = np.transpose(list(self.cells))
        indices[rows, columns] = list(self.cells.values())
        return indices


def date_to_write(snapshot: Snapshot) -> float:
    """Return a snapshot's MJD, or 0 if it has none."""
    return float(snapshot.mjd) if np.isfinite(snapshot.mjd) else 0.0


def exposures_by_table(
    snapshots: Sequence[Snapshot], epochs: Sequence[int]
) -> list[list[Exposure]]:
    """Return the exposures in groups that can share a table: of like channels, window and mask."""
    groups: dict[tuple, list[Exposure]] = {}
    for exposure in _exposures(snapshots, epochs):
        key = (tuple(exposure.channels), exposure.window, exposure.stations.corners.tobytes())
        groups.setdefault(key, []).append(exposure)
    return list(groups.values())


def _exposures(snapshots: Sequence[Snapshot], epochs: Sequence[int]) -> list[Exposure]:
    """Gather the closure phases that have the same epoch, baselines and window."""
    exposures: dict[tuple, Exposure] = {}
    n_copies: Counter[tuple] = Counter()
    first_index = 0
    for snapshot, epoch in zip(snapshots, epochs, strict=True):
        mjd = date_to_write(snapshot)
        for channel, uv_m, operator in _by_channel(snapshot):
            setting = (epoch, uv_m.tobytes(), snapshot.dimming)
            for row in np.flatnonzero(operator.any(axis=1)):
                triangle = operator[row].astype(float).tobytes()
                # A second copy of a triangle in one channel starts a second exposure, and so on.
                key = (setting, n_copies[setting, channel, triangle])
                n_copies[setting, channel, triangle] += 1
                if key not in exposures:
                    exposures[key] = Exposure(uv_m, mjd, snapshot.dimming, epoch)
                exposures[key].add(triangle, channel, first_index + int(row))
        first_index += len(snapshot.values_rad)
    _set_times_apart(list(exposures.values()))
    return list(exposures.values())


def _set_times_apart(exposures: list[Exposure]) -> None:
    """Give each exposure a time of its own, but let the channels of one epoch keep theirs."""
    n_at_time: Counter[float] = Counter()
    latest: dict[int, tuple[float, set[Channel]]] = {}  # each epoch's time, and its channels then
    for exposure in exposures:
        epoch = exposure.epoch
        if epoch not in latest or not latest[epoch][1].isdisjoint(exposure.channels):
            latest[epoch] = exposure.mjd + n_at_time[exposure.mjd] * TIME_STEP_DAYS, set()
            n_at_time[exposure.mjd] += 1
        exposure.mjd, channels = latest[epoch]
        channels.update(exposure.channels)


def _by_channel(snapshot: Snapshot) -> Iterator[tuple[Channel, np.ndarray, np.ndarray]]:
    """Yield each channel of a snapshot, with its baselines and its columns of the operator."""
    channels_um = np.column_stack([snapshot.wavelength_um, snapshot.bandwidth_um])
    for channel in dict.fromkeys(map(tuple, channels_um.tolist())):
        in_channel = (channels_um == channel).all(axis=1)
        # Adding zero changes −0.0 to 0.0, so that equal rows have equal bytes.
        operator = snapshot.operator[:, in_channel] + 0.0
        yield channel, snapshot.uv_m[in_channel], operator
