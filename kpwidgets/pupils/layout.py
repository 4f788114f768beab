"""Recover the stations of an array, or the holes of a mask, from triangles with rounded sides.

A rounded side alone may be mistaken for another baseline that lies close by. A whole triangle
hardly can. So we start from one triangle, and add one station at a time, at the position where
most of the remaining triangles would have a corner.

Positions and sides are complex numbers here: east + i·north, in metres.
"""

from collections.abc import Iterator
from math import comb

import numpy as np

# Only this many positions are tried for each new station, which bounds the time for a large mask.
# They are those of the first baselines laid down, so the true stations are among them.
_N_TRIAL_POSITIONS = 48

# A triangle with one side laid on the baseline from station `start` to station `end`. Its third
# corner then lies at `apex_m`. Taking the other two sides in the opposite order gives the same
# closure phase, so each triangle is also tried `swapped`.
_PLACEMENT = np.dtype(
    [
        ("row", int),
        ("side", int),
        ("start", int),
        ("end", int),
        ("swapped", bool),
        ("apex_m", complex),
        ("miss_m", float),
    ]
)


def lay_out(
    sides_m: np.ndarray, tolerance_m: float, complete: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Find the stations that form some triangles, for one exposure after another.

    Parameters
    ----------
    sides_m : ndarray, shape (n_triangles, 3, 2)
        The sides AB, BC and CA of each triangle, east and north.
    tolerance_m : float
        How far a corner may lie from its station.
    complete : bool
        Whether a station must form a triangle with every pair of the others. That keeps out the
        triangles of another exposure, at nearly the same sky angle.

    Yields
    ------
    rows : ndarray of int, shape (n,)
        The triangles of one exposure, in rising order. No two have the same three stations.
    ends : ndarray of int, shape (n, 3, 2)
        The stations at the start and at the end of each side.
    """
    triangles = _Triangles(sides_m, tolerance_m)
    # No other pair of stations has the same baseline as the longest, so it is a safe start.
    for row in np.argsort(-np.abs(triangles.sides_m).max(axis=1), kind="stable"):
        if triangles.is_free[row]:
            layout = _Layout(triangles, row)
            while layout.add_station(complete):
                pass
            rows = np.array(sorted(layout.ends))
            yield rows, np.array([layout.ends[each] for each in rows])


class _Triangles:
    """All the triangles, and which of them no exposure has taken yet."""

    def __init__(self, sides_m: np.ndarray, tolerance_m: float) -> None:
        from scipy.spatial import KDTree  # here, since exact baselines do not need it

        self.sides_m = sides_m @ [1, 1j]
        self.tolerance_m = tolerance_m
        self.is_free = np.ones(len(sides_m), dtype=bool)
        self._tree = KDTree(sides_m.reshape(-1, 2))

    def placements(self, positions_m: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return every way to lay a free triangle on one of these (start, end) pairs."""
        starts, ends = np.stack([pairs, pairs[:, ::-1]], axis=1).reshape(-1, 2).T  # both ways
        baselines_m = positions_m[ends] - positions_m[starts]
        points_m = np.column_stack([baselines_m.real, baselines_m.imag])
        matches = self._tree.query_ball_point(points_m, self.tolerance_m)
        pair = np.repeat(np.arange(len(matches)), [len(each) for each in matches])
        row, side = np.divmod(np.concatenate(matches).astype(int), 3)

        found = np.zeros((len(row), 2), dtype=_PLACEMENT)
        for swapped, next_side in enumerate([(side + 1) % 3, (side + 2) % 3]):
            mismatch_m = self.sides_m[row, side] - baselines_m[pair]
            column = found[:, swapped]
            column["row"] = row
            column["side"] = side
            column["start"] = starts[pair]
            column["end"] = ends[pair]
            column["swapped"] = swapped
            # The two ends of the side share its mismatch.
            corner_m = positions_m[ends[pair]] + mismatch_m / 2
            column["apex_m"] = corner_m + self.sides_m[row, next_side]
            column["miss_m"] = np.abs(mismatch_m)
        return found[self.is_free[row]].ravel()


class _Layout:
    """The stations of one exposure so far, and the ends of the sides of its triangles, by row."""

    def __init__(self, triangles: _Triangles, first_row: int) -> None:
        self._triangles = triangles
        self.ends: dict[int, np.ndarray] = {}
        longest = int(np.abs(triangles.sides_m[first_row]).argmax())
        first_m, second_m, _ = np.roll(triangles.sides_m[first_row], -longest)
        self._positions_m = np.array([0, first_m, first_m + second_m])
        self._take(first_row, longest, (0, 1, 2), swapped=False)
        self._open = triangles.placements(self._positions_m, np.array([(0, 1), (1, 2), (0, 2)]))
        self._is_copy = np.zeros(len(triangles.is_free), dtype=bool)

    def add_station(self, complete: bool) -> bool:
        """Add the station that most triangles agree on, with them. Return False if none is left."""
        self._drop_closed_placements()
        # Copies must not crowd out the other triangles, so we try as many of those again.
        originals = self._open[~self._is_copy[self._open["row"]]]
        trials = np.concatenate([self._open[:_N_TRIAL_POSITIONS], originals[:_N_TRIAL_POSITIONS]])
        if not len(trials):
            return False
        distances_m = np.abs(trials["apex_m"][:, None] - self._open["apex_m"])
        is_near = distances_m < self._triangles.tolerance_m

        n_votes = self._n_baselines(is_near)
        n_votes[self._is_copy[trials["row"]] & (n_votes == 1)] = 0
        if not n_votes.any():
            return False

        # Among equals, we trust the order in which the sides were given, and then the first
        # baseline, which no other pair of stations can have.
        n_votes_as_given = self._n_baselines(is_near & ~self._open["swapped"])
        is_on_first = np.maximum(trials["start"], trials["end"]) == 1
        is_doubtful = trials["swapped"] | ~is_on_first
        best = np.lexsort((trials["miss_m"], is_doubtful, -n_votes_as_given, -n_votes))[0]
        chosen = _one_for_each_baseline(self._open[is_near[best]], trials["apex_m"][best])
        station = len(self._positions_m)
        if complete and len(chosen) < comb(station, 2):
            return False

        self._positions_m = np.append(self._positions_m, chosen["apex_m"].mean())
        for row, side, start, end, swapped, *_ in chosen.tolist():
            self._take(row, side, (start, end, station), swapped)
        new_pairs = np.array([(other, station) for other in range(station)])
        new = self._triangles.placements(self._positions_m, new_pairs)
        self._open = np.concatenate([self._open, new])
        return True

    def _drop_closed_placements(self) -> None:
        """Forget the placements of triangles that are taken, and those that add no station."""
        free = self._open[self._triangles.is_free[self._open["row"]]]
        distances_m = np.abs(free["apex_m"][:, None] - self._positions_m)
        is_on_a_station = distances_m.min(axis=1) < self._triangles.tolerance_m
        # Such a triangle repeats one that we have. It may be from another exposure, so it must not
        # be the only reason for a new station.
        self._is_copy[free["row"][is_on_a_station]] = True
        self._open = free[~is_on_a_station]

    def _n_baselines(self, is_near: np.ndarray) -> np.ndarray:
        """Count the distinct baselines among the open placements that each row of a mask picks."""
        n_stations = len(self._positions_m)
        trial, index = np.nonzero(is_near)
        is_used = np.zeros((len(is_near), n_stations, n_stations), dtype=bool)
        is_used[trial, self._open["start"][index], self._open["end"][index]] = True
        either_way = is_used | is_used.transpose(0, 2, 1)
        return np.asarray(either_way.sum(axis=(1, 2)) // 2)

    def _take(self, row: int, side: int, stations: tuple[int, int, int], swapped: bool) -> None:
        """Record a triangle whose `side` runs from the first of `stations` to the second."""
        start, end, apex = stations
        if swapped:
            ends = [(start, end), (apex, start), (end, apex)]
        else:
            ends = [(start, end), (end, apex), (apex, start)]
        self.ends[row] = np.array([ends[(each - side) % 3] for each in range(3)])
        self._triangles.is_free[row] = False


def _one_for_each_baseline(placements: np.ndarray, position_m: complex) -> np.ndarray:
    """Return the placements that fit a station best, using each baseline and triangle once."""
    misses_m = placements["miss_m"] + np.abs(placements["apex_m"] - position_m)
    ordered = placements[np.lexsort((misses_m, placements["swapped"]))]
    used_rows = set()
    used_baselines = set()
    chosen = []
    for index, (row, _, start, end, *_) in enumerate(ordered.tolist()):
        baseline = frozenset((start, end))
        if row not in used_rows and baseline not in used_baselines:
            used_rows.add(row)
            used_baselines.add(baseline)
            chosen.append(index)
    return ordered[chosen]
