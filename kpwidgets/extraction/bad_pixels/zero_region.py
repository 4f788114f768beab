"""The zero region Z: the spatial frequencies that the pupil cannot make (section 2.5).

The paper's Z has a sharp edge. The window spreads a little of the star's light across that edge, so
here Z is a weight on each frequency, which is measured from the frames. Arrays of frequencies have
the layout of a real FFT, (size, size // 2 + 1), and a "cell" is one element of them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from kpwidgets.extraction.cutout import Cutout

# These values are rules of thumb.
# Z is used only if it covers this share of the Fourier plane.
SMALLEST_SHARE = 0.05
# The pupil's frequencies are marked at this many wavelengths across the band.
_N_WAVELENGTHS = 5
# A hexagon counts as a circle this much wider than its flats, which takes in most of its corners.
_HEXAGON_WIDENING = 1.12
# The noise floor is measured in the deepest cells of Z. They number this many for each bad pixel,
# since the repair can empty as many cells as there are bad pixels, which would hide the noise.
_CELLS_PER_BAD_PIXEL = 3
# Whatever the number of bad pixels, "deepest" starts between these quantiles of the depth.
_DEEPEST_QUANTILES = (0.5, 0.93)
# Cells keep their full weight while their power is below this many times the noise floor.
_LEAK_THRESHOLD = 1.5
# Keeps the noise of an empty frame above zero.
_TINY_POWER = 1e-200


def _support_m(cutout: Cutout, trust_holes: bool) -> tuple[np.ndarray, float]:
    """Return the discs that the pupil fills in the uv plane: centres, u + iv, and their radius."""
    pupil = cutout.pupil
    if not pupil.n_holes:
        return np.zeros(1), pupil.telescope.diameter_m if pupil.telescope else 0
    holes_m = pupil.holes_m @ [1, 1j]
    baselines_m = (holes_m[:, None] - holes_m).ravel()
    radius_m = float(pupil.diameter_m.max())
    if pupil.shape != "round":
        radius_m *= _HEXAGON_WIDENING
    if trust_holes:
        return baselines_m, radius_m
    return np.zeros(1), radius_m + np.abs(baselines_m).max()


@lru_cache(maxsize=4)
def depth_in_zero_region(cutout: Cutout, trust_holes: bool) -> np.ndarray:
    """Return how far each frequency lies from those that the pupil makes.

    Frequencies beyond half a cycle a pixel are aliased, and count where they then fall.

    Parameters
    ----------
    cutout : Cutout
        Gives the pupil, the filter and the size of the images.
    trust_holes : bool
        If False, the mask may be rotated or mirrored, so it counts as a filled pupil.

    Returns
    -------
    ndarray of int, shape (size, size // 2 + 1)
        The distance in cells. It is 0 at the pupil's own frequencies.
    """
    size = cutout.size
    cells_per_m = cutout.cycles_per_m * size
    centres_m, radius_m = _support_m(cutout, trust_holes)
    half_width = cutout.band.bandwidth_um / cutout.band.wavelength_um / 2
    # Each frequency is stretched by λ₀/λ.
    stretches = 1 / np.linspace(1 - half_width, 1 + half_width, _N_WAVELENGTHS)

    def squared_distances(positions: np.ndarray) -> np.ndarray:
        """Measure along one axis, from each position to each cell. The Fourier plane wraps."""
        return ((np.arange(size) - positions[:, None] + size / 2) % size - size / 2) ** 2

    lit = np.zeros((size, size), dtype=bool)
    for stretch in stretches if half_width else [1.0]:
        centres = np.unique(centres_m) * cells_per_m * stretch
        radius_cells = radius_m * cells_per_m * stretch + 0.5
        along_x = squared_distances(centres.real)
        along_y = squared_distances(centres.imag)
        for x2, y2 in zip(along_x, along_y, strict=True):
            lit |= x2 + y2[:, None] <= radius_cells**2

    margin = size // 2
    depth = ndimage.distance_transform_edt(~np.pad(lit, margin, mode="wrap"))
    return np.ceil(depth[margin:, margin:][:size, : size // 2 + 1]).astype(int)


@dataclass(frozen=True, eq=False)
class ZeroRegion:
    """Z as a weight on each frequency.

    Attributes
    ----------
    weights : ndarray, shape (size, size // 2 + 1)
        1 where there is only noise, less where the window leaks light, and 0 outside Z.
    response : ndarray, shape (size, size)
        The transform of the weights. At the separation of two pixels, it holds their element of
        the paper's B_Z*·B_Z, over size².
    noise : float
        The rms noise of a windowed pixel, as Z shows it.
    """

    weights: np.ndarray
    response: np.ndarray
    noise: float

    @classmethod
    def measure(cls, windowed: np.ndarray, depth: np.ndarray, bad_share: float) -> "ZeroRegion":
        """Find from a few frames how deep into Z the window spreads the star's light.

        Parameters
        ----------
        windowed : ndarray, shape (n_frames, size, size)
            Cutouts, multiplied by the window.
        depth : ndarray of int, shape (size, size // 2 + 1)
            From `depth_in_zero_region`.
        bad_share : float
            The share of the pixels that are bad.

        Returns
        -------
        ZeroRegion
            With a lower weight at each depth whose power exceeds the noise floor.
        """
        power = np.mean(np.abs(fft.rfft2(windowed.astype(float))) ** 2, axis=0)
        n_cells = np.bincount(depth.ravel())
        power_by_depth = np.bincount(depth.ravel(), power.ravel()) / np.maximum(n_cells, 1)

        quantile = np.clip(1 - _CELLS_PER_BAD_PIXEL * bad_share, *_DEEPEST_QUANTILES)
        is_deep = depth >= max(np.quantile(depth, quantile), 1)
        deep_power = float(power[is_deep].mean()) if is_deep.any() else 0
        rounding = (np.finfo(windowed.dtype).eps ** 2) * power.mean() + _TINY_POWER
        floor = max(deep_power, rounding)

        excess = np.maximum(power_by_depth / (_LEAK_THRESHOLD * floor), 1)
        weights = np.where(depth > 0, 1 / excess[depth], 0)
        return cls._from_weights(weights, floor, windowed)

    @classmethod
    def quietest(cls, windowed: np.ndarray) -> "ZeroRegion":
        """Weight each frequency by the inverse of its power, for windowed frames that have no Z."""
        size = windowed.shape[1]
        power = np.mean(np.abs(fft.fft2(windowed.astype(float))) ** 2, axis=0)
        power = ndimage.gaussian_filter(power, 1, mode="wrap")[:, : size // 2 + 1] + _TINY_POWER
        floor = float(np.quantile(power, SMALLEST_SHARE))
        return cls._from_weights(np.minimum(floor / power, 1), floor, windowed)

    @classmethod
    def _from_weights(cls, weights: np.ndarray, floor: float, windowed: np.ndarray) -> "ZeroRegion":
        """Build Z for frames like `windowed`, whose noise has the power `floor` in each cell."""
        response = fft.irfft2(weights, windowed.shape[1:])
        return cls(weights.astype(windowed.dtype), response, floor**0.5 / windowed.shape[1])

    @property
    def share(self) -> float:
        """The share of the Fourier plane that is in use: the mean of the weights."""
        return float(self.response[0, 0])

    def normal_matrix(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the paper's B_Z*·B_Z, over size², for the pixels at these rows and columns."""
        size = len(self.response)
        return self.response[(rows[:, None] - rows) % size, (columns[:, None] - columns) % size]

    def part_of(self, windowed: np.ndarray) -> np.ndarray:
        """Return what the images hold in Z, as images: the paper's B_Z*·f_Z, over size²."""
        return fft.irfft2(fft.rfft2(windowed) * self.weights, windowed.shape[-2:])

    def spread(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of `part_of`, for independent pixels of this variance."""
        spread = fft.irfft2(fft.rfft2(variance) * fft.rfft2(self.response**2), variance.shape)
        return np.maximum(spread, 0)
