"""From points in a pupil to baselines, the matrix A and its kernel K (sections 1.1 and 3.1)."""

from dataclasses import dataclass

import numpy as np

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


def find_baselines(points_m: np.ndarray, weights: np.ndarray) -> Baselines:
    """Merge the pairs of points whose baselines coincide, in the order of the pairs (i < j)."""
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


def phase_matrix(baselines: Baselines, n_points: int) -> np.ndarray:
    """Return A: the Fourier phase of a baseline is the mean phase difference of its pairs."""
    shape = (len(baselines.uv_m), n_points)

    def summed(points: np.ndarray) -> np.ndarray:
        flat = np.bincount(baselines.label * n_points + points, baselines.weight, np.prod(shape))
        return flat.reshape(shape)

    return (summed(baselines.end) - summed(baselines.start)) / baselines.redundancy[:, None]


def rank_of(singular: np.ndarray) -> int:
    """Count the singular values that are more than rounding."""
    return int(np.sum(singular > 1e-9 * singular.max(initial=0)))


def left_kernel(matrix: np.ndarray) -> np.ndarray:
    """Return K, with orthonormal rows, such that K·A = 0."""
    left, singular, _ = np.linalg.svd(matrix)
    return np.ascontiguousarray(left[:, rank_of(singular) :].T)


def independent_kernel(
    kernel: np.ndarray, covariance_rad2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return K_S = S·K, whose kernel phases are uncorrelated, and their variances, least first.

    `covariance_rad2` is that of the Fourier phases (section 3.1).
    """
    variances_rad2, modes = np.linalg.eigh(kernel @ covariance_rad2 @ kernel.T)
    return modes.T @ kernel, np.maximum(variances_rad2, 0)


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
