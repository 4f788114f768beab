"""Decide which frames of a set differ so much from the rest that they would harm its mean.

A frame is an outlier only if it passes two limits, both on the logarithm of some quantity. It must
lie far outside the scatter of the others, and it must differ from them by a large factor. The
second limit keeps a very steady set from losing good frames. The limits are rules of thumb.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

# For Gaussian noise, σ is this many times the median absolute deviation. SciPy has a function for
# that deviation, but importing `scipy.stats` takes longer than extracting a typical file.
SIGMA_PER_MEDIAN_DEVIATION = 1.48
# Fewer frames than this cannot show what is typical.
FEWEST_FRAMES = 4
OUTLYING_PHASES = "with outlying phases"

_OUTLIER_SIGMA = 5
# The least factor by which a frame's flux, or the contrast of its fringes, must differ.
_FLUX_FACTOR = 1.5
_CONTRAST_FACTOR = 1.5
# For the misfit of n phases, the least factor is 4 + allowance / n, since a mean of few squares
# varies more by chance. Phases that another program extracted get the larger allowance.
_MISFIT_FACTOR = 4
_ALLOWANCE = 40
_IMPORTED_ALLOWANCE = 100
# The least variance of a phase. It keeps the misfit finite where there is no noise.
_LEAST_VARIANCE_RAD2 = 1e-10
_LEAST_IMPORTED_VARIANCE_RAD2 = 1e-18
# In a set of too few frames, a frame is rejected if it has under this share of the highest flux.
_FAINTEST_SHARE = 0.2


def _log(values: np.ndarray) -> np.ndarray:
    """Return the logarithm, which is very negative, but finite, for zero and below."""
    return np.log(np.maximum(values, 1e-300))


def _log_ratios(values: np.ndarray) -> np.ndarray:
    """Return the logarithm of each value, less the median of those logarithms."""
    logs = _log(values)
    return logs - np.median(logs)


def _limit(log_ratios: np.ndarray, least_factor: float) -> float:
    """Return the size of log ratio beyond which a frame is an outlier."""
    scatter_limit = _OUTLIER_SIGMA * SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(log_ratios))
    return max(scatter_limit, np.log(least_factor))


def has_outlying_phases(phases_rad: np.ndarray, *, imported: bool = False) -> np.ndarray:
    """Mark the frames whose phases lie far from those of the other frames.

    Parameters
    ----------
    phases_rad : ndarray, shape (n_frames, n_phases)
        Closure or kernel phases, unwrapped, of at least `FEWEST_FRAMES` frames.
    imported : bool, default False
        Whether another program extracted them.

    Returns
    -------
    ndarray of bool, shape (n_frames,)
        Which frames to reject.
    """
    least_variance_rad2 = _LEAST_IMPORTED_VARIANCE_RAD2 if imported else _LEAST_VARIANCE_RAD2
    allowance = _IMPORTED_ALLOWANCE if imported else _ALLOWANCE

    squares_rad2 = (phases_rad - np.median(phases_rad, axis=0)) ** 2
    # A few frames may give one phase a tiny scatter by chance, so add the scatter of all phases.
    own_rad2 = np.median(squares_rad2, axis=0).clip(least_variance_rad2)
    misfits = np.mean(squares_rad2 / (own_rad2 + np.median(squares_rad2)), axis=1)
    # These two differ only in how the middle pair of an even number of frames is averaged.
    log_ratios = _log(misfits) - _log(np.median(misfits)) if imported else _log_ratios(misfits)
    return log_ratios > _limit(log_ratios, _MISFIT_FACTOR + allowance / phases_rad.shape[1])


def rejection_reasons(fringes: np.ndarray, kernel_rad: np.ndarray) -> np.ndarray:
    """Return the reason to reject each frame that we extracted, or "" to keep it.

    Parameters
    ----------
    fringes : ndarray of complex, shape (n_frames, 1 + n_baselines)
        Each frame's flux, and then its transform at each baseline.
    kernel_rad : ndarray, shape (n_frames, n_kernel)
        Each frame's kernel phases.

    Returns
    -------
    ndarray of str, shape (n_frames,)
        The first reason that applies.
    """
    flux = fringes[:, 0].real
    if len(flux) < FEWEST_FRAMES:
        return np.where(flux > _FAINTEST_SHARE * flux.max(), "", "too faint")
    log_flux = _log_ratios(flux)
    flux_limit = _limit(log_flux, _FLUX_FACTOR)
    log_contrast = _log_ratios(np.abs(fringes[:, 1:]).mean(axis=1) / np.abs(flux))
    faults = {
        "too faint": (log_flux < -flux_limit) | (flux <= 0),
        "too bright": log_flux > flux_limit,
        "with weak fringes": log_contrast < -_limit(log_contrast, _CONTRAST_FACTOR),
        OUTLYING_PHASES: has_outlying_phases(kernel_rad),
    }
    return np.select(list(faults.values()), list(faults), default="")


def count_reasons(rejected: Iterable[tuple[int, str]]) -> str:
    """Count the rejected frames in words, such as "2 blank, 1 too faint"."""
    counts = Counter(reason for _, reason in rejected)
    return ", ".join(f"{count} {reason}" for reason, count in counts.items())
