"""The power that noise adds to each fringe, which would make a faint star's V² too high.

A fringe is a weighted sum of the pixels, F = Σ k·I. Independent noise of variance σ² in the pixels
therefore adds Σ |k|²·σ² to |F|². The same noise fills the zero region Z, where the star puts
nothing. So we measure its size there, in every frame, and need neither the detector's gain nor an
empty corner of the frame.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kpwidgets.extraction.bad_pixels.repair import Solved
from kpwidgets.extraction.bad_pixels.zero_region import ZeroRegion
from kpwidgets.extraction.cleaning import Cleaned
from kpwidgets.extraction.cutout import Cutout
from kpwidgets.extraction.fringe_crosstalk import Unmixer

# A repair takes noise out of Z. Whatever the estimate says, this share is taken to be left.
_LEAST_SHARE_LEFT = 0.1
_TINY = 1e-300  # keeps 0/0 away where frames have no noise


@dataclass(frozen=True, eq=False)
class PixelWeights:
    """How the flux and the fringes are summed from the pixels of a windowed cutout.

    Attributes
    ----------
    cutout : Cutout
        The pupil and its sampling.
    unmixer : Unmixer or None
        What separates the fringes, if they overlap.
    centre : ndarray, shape (2,)
        The star's (x, y), in pixels from the middle.
    """

    cutout: Cutout
    unmixer: Unmixer | None
    centre: np.ndarray

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return k of some pixels, (1 + n_baselines, n_pixels): in the flux, then each fringe."""
        x = self.cutout.steps[columns] - self.centre[0]
        y = self.cutout.steps[rows] - self.centre[1]
        if self.unmixer:
            return self.unmixer.pixel_weights(self.centre, x, y)
        frequencies = np.vstack([[0, 0], self.cutout.frequencies])
        return np.exp(-2j * np.pi * frequencies @ [x, y])

    def of_row(self, row: int) -> np.ndarray:
        """Return `at` for one whole row. All the rows at once could take too much memory."""
        columns = np.arange(self.cutout.size)
        return self.at(np.full_like(columns, row), columns)

    def noise_power(self, variance: np.ndarray) -> np.ndarray:
        """Return Σ |k|²·σ² for the flux and each fringe, given the windowed pixels' variance."""
        if not self.unmixer:  # every |k| is 1
            return np.full(1 + len(self.cutout.frequencies), variance.sum())
        by_row = [np.abs(self.of_row(row)) ** 2 @ variance[row] for row in range(len(variance))]
        return np.sum(by_row, axis=0)


def noise_powers(batch: Cleaned, weights: PixelWeights) -> tuple[np.ndarray, np.ndarray]:
    """Measure the noise of a batch of frames.

    Parameters
    ----------
    batch : Cleaned
        The frames.
    weights : PixelWeights
        How their fringes are read.

    Returns
    -------
    powers : ndarray, shape (n_frames, 1 + n_baselines)
        What noise adds to the square of each frame's flux, and to the power of each fringe. It is
        zero for a single frame with no zero region, whose noise cannot be measured.
    variance : ndarray, shape (size, size)
        The variance of the windowed pixels in a typical frame.
    """
    window = weights.cutout.centred_window()
    windowed = batch.images * window
    # The cleaning gives the variance's shape across the frame. Its scale is measured here.
    shape = batch.variance_or_guess() * window**2 + _TINY
    powers = np.tile(weights.noise_power(shape), (len(windowed), 1))
    if batch.variance is not None:
        measured = _energy(windowed, batch.zero)
        expected = np.full(len(windowed), batch.zero.share * shape.sum())
        local = batch.zero.spread(shape) / np.sum(batch.zero.response**2)
        for solved in dict.fromkeys(batch.solved.values()):
            frames = [frame for frame, own in batch.solved.items() if own is solved]
            added, removed = _effect_of_repair(solved, batch.zero, local, weights)
            powers[frames] += added
            expected[frames] = np.maximum(
                expected[frames] - removed, _LEAST_SHARE_LEFT * expected[frames]
            )
        scales = measured / expected
    elif len(windowed) > 1:
        scales = _scales_from_differences(windowed, shape)
    else:
        return np.zeros_like(powers), shape
    return scales[:, None] * powers, np.median(scales) * shape


def _energy(windowed: np.ndarray, zero: ZeroRegion) -> np.ndarray:
    """Return each frame's power in Z. Noise alone gives its total variance times Z's share."""
    return np.sum(windowed * zero.part_of(windowed), axis=(1, 2))


def _effect_of_repair(
    solved: Solved, zero: ZeroRegion, local_variance: np.ndarray, weights: PixelWeights
) -> tuple[np.ndarray, float]:
    """Return the power that a repair adds to the flux and each fringe, and that it takes from Z.

    The repair moves noise from Z into the bad pixels, and so into the fringes. With N the paper's
    B_Z*·B_Z, the noise that it sees in Z has the covariance σ·N·σ, where σ is the noise around each
    bad pixel. It multiplies that noise by (N + damping)⁻¹.
    """
    normal = zero.normal_matrix(solved.rows, solved.columns)
    sigma = np.sqrt(local_variance[solved.rows, solved.columns])
    seen = sigma[:, None] * normal * sigma
    inverse = linalg.inv(normal + np.diag(solved.damping), check_finite=False)
    of_pixels = inverse @ seen @ inverse

    pixel_weights = weights.at(solved.rows, solved.columns)
    added = np.sum(pixel_weights @ of_pixels * pixel_weights.conj(), axis=1).real
    removed = 2 * np.vdot(inverse, seen) - np.vdot(normal, of_pixels)
    return added, float(removed)


def _scales_from_differences(windowed: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return each frame's noise over `shape`, where the star's light reaches every frequency.

    We subtract the mean frame, and look at the frequencies where that mean is weakest.
    """
    n_frames = len(windowed)
    mean_image = windowed.mean(axis=0)
    quiet = ZeroRegion.quietest(mean_image[None])
    brightness = np.tensordot(windowed, mean_image) / np.sum(mean_image**2)
    differences = windowed - brightness[:, None, None] * mean_image
    expected = quiet.share * shape.sum() * (n_frames - 1) / n_frames
    return _energy(differences, quiet) / expected
