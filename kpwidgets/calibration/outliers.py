"""Find the calibrator sets that are unlike the others.

Section 4.1 of the paper judges a calibrator by how well it calibrates the target. That would favour
the calibrators that resemble a companion, so here the target has no say.
"""

import numpy as np
from scipy.special import chdtri

from kpwidgets.calibration.night import Night

_MIN_SETS = 3  # of two sets that differ, neither is the odd one
# An outlier's χ² exceeds the usual one by this factor, and by more than noise would with this
# chance.
_OUTLIER_FACTOR = 3.0
_OUTLIER_CHANCE = 1e-4
# The median of a few sets is often one of them, which makes the usual χ² look small. A rule of
# thumb raises it by this over the number of sets.
_FEW_SETS_ALLOWANCE = 3


def find_outliers(night: Night) -> tuple[np.ndarray, np.ndarray]:
    """Compare each calibrator set with the median of all.

    Parameters
    ----------
    night : Night
        With at least one calibrator set.

    Returns
    -------
    chi2_reduced : ndarray, shape (n_calibrator_sets,)
        Against the median, with random errors alone.
    is_outlier : ndarray of bool, shape (n_calibrator_sets,)
        Whether that is far above the usual one.
    """
    noise = night.calibrator_noise
    whitened = np.linalg.solve(np.linalg.cholesky(noise.shape), night.calibrator_offsets_rad.T).T
    n_sets, n_kernel = whitened.shape
    variance_of_median = np.median(noise.mean_scales) / n_sets
    mean_squares = np.mean((whitened - np.median(whitened, axis=0)) ** 2, axis=1)
    chi2_reduced = mean_squares / (noise.mean_scales + variance_of_median)
    if n_sets < _MIN_SETS:
        return chi2_reduced, np.zeros(n_sets, dtype=bool)

    usual_chi2 = max(np.median(chi2_reduced) * (1 + _FEW_SETS_ALLOWANCE / n_sets), 1)
    factor_by_chance = chdtri(n_kernel, _OUTLIER_CHANCE) / n_kernel
    return chi2_reduced, chi2_reduced > usual_chi2 * max(_OUTLIER_FACTOR, factor_by_chance)
