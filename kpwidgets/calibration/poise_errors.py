"""The errors that `calibrate` gives POISE by default. They go beyond the paper in three ways.

- The random errors are pooled over the sets, and include those of the calibrators' mean.
- δ² is tested by calibrating each calibrator set with the others, and corrected to fit.
- The systematic error may be correlated between the target's sets (`persistence.py`).

As in the paper, the target has no say in its systematic errors.
"""

from typing import Any, NamedTuple

import numpy as np

from kpwidgets.calibration.night import Night, SharedError
from kpwidgets.calibration.persistence import fit_persistence
from kpwidgets.calibration.poise import Poise, find_modes
from kpwidgets.calibration.random_errors import MANY_KERNEL_PHASES
from kpwidgets.phases.blocks import Block

# The calibrator sets are left out in at most this many groups. Each costs a diagonalisation.
_MOST_FOLDS = 12
_MOST_FOLDS_OF_LARGE_KERNEL = 3
# The fractions of δ² that are tried. With fewer sets than this, all of δ² is used.
_DELTA2_FRACTIONS = (1.0, 0.75, 0.5, 0.25, 0.0)
_MIN_SETS_TO_DISCOUNT_DELTA2 = 5
# δ² is measured about the sets' own mean, which hides some of it. Two sets see half.
_LEAST_VARIANCE_SEEN = 0.5
_GOOD_CHI2 = 1.001
_MOST_ITERATIONS = 50


class CrossValidatedPoise(Poise):
    """POISE with the errors that best predict the calibrators' own trials.

    Parameters
    ----------
    night, beta, centred
        As for `Poise`, which chooses the modes and the values.
    """

    def __init__(self, night: Night, beta: float, centred: bool) -> None:
        super().__init__(night, beta, centred)
        modes = self._modes
        self._delta2_fraction, unforeseen = cross_validate(night, beta)
        self._unforeseen_rad2 = unforeseen * modes.noise_shape

        # With no mean subtracted, δ² has a static part, which is the same in every target set.
        self._static_rad2 = np.zeros(len(modes.rows))
        if not centred:
            static_rad = modes.rows @ (modes.mean_offset_rad + night.reference_kernel_rad)
            self._static_rad2 = np.minimum(static_rad**2, modes.delta2_rad2)
        foreseen_rad2 = self._delta2_fraction * (modes.delta2_rad2 - self._static_rad2)
        self._changing_rad2 = foreseen_rad2 + self._unforeseen_rad2

        means = night.calibrator_offsets_rad @ modes.rows.T / np.sqrt(modes.noise_shape)
        self._persistence = fit_persistence(night, means)

    def _block(self, values_rad: np.ndarray) -> Block:
        night = self._night
        own_rad2 = [
            self._rows @ night.target_noise.of_mean(index) @ self._rows.T
            for index in range(len(values_rad))
        ]
        return night.block(values_rad, self._projection, own_rad2, self._shared_errors())

    def _shared_errors(self) -> list[SharedError]:
        """Return the error that is the same in all target sets, and the one that changes."""
        n_targets = len(self._night.targets)
        if self._centred:  # the random error of the mean that is subtracted
            noise = self._night.calibrator_noise
            scale_rad2 = self._weights**2 @ noise.mean_scales
            common_rad = np.linalg.cholesky(scale_rad2 * self._rows @ noise.shape @ self._rows.T)
        else:
            common_rad = np.diag(np.sqrt(self._static_rad2[self._kept]))
        changing_rad2 = self._changing_rad2[self._kept]
        changing_rad = np.diag(np.sqrt(changing_rad2))[:, changing_rad2 > 0]

        errors: list[SharedError] = []
        if common_rad.any():
            errors.append((np.ones((n_targets, n_targets)), [common_rad] * n_targets))
        if changing_rad.any():
            between = self._persistence.left_in_targets(self._weights, self._centred)
            errors.append((between, [changing_rad] * n_targets))
        return errors

    def _error_notes(self) -> list[str]:
        return []

    def _about(self) -> dict[str, Any]:
        return super()._about() | {
            "unforeseen_variance_deg2": self._unforeseen_rad2 * self._night.deg_per_unit**2,
            "systematic_share_used": self._delta2_fraction,
            "persistence": self._persistence.description,
        }


class _Trials(NamedTuple):
    """What is left of calibrator sets that the others calibrate, and the variances expected there.

    Each array has an element for each kept mode of each set.
    """

    squared_residuals_rad2: np.ndarray
    random_rad2: np.ndarray
    systematic_rad2: np.ndarray  # if δ² is right
    per_unforeseen: np.ndarray  # what a unit of unforeseen variance would add


def cross_validate(night: Night, beta: float) -> tuple[float, float]:
    """Calibrate each calibrator set with the others, and find the errors that predict the outcome.

    A few sets show only some of the ways in which the instrument drifts, and the target will meet
    others. Also, part of each δ² is chance.

    Parameters
    ----------
    night : Night
        The sets. Only its calibrators are used.
    beta : float
        The paper's β.

    Returns
    -------
    delta2_fraction : float
        How much of δ² to use.
    unforeseen : float
        The variance that δ² misses, in units of `Modes.noise_shape`.
    """
    n_sets = len(night.calibrators)
    if n_sets < 2:
        return 1.0, 0.0
    is_large = night.first.n_kernel_phases >= MANY_KERNEL_PHASES
    n_folds = min(n_sets, _MOST_FOLDS_OF_LARGE_KERNEL if is_large else _MOST_FOLDS)
    fold_of_set = np.arange(n_sets) % n_folds
    by_fold = [_leave_out(night, fold_of_set == fold, beta) for fold in range(n_folds)]
    trials = _Trials(*np.hstack(by_fold))
    if not trials.random_rad2.size:  # no mode was kept in any fold
        return 1.0, 0.0

    fractions = _DELTA2_FRACTIONS if n_sets >= _MIN_SETS_TO_DISCOUNT_DELTA2 else (1.0,)
    fits = {fraction: _fit_unforeseen(trials, fraction) for fraction in fractions}
    best_fraction = min(fits, key=lambda fraction: fits[fraction][1])
    return best_fraction, fits[best_fraction][0]


def _leave_out(night: Night, is_left_out: np.ndarray, beta: float) -> _Trials:
    """Calibrate some of the calibrator sets with the rest."""
    modes = find_modes(night, np.flatnonzero(~is_left_out))
    kept = modes.kept(beta)
    offsets_rad = night.calibrator_offsets_rad[is_left_out] - modes.mean_offset_rad
    residuals_rad = offsets_rad @ modes.rows[kept].T

    # The mean that is subtracted brings its own share of each error.
    counts = np.where(is_left_out, 0, night.calibrator_frame_counts)
    weights = counts / counts.sum()
    variance_of_mean = weights @ weights
    variance_seen = max(1 - variance_of_mean, _LEAST_VARIANCE_SEEN)
    scales_rad2 = night.calibrator_noise.mean_scales
    random_scales_rad2 = scales_rad2[is_left_out] + weights**2 @ scales_rad2

    columns = np.broadcast_arrays(
        residuals_rad**2,
        np.outer(random_scales_rad2, modes.noise_shape[kept]),
        modes.delta2_rad2[kept] * (1 + variance_of_mean) / variance_seen,
        modes.noise_shape[kept] * (1 + variance_of_mean),
    )
    return _Trials(*(column.ravel() for column in columns))


def _fit_unforeseen(trials: _Trials, delta2_fraction: float) -> tuple[float, float]:
    """Return the variance that brings the trials' reduced χ² to 1, and −2·ln L for each trial."""
    squares_rad2 = trials.squared_residuals_rad2
    foreseen_rad2 = trials.random_rad2 + delta2_fraction * trials.systematic_rad2
    unforeseen = 0.0
    for _ in range(_MOST_ITERATIONS):
        variances_rad2 = foreseen_rad2 + unforeseen * trials.per_unforeseen
        chi2 = np.mean(squares_rad2 / variances_rad2)
        if chi2 < _GOOD_CHI2:
            break
        # A step of Newton's method on 1/χ², which is nearly linear in the variance.
        slope = np.mean(squares_rad2 * trials.per_unforeseen / variances_rad2**2)
        unforeseen += chi2 * (chi2 - 1) / slope
    return float(unforeseen), chi2 + np.log(variances_rad2).mean()
