"""The random errors of image sets, even with fewer frames than kernel phases (section 3).

A sample covariance alone claims no error at all in the directions that its frames miss. So it is
mixed with the covariance of the pixels' noise, in the proportion and at the scale that best
predict a frame left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.phases.frame_noise import (
    SMALLEST_VARIANCE_RAD2,
    best_mixture,
    helmert_contrasts,
)

_MOST_SHARED_COLUMNS = 700


@dataclass(frozen=True, eq=False)
class SetNoise:
    """The noise of several sets: one frame of set j has the covariance ``scales[j] * shape``."""

    sets: Sequence[ImageSet]
    shape: np.ndarray
    scales: np.ndarray

    @property
    def mean_scales(self) -> np.ndarray:
        """The same for the mean of each set."""
        return self.scales / [each.n_frames for each in self.sets]

    def of_mean(self, index: int) -> np.ndarray:
        """Return the covariance of one set's mean."""
        each, pooled = self.sets[index], self.scales[index] * self.shape
        if each.n_frames == 1 and each.stated_rad2 is not None:
            floor = 1e-12 if each._is_averaged else 1e-3
            return each.stated_rad2 + floor * np.trace(pooled) / len(pooled) * np.eye(len(pooled))
        return pooled / each.n_frames


def _prior_shape(sets: Sequence[ImageSet]) -> np.ndarray:
    """Return the pixels' noise in a few of the sets, with a mean variance of 1."""
    size = sets[0].n_kernel_phases
    stated = [each.stated_rad2 for each in sets[:: len(sets) // 3 + 1][: 3 if size < 300 else 1]]
    usable = [m / np.trace(m) for m in stated if m is not None and 0 < np.trace(m) < np.inf]
    return size * np.mean(usable, axis=0) if usable else np.eye(size)


def set_noise(sets: Sequence[ImageSet]) -> SetNoise:
    """Pool the scatter within the sets into one shape, and find each set's scale."""
    size, prior = sets[0].n_kernel_phases, _prior_shape(sets)
    shape, scales = (prior + 1e-3 * np.eye(size)) / 1.001, np.zeros(len(sets))
    stated_by_all = [each.stated_rad2 for each in sets if each._is_averaged]
    if len(known := [m for m in stated_by_all if m is not None]) == len(sets):
        # Stated errors may differ a thousandfold between channels, so a floor would swamp the best.
        shape = size * np.mean([m / np.trace(m) for m in known], axis=0) + 1e-12 * np.eye(size)
    powers = np.array([np.sum(s.scatter_rad**2) / size / max(s.n_frames - 1, 1) for s in sets])
    varied = np.flatnonzero(powers > SMALLEST_VARIANCE_RAD2).tolist()
    if len(varied):
        rows = [helmert_contrasts(sets[j].scatter_rad) / np.sqrt(powers[j]) for j in varied]
        shape, misses = best_mixture(np.concatenate(rows), prior)
        by_set = np.split(misses, np.cumsum([len(part) for part in rows])[:-1])
        scales[varied] = powers[varied] * [part.mean() for part in by_set]
    if len(varied) < len(sets):
        inverse = np.linalg.inv(shape)
        for index in np.flatnonzero(scales == 0).tolist():
            if (stated := sets[index].stated_rad2) is None:
                raise InputError(
                    f"{sets[index].name}: It has no errors, and no frames that differ from which "
                    "to measure them. Give a file with errors or with several frames."
                )
            scales[index] = max(np.vdot(inverse, stated) / size, SMALLEST_VARIANCE_RAD2)
    return SetNoise(sets, shape, scales)


def share_between_sets(
    between: np.ndarray, factors: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Split the covariance ``between[s, t] * factors[s] @ factors[t].T`` into own and shared.

    Return each set's own covariance and the shared factor. To keep the cost in proportion to the
    number of sets, only the strongest patterns across the sets are shared. The others are all
    given the largest variance among them, which errs on the safe side.
    """
    variances, patterns = (part[..., ::-1] for part in np.linalg.eigh(between))
    most = int(np.clip(_MOST_SHARED_COLUMNS // max(factors[0].shape[1], 1), 1, 16))
    floor = max(variances[min(most, len(variances) - 1)], 0)
    strong = variances - floor > 1e-9 * variances[0]
    patterns = patterns[:, strong] * np.sqrt(variances[strong] - floor)
    shared = np.concatenate([np.kron(row, f) for row, f in zip(patterns, factors, strict=True)])
    return [floor * factor @ factor.T for factor in factors], shared
