"""Nearest-neighbour calibration (section 4.1, `core.nearest`), and no calibration at all."""

from functools import cached_property, partial
from itertools import compress

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.night import Night, SharedError, Solution
from kpwidgets.calibration.outliers import find_outliers
from kpwidgets.calibration.random_errors import as_correlation
from kpwidgets.calibration.systematic_errors import systematic_error
from kpwidgets.core.nearest import nearest_weights
from kpwidgets.phases.blocks import Block

# About an arcminute. The sets of one star differ by dithers of arcseconds, and count as equally
# far.
_SAME_POSITION_RAD = 3e-4
_TINY = 1e-300  # keeps 0/0 away


class Nearest:
    """Subtract from each target set the mean of the calibrator sets nearest to it.

    Parameters
    ----------
    night : Night
        The sets.
    n_nearest : int
        How many calibrator sets to use for each target set.
    nearest_by : {"time", "sky"}
        What the distance is measured in.
    """

    def __init__(self, night: Night, n_nearest: int, nearest_by: str) -> None:
        self._night = night
        _, is_outlier = find_outliers(night)
        self._outliers = [each.name for each in compress(night.calibrators, is_outlier)]
        distance = _apart_in_time(night) if nearest_by == "time" else _apart_on_sky(night)
        self._weights = nearest_weights(distance, n_nearest, is_outlier)

        self._notes = []
        if nearest_by == "time" and night.mjd is None and len(night.calibrators) > 1:
            self._notes.append("Not every set has a time, so their order stands in for it.")
        if self._outliers:
            self._notes.append(f"Left out as outliers: {', '.join(self._outliers)}.")

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means."""
        night = self._night
        values_rad = night.subtract(means_rad, self._weights @ night.calibrator_offsets_rad)
        block = partial(self._block, values_rad)
        about = {"weights": self._weights, "outliers": self._outliers}
        return Solution(values_rad, night.first.projection, block, about, tuple(self._notes))

    def _block(self, values_rad: np.ndarray) -> Block:
        night = self._night
        factor_rad = self._systematic_rad
        own_rad2 = [each + factor_rad @ factor_rad.T for each in _random_errors_rad2(night)]
        shared_errors = [self._calibrator_error()]
        if factor_rad.size:
            shared_errors.append((self._weights @ self._weights.T, [factor_rad] * len(own_rad2)))
        return night.block(values_rad, night.first.projection, own_rad2, shared_errors)

    @cached_property
    def _systematic_rad(self) -> np.ndarray:
        """A square root of one set's systematic error.

        Neighbours take out a drift in time, and leave only its steps. They do not take out what
        goes with the star or its position on the detector, which shows in the scatter of all the
        sets. The calibrators cannot tell us which the target meets, so we take the mean of the two.
        """
        night = self._night
        in_order = np.argsort(_times(night)[len(night.targets) :], kind="stable")
        steps_rad = np.diff(night.calibrator_offsets_rad[in_order], axis=0)
        from_steps_rad = systematic_error(night, steps_rad / np.sqrt(2)).factor_rad
        from_all_rad = systematic_error(night).factor_rad
        both_rad = np.hstack([from_steps_rad, from_all_rad]) / np.sqrt(2)
        directions, sizes_rad, _ = np.linalg.svd(both_rad, full_matrices=False)
        return directions * sizes_rad  # the same covariance, with fewer columns

    def _calibrator_error(self) -> SharedError:
        """Return the calibrators' random error, which the target sets that use them share."""
        noise = self._night.calibrator_noise
        between = (self._weights * noise.mean_scales) @ self._weights.T
        if not self._night.has_averaged_calibrators:
            return between, [np.linalg.cholesky(noise.shape)] * len(self._weights)

        # Each averaged file has its own error bars, so only the correlation is taken from
        # `between`.
        factors = []
        for weights in self._weights:
            used = np.flatnonzero(weights).tolist()
            terms_rad2 = [weights[j] ** 2 * noise.of_mean(j) for j in used]
            factors.append(np.linalg.cholesky(np.sum(terms_rad2, axis=0)))
        return as_correlation(between), factors


class Uncalibrated:
    """Leave the target's phases as they are, with their random errors.

    Parameters
    ----------
    night : Night
        The sets. Its calibrators are not used.
    """

    def __init__(self, night: Night) -> None:
        self._night = night

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Return the target sets' means."""
        night = self._night
        block = partial(self._block, means_rad)
        about = {"weights": np.zeros((len(means_rad), len(night.calibrators)))}
        note = "The data is not calibrated: the instrument's own phases can pass for a companion."
        return Solution(means_rad, night.first.projection, block, about, (note,))

    def _block(self, means_rad: np.ndarray) -> Block:
        night = self._night
        return night.block(means_rad, night.first.projection, _random_errors_rad2(night))


def _random_errors_rad2(night: Night) -> list[np.ndarray]:
    return [night.target_noise.of_mean(index) for index in range(len(night.targets))]


def _times(night: Night) -> np.ndarray:
    """Return the date of each set. Their order stands in if any is unknown."""
    if night.mjd is None:
        return np.array([each.position for each in night.sets], dtype=float)
    return night.mjd


def _apart_in_time(night: Night) -> np.ndarray:
    """Return the time from each target set to each calibrator set."""
    times = _times(night)
    n_targets = len(night.targets)
    return np.abs(times[:n_targets, None] - times[n_targets:])


def _apart_on_sky(night: Night) -> np.ndarray:
    """Return a distance that ranks the calibrators by angle on the sky, and equal ones by time."""
    for each in night.sets:
        if not np.isfinite(each.ra_deg + each.dec_deg):
            raise InputError(
                f'{each.name}: It has no position on the sky. Go by time, with nearest_by="time".'
            )
    ra, dec = np.radians([(each.ra_deg, each.dec_deg) for each in night.sets]).T
    directions = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    n_targets = len(night.targets)
    chords = np.linalg.norm(directions[:n_targets, None] - directions[n_targets:], axis=-1)

    in_time = _apart_in_time(night)
    tie_break = in_time / (2 * in_time.max() + _TINY)  # under one step of angle
    return np.rint(chords / _SAME_POSITION_RAD) + tie_break
