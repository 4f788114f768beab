"""From points in a pupil to its distinct baselines, from which `core.kernel` builds A and K."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.jobs import keep_freed_memory
from kpwidgets.core.kernel import phase_matrix

# Two baselines are the same if they agree to this fraction of the longest. On a large telescope,
# coordinates typed to the millimetre then still coincide.
_SAME_BASELINE = 2e-4
# To find exact repeats, baselines are rounded to cells this many times finer than the tolerance.
_CELLS_PER_TOLERANCE = 16
# More than the number of cells across the uv plane, so that x·stride + y names one cell.
_CELL_STRIDE = 1 << 24


@dataclass(frozen=True, eq=False)
class Baselines:
    """The distinct baselines of a set of points, and which of them each pair of points forms.

    Pair p runs from point ``start[p]`` to point ``end[p]``, along ``uv_m[label[p]]``.

    Attributes
    ----------
    uv_m : ndarray, shape (n_baselines, 2)
        Each baseline in metres: the weighted mean of the pairs that form it.
    redundancy : ndarray, shape (n_baselines,)
        The sum of the weights of those pairs.
    start, end, label : ndarray of int, shape (n_pairs,)
        The two points of each pair, and the index of its baseline.
    weight : ndarray, shape (n_pairs,)
        The product of the two points' weights.
    """

    uv_m: np.ndarray
    redundancy: np.ndarray
    start: np.ndarray
    end: np.ndarray
    label: np.ndarray
    weight: np.ndarray

    def phase_matrix(self, n_points: int) -> np.ndarray:
        """Return the paper's A, for these baselines among `n_points` points."""
        return phase_matrix(self.start, self.end, self.label, self.weight, n_points)


def find_baselines(points_m: np.ndarray, weights: np.ndarray) -> Baselines:
    """Merge the pairs of points whose baselines coincide.

    Parameters
    ----------
    points_m : ndarray, shape (n_points, 2)
        The points of the pupil, in metres.
    weights : ndarray, shape (n_points,)
        Their transmissions.

    Returns
    -------
    Baselines
        The baselines, each in the order and direction of the first pair (i < j) that forms it.
    """
    keep_freed_memory()
    first, second = np.triu_indices(len(points_m), 1)
    labels, signs = _match_pairs(points_m[second] - points_m[first])

    # The first pair to form a baseline sets its direction. Pairs that oppose it are reversed.
    _, first_pair = np.unique(labels, return_index=True)
    is_forward = signs == signs[first_pair][labels]
    start = np.where(is_forward, first, second)
    end = np.where(is_forward, second, first)

    # Number the baselines in the order of their first pairs. Sorting twice gives each one's rank.
    labels = np.argsort(np.argsort(first_pair))[labels]

    weight = weights[first] * weights[second]
    redundancy = np.bincount(labels, weight)
    pairs_m = points_m[end] - points_m[start]
    sums_m = [np.bincount(labels, weight * coordinate_m) for coordinate_m in pairs_m.T]
    uv_m = (sums_m / redundancy).T
    return Baselines(uv_m, redundancy, start, end, labels, weight)


def _match_pairs(pairs_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what `match_baselines` does, quickly for the many pairs of a grid."""
    tolerance_m = _SAME_BASELINE * np.hypot(*pairs_m.T).max()
    # A grid repeats each baseline exactly, hundreds of times. So we match one copy of each.
    cells = np.rint(pairs_m * (_CELLS_PER_TOLERANCE / tolerance_m)).astype(np.int64)
    cell_numbers = cells @ [_CELL_STRIDE, 1]
    _, one_of_each, copy_of = np.unique(cell_numbers, return_index=True, return_inverse=True)
    labels, signs = match_baselines(pairs_m[one_of_each], tolerance_m)
    return labels[copy_of], signs[copy_of]


def match_baselines(uv_m: np.ndarray, tolerance_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Give equal or opposite baselines the same label.

    Parameters
    ----------
    uv_m : ndarray, shape (n, 2)
        The baselines, in metres.
    tolerance_m : float
        Baselines are told apart where a coordinate leaves a gap wider than this.

    Returns
    -------
    labels : ndarray of int, shape (n,)
        The label of each baseline, counted from 0.
    signs : ndarray, shape (n,)
        +1 or −1. Two baselines with one label are opposite if their signs differ.
    """
    both_ways_m = np.concatenate([uv_m, -uv_m])
    # All start in one group. We split each group wherever its sorted x, or y, leaves a gap. A
    # split in y can open new gaps in x, so we go round twice.
    groups = np.zeros(len(both_ways_m), dtype=int)
    for axis in (0, 1, 0, 1):
        order = np.lexsort((both_ways_m[:, axis], groups))
        is_new_group = np.diff(groups[order]) != 0
        is_gap = np.diff(both_ways_m[order, axis]) > tolerance_m
        groups[order] = np.concatenate([[0], np.cumsum(is_new_group | is_gap)])

    # A baseline and its opposite lie in two groups. The higher of them stands for both.
    forward, backward = groups.reshape(2, -1)
    _, labels = np.unique(np.maximum(forward, backward), return_inverse=True)
    return labels, np.where(forward >= backward, 1.0, -1.0)
