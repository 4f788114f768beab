"""The systematic error of one image set, from the scatter between the calibrator sets.

This goes beyond the paper. Its δ² is measured along the very modes that the calibrators define, so
it misses the ways of drifting that a few sets did not show. We treat the sets as `random_errors.py`
treats frames: their sample covariance is mixed with the shape of the noise, in the proportion and
at the scale that best predict a set left out. But the target is no such set: it has another colour,
time and position on the detector. So the modes' variances are then drawn towards their mean.

That gives the error's shape, and its size if it is new in each set. What the target's sets share is
not known beforehand, and a fit measures it (`kpwidgets.phases.noise`).
"""

from typing import NamedTuple

import numpy as np

from kpwidgets.calibration.night import Night
from kpwidgets.phases.frame_noise import SMALLEST_VARIANCE_RAD2, best_mixture, helmert_contrasts

# No mode is taken to have less than this share of the mean variance. It is a rule of thumb, from
# the real frames of NIRISS.
_LEAST_SHARE_OF_MEAN = 0.6


class SystematicError(NamedTuple):
    """The systematic error of one set.

    Attributes
    ----------
    factor_rad : ndarray, shape (n_kernel, n_causes)
        A square root of its covariance. It has no column if the sets differ by noise alone.
    unforeseen_rad2 : ndarray, shape (n_kernel, n_kernel)
        The part of the covariance that has the shape of the noise, in rad².
    """

    factor_rad: np.ndarray
    unforeseen_rad2: np.ndarray


def systematic_error(night: Night, differences_rad: np.ndarray | None = None) -> SystematicError:
    """Measure by how much more than their random errors the calibrator sets differ.

    Parameters
    ----------
    night : Night
        The sets. Only its calibrators are used.
    differences_rad : ndarray, shape (n, n_kernel), optional
        Differences between the sets, scaled to the variance of one set. By default they are
        Helmert's contrasts, which hold all the scatter about the mean.

    Returns
    -------
    SystematicError
        That of one set.
    """
    noise = night.calibrator_noise
    n_kernel = len(noise.shape)
    none = SystematicError(np.empty((n_kernel, 0)), np.zeros((n_kernel, n_kernel)))
    if differences_rad is None:
        differences_rad = helmert_contrasts(night.calibrator_offsets_rad)
    if not differences_rad.size or np.mean(differences_rad**2) < SMALLEST_VARIANCE_RAD2:
        return none

    # In this basis the random error is the same in every direction, and is easily taken off.
    noise_factor = np.linalg.cholesky(noise.shape)
    whitened_rad = np.linalg.solve(noise_factor, differences_rad.T).T
    total_rad2, _ = best_mixture(whitened_rad, np.eye(n_kernel))
    variances_rad2, modes = np.linalg.eigh(total_rad2)
    random_rad2 = noise.mean_scales.mean()
    variances_rad2 = np.maximum(variances_rad2, random_rad2)
    # A mode that varies by more than a frame's noise stands apart, as in POISE. It is a drift of
    # one aberration, which tells nothing about the other modes.
    is_weak = variances_rad2 < random_rad2 + noise.scales.mean()
    if is_weak.any():
        variances_rad2[is_weak] = _evened_out(variances_rad2[is_weak])
    excess_rad2 = variances_rad2 - random_rad2
    factor_rad = noise_factor @ (modes * np.sqrt(excess_rad2))[:, excess_rad2 > 0]
    return SystematicError(factor_rad, excess_rad2.min() * noise.shape)


def _evened_out(variances_rad2: np.ndarray) -> np.ndarray:
    """Shrink variances towards their mean, just enough to lift the least of them."""
    mean_rad2 = variances_rad2.mean()
    deficit_rad2 = mean_rad2 - variances_rad2.min()
    allowed_rad2 = (1 - _LEAST_SHARE_OF_MEAN) * mean_rad2
    if deficit_rad2 <= allowed_rad2:
        return variances_rad2
    return mean_rad2 + (variances_rad2 - mean_rad2) * allowed_rad2 / deficit_rad2
