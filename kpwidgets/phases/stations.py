"""Give the corners of closure triangles numbers and places, from their baselines alone."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError

_TOLERANCE = 1e-3  # of the longest baseline, the loosest at which triangles are matched


@dataclass(frozen=True, eq=False)
class Stations:
    """Triangles ABC with A < B < C, as indices into `places_m`.

    `sides_m`, (n, 3, 2), holds AB, BC and CA. `signs` is −1 where that order reverses a triangle.
    Baselines fix the places only up to a shift and a half turn.
    """

    places_m: np.ndarray
    corners: np.ndarray
    sides_m: np.ndarray
    signs: np.ndarray


def find_stations(closure_matrix: np.ndarray, uv_m: np.ndarray) -> Stations:
    """Return the stations of the triangles that are the rows of `closure_matrix`."""
    lengths_m = np.hypot(*uv_m.T)
    tolerance_m = _TOLERANCE * lengths_m.max()
    counts = np.abs(np.rint(closure_matrix)).astype(int)
    if (
        not np.allclose(counts, np.abs(closure_matrix))
        or (counts.sum(axis=1) != 3).any()
        or np.abs(closure_matrix @ uv_m).max() > 3 * tolerance_m
    ):
        raise InputError("These observables are not the phases of closed triangles.")
    # Taking sides by length gives the same numbers at every sky angle.
    order = np.argsort(np.round(lengths_m / lengths_m.max(), 6), kind="stable")
    columns = np.array([np.repeat(order, row[order]) for row in counts])
    directions = np.sign(np.take_along_axis(closure_matrix, columns, axis=1))
    sides = directions * (uv_m[:, 0] + 1j * uv_m[:, 1])[columns]
    layout = _Layout(np.unique([sides, -sides]), tolerance_m)

    corners, signs = np.zeros((len(sides), 3), dtype=int), np.ones(len(sides))
    ends: dict[int, tuple[int, int]] = {}
    pending = list(range(len(sides)))
    while pending:
        row = next((r for r in pending if not ends.keys().isdisjoint(columns[r])), pending[0])
        pending.remove(row)
        first = next((side for side in range(3) if columns[row, side] in ends), 0)
        turn, way = (first + np.arange(3)) % 3, int(directions[row, first])
        if columns[row, first] in ends:
            start, end = ends[columns[row, first]][::way]
        else:
            start, end = layout.add(0j), layout.add(sides[row, first])
        apex, is_swapped = layout.apex(end, sides[row, turn[1:]])
        turn = turn[[0, 2, 1]] if is_swapped else turn
        cycle = np.array([start, end, apex])
        for side, tail, head in zip(turn, cycle, np.roll(cycle, -1), strict=True):
            ends.setdefault(
                columns[row, side], (tail, head) if directions[row, side] > 0 else (head, tail)
            )
        cycle, legs = (np.roll(each, -cycle.argmin()) for each in (cycle, sides[row, turn]))
        if cycle[1] > cycle[2]:
            cycle, legs, signs[row] = cycle[[0, 2, 1]], -legs[::-1], -1
        corners[row], sides[row] = cycle, legs
    places = np.array(layout.places)
    return Stations(_as_pairs(places - places.mean()), corners, _as_pairs(sides), signs)


def _as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)


class _Layout:
    """The stations placed so far, as east + i·north."""

    def __init__(self, baselines: np.ndarray, tolerance_m: float) -> None:
        self.places: list[complex] = []
        self._baselines, self._tolerance_m = baselines, tolerance_m

    def add(self, place: complex) -> int:
        self.places.append(place)
        return len(self.places) - 1

    def apex(self, end: int, legs: np.ndarray) -> tuple[int, bool]:
        """Return the third corner, and whether the second of `legs` leads to it from `end`."""
        options = self.places[end] + legs
        offsets = options[:, None] - np.array(self.places)
        option, station = np.unravel_index(np.abs(offsets).argmin(), offsets.shape)
        if abs(offsets[option, station]) < self._tolerance_m and station != end:
            return int(station), bool(option)
        # Either leg closes the triangle; the true corner also has baselines to other stations.
        misses_m = np.abs(offsets[..., None] - self._baselines).min(axis=2)
        best = (misses_m < self._tolerance_m).sum(axis=1).argmax()
        return self.add(options[best]), bool(best)
