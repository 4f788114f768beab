"""Work out which closure triangles belong together from their baselines alone.

Station numbers are often all zero in real files, and dates often the same on every row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from kpwidgets.core.kernel import independent_projection
from kpwidgets.pupils.kernel import match_baselines

# The tolerances at which two sides count as one baseline, as fractions of the longest baseline.
# They run from the rounding of single precision to that of three typed decimals.
MATCH_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3)


@dataclass(frozen=True, eq=False)
class TriangleGroup:
    """Triangles that are linked by shared baselines, as those of one exposure are.

    Attributes
    ----------
    rows : ndarray of int, shape (n_triangles,)
        Where the triangles lie among those given to `group_triangles`.
    uv_m : ndarray, shape (n_baselines, 2)
        The distinct baselines, east and north.
    closure_matrix : ndarray, shape (n_triangles, n_baselines)
        T, which adds the Fourier phases round each triangle.
    """

    rows: np.ndarray
    uv_m: np.ndarray
    closure_matrix: np.ndarray


def group_triangles(uv1_m: np.ndarray, uv2_m: np.ndarray) -> list[TriangleGroup]:
    """Split the triangles of one date into groups that share baselines.

    Baselines are matched at the tightest tolerance that reveals all the dependences among the
    triangles, so that neither rounding splits an exposure nor a slowly rotating sky joins two.

    Parameters
    ----------
    uv1_m, uv2_m : ndarray, shape (n_triangles, 2)
        The sides AB and BC of each triangle, east and north.

    Returns
    -------
    list of TriangleGroup
        A group for each exposure.
    """
    sides_m = np.stack([uv1_m, uv2_m, -(uv1_m + uv2_m)], axis=1)
    longest_m = np.linalg.norm(sides_m, axis=2).max()
    tolerances_m = [fraction * longest_m for fraction in MATCH_TOLERANCES]

    tightest = _Matching(sides_m, tolerances_m[0])
    loosest = _Matching(sides_m, tolerances_m[-1])
    if loosest.n_baselines == tightest.n_baselines:
        return tightest.groups()

    options = [tightest.groups()]
    for tolerance_m in tolerances_m[1:]:
        matching = _Matching(sides_m, tolerance_m)
        # A tolerance that makes more triangles look alike has confused two exposures.
        if matching.n_repeats <= tightest.n_repeats:
            options.append(matching.groups())
    # Among equals, `min` returns the first, which is the tightest.
    return min(options, key=_n_independent)


def _n_independent(groups: list[TriangleGroup]) -> int:
    """Return the number of linearly independent closure phases in all the groups."""
    return sum(len(independent_projection(group.closure_matrix)) for group in groups)


def linked_labels(n_nodes: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a label for each node, the same for nodes that the pairs (first, second) connect."""
    links = coo_array((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    _, labels = connected_components(links, directed=False)
    return labels


def indices_by_label(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices that hold each distinct label, in the labels' order."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(order, starts)


class _Matching:
    """The sides of all triangles, matched at one tolerance.

    Attributes
    ----------
    sides_m : ndarray, shape (n_triangles, 3, 2)
        AB, BC and CA.
    labels, signs : ndarray, shape (n_triangles, 3)
        The baseline of each side, and −1 where the side runs against it.
    n_baselines : int
        The number of distinct baselines.
    copy_number : ndarray of int, shape (n_triangles,)
        How many earlier triangles have the same three baselines.
    n_repeats : int
        How many triangles repeat an earlier one.
    """

    def __init__(self, sides_m: np.ndarray, tolerance_m: float) -> None:
        labels, signs = match_baselines(sides_m.reshape(-1, 2), tolerance_m)
        self.sides_m = sides_m
        self.labels = labels.reshape(-1, 3)
        self.signs = signs.reshape(-1, 3)
        self.n_baselines = int(labels.max()) + 1

        distinct, triangle = np.unique(np.sort(self.labels, axis=1), axis=0, return_inverse=True)
        self.n_repeats = len(sides_m) - len(distinct)
        self.copy_number = np.zeros(len(sides_m), dtype=int)
        if self.n_repeats:
            for rows in indices_by_label(triangle.ravel()):
                self.copy_number[rows] = np.arange(len(rows))

    def groups(self) -> list[TriangleGroup]:
        """Return the groups of triangles that shared baselines connect."""
        # The second copy of a triangle belongs to a second exposure, and so on. So each copy has
        # baselines of its own. These are the nodes of a graph.
        own_labels = self.labels + self.n_baselines * self.copy_number[:, None]
        _, nodes = np.unique(own_labels, return_inverse=True)
        nodes = nodes.reshape(-1, 3)
        # A triangle links its first side to its second, and its second to its third.
        group_of_node = linked_labels(nodes.max() + 1, nodes[:, :2].ravel(), nodes[:, 1:].ravel())
        group_of_triangle = group_of_node[nodes[:, 0]]
        return [self._group(rows) for rows in indices_by_label(group_of_triangle)]

    def _group(self, rows: np.ndarray) -> TriangleGroup:
        """Return the baselines and the closure matrix of these triangles."""
        _, columns, counts = np.unique(self.labels[rows], return_inverse=True, return_counts=True)
        columns = columns.reshape(-1, 3)
        signs = self.signs[rows]

        # This is `core.closure_matrix` for triangles in any order and direction, of which some may
        # be missing. tests/core/test_phases_and_core.py compares the two.
        closure_matrix = np.zeros((len(rows), len(counts)))
        np.add.at(closure_matrix, (np.arange(len(rows))[:, None], columns), signs)

        # A baseline is the mean of the sides that were matched to it.
        sum_m = np.zeros((len(counts), 2))
        np.add.at(sum_m, columns, signs[..., None] * self.sides_m[rows])
        return TriangleGroup(rows, sum_m / counts[:, None], closure_matrix)
