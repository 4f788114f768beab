"""Work out which closure triangles belong together from their baselines alone.

Station numbers are often all zero in real files, and dates often the same on every row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from kpwidgets.phases.blocks import column_space

# As fractions of the longest baseline: from single-precision rounding to three typed decimals.
_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3)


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
    return min(options, key=lambda groups: sum(len(column_space(g.closure_matrix)) for g in groups))


def linked_labels(n_nodes: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label nodes so that those joined, directly or not, by the pairs (first, second) agree."""
    links = coo_array((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]


def indices_by_label(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices that hold each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def match_baselines(uv_m: np.ndarray, tolerance_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Give equal or opposite baselines the same label. Return the labels, from 0, and signs."""
    both_m = np.concatenate([uv_m, -uv_m])
    labels = np.zeros(len(both_m), dtype=int)
    for axis in (0, 1, 0, 1):  # split wherever sorted coordinates leave a gap
        order = np.lexsort((both_m[:, axis], labels))
        gaps = (np.diff(labels[order]) != 0) | (np.diff(both_m[order, axis]) > tolerance_m)
        labels[order] = np.concatenate([[0], np.cumsum(gaps)])
    forward, backward = labels.reshape(2, -1)
    _, merged = np.unique(np.maximum(forward, backward), return_inverse=True)
    return merged, np.where(forward >= backward, 1.0, -1.0)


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
