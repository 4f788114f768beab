"""The chance that a blind search recovers a companion, from theory and a few injections.

A companion's signal-to-noise is its flux ratio over σ_c. In linear theory the chance of recovering
it follows the noncentral F distribution. Injections measure by how much that curve must be shifted
at each separation, which needs far fewer of them than a grid of brightnesses would.
"""

import numpy as np
from scipy.special import ncfdtr

from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import PARAMETERS

# The curve is tabulated on this grid of ln(S/N), about the S/N that just reaches the threshold.
_LOG_SNR_GRID = np.linspace(-3, 1.6, 185)
# No outcome is taken as surer than this, so that one odd trial cannot decide the fit.
_LEAST_CHANCE = 1e-3
# The shift is linear in separation, with a bend this many λ/B out, where σ_c levels off.
_BEND_RESOLUTIONS = 0.75
# The prior's spread of the shift, in ln(S/N), from one knot to the next. That of its mean is 1.
_SPREAD_BETWEEN_KNOTS = 0.3
_FIRST_GUESSES = np.arange(-0.5, 3, 0.1)
# The curve is interpolated, so the minimiser takes coarse steps and stops early.
_MINIMISER_OPTIONS = {"eps": 1e-3, "gtol": 0.1}
_N_BISECTIONS = 24


class Completeness:
    """The chance of recovery against ln(S/N), shifted at each separation to fit some trials.

    Parameters
    ----------
    chi2_ratio : float
        A detection needs χ² without the companion over χ² with it to exceed this.
    n_free : float
        The degrees of freedom without the companion.
    search_range : SearchRange
        The separations that are searched.
    """

    def __init__(self, chi2_ratio: float, n_free: float, search_range: SearchRange) -> None:
        n_fitted = len(PARAMETERS)
        threshold_snr = np.sqrt((chi2_ratio - 1) * (n_free - n_fitted))
        self._log_snrs = np.log(threshold_snr) + _LOG_SNR_GRID
        noncentrality = np.exp(2 * self._log_snrs)
        missed = ncfdtr(n_fitted, n_free - n_fitted, noncentrality, threshold_snr**2 / n_fitted)
        chances = np.maximum.accumulate(1 - np.nan_to_num(missed))  # SciPy's far tail can be NaN
        self._chances = chances.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

        inner_mas = search_range.min_sep_mas
        outer_mas = search_range.max_sep_mas
        bend_mas = inner_mas + _BEND_RESOLUTIONS * search_range.resolution_mas
        self._knots_mas = [inner_mas, min(bend_mas, (inner_mas + outer_mas) / 2), outer_mas]
        self._shifts = np.zeros(len(self._knots_mas))

    def chance(self, log_snr: np.ndarray) -> np.ndarray:
        """Return the chance of recovery in linear theory."""
        return np.interp(log_snr, self._log_snrs, self._chances)

    def log_snr(self, chance: float) -> float:
        """Return the inverse of `chance`."""
        return float(np.interp(chance, self._chances, self._log_snrs))

    def shift(self, sep_mas: np.ndarray) -> np.ndarray:
        """Return the log of how much brighter than in theory a companion must be."""
        return np.interp(sep_mas, self._knots_mas, self._shifts)

    def fit(self, sep_mas: np.ndarray, log_snr: np.ndarray, recovered: np.ndarray) -> None:
        """Choose the likeliest shift, leaning to one that is the same at all separations."""
        from scipy.optimize import minimize  # slow to import, and the other limits do not need it

        def cost(shifts: np.ndarray) -> float:
            chance = self.chance(log_snr - np.interp(sep_mas, self._knots_mas, shifts))
            log_likelihood = np.log(np.where(recovered, chance, 1 - chance)).sum()
            roughness = np.sum(np.diff(shifts) ** 2) / _SPREAD_BETWEEN_KNOTS**2
            return float((roughness + np.mean(shifts) ** 2) / 2 - log_likelihood)

        start = min((np.full(len(self._shifts), guess) for guess in _FIRST_GUESSES), key=cost)
        self._shifts = minimize(cost, start, method="BFGS", options=_MINIMISER_OPTIONS).x

    def log_flux_on_rings(self, log_errors: np.ndarray, chance: float) -> np.ndarray:
        """Return the log of the flux ratio that is recovered so often at a random position angle.

        `log_errors` is ln σ_c plus the `shift`, shape (n_rings, n_spokes). All rings are bisected
        at once, between the limits of their best and their worst position angle.
        """
        faint = log_errors.min(axis=1) + self.log_snr(chance)
        bright = log_errors.max(axis=1) + self.log_snr(chance)
        for _ in range(_N_BISECTIONS):
            middle = (faint + bright) / 2
            is_enough = self.chance(middle[:, None] - log_errors).mean(axis=1) > chance
            faint = np.where(is_enough, faint, middle)
            bright = np.where(is_enough, middle, bright)
        return bright
