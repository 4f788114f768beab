"""Nearest-neighbour calibration (Ireland 2013, section 4.1).

The target is calibrated by the mean of the calibrators nearest to it in time or on the sky.
"""

import numpy as np


def nearest_weights(distance: np.ndarray, n_used: int, is_outlier: np.ndarray) -> np.ndarray:
    """Return the weights a_k: 1/N_u for the N_u nearest calibrators, and 0 for the others.

    The calibrated kernel phases are then x_c = x_t − Σ_k a_k·x_k.

    Parameters
    ----------
    distance : ndarray, shape (..., n_calibrators)
        How far each calibrator set is from each target set, in any unit.
    n_used : int
        N_u. It is lowered if fewer calibrators are left.
    is_outlier : ndarray of bool, shape (n_calibrators,)
        The calibrators to leave out. At least one must remain.

    Returns
    -------
    ndarray, shape (..., n_calibrators)
        a_k, for each target set.

    Examples
    --------
    >>> hours = np.array([0.1, 0.2, 0.4, 2.0])
    >>> nearest_weights(hours, 2, is_outlier=np.array([False, True, False, False]))
    array([0.5, 0. , 0.5, 0. ])
    """
    n_used = min(n_used, int(np.sum(~is_outlier)))
    nearest_first = np.where(is_outlier, np.inf, distance).argsort(kind="stable")
    weights = np.zeros(distance.shape)
    np.put_along_axis(weights, nearest_first[..., :n_used], 1 / n_used, axis=-1)
    return weights
