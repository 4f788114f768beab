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
    if batch.variance is not None:
        return _noise_in_zero_region(batch, windowed, batch.variance * window**2, weights)
    if len(windowed) > 1:
        return _noise_in_differences(windowed, weights)
    return np.zeros((1, 1 + len(weights.cutout.frequencies))), batch.variance_or_guess() * window**2


def _noise_in_zero_region(
    batch: Cleaned, windowed: np.ndarray, shape: np.ndarray, weights: PixelWeights
) -> tuple[np.ndarray, np.ndarray]:
    """Return `noise_powers`, given the variance's shape across the frame. Z gives its scale."""
    zero = batch.zero
    shape = shape + _TINY
    powers = np.tile(weights.noise_power(shape), (len(windowed), 1))
    unrepaired = zero.share * shape.sum()
    expected = np.full(len(windowed), unrepaired)
    local = zero.spread(shape) / np.sum(zero.response**2)
    for solved in dict.fromkeys(batch.solved.values()):
        frames = [frame for frame, own in batch.solved.items() if own is solved]
        added, removed = _effect_of_repair(solved, zero, local, weights)
        powers[frames] += added
        expected[frames] = max(unrepaired - removed, _LEAST_SHARE_LEFT * unrepaired)
    scales = _energy(windowed, zero) / expected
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


def _noise_in_differences(
    windowed: np.ndarray, weights: PixelWeights
) -> tuple[np.ndarray, np.ndarray]:
    """Return `noise_powers` where the star's light reaches every frequency.

    We subtract the mean frame. What is left gives the variance's shape, but may hold moving fringes
    too. So its scale comes from the frequencies at which the mean frame is weakest.
    """
    n_frames = len(windowed)
    mean_image = windowed.mean(axis=0)
    brightness = np.tensordot(windowed, mean_image) / np.sum(mean_image**2)
    differences = windowed - brightness[:, None, None] * mean_image
    differences *= np.sqrt(n_frames / (n_frames - 1))  # the mean took a share of the noise

    shape = np.mean(differences**2, axis=0) + _TINY
    quiet = ZeroRegion.quietest(mean_image[None])
    scales = _energy(differences, quiet) / (quiet.share * shape.sum())
    return scales[:, None] * weights.noise_power(shape), np.median(scales) * shape
