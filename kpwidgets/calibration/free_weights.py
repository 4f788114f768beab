"""Optimised weighting with the weights left free, which goes beyond section 4.2 of the paper.

The paper's prior on the weights a_k is Gaussian. So Σ_k a_k·x_k can be taken as one more Gaussian
error of the target, and a model's χ² with that error is the χ² that is left once the weights have
adapted to the model, with the prior's cost.

The arguments are those of `core.optimised`, with a leading axis for the target's sets.
`tests/core/test_calibration_and_core.py` holds both functions to the core's.
"""

import numpy as np

from kpwidgets.core.optimised import best_weights

# Of the trace. It keeps the covariance invertible where the calibrators' phases dwarf the noise.
_ROUNDING_FLOOR = 1e-13


def covariance_of_free_weights(
    target_rad2: np.ndarray, calibrators_rad: np.ndarray, calibrators_rad2: np.ndarray
) -> np.ndarray:
    """Return what weights that are drawn from their prior add to each target set's covariance.

    Add the set's own variances, and χ² is −2 times the highest `core.log_likelihood` that any
    weights give.
    """
    penalty = _penalty(target_rad2, calibrators_rad2)
    of_weights_rad2 = (calibrators_rad.T / penalty[:, None]) @ calibrators_rad
    floor_rad2 = _ROUNDING_FLOOR * np.trace(of_weights_rad2, axis1=1, axis2=2)
    return of_weights_rad2 + floor_rad2[:, None, None] * np.eye(target_rad2.shape[1])


def fast_weights(
    target_rad: np.ndarray,
    target_rad2: np.ndarray,
    calibrators_rad: np.ndarray,
    calibrators_rad2: np.ndarray,
) -> np.ndarray:
    """Return `core.best_weights`, at a cost that is linear in the number of calibrator sets."""
    n_calibrators, n_kernel = calibrators_rad.shape
    if n_calibrators <= n_kernel:
        return best_weights(target_rad, target_rad2, calibrators_rad, calibrators_rad2)
    # By the matrix inversion lemma, solve a system of kernel phases in place of one of calibrators.
    covariance_rad2 = covariance_of_free_weights(target_rad2, calibrators_rad, calibrators_rad2)
    covariance_rad2 += target_rad2[..., None] * np.eye(n_kernel)
    weighted_target = np.linalg.solve(covariance_rad2, target_rad[..., None])[..., 0]
    return weighted_target @ calibrators_rad.T / _penalty(target_rad2, calibrators_rad2)


def _penalty(target_rad2: np.ndarray, calibrators_rad2: np.ndarray) -> np.ndarray:
    """Return the inverse of the prior's variance of each weight, Σ_i σ_i²(x_k) / σ_i²(x_t)."""
    return (1 / target_rad2) @ calibrators_rad2.T
