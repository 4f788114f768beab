"""Work out which closure triangles belong together from their baselines alone.

Station numbers are often all zero in real files, and dates often the same on every row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from kpwidgets.base.errors import InputError
from kpwidgets.core.kernel import independent_projection
from kpwidgets.pupils.kernel import match_baselines

# As fractions of the longest baseline: from single-precision rounding to three typed decimals.
_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3)
_STATION_TOLERANCE = 1e-3  # of the longest baseline, the loosest at which triangles are matched


@dataclass(frozen=True, eq=False)
class TriangleGroup:
    """Triangles linked by shared baselines: their rows, the baselines, and the matrix T."""

    rows: np.ndarray
    uv_m: np.ndarray
    closure_matrix: np.ndarray


def group_triangles(uv1_m: np.ndarray, uv2_m: np.ndarray) -> list[TriangleGroup]:
    """Split triangles of one date, given by their sides AB and BC, into linked groups.

    Baselines are matched at the tightest tolerance that reveals all the dependences among the
    triangles, so that neither rounding splits an exposure nor a slowly turning sky joins two.
    """
    sides_m = np.stack([uv1_m, uv2_m, -(uv1_m + uv2_m)], axis=1)
    longest_m = np.linalg.norm(sides_m, axis=2).max()
    tightest = _Matching(sides_m, _TOLERANCES[0] * longest_m)
    if _Matching(sides_m, _TOLERANCES[-1] * longest_m).n_baselines == tightest.n_baselines:
        return tightest.groups()
    looser = [_Matching(sides_m, tolerance * longest_m) for tolerance in _TOLERANCES[1:]]
    options = [m.groups() for m in [tightest, *looser] if m.n_repeats <= tightest.n_repeats]
    return min(
        options,
        key=lambda groups: sum(len(independent_projection(g.closure_matrix)) for g in groups),
    )


def linked_labels(n_nodes: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label nodes so that those joined, directly or not, by the pairs (first, second) agree."""
    links = coo_array((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]


def indices_by_label(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices that hold each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


class _Matching:
    """The sides of all triangles, matched at one tolerance."""

    def __init__(self, sides_m: np.ndarray, tolerance_m: float) -> None:
        labels, signs = match_baselines(sides_m.reshape(-1, 2), tolerance_m)
        self.sides_m, self.labels, self.signs = sides_m, labels.reshape(-1, 3), signs.reshape(-1, 3)
        self.n_baselines = int(labels.max()) + 1
        # The second copy of a triangle belongs to a second exposure, and so on.
        _, triangle = np.unique(np.sort(self.labels, axis=1), axis=0, return_inverse=True)
        self.copy_number = np.zeros(len(sides_m), dtype=int)
        self.n_repeats = len(sides_m) - int(triangle.max()) - 1
        if self.n_repeats:
            for rows in indices_by_label(triangle.ravel()):
                self.copy_number[rows] = np.arange(len(rows))

    def groups(self) -> list[TriangleGroup]:
        _, nodes = np.unique(
            self.labels + self.n_baselines * self.copy_number[:, None], return_inverse=True
        )
        nodes = nodes.reshape(-1, 3)
        linked = linked_labels(nodes.max() + 1, nodes[:, :2].ravel(), nodes[:, 1:].ravel())
        return [self._group(rows) for rows in indices_by_label(linked[nodes[:, 0]])]

    def _group(self, rows: np.ndarray) -> TriangleGroup:
        _, columns, counts = np.unique(self.labels[rows], return_inverse=True, return_counts=True)
        columns, signs = columns.reshape(-1, 3), self.signs[rows]
        closure_matrix = np.zeros((len(rows), len(counts)))
        np.add.at(closure_matrix, (np.arange(len(rows))[:, None], columns), signs)
        uv_m = np.zeros((len(counts), 2))
        np.add.at(uv_m, columns, signs[..., None] * self.sides_m[rows])
        return TriangleGroup(rows, uv_m / counts[:, None], closure_matrix)


@dataclass(frozen=True, eq=False)
class Stations:
    """Triangles ABC with A < B < C, as indices into `positions_m`.

    `sides_m`, (n, 3, 2), holds AB, BC and CA. `signs` is −1 where that order reverses a triangle.
    Baselines fix the places only up to a shift and a half turn.
    """

    positions_m: np.ndarray
    corners: np.ndarray
    sides_m: np.ndarray
    signs: np.ndarray


def find_stations(closure_matrix: np.ndarray, uv_m: np.ndarray) -> Stations:
    """Return the stations of the triangles that are the rows of `closure_matrix`."""
    lengths_m = np.hypot(*uv_m.T)
    tolerance_m = _STATION_TOLERANCE * lengths_m.max()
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
