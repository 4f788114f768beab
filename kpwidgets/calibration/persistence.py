"""How far a systematic error carries over from one image set to another. This is beyond the paper.

The paper adds δ² to each target set as if the sets were independent. A slow drift, or an error
that goes with the star's colour or brightness, does not average down that way. We try a few
correlations of each kind, and take the one under which the calibrators are likeliest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from kpwidgets.calibration.night import Night
from kpwidgets.calibration.poise import INDEPENDENT_SETS

_MIN_CALIBRATOR_SETS = 5  # fewer cannot show a correlation

# The drifts that are tried have the correlation exp(−(Δt/τ)^p). τ is the calibrators' span of time
# over one of these numbers, and p is 1 for a rough drift and 2 for a smooth one.
_TIME_SCALES_PER_SPAN = (12, 5, 2.5, 1.2)
_DRIFT_POWERS = (1, 2)
# This part of a drift is new in each set, which keeps a smooth drift's correlation invertible.
_NEW_IN_EACH_SET = 0.02
# The parts of the error that are tried as common to all the sets of a star.
_STAR_FRACTIONS = (0, 0.3, 0.6, 0.85)
# The error's variance is sought on this grid, in units of the variance between the sets.
_RELATIVE_VARIANCES = np.geomspace(0.01, 30, 24)
# A drift, and a part common to a star, must each raise the log of the likelihood by this much.
_COST_OF_INGREDIENT = 1.0
# No mode may count for more than this many times the usual one, or it alone would decide.
_MOST_MODE_POWER = 4
# The calibrators are taken to show at least this part of the variance. A drift that is slower than
# the night would otherwise be extrapolated without bound.
_LEAST_VARIANCE_SEEN = 0.1
_TINY = 1e-300  # keeps 0/0 away


@dataclass(frozen=True, eq=False)
class Persistence:
    """The correlation of a systematic error between sets.

    Attributes
    ----------
    correlation : ndarray, shape (n_sets, n_sets)
        Among all the sets, the targets first.
    ingredients : tuple of str
        What causes it, in words. There is none if the sets are independent.
    """

    correlation: np.ndarray
    ingredients: tuple[str, ...] = ()

    @property
    def description(self) -> str:
        """The ingredients as one phrase."""
        return ", ".join(self.ingredients) or INDEPENDENT_SETS

    def left_in_targets(self, weights: np.ndarray, is_subtracted: bool) -> np.ndarray:
        """Return the error's covariance among the calibrated target sets.

        Parameters
        ----------
        weights : ndarray, shape (n_calibrator_sets,)
            They give the calibrators' mean.
        is_subtracted : bool
            Whether that mean is subtracted from the target.

        Returns
        -------
        ndarray, shape (n_target_sets, n_target_sets)
            For an error whose variance among the calibrators, about their mean, is 1.
        """
        n_targets = len(self.correlation) - len(weights)
        variance_seen = 1 - weights @ self.correlation[n_targets:, n_targets:] @ weights
        subtracted = weights if is_subtracted else np.zeros_like(weights)
        calibration = np.hstack([np.eye(n_targets), np.tile(-subtracted, (n_targets, 1))])
        covariance = calibration @ self.correlation @ calibration.T
        return covariance / max(variance_seen, _LEAST_VARIANCE_SEEN)


def fit_persistence(night: Night, means: np.ndarray) -> Persistence:
    """Choose the correlation under which the calibrators' means are likeliest.

    Parameters
    ----------
    night : Night
        The sets.
    means : ndarray, shape (n_calibrator_sets, n_modes)
        Each set's mean, over the square root of each mode's `Modes.noise_shape`.

    Returns
    -------
    Persistence
        Independent sets, unless a correlation is clearly likelier.
    """
    best = Persistence(np.eye(len(night.sets)))
    if len(night.calibrators) < _MIN_CALIBRATOR_SETS:
        return best

    # Differences between the sets, scaled so that their random errors are independent and are 1.
    errors = np.sqrt(night.calibrator_noise.mean_scales)
    basis, _ = np.linalg.qr((1 / errors)[:, None], mode="complete")
    differencing = basis[:, 1:].T / errors
    differences = _without_dominant_modes(differencing @ means)
    n_modes = differences.shape[1]
    trial_variances = np.mean(errors**2) * max(np.mean(differences**2), 1) * _RELATIVE_VARIANCES

    n_targets = len(night.targets)
    least_cost = np.inf
    for candidate in _candidates(night):
        among_calibrators = candidate.correlation[n_targets:, n_targets:]
        strengths, patterns = np.linalg.eigh(differencing @ among_calibrators @ differencing.T)
        variances = 1 + np.outer(trial_variances, strengths.clip(0))
        squares = np.sum((patterns.T @ differences) ** 2, axis=1)
        log_likelihoods = -np.sum(squares / variances + n_modes * np.log(variances), axis=1) / 2
        cost = -log_likelihoods.max() + _COST_OF_INGREDIENT * len(candidate.ingredients)
        if cost < least_cost:
            least_cost = cost
            best = candidate
    return best


def _without_dominant_modes(differences: np.ndarray) -> np.ndarray:
    """Scale the strongest modes down. All get one variance, since these very means chose them."""
    powers = np.mean(differences**2, axis=0) + _TINY
    # The sets' differences reach only as many modes as there are differences.
    usual_power = np.median(np.sort(powers)[-len(differences) :])
    return differences * np.sqrt(np.minimum(_MOST_MODE_POWER * usual_power / powers, 1))


def _candidates(night: Night) -> Iterator[Persistence]:
    """Yield each mixture of a drift with an error that is common to a star."""
    n_targets = len(night.targets)
    stars = np.array([each.star.casefold() for each in night.sets])
    n_stars = len(set(stars[n_targets:]))
    can_tell_stars = all(stars[n_targets:]) and 1 < n_stars < len(night.calibrators)
    stars[:n_targets] = ""  # the target is one star, however its name is spelt
    is_same_star = stars[:, None] == stars

    for drift, fraction in product(_drifts(night), _STAR_FRACTIONS if can_tell_stars else (0,)):
        correlation = (1 - fraction) * drift.correlation + fraction * is_same_star
        ingredients = drift.ingredients
        if fraction:
            ingredients += (f"{fraction:.0%} common to a star",)
        yield Persistence(correlation, ingredients)


def _drifts(night: Night) -> Iterator[Persistence]:
    """Yield no drift at all, and then each drift that the sets' dates let us try."""
    identity = np.eye(len(night.sets))
    yield Persistence(identity)
    if night.mjd is None:
        return
    span_days = np.ptp(night.mjd[len(night.targets) :])
    if span_days == 0:
        return
    apart_days = np.abs(night.mjd[:, None] - night.mjd)
    for scales_per_span, power in product(_TIME_SCALES_PER_SPAN, _DRIFT_POWERS):
        time_scale_days = span_days / scales_per_span
        drift = np.exp(-((apart_days / time_scale_days) ** power))
        correlation = (1 - _NEW_IN_EACH_SET) * drift + _NEW_IN_EACH_SET * identity
        yield Persistence(correlation, (f"drifting in {24 * time_scale_days:.2g} hours",))
