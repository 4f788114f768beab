"""Arrange squared visibilities as `OI_VIS2` holds them: a row a baseline, a column a channel.

Where it can, a value goes in the row of its baseline beside the triangles of its exposure, and so
has the same stations as in `OI_T3`. The others get tables and stations of their own.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from kpwidgets.io.oifits.exposures import TIME_STEP_DAYS, Channel, Exposure, date_to_write
from kpwidgets.phases.blocks import Snapshot

# A baseline is the side of a triangle if they differ by less than this fraction. The two may be
# averages over different times, or come from different estimates of a mask's scale.
_SAME_BASELINE = 0.05


@dataclass
class Baselines:
    """The rows of `OI_VIS2` for one time, in all their channels.

    Attributes
    ----------
    mjd : float
        The time to write.
    window : (float, float)
        The window's attenuation, as in `Snapshot.dimming`.
    has_triangles : bool
        Whether the rows and channels are those of an `Exposure`. If not, they are added as needed.
    uv_m : list of ndarray, shape (2,)
        Each row's baseline, east and north.
    pairs : list of (int, int)
        Each row's stations, counted from 0.
    channels : dict
        The table's column for each channel.
    cells : dict
        The index of the squared visibility in each (row, column).
    """

    mjd: float
    window: tuple[float, float]
    has_triangles: bool = False
    uv_m: list[np.ndarray] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    channels: dict[Channel, int] = field(default_factory=dict)
    cells: dict[tuple[int, int], int] = field(default_factory=dict)
    # The rows that hold values, by the bytes of their baseline.
    _rows_in_use: dict[bytes, list[int]] = field(default_factory=lambda: defaultdict(list))

    @classmethod
    def beside(cls, exposure: Exposure) -> "Baselines":
        """Return an empty row for each side of an exposure's triangles."""
        # A triangle ABC holds the baselines AB, BC and AC. We list each where it first appears.
        pairs_of_triangles = exposure.stations.corners[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
        pairs, first_seen = np.unique(pairs_of_triangles, axis=0, return_index=True)
        reverse_third_side = np.array([[1], [1], [-1]])  # from CA to AC
        uv_m = (exposure.stations.sides_m * reverse_third_side).reshape(-1, 2)[first_seen]
        return cls(exposure.mjd, exposure.window, True, list(uv_m), list(pairs), exposure.channels)

    def add(
        self, uv_m: np.ndarray, channel: Channel, window: tuple[float, float], index: int
    ) -> bool:
        """Add one squared visibility. Return False if there is no room for it here."""
        if window != self.window or (self.has_triangles and channel not in self.channels):
            return False
        column = self.channels.setdefault(channel, len(self.channels))
        own_rows = self._rows_in_use[uv_m.tobytes()]
        row = next((each for each in own_rows if (each, column) not in self.cells), None)
        if row is None:
            row = self._take_side(uv_m) if self.has_triangles else self._new_row(uv_m)
            if row is None:
                return False
            own_rows.append(row)
        self.cells[row, column] = index
        return True

    def _take_side(self, uv_m: np.ndarray) -> int | None:
        """Give this baseline the empty row of the side that it matches, if there is one."""
        directions = np.where(np.array(self.uv_m) @ uv_m < 0, -1, 1)
        misses_m = np.linalg.norm(self.uv_m - directions[:, None] * uv_m, axis=1)
        misses_m[[row for rows in self._rows_in_use.values() for row in rows]] = np.inf
        row = int(misses_m.argmin())
        if misses_m[row] > _SAME_BASELINE * np.linalg.norm(uv_m):
            return None
        # The baseline keeps its own length, and takes the direction of the row's stations.
        self.uv_m[row] = directions[row] * uv_m
        return row

    def _new_row(self, uv_m: np.ndarray) -> int:
        """Add a row. With no triangle to join them, we start all baselines at station 0."""
        self.uv_m.append(uv_m)
        self.pairs.append((0, len(self.uv_m)))
        return len(self.uv_m) - 1

    def indices(self) -> np.ndarray:
        """Return `cells` as an array (n_rows, n_channels), with -1 for a missing value."""
        indices = np.full((len(self.uv_m), len(self.channels)), -1)
        for cell, index in self.cells.items():
            indices[cell] = index
        return indices


def baselines_by_table(
    groups: list[list[Exposure]],
    snapshots: Sequence[Snapshot],
    epochs: Sequence[int],
    first_index: int,
) -> list[list[Baselines]]:
    """Return the rows of each `OI_VIS2`: one for each group of exposures, and then any others.

    Parameters
    ----------
    groups : list of list of Exposure
        The exposures of each `OI_T3`.
    snapshots : sequence of Snapshot
        The squared visibilities.
    epochs : sequence of int
        The epoch of each snapshot, numbered as those of the exposures are.
    first_index : int
        The index of the first squared visibility. The others follow it in order.

    Returns
    -------
    list of list of Baselines
        The rows of each table, by time. The times of one table have the same channels and stations.
    """
    tables = [[Baselines.beside(exposure) for exposure in group] for group in groups]
    of_epoch: dict[int, list[Baselines]] = defaultdict(list)
    for group, table in zip(groups, tables, strict=True):
        for exposure, rows in zip(group, table, strict=True):
            of_epoch[exposure.epoch].append(rows)
    taken_mjds = {rows.mjd for table in tables for rows in table}
    n_steps: Counter[float] = Counter()

    def free_time(mjd: float) -> float:
        while mjd + n_steps[mjd] * TIME_STEP_DAYS in taken_mjds:
            n_steps[mjd] += 1
        return mjd + n_steps[mjd] * TIME_STEP_DAYS

    others = []
    index = first_index
    for snapshot, epoch in zip(snapshots, epochs, strict=True):
        choices = of_epoch[epoch]
        for uv_m, channel in _baselines_of_values(snapshot):
            if not any(rows.add(uv_m, channel, snapshot.dimming, index) for rows in choices):
                mjd = choices[0].mjd if choices else free_time(date_to_write(snapshot))
                taken_mjds.add(mjd)
                new_rows = Baselines(mjd, snapshot.dimming)
                new_rows.add(uv_m, channel, snapshot.dimming, index)
                choices.append(new_rows)
                others.append(new_rows)
            index += 1

    alike: dict[tuple, list[Baselines]] = defaultdict(list)
    for rows in others:
        alike[tuple(rows.channels), rows.window, len(rows.pairs)].append(rows)
    return tables + list(alike.values())


def _baselines_of_values(snapshot: Snapshot) -> Iterator[tuple[np.ndarray, Channel]]:
    """Yield the baseline and the channel of each squared visibility of a snapshot."""
    for point in snapshot.operator.argmax(axis=1):
        channel = (float(snapshot.wavelength_um[point]), float(snapshot.bandwidth_um[point]))
        yield snapshot.uv_m[point], channel
