"""Optimised calibrator weighting (Ireland 2013, section 4.2).

A weighted sum of the calibrators is subtracted from the target, x_c = x_t − Σ_k a_k·x_k, with the
weights a_k that leave the least. The steps, in order:

1. `pooled_covariance` and `kernel.independent_kernel` give P₂, and the kernel phases x = P₂·φ_cp.
2. `floor_at_median` guards their variances σ².
3. `best_weights` maximises `log_likelihood`, and `calibrated_variance` gives the errors of x_c.
4. `weights_and_delta2` repeats step 3, adding a variance Δ² until the reduced χ² is 1.

The weights also fit away part of a companion. So the paper then subtracts the best model from x_t,
and finds the weights again.

These arguments recur. A leading axis on the target's arrays holds several target sets.

    target_rad, target_rad2            x_t and σ²(x_t), shape (..., n_kernel)
    calibrators_rad, calibrators_rad2  x_k and σ²(x_k), shape (n_calibrators, n_kernel)
"""

from collections.abc import Callable, Sequence

import numpy as np

_CHI2_TOLERANCE = 1e-4
_MOST_ITERATIONS = 40


def pooled_covariance(covariances_rad2: Sequence[np.ndarray]) -> np.ndarray:
    """Return C_cp, the mean of the sets' sample covariances, each weighted by its inverse trace.

    One set has too few frames to measure a covariance, so all sets share the shape of one.

    Parameters
    ----------
    covariances_rad2 : sequence of ndarray, shape (n, n)
        The sample covariance of each target and calibrator set.

    Returns
    -------
    ndarray, shape (n, n)
        C_cp, scaled to a trace of 1, since only its eigenvectors are used.

    Examples
    --------
    >>> np.diag(pooled_covariance([np.diag([1.0, 1.0]), np.diag([300.0, 100.0])]))
    array([0.625, 0.375])
    """
    return np.mean([each / np.trace(each) for each in covariances_rad2], axis=0)


def floor_at_median(variance_rad2: np.ndarray) -> np.ndarray:
    """Raise the variances under a set's median to that median, as few frames underrate some.

    Parameters
    ----------
    variance_rad2 : ndarray, shape (..., n_kernel)
        The diagonal of D₂′ = P₂·C·P₂ᵗ for each set.

    Returns
    -------
    ndarray, shape (..., n_kernel)
        σ²(x), before Δ² is added.

    Examples
    --------
    >>> floor_at_median(np.array([0.1, 2.0, 5.0]))
    array([2., 2., 5.])
    """
    return np.maximum(variance_rad2, np.median(variance_rad2, axis=-1, keepdims=True))


def log_likelihood(
    weights: np.ndarray,
    target_rad: np.ndarray,
    target_rad2: np.ndarray,
    calibrators_rad: np.ndarray,
    calibrators_rad2: np.ndarray,
) -> np.ndarray:
    """Return ln L, the likelihood of the weights if the target is a point source, with its prior.

        ln L = −½·Σ_i x_c,i² / σ_i²(x_t) + Σ_k ln π(a_k),
        ln π(a_k) = −½·a_k²·Σ_i σ_i²(x_k) / σ_i²(x_t).

    The prior π prefers a weight of 0, and more so for a noisy calibrator. Without it, enough
    calibrators could cancel any signal.

    Parameters
    ----------
    weights : ndarray, shape (..., n_calibrators)
        a_k.
    target_rad, target_rad2, calibrators_rad, calibrators_rad2 : ndarray
        x_t, σ²(x_t), x_k and σ²(x_k).

    Returns
    -------
    ndarray, shape (...)
        ln L for each target set.

    Examples
    --------
    A calibrator that matches the target exactly leaves only the prior's cost.

    >>> x, variance = np.array([[3.0, 4.0]]), np.ones((1, 2))
    >>> float(log_likelihood(np.array([1.0]), x[0], variance[0], x, variance))
    -1.0
    """
    calibrated_rad = target_rad - weights @ calibrators_rad
    chi2 = np.sum(calibrated_rad**2 / target_rad2, axis=-1)
    penalty = (1 / target_rad2) @ calibrators_rad2.T
    log_prior = -np.sum(weights**2 * penalty, axis=-1) / 2
    return -chi2 / 2 + log_prior


def best_weights(
    target_rad: np.ndarray,
    target_rad2: np.ndarray,
    calibrators_rad: np.ndarray,
    calibrators_rad2: np.ndarray,
) -> np.ndarray:
    """Return the weights a_k that maximise `log_likelihood`.

    ln L is quadratic in the weights, so its gradient vanishes where, for each calibrator j,

        Σ_k a_k·Σ_i x_j,i·x_k,i / σ_i²(x_t) + a_j·Σ_i σ_i²(x_j) / σ_i²(x_t)
            = Σ_i x_j,i·x_t,i / σ_i²(x_t).

    Parameters
    ----------
    target_rad, target_rad2, calibrators_rad, calibrators_rad2 : ndarray
        x_t, σ²(x_t), x_k and σ²(x_k).

    Returns
    -------
    ndarray, shape (..., n_calibrators)
        a_k, for each target set.

    Examples
    --------
    In Figure 4, calibrator 2 lies halfway between calibrator 1 and the target.

    >>> calibrators, target = np.array([[10.0, 10], [10, 20]]), np.array([10.0, 30])
    >>> best_weights(target, np.full(2, 0.01), calibrators, np.full((2, 2), 0.01)).round(2)
    array([-1.,  2.])
    """
    precision = 1 / target_rad2
    penalty = precision @ calibrators_rad2.T
    normal = (calibrators_rad * precision[..., None, :]) @ calibrators_rad.T
    normal += penalty[..., None] * np.eye(len(calibrators_rad))
    overlap = (target_rad * precision) @ calibrators_rad.T
    return np.linalg.solve(normal, overlap[..., None])[..., 0]


def calibrated_variance(
    weights: np.ndarray, target_rad2: np.ndarray, calibrators_rad2: np.ndarray
) -> np.ndarray:
    """Return σ²(x_c) = σ²(x_t) + Σ_k a_k²·σ²(x_k), which takes the weights as exact.

    Parameters
    ----------
    weights, target_rad2, calibrators_rad2 : ndarray
        a_k, σ²(x_t) and σ²(x_k).

    Returns
    -------
    ndarray, shape (..., n_kernel)
        σ²(x_c).

    Examples
    --------
    >>> calibrated_variance(np.array([-1.0, 2.0]), np.ones(1), np.ones((2, 1)))
    array([6.])
    """
    return target_rad2 + weights**2 @ calibrators_rad2


def weights_and_delta2(
    target_rad: np.ndarray,
    target_rad2: np.ndarray,
    calibrators_rad: np.ndarray,
    calibrators_rad2: np.ndarray,
    find_weights: Callable[..., np.ndarray] = best_weights,
) -> tuple[np.ndarray, float]:
    """Return the weights, and the calibration error Δ² that the calibrators cannot explain.

    Δ² is added to σ²(x_t) until the mean of x_c² / σ²(x_c), the reduced χ², falls to 1.

    Parameters
    ----------
    target_rad, target_rad2, calibrators_rad, calibrators_rad2 : ndarray
        x_t, σ²(x_t), x_k and σ²(x_k).
    find_weights : callable
        Takes those four and returns the weights.

    Returns
    -------
    weights : ndarray, shape (..., n_calibrators)
        a_k, for each target set.
    delta2_rad2 : float
        Δ², one for all target sets. It is 0 if the reduced χ² is under 1 already.

    Examples
    --------
    A calibrator with no phase explains nothing, so Δ² must raise a variance of 1 to 3².

    >>> weights_and_delta2(np.array([3.0]), np.ones(1), np.zeros((1, 1)), np.ones((1, 1)))
    (array([0.]), 8.0)
    """
    delta2_rad2 = 0.0
    for _ in range(_MOST_ITERATIONS):
        raised_rad2 = target_rad2 + delta2_rad2
        weights = find_weights(target_rad, raised_rad2, calibrators_rad, calibrators_rad2)
        squares_rad2 = (target_rad - weights @ calibrators_rad) ** 2
        variance_rad2 = calibrated_variance(weights, raised_rad2, calibrators_rad2)
        chi2 = np.mean(squares_rad2 / variance_rad2)
        if abs(chi2 - 1) < _CHI2_TOLERANCE or (chi2 < 1 and delta2_rad2 == 0):
            break
        # A step of Newton's method on 1/χ², which is nearly linear in Δ².
        step_rad2 = chi2 * (chi2 - 1) / np.mean(squares_rad2 / variance_rad2**2)
        delta2_rad2 = max(delta2_rad2 + step_rad2, 0.0)
    return weights, float(delta2_rad2)
