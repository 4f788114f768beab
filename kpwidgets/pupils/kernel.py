"""From points in a pupil to its distinct baselines, from which `core.kernel` builds A and K."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.jobs import keep_freed_memory
from kpwidgets.core.kernel import phase_matrix

# Of the longest baseline. Coordinates typed to the millimetre still coincide.
_SAME_BASELINE = 2e-4


@dataclass(frozen=True, eq=False)
class Baselines:
    """The distinct baselines of a set of points, and which of them each pair of points forms.

    Pair p runs from point ``start[p]`` to point ``end[p]``, along ``uv_m[label[p]]``.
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
    """Merge the pairs of points whose baselines coincide, in the order of the pairs (i < j)."""
    keep_freed_memory()
    first, second = np.triu_indices(len(points_m), 1)
    pairs_m = points_m[second] - points_m[first]
    tolerance_m = _SAME_BASELINE * np.hypot(*pairs_m.T).max()
    # A grid repeats each baseline exactly, hundreds of times: match one copy of each.
    cells = np.rint(pairs_m * (16 / tolerance_m)).astype(np.int64)
    _, sample, copy = np.unique(cells @ [1 << 24, 1], return_index=True, return_inverse=True)
    labels, signs = (part[copy] for part in match_baselines(pairs_m[sample], tolerance_m))

    leader = np.unique(labels, return_index=True)[1]
    forward = signs == signs[leader][labels]
    labels = np.argsort(np.argsort(leader))[labels]
    start, end = np.where(forward, first, second), np.where(forward, second, first)
    weight = weights[first] * weights[second]
    redundancy = np.bincount(labels, weight)
    sums_m = [np.bincount(labels, weight * part) for part in (points_m[end] - points_m[start]).T]
    return Baselines((sums_m / redundancy).T, redundancy, start, end, labels, weight)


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
