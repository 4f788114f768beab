"""Recover the holes of a mask from its triangles, since OIFITS numbers each triangle's stations.

We lay the triangles down one at a time, each against a baseline that is already in position.
Positions and baselines are complex numbers here: east + i·north, in metres.
"""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError

# Two positions are one station if they are within this fraction of the longest baseline.
_STATION_TOLERANCE = 1e-3
# Relative lengths are rounded to this many decimals, so that rounding error cannot reorder them.
_LENGTH_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Stations:
    """The stations of some triangles, and each triangle as ABC with A < B < C.

    Attributes
    ----------
    positions_m : ndarray, shape (n_stations, 2)
        East and north of the stations' mean. Baselines fix the positions only up to a shift and a
        rotation by 180°.
    corners : ndarray of int, shape (n_triangles, 3)
        A, B and C, as indices into `positions_m`.
    sides_m : ndarray, shape (n_triangles, 3, 2)
        AB, BC and CA.
    signs : ndarray, shape (n_triangles,)
        −1 where the order ABC reverses the triangle as it was given, and 1 elsewhere.
    """

    positions_m: np.ndarray
    corners: np.ndarray
    sides_m: np.ndarray
    signs: np.ndarray


def find_stations(closure_matrix: np.ndarray, uv_m: np.ndarray) -> Stations:
    """Return the stations that form some triangles.

    Parameters
    ----------
    closure_matrix : ndarray, shape (n_triangles, n_baselines)
        T, with a row for each triangle.
    uv_m : ndarray, shape (n_baselines, 2)
        The baselines, east and north.

    Returns
    -------
    Stations
        The triangles keep their order.

    Raises
    ------
    InputError
        If a row of `closure_matrix` is not a closed triangle.
    """
    tolerance_m = _STATION_TOLERANCE * np.hypot(*uv_m.T).max()
    baselines = _baselines_of_triangles(closure_matrix, uv_m, tolerance_m)
    directions = np.sign(np.take_along_axis(closure_matrix, baselines, axis=1))
    sides_m = directions * (uv_m[:, 0] + 1j * uv_m[:, 1])[baselines]
    layout = _Layout(np.unique([sides_m, -sides_m]), tolerance_m)

    corners = np.zeros((len(sides_m), 3), dtype=int)
    signs = np.ones(len(sides_m))
    pending = list(range(len(sides_m)))
    while pending:
        # Take a triangle that touches those already laid down, if there is one.
        touching = (row for row in pending if layout.has_any(baselines[row]))
        row = next(touching, pending[0])
        pending.remove(row)
        stations, legs_m = layout.add_triangle(baselines[row], directions[row], sides_m[row])
        corners[row], sides_m[row], signs[row] = _in_ascending_order(stations, legs_m)

    positions_m = np.array(layout.positions_m)
    centred_m = positions_m - positions_m.mean()
    return Stations(_east_and_north(centred_m), corners, _east_and_north(sides_m), signs)


def _baselines_of_triangles(
    closure_matrix: np.ndarray, uv_m: np.ndarray, tolerance_m: float
) -> np.ndarray:
    """Return the three baselines of each triangle, the shortest first, as indices into `uv_m`."""
    # A triangle of three holes in a row, evenly spaced, uses one baseline twice.
    uses = np.abs(np.rint(closure_matrix)).astype(int)
    if (
        not np.allclose(uses, np.abs(closure_matrix))
        or (uses.sum(axis=1) != 3).any()
        or np.abs(closure_matrix @ uv_m).max() > 3 * tolerance_m
    ):
        raise InputError("These observables are not the phases of closed triangles.")
    # Taking the sides by length gives the same station numbers at every sky angle.
    lengths_m = np.hypot(*uv_m.T)
    order = np.argsort(np.round(lengths_m / lengths_m.max(), _LENGTH_DECIMALS), kind="stable")
    return np.array([np.repeat(order, row[order]) for row in uses])


def _in_ascending_order(
    stations: np.ndarray, legs_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a triangle's stations in ascending order, its sides, and −1 if that reversed it."""
    lowest = stations.argmin()
    stations = np.roll(stations, -lowest)
    legs_m = np.roll(legs_m, -lowest)
    if stations[1] > stations[2]:
        return stations[[0, 2, 1]], -legs_m[::-1], -1
    return stations, legs_m, 1


def _east_and_north(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


class _Layout:
    """The stations found so far, and the two stations at the ends of each baseline laid down."""

    def __init__(self, all_baselines_m: np.ndarray, tolerance_m: float) -> None:
        self.positions_m: list[complex] = []
        self._ends: dict[int, tuple[int, int]] = {}
        self._all_baselines_m = all_baselines_m
        self._tolerance_m = tolerance_m

    def has_any(self, baselines: np.ndarray) -> bool:
        """Whether one of these baselines has been laid down."""
        return not self._ends.keys().isdisjoint(baselines)

    def add_triangle(
        self, baselines: np.ndarray, directions: np.ndarray, sides_m: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lay a triangle down. Return its stations in order round it, and the side after each.

        Each argument has an entry for each side. A direction is −1 if the side runs against its
        baseline.
        """
        known_sides = [side for side in range(3) if baselines[side] in self._ends]
        if known_sides:
            first = known_sides[0]
            start, end = self._ends[baselines[first]]
            if directions[first] < 0:
                start, end = end, start
        else:
            first = 0
            start = self._add_station(0j)
            end = self._add_station(sides_m[first])

        order = (first + np.arange(3)) % 3
        apex, is_swapped = self._third_corner(end, sides_m[order[1:]])
        if is_swapped:
            order = order[[0, 2, 1]]

        stations = np.array([start, end, apex])
        for side, tail, head in zip(order, stations, np.roll(stations, -1), strict=True):
            ends = (tail, head) if directions[side] > 0 else (head, tail)
            self._ends.setdefault(baselines[side], ends)
        return stations, sides_m[order]

    def _add_station(self, position_m: complex) -> int:
        """Add a station, and return its number."""
        self.positions_m.append(position_m)
        return len(self.positions_m) - 1

    def _third_corner(self, end: int, legs_m: np.ndarray) -> tuple[int, bool]:
        """Return the third corner, and whether the second of two legs leads to it from `end`."""
        candidates_m = self.positions_m[end] + legs_m
        offsets_m = candidates_m[:, None] - np.array(self.positions_m)
        leg, station = np.unravel_index(np.abs(offsets_m).argmin(), offsets_m.shape)
        if abs(offsets_m[leg, station]) < self._tolerance_m and station != end:
            return int(station), bool(leg)

        # It is a new station. Either leg closes the triangle, but the true corner also has
        # baselines to other stations.
        misses_m = np.abs(offsets_m[..., None] - self._all_baselines_m).min(axis=2)
        best_leg = (misses_m < self._tolerance_m).sum(axis=1).argmax()
        return self._add_station(candidates_m[best_leg]), bool(best_leg)
