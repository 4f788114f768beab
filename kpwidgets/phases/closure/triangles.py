"""Work out which closure triangles of one time belong together, and which baselines they share.

Equal sides show it, if they make up a complete array. Otherwise we use the station numbers, if they
agree with the geometry. But those are often all zero in real files, and dates often the same on
every row. Then `pupils/layout.py` recovers the stations from the triangles.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from kpwidgets.pupils.kernel import match_baselines
from kpwidgets.pupils.layout import lay_out

# All tolerances are fractions of the longest baseline. This is the rounding of single precision.
EXACT_TOLERANCE = 1e-6
# Sides may be rounded by 2 cm on an 8 m mask. The third side of a triangle is the sum of two, in
# two coordinates, and is compared with another like it. This leaves room for that.
ROUNDING_TOLERANCE = 2e-2
# Triangles that close only within this may belong together, so the user is warned.
_WARNING_TOLERANCE = 6e-2
# We try the tightest first, so that a slowly rotating sky does not mix two exposures.
_LAYOUT_TOLERANCES = (1e-4, 1e-3, 5e-3, ROUNDING_TOLERANCE, _WARNING_TOLERANCE)
_FEWEST_DEPENDENT = 4  # three stations have one triangle, which depends on no other

PARTLY_CLOSED = (
    "Some triangles close only in part: sides that should be one baseline differ by more than "
    f"{ROUNDING_TOLERANCE:.0%} of the longest. So too many closure phases may count as "
    "independent, and noise can pass for a companion. Check the baselines, and give more decimals."
)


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

    @cached_property
    def n_independent(self) -> int:
        """The number of linearly independent closure phases."""
        return int(np.linalg.matrix_rank(self.closure_matrix))

    @property
    def has_every_baseline(self) -> bool:
        """Whether every pair of its stations is among the baselines."""
        # The phases of M stations change M − 1 combinations of baselines. The rest are closures.
        n_stations = len(self.uv_m) - self.n_independent + 1
        return len(self.uv_m) == comb(n_stations, 2)

    @property
    def has_every_triangle(self) -> bool:
        """Whether it holds all the triangles of M stations, so M − 2 on each baseline."""
        n_stations = _n_stations(len(self.rows))
        n_uses = np.count_nonzero(self.closure_matrix, axis=0)
        return len(n_uses) == comb(n_stations, 2) and bool(np.all(n_uses == n_stations - 2))


def triangle_sides(uv1_m: np.ndarray, uv2_m: np.ndarray) -> np.ndarray:
    """Return the sides AB, BC and CA, shape (n_triangles, 3, 2), from the first two."""
    return np.stack([uv1_m, uv2_m, -(uv1_m + uv2_m)], axis=1)


def group_triangles(
    uv1_m: np.ndarray,
    uv2_m: np.ndarray,
    stations: np.ndarray | None = None,
    notes: list[str] | None = None,
) -> list[TriangleGroup]:
    """Split the triangles of one date into groups that share baselines.

    Parameters
    ----------
    uv1_m, uv2_m : ndarray, shape (n_triangles, 2)
        The sides AB and BC of each triangle, east and north.
    stations : ndarray, shape (n_triangles, 3), optional
        The numbers of A, B and C. They are used if they agree with the sides.
    notes : list of str, optional
        A warning is appended to this list if the triangles close only in part.

    Returns
    -------
    list of TriangleGroup
        A group for each exposure.
    """
    sides_m = triangle_sides(uv1_m, uv2_m)
    groups = _equal_sides(sides_m)
    if len(sides_m) == 1 or _are_complete(groups):
        return groups
    numbered = group_by_stations(sides_m, stations)
    if numbered is not None:
        return [numbered]

    groups, is_partly_closed = _recovered_groups(sides_m, groups)
    if is_partly_closed and notes is not None and PARTLY_CLOSED not in notes:
        notes.append(PARTLY_CLOSED)
    return groups


def group_by_stations(
    sides_m: np.ndarray, stations: np.ndarray | None, tolerance: float = ROUNDING_TOLERANCE
) -> TriangleGroup | None:
    """Return triangles as one group, if their station numbers link them and fit their sides.

    Parameters
    ----------
    sides_m : ndarray, shape (n_triangles, 3, 2)
        AB, BC and CA.
    stations : ndarray, shape (n_triangles, 3), or None
        The numbers of A, B and C.
    tolerance : float, default 0.02
        How far a side may be from the baseline of its stations, as a fraction of the longest.

    Returns
    -------
    TriangleGroup or None
        None if there are no numbers, or they repeat a triangle, or they contradict the sides.
    """
    if stations is None:
        return None
    triangles = {frozenset(corners) for corners in stations.tolist()}
    if len(triangles) < len(stations) or any(len(corners) < 3 for corners in triangles):
        return None
    if not _are_linked(triangles):
        return None
    ends = np.stack([stations, np.roll(stations, -1, axis=1)], axis=2)
    group, largest_miss_m = _station_group(np.arange(len(sides_m)), sides_m, ends)
    return group if largest_miss_m <= tolerance * _longest_m(sides_m) else None


def group_as_given(sides_m: np.ndarray) -> TriangleGroup:
    """Return triangles, (n_triangles, 3, 2), as one group in which no side has been moved."""
    labels, signs = _match_sides(sides_m, EXACT_TOLERANCE)
    return _averaged_group(np.arange(len(sides_m)), sides_m, labels, signs)


def _are_linked(triangles: set[frozenset]) -> bool:
    """Whether the triangles, each a set of stations, hang together by two stations each."""
    first, *others = sorted(triangles, key=sorted)
    reached = set(first)
    while others:
        touching = [corners for corners in others if len(corners & reached) >= 2]
        if not touching:
            return False
        others = [corners for corners in others if len(corners & reached) < 2]
        reached.update(*touching)
    return True


def _longest_m(sides_m: np.ndarray) -> float:
    return float(np.linalg.norm(sides_m, axis=2).max())


def _n_stations(n_triangles: int) -> int:
    """Return the number of stations that have exactly this many triangles, or 0 if none has."""
    # M(M−1)(M−2)/6 is just under (M−1)³/6.
    n_stations = round((6 * n_triangles) ** (1 / 3)) + 1
    return n_stations if comb(n_stations, 3) == n_triangles else 0


def _are_complete(groups: list[TriangleGroup]) -> bool:
    """Whether each group has every triangle of one array, so that no dependence can be missing."""
    n_triangles = len(groups[0].rows)
    return n_triangles >= _FEWEST_DEPENDENT and all(
        len(group.rows) == n_triangles and group.has_every_triangle for group in groups
    )


def _recovered_groups(
    sides_m: np.ndarray, exact: list[TriangleGroup]
) -> tuple[list[TriangleGroup], bool]:
    """Improve on the groups of `exact` sides. Also return whether they close only in part."""
    exact_labels, _ = _match_sides(sides_m, EXACT_TOLERANCE)
    loose_labels, _ = _match_sides(sides_m, _WARNING_TOLERANCE)
    has_close_sides = loose_labels.max() < exact_labels.max()
    # Even exact sides may hide some stations, if the array is redundant.
    tolerances = _LAYOUT_TOLERANCES if has_close_sides else _LAYOUT_TOLERANCES[:1]

    for tolerance in tolerances:
        groups = _complete_arrays(sides_m, tolerance)
        if groups:
            return groups, tolerance > ROUNDING_TOLERANCE

    # Some triangles are missing. We take the tightest tolerance that finds the most dependences.
    best = exact
    for tolerance in tolerances:
        groups = sorted(_laid_out(sides_m, tolerance, complete=False), key=_first_row)
        has_more_dependences = _n_independent(groups) < _n_independent(best)
        if tolerance > ROUNDING_TOLERANCE:
            if has_more_dependences:
                return best, True
        elif all(len(group.rows) > 1 and group.has_every_baseline for group in groups):
            return groups, False  # chance would not give this, so we need look no further
        elif has_more_dependences:
            best = groups
    return best, _has_stray_triangle(best)


def _complete_arrays(sides_m: np.ndarray, tolerance: float) -> list[TriangleGroup]:
    """Return the groups if each has every triangle of one array, and otherwise none."""
    groups: list[TriangleGroup] = []
    for group in _laid_out(sides_m, tolerance, complete=True):
        groups.append(group)
        if len(sides_m) % len(group.rows) or not _are_complete([groups[0], group]):
            return []
    return sorted(groups, key=_first_row)


def _laid_out(sides_m: np.ndarray, tolerance: float, complete: bool) -> Iterator[TriangleGroup]:
    """Yield the group of each exposure whose stations `lay_out` finds."""
    for rows, ends in lay_out(sides_m, tolerance * _longest_m(sides_m), complete):
        group, _ = _station_group(rows, sides_m[rows], ends)
        yield group


def _first_row(group: TriangleGroup) -> int:
    return int(group.rows[0])


def _n_independent(groups: list[TriangleGroup]) -> int:
    return sum(group.n_independent for group in groups)


def _has_stray_triangle(groups: list[TriangleGroup]) -> bool:
    """Whether the triangles would be a complete array, but for one that a wrong side sets apart."""
    n_triangles = sum(len(group.rows) for group in groups)
    if not _n_stations(n_triangles) or _n_independent(groups) == n_triangles:
        return False
    for group in groups:
        has_side = group.closure_matrix != 0
        is_unshared = has_side.sum(axis=0) == 1
        if np.any(has_side[:, is_unshared].sum(axis=1) >= 2):
            return True
    return False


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


def _match_sides(sides_m: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the baseline of each side, (n_triangles, 3), and −1 where it runs against it."""
    labels, signs = match_baselines(sides_m.reshape(-1, 2), tolerance * _longest_m(sides_m))
    return labels.reshape(-1, 3), signs.reshape(-1, 3)


def _equal_sides(sides_m: np.ndarray) -> list[TriangleGroup]:
    """Return the groups of triangles that equal sides connect."""
    labels, signs = _match_sides(sides_m, EXACT_TOLERANCE)
    distinct, triangle = np.unique(np.sort(labels, axis=1), axis=0, return_inverse=True)
    copy_number = np.zeros(len(sides_m), dtype=int)
    if len(distinct) < len(sides_m):
        for rows in indices_by_label(triangle.ravel()):
            copy_number[rows] = np.arange(len(rows))

    # The second copy of a triangle belongs to a second exposure, and so on. So each copy has
    # baselines of its own. These are the nodes of a graph.
    own_labels = labels + (labels.max() + 1) * copy_number[:, None]
    _, nodes = np.unique(own_labels, return_inverse=True)
    nodes = nodes.reshape(-1, 3)
    # A triangle links its first side to its second, and its second to its third.
    group_of_node = linked_labels(nodes.max() + 1, nodes[:, :2].ravel(), nodes[:, 1:].ravel())
    return [
        _averaged_group(rows, sides_m[rows], labels[rows], signs[rows])
        for rows in indices_by_label(group_of_node[nodes[:, 0]])
    ]


def _averaged_group(
    rows: np.ndarray, sides_m: np.ndarray, labels: np.ndarray, signs: np.ndarray
) -> TriangleGroup:
    """Return the group in which each baseline is the mean of the sides with one label."""
    _, columns, counts = np.unique(labels, return_inverse=True, return_counts=True)
    columns = columns.reshape(-1, 3)

    # This is `core.closure_matrix` for triangles in any order and direction, of which some may be
    # missing. tests/core/test_phases_and_core.py compares the two.
    closure_matrix = np.zeros((len(rows), len(counts)))
    np.add.at(closure_matrix, (np.arange(len(rows))[:, None], columns), signs)

    sum_m = np.zeros((len(counts), 2))
    np.add.at(sum_m, columns, signs[..., None] * sides_m)
    return TriangleGroup(rows, sum_m / counts[:, None], closure_matrix)


def _station_group(
    rows: np.ndarray, sides_m: np.ndarray, ends: np.ndarray
) -> tuple[TriangleGroup, float]:
    """Return the group whose sides run between these stations, and a side's largest miss in m."""
    numbers, indices = np.unique(ends, return_inverse=True)
    start, end = indices.reshape(-1, 2).T

    # The positions that fit the sides best average their rounding, and close every triangle.
    identity = np.eye(len(numbers))
    differences = identity[end] - identity[start]
    positions_m, *_ = np.linalg.lstsq(differences, sides_m.reshape(-1, 2), rcond=None)
    fitted_m = (differences @ positions_m).reshape(sides_m.shape)

    labels = np.minimum(start, end) * len(numbers) + np.maximum(start, end)
    signs = np.where(start < end, 1.0, -1.0)
    group = _averaged_group(rows, fitted_m, labels.reshape(-1, 3), signs.reshape(-1, 3))
    return group, _longest_m(fitted_m - sides_m)
