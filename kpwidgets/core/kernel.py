"""Kernel phase (Ireland 2013, sections 1.1, 3 and 3.1).

To first order in the pupil's phase φ, the Fourier phases of an image are Φ = A·φ + Φ_o, where Φ_o
belongs to the object. A matrix K with K·A = 0 removes the aberrations: θ = K·Φ = K·Φ_o.
"""

from itertools import combinations

import numpy as np

# A singular value this far below the largest is rounding error.
RANK_TOLERANCE = 1e-9


def phase_matrix(
    start: np.ndarray, end: np.ndarray, baseline: np.ndarray, weight: np.ndarray, n_points: int
) -> np.ndarray:
    """Return A, which takes the phases φ of points in the pupil to Fourier phases (section 1.1).

    A baseline's phase is the weighted mean of φ_end − φ_start over the pairs of points that form
    it. So a non-redundant baseline has one +1 and one −1 in its row.

    Parameters
    ----------
    start, end, baseline : ndarray of int, shape (n_pairs,)
        For each pair of points: the index of each point, and of the baseline that they form.
    weight : ndarray, shape (n_pairs,)
        The product of the two points' transmissions.
    n_points : int
        The number of points in the pupil.

    Returns
    -------
    ndarray, shape (n_baselines, n_points)
        A.

    Examples
    --------
    Three holes in a row, evenly spaced, form the short baseline twice.

    >>> start, end, baseline = np.array([[0, 1, 0], [1, 2, 2], [0, 0, 1]])
    >>> phase_matrix(start, end, baseline, np.ones(3), n_points=3)
    array([[-0.5,  0. ,  0.5],
           [-1. ,  0. ,  1. ]])
    """
    redundancy = np.bincount(baseline, weight)
    size = len(redundancy) * n_points
    ends = np.bincount(baseline * n_points + end, weight, size)
    starts = np.bincount(baseline * n_points + start, weight, size)
    return (ends - starts).reshape(-1, n_points) / redundancy[:, None]


def kernel_matrix(phase_matrix: np.ndarray) -> np.ndarray:
    """Return K, with orthonormal rows, such that K·A = 0 (section 1.1).

    Its rows are the left singular vectors of A whose singular value is zero.

    Parameters
    ----------
    phase_matrix : ndarray, shape (n_baselines, n_points)
        A.

    Returns
    -------
    ndarray, shape (n_kernel, n_baselines)
        K, which section 3.1 calls K_o.

    Examples
    --------
    Three holes have one kernel phase: their closure phase, over √3.

    >>> A = np.array([[-1.0, 1, 0], [0, -1, 1], [1, 0, -1]])
    >>> np.abs(kernel_matrix(A)).round(3)
    array([[0.577, 0.577, 0.577]])
    """
    left, singular, _ = np.linalg.svd(phase_matrix)
    rank = np.sum(singular > RANK_TOLERANCE * singular.max(initial=0))
    return np.ascontiguousarray(left[:, rank:].T)


def closure_matrix(n_holes: int) -> np.ndarray:
    """Return T, which adds the Fourier phases round each triangle: φ_cp = T·Φ (sections 3, 4.2).

    Parameters
    ----------
    n_holes : int
        M, the number of holes of a non-redundant mask.

    Returns
    -------
    ndarray, shape (M(M−1)(M−2)/6, M(M−1)/2)
        T, with a row for each triangle a < b < c and a column for each baseline a < b.

    Examples
    --------
    >>> closure_matrix(3)  # the columns are the baselines 0→1, 0→2 and 1→2
    array([[ 1., -1.,  1.]])
    """
    column = {pair: index for index, pair in enumerate(combinations(range(n_holes), 2))}
    triangles = list(combinations(range(n_holes), 3))
    matrix = np.zeros((len(triangles), len(column)))
    for row, (a, b, c) in enumerate(triangles):
        matrix[row, [column[a, b], column[b, c], column[a, c]]] = 1, 1, -1
    return matrix


def independent_projection(operator: np.ndarray) -> np.ndarray:
    """Return P₁, which takes closure phases to linearly independent ones (sections 3 and 4.2).

    Its orthonormal rows span the columns of T, and T·Tᵗ = M·P₁ᵗ·P₁. The paper leaves out the
    factor M, the number of holes.

    Parameters
    ----------
    operator : ndarray, shape (n_closure, n_baselines)
        T, or any other matrix whose rows depend on one another.

    Returns
    -------
    ndarray, shape (n_independent, n_closure)
        P₁.

    Examples
    --------
    >>> independent_projection(closure_matrix(9)).shape
    (28, 84)
    """
    left, singular, _ = np.linalg.svd(operator, full_matrices=False)
    # The margin is for an operator that was read from a file.
    return left[:, singular > 10 * RANK_TOLERANCE * singular.max(initial=0)].T


def independent_kernel(
    kernel: np.ndarray, covariance_rad2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return K_S, whose kernel phases are statistically independent (section 3.1).

    Diagonalising the kernel phases' covariance gives the rotation S:

        Sᵀ·D·S = K_o·C·K_oᵀ,   K_S = S·K_o.

    Given P₁ and the closure phases' covariance instead, it returns P₂ of section 4.2.

    Parameters
    ----------
    kernel : ndarray, shape (n_kernel, n_baselines)
        K_o, with orthonormal rows.
    covariance_rad2 : ndarray, shape (n_baselines, n_baselines)
        C, the covariance of the Fourier phases.

    Returns
    -------
    kernel : ndarray, shape (n_kernel, n_baselines)
        K_S.
    variance_rad2 : ndarray, shape (n_kernel,)
        The diagonal of D: each new kernel phase's variance, the least first.

    Examples
    --------
    The difference of two phases whose errors are alike is far more precise than either.

    >>> independent_kernel(np.eye(2), np.array([[1.0, 0.9], [0.9, 1.0]]))[1]
    array([0.1, 1.9])
    """
    variance_rad2, modes = np.linalg.eigh(kernel @ covariance_rad2 @ kernel.T)
    return modes.T @ kernel, np.maximum(variance_rad2, 0)
