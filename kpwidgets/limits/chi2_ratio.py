"""The χ²-ratio limit of Absil et al. 2011, which other programs quote. It is not in the paper."""

import numpy as np
from scipy.special import chdtri, ndtr

from kpwidgets.base.errors import check_number
from kpwidgets.phases.point_sources import Background, fringes
from kpwidgets.phases.whitening import column_dot

_MOST_SIGMA = 37  # beyond it the probability underflows
# Data with a reduced χ² under this is predicted, and has no noise of its own.
_NOISELESS_CHI2_REDUCED = 1e-6
# A companion this faint has phases in proportion to its flux. A brighter limit is iterated, until
# it changes by less than the tolerance.
_LINEAR_FLUX_RATIO = 1e-3
_FLUX_RATIO_TOLERANCE = 3e-4
_MOST_ITERATIONS = 20
_TINY = 1e-30  # keeps 0/0 away in single precision


def ratio_limits(
    background: Background, offsets: np.ndarray, sigma: float, precision: type = np.float32
) -> np.ndarray:
    """Return the flux ratios that the ratio of χ² rejects.

    The errors are rescaled so that the background without the companion has a reduced χ² of 1. The
    limit is where χ² with it, for as many degrees of freedom, is as unlikely as `sigma`.

    Parameters
    ----------
    background : Background
        The data, with any known companions.
    offsets : ndarray, shape (..., 2)
        The positions, east and north, in mas.
    sigma : float
        The threshold.
    precision : type
        The type of float to compute in.

    Returns
    -------
    ndarray, shape (...)
        The limit at each position, or 1 where there is none.
    """
    white = background.white
    n_free = max(white.n_data - background.known.size, 1)
    chance = 2 * ndtr(-check_number("sigma", sigma, 1, _MOST_SIGMA))
    has_noise = background.chi2 > _NOISELESS_CHI2_REDUCED * n_free
    chi2_reduced = background.chi2 / n_free if has_noise else 1.0
    chi2_rise = chi2_reduced * (chdtri(n_free, chance) - n_free)

    positions: np.ndarray = offsets.reshape(-1, 2).astype(precision)
    residuals = background.residuals.astype(positions.dtype)

    def limit_for(signals: np.ndarray) -> np.ndarray:
        """Solve c²·power − 2·c·overlap = `chi2_rise` for the flux ratio c of each signal."""
        overlap = residuals @ signals
        power = column_dot(signals, signals) + _TINY
        return np.minimum((overlap + np.sqrt(overlap**2 + power * chi2_rise)) / power, 1)

    flux_ratios = np.empty(len(positions), positions.dtype)
    for chunk in white.chunks(len(positions)):
        limits = limit_for(background.signals(positions[chunk]))
        unsettled = np.flatnonzero(limits > _LINEAR_FLUX_RATIO)
        for _ in range(_MOST_ITERATIONS):
            if not len(unsettled):
                break
            # Solve again, with the exact signal per unit flux at the brightness just found.
            before = limits[unsettled]
            phases_rad = background.phases_with(fringes(white, positions[chunk][unsettled]), before)
            exact_signals = (residuals[:, None] - white.residuals(phases_rad)) / before
            limits[unsettled] = limit_for(exact_signals)
            unsettled = unsettled[np.abs(limits[unsettled] - before) > _FLUX_RATIO_TOLERANCE]
        flux_ratios[chunk] = limits
    return flux_ratios.reshape(offsets.shape[:-1]).astype(float)
