"""POISE: Phase Observationally Independent of Systematic Errors (Ireland 2013, section 4.3).

Some combinations of kernel phases vary more between the calibrator sets than within them. Those
hold systematic errors, so they are left out. The target has no say in the choice, so a companion
cannot be fitted away. `poise_calibration`, at the end, puts the steps together.

The paper's text diagonalises X·Xᵀ and subtracts nothing. Its author's program subtracts the
calibrators' mean from them and from the target. `centred` chooses between the two.
"""

from collections.abc import Sequence

import numpy as np


def calibrator_covariance(frames_rad: np.ndarray, ddof: int = 0) -> np.ndarray:
    """Return X·Xᵀ over the number of frames, where X holds all the calibrators' frames.

    Parameters
    ----------
    frames_rad : ndarray, shape (n_frames, n_kernel)
        Xᵀ, the kernel phases x_k of each frame. Nothing is subtracted from them here.
    ddof : int
        1 if their mean has been subtracted, which gives the sample covariance.

    Returns
    -------
    ndarray, shape (n_kernel, n_kernel)
        In rad².

    Examples
    --------
    >>> calibrator_covariance(np.array([[1.0], [3.0]]))
    array([[5.]])
    """
    return frames_rad.T @ frames_rad / max(len(frames_rad) - ddof, 1)


def calibrator_modes(covariance_rad2: np.ndarray) -> np.ndarray:
    """Return S_c, whose kernel phases y = S_c·x are uncorrelated: S_cᵀ·D·S_c = X·Xᵀ.

    Parameters
    ----------
    covariance_rad2 : ndarray, shape (n_kernel, n_kernel)
        From `calibrator_covariance`.

    Returns
    -------
    ndarray, shape (n_kernel, n_kernel)
        S_c, with a row for each mode, the one of largest variance first.

    Examples
    --------
    >>> np.abs(calibrator_modes(np.diag([1.0, 9.0])))[0]
    array([0., 1.])
    """
    return np.linalg.eigh(covariance_rad2)[1].T[::-1]


def systematic_variance(total_rad2: np.ndarray, within_rad2: np.ndarray) -> np.ndarray:
    """Return δ², the part of each mode's variance that lies between the sets.

        δ_i² = s_i²(all frames) − ⟨s_i²(frames of set j)⟩_j,   or 0 if that is negative.

    Parameters
    ----------
    total_rad2, within_rad2 : ndarray, shape (n_kernel,)
        The variance over all the calibrators' frames, and the mean variance within a set.

    Returns
    -------
    ndarray, shape (n_kernel,)
        δ².

    Examples
    --------
    >>> systematic_variance(np.array([5.0, 0.9]), np.array([1.0, 1.0]))
    array([4., 0.])
    """
    return np.maximum(total_rad2 - within_rad2, 0)


def is_rejected(delta2_rad2: np.ndarray, within_rad2: np.ndarray, beta: float = 1.0) -> np.ndarray:
    """Return which modes to leave out: those with δ_i² > β·⟨s_i²(frames of set j)⟩_j.

    Parameters
    ----------
    delta2_rad2, within_rad2 : ndarray, shape (n_kernel,)
        δ², and the mean variance within a set.
    beta : float
        β. At 1 the paper rejects one to three of the 28 kernel phases of Keck's 9 holes.

    Returns
    -------
    ndarray of bool, shape (n_kernel,)
        True for each mode that is left out.

    Examples
    --------
    >>> is_rejected(np.array([4.0, 0.5]), np.array([1.0, 1.0]))
    array([ True, False])
    """
    return delta2_rad2 > beta * within_rad2


def target_variance(frames_rad: np.ndarray, delta2_rad2: np.ndarray) -> np.ndarray:
    """Return the variance of a target set's mean: s_i²/n_frames from its frames, plus δ_i².

    Parameters
    ----------
    frames_rad : ndarray, shape (n_frames, n_kept)
        y for each frame of the set, in the modes that are kept.
    delta2_rad2 : ndarray, shape (n_kept,)
        δ² of those modes.

    Returns
    -------
    ndarray, shape (n_kept,)
        In rad². The paper takes the modes, and the target's sets, as independent.

    Examples
    --------
    >>> target_variance(np.array([[1.0], [3.0]]), np.array([0.5]))
    array([1.5])
    """
    return np.var(frames_rad, axis=0, ddof=1) / len(frames_rad) + delta2_rad2


def poise_calibration(
    targets_rad: Sequence[np.ndarray],
    calibrators_rad: Sequence[np.ndarray],
    beta: float = 1.0,
    centred: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the POISE observables of each target set, with their variances.

    Parameters
    ----------
    targets_rad, calibrators_rad : sequence of ndarray, shape (n_frames, n_kernel)
        The kernel phases of each frame, with an array for each set.
    beta : float
        β, as for `is_rejected`.
    centred : bool
        Whether to subtract the calibrators' mean.

    Returns
    -------
    modes : ndarray, shape (n_kept, n_kernel)
        The rows of S_c that are kept. A model's kernel phases must be multiplied by them too.
    values_rad, variance_rad2 : ndarray, shape (n_target_sets, n_kept)
        Each set's mean of y, and its variance.

    Examples
    --------
    The first of three kernel phases drifts from set to set, so two remain.

    >>> sets = np.random.default_rng(0).normal(0, 0.01, (7, 12, 3))
    >>> sets[..., 0] += 0.05 * np.arange(7)[:, None]
    >>> modes, values_rad, variance_rad2 = poise_calibration(sets[:1], sets[1:])
    >>> np.abs(modes[:, 0]).round(1)
    array([0., 0.])
    """
    frames_rad = np.concatenate(calibrators_rad)
    static_rad = frames_rad.mean(axis=0) if centred else 0.0
    covariance_rad2 = calibrator_covariance(frames_rad - static_rad, ddof=1 if centred else 0)
    modes = calibrator_modes(covariance_rad2)

    total_rad2 = np.diag(modes @ covariance_rad2 @ modes.T)
    by_set_rad2 = [np.var(each @ modes.T, axis=0, ddof=1) for each in calibrators_rad]
    within_rad2 = np.mean(by_set_rad2, axis=0)
    delta2_rad2 = systematic_variance(total_rad2, within_rad2)
    kept = ~is_rejected(delta2_rad2, within_rad2, beta)

    restricted_rad = [(each - static_rad) @ modes[kept].T for each in targets_rad]
    values_rad = np.array([each.mean(axis=0) for each in restricted_rad])
    variance_rad2 = np.array([target_variance(each, delta2_rad2[kept]) for each in restricted_rad])
    return modes[kept], values_rad, variance_rad2
