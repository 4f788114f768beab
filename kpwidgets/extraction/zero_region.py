"""The zero region Z: the spatial frequencies that the pupil cannot make (section 2.5)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from kpwidgets.extraction.cutout import Cutout

SMALLEST_SHARE = 0.05


@lru_cache(maxsize=4)
def depth_in_zero_region(cutout: Cutout, trust_holes: bool) -> np.ndarray:
    """Return how far each frequency of a real FFT lies from the pupil's, in cells; 0 if among them.

    Frequencies beyond half a cycle a pixel fold back. Without `trust_holes` the pupil may be
    turned or mirrored, so it counts as filled.
    """
    pupil, size = cutout.pupil, cutout.size
    half_width = cutout.band.bandwidth_um / cutout.band.wavelength_um / 2
    stretches = 1 / np.linspace(1 - half_width, 1 + half_width, 5)
    cells_per_m = cutout.cycles_per_m * size
    if pupil.n_holes:
        holes_m = pupil.holes_m @ [1, 1j]
        centres_m = (holes_m[:, None] - holes_m).ravel()
        width_m = float(pupil.diameter_m.max()) * (1 if pupil.shape == "round" else 1.12)
        if not trust_holes:
            centres_m, width_m = np.zeros(1), width_m + np.abs(centres_m).max()
    else:
        centres_m, width_m = np.zeros(1), pupil.telescope.diameter_m if pupil.telescope else 0
    steps = np.arange(size)
    lit = np.zeros((size, size), dtype=bool)
    for stretch in stretches if half_width else [1.0]:
        centres = np.unique(centres_m) * cells_per_m * stretch
        across, along = (
            ((steps - part[:, None] + size / 2) % size - size / 2) ** 2
            for part in (centres.real, centres.imag)
        )
        for x2, y2 in zip(across, along, strict=True):
            lit |= x2 + y2[:, None] <= (width_m * cells_per_m * stretch + 0.5) ** 2
    depth = ndimage.distance_transform_edt(~np.pad(lit, size // 2, mode="wrap"))
    return np.ceil(depth[size // 2 :, size // 2 :][:size, : size // 2 + 1]).astype(int)


@dataclass(frozen=True, eq=False)
class ZeroRegion:
    """Z as a weight on each frequency: 1 where only noise is, and less where the window leaks.

    Attributes
    ----------
    response : ndarray
        The weights' transform: the paper's B*·B between two pixels, by their separation.
    noise : float
        The rms of a windowed pixel, as Z shows it.
    """

    weights: np.ndarray
    response: np.ndarray
    noise: float

    @classmethod
    def measure(cls, windowed: np.ndarray, depth: np.ndarray, bad_share: float) -> "ZeroRegion":
        """Find from a few frames how deep into Z the window spreads the star's light.

        Bad pixels can be set to empty as many frequencies as they number, so the noise is taken
        from several times more.
        """
        power = np.mean(np.abs(fft.rfft2(windowed.astype(float))) ** 2, axis=0)
        counts = np.bincount(depth.ravel())
        by_depth = np.bincount(depth.ravel(), power.ravel()) / np.maximum(counts, 1)
        deep = depth >= max(np.quantile(depth, np.clip(1 - 3 * bad_share, 0.5, 0.93)), 1)
        rounding = (np.finfo(windowed.dtype).eps ** 2) * power.mean() + 1e-200
        floor = max(float(power[deep].mean()) if deep.any() else 0, rounding)
        excess = np.maximum(by_depth / (1.5 * floor), 1)
        weights = np.where(depth > 0, 1 / excess[depth], 0)
        response = fft.irfft2(weights, windowed.shape[1:])
        return cls(weights.astype(windowed.dtype), response, floor**0.5 / windowed.shape[1])

    @classmethod
    def quietest(cls, windowed: np.ndarray) -> "ZeroRegion":
        """Weight each frequency by the inverse of its power, for frames that have no Z."""
        size = windowed.shape[1]
        power = np.mean(np.abs(fft.fft2(windowed.astype(float))) ** 2, axis=0)
        power = ndimage.gaussian_filter(power, 1, mode="wrap")[:, : size // 2 + 1] + 1e-200
        floor = float(np.quantile(power, SMALLEST_SHARE))
        weights = np.minimum(floor / power, 1)
        response = fft.irfft2(weights, windowed.shape[1:])
        return cls(weights.astype(windowed.dtype), response, floor**0.5 / size)

    @property
    def share(self) -> float:
        """The part of the Fourier plane that is in use."""
        return float(self.response[0, 0])

    def part_of(self, windowed: np.ndarray) -> np.ndarray:
        """Return what the images hold in Z, as images: the paper's B*·f."""
        return fft.irfft2(fft.rfft2(windowed) * self.weights, windowed.shape[-2:])

    def spread(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of `part_of`, for independent pixels of this variance."""
        spread = fft.irfft2(fft.rfft2(variance) * fft.rfft2(self.response**2), variance.shape)
        return np.maximum(spread, 0)
