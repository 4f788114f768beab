"""Nearest-neighbour calibration (section 4.1), and none at all."""

from functools import partial

import numpy as np
from scipy.special import chdtri

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.phases.blocks import Block

_OUTLIER_FACTOR = 3.0


def calibrator_misfits(night: Night) -> tuple[np.ndarray, np.ndarray]:
    """Return each calibrator set's reduced χ² against the median of all, and which are outliers.

    The paper judges a calibrator by how it calibrates the target. That would favour the ones that
    resemble a companion, so here the target has no say.
    """
    noise, offsets_rad = night.calibrator_noise, night.calibrator_offsets_rad
    whitened = np.linalg.solve(np.linalg.cholesky(noise.shape), offsets_rad.T).T
    n_sets, size = whitened.shape
    variances = noise.mean_scales + np.median(noise.mean_scales) / n_sets
    chi2 = np.mean((whitened - np.median(whitened, axis=0)) ** 2, axis=1) / variances
    if n_sets < 3:
        return chi2, np.zeros(n_sets, dtype=bool)
    # The median of a few sets is often one of them, which makes the usual misfit look small.
    usual = max(np.median(chi2) * (1 + 3 / n_sets), 1)
    return chi2, chi2 > usual * max(_OUTLIER_FACTOR, chdtri(size, 1e-4) / size)


class Nearest:
    """Each target set less the mean of the calibrator sets nearest to it."""

    def __init__(self, night: Night, n_nearest: int, nearest_by: str) -> None:
        self._night, self._notes = night, list[str]()
        _, outliers = calibrator_misfits(night)
        self._outliers = [s.name for s, out in zip(night.calibrators, outliers, strict=True) if out]
        distances = np.where(outliers, np.inf, self._distances(nearest_by))
        n_used = min(n_nearest, int(np.sum(~outliers)))
        self.weights = np.zeros(distances.shape)
        np.put_along_axis(self.weights, distances.argsort(kind="stable")[:, :n_used], 1 / n_used, 1)

    def _distances(self, nearest_by: str) -> np.ndarray:
        night, n_targets = self._night, len(self._night.targets)
        sets, times = (*night.targets, *night.calibrators), night.times
        if times is None:
            times = np.array([each.position for each in sets], dtype=float)
            self._notes += ["Not every set has a time, so their order stands in for it."] * (
                nearest_by == "time" and len(night.calibrators) > 1
            )
        in_time = np.abs(times[:n_targets, None] - times[n_targets:])
        if nearest_by == "time":
            return in_time
        ra, dec = np.radians([(each.ra_deg, each.dec_deg) for each in sets]).T
        for each, known in zip(sets, np.isfinite(ra + dec), strict=True):
            if not known:
                raise InputError(f"{each.name}: It has no place on the sky. Go by time instead.")
        places = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        apart = np.linalg.norm(places[:n_targets, None] - places[n_targets:], axis=-1)
        # Among the sets of one star, which differ by dithers of arcseconds, time decides.
        return np.rint(apart / 3e-4) + in_time / (2 * in_time.max() + 1e-300)

    def _block(self, values_rad: np.ndarray) -> Block:
        night, weights, noise = self._night, self.weights, self._night.calibrator_noise
        factors = [np.linalg.cholesky(noise.shape)] * len(weights)
        own = [night.target_noise.of_mean(index) for index in range(len(weights))]
        between = (weights * noise.mean_scales) @ weights.T
        if any(each._is_averaged for each in night.calibrators):  # each has its own error bars
            sizes = np.sqrt(np.diag(between))
            between = between / sizes / sizes[:, None]
            sums = [[row[j] ** 2 * noise.of_mean(j) for j in row.nonzero()[0]] for row in weights]
            factors = [np.linalg.cholesky(np.sum(terms, axis=0)) for terms in sums]
        return night.block(values_rad, night.first.projection, own, [(between, factors)])

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means."""
        night, weights = self._night, self.weights
        values_rad = night.minus(means_rad, weights @ night.calibrator_offsets_rad)
        block = partial(self._block, values_rad)
        about = {"weights": weights, "outliers": self._outliers}
        left_out = [f"Left out as outliers: {', '.join(self._outliers)}."] * bool(self._outliers)
        return Solution(values_rad, night.first.projection, block, about, (*self._notes, *left_out))


class Uncalibrated:
    """The target's phases as they are, with their random errors."""

    def __init__(self, night: Night) -> None:
        self._night = night

    def _block(self, means_rad: np.ndarray) -> Block:
        night = self._night
        own = [night.target_noise.of_mean(index) for index in range(len(means_rad))]
        return night.block(means_rad, night.first.projection, own, [])

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Return the target sets' means."""
        night, projection = self._night, self._night.first.projection
        about = {"weights": np.zeros((len(means_rad), len(night.calibrators)))}
        note = "The data is not calibrated: the instrument's own phases can pass for a companion."
        return Solution(means_rad, projection, partial(self._block, means_rad), about, (note,))
