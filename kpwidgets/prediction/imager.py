"""From the transfer function of each pair of patches to pixels, by matrix Fourier transforms.

The transform is separable, so the image of a baseline is (waves in y)ᵀ·T·(waves in x). The waves
are written in a `Basis` that is shorter than the frame, in which they are real matrices.
"""

import numpy as np

from kpwidgets.prediction.fourier_optics import Patches

_CHUNK = 400_000  # numbers in a working array


class Basis:
    """Even and odd rows of pixels that span, to rounding error, all waves up to a frequency."""

    def __init__(self, n_pixels: int, highest_rad_per_pixel: float) -> None:
        self.half = np.arange(n_pixels // 2 + 1)
        # Frequencies crowd towards the highest, which keeps the error even across the range.
        spread = np.sin(np.linspace(0, np.pi / 2, n_pixels + 16))
        angles_rad = np.outer(self.half, min(highest_rad_per_pixel, np.pi) * spread)
        self._even, self._odd = (_span(wave(angles_rad)) for wave in (np.cos, np.sin))
        self.n_even, self.size = self._even.shape[1], self._even.shape[1] + self._odd.shape[1]
        pixels = np.arange(n_pixels) - n_pixels // 2
        odd = np.sign(pixels)[:, None] * self._odd[abs(pixels)]
        self._to_pixels = np.hstack([self._even[abs(pixels)], odd])

    def project(self, waves: np.ndarray) -> np.ndarray:
        """Return the cosine's and then the sine's coefficients, of complex waves over `half`."""
        cosines, sines = np.ascontiguousarray(waves.real), np.ascontiguousarray(waves.imag)
        return np.concatenate([cosines @ self._even, sines @ self._odd], axis=-1)

    def to_images(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the images of coefficients that are indexed [frame, x, y]."""
        return self._to_pixels @ coefficients.swapaxes(1, 2) @ self._to_pixels.T


def _span(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-14 * sizes[0]]


class Imager:
    """Turns the transfer function at one wavelength into images.

    `rad_per_m` is the phase, across one pixel, of the fringes of a baseline of 1 m. With `keep`,
    the waves are stored for the next call.
    """

    def __init__(self, patches: Patches, basis: Basis, rad_per_m: float, keep: bool) -> None:
        self._patches, self._basis, self._rad_per_m, self._keep = patches, basis, rad_per_m, keep
        self._kept: dict[int, np.ndarray] = {}

    def _waves(self, lengths_m: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        return np.exp(1j * self._rad_per_m * np.multiply.outer(lengths_m, pixels))

    def visibility(self, sources_pixels: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """Return Σ f·exp(−2πi u·x) at every frequency of T, for sources at (x, y)."""
        baselines_m, lags_m = self._patches.baselines_m, self._patches.lags_m
        total = np.zeros((len(baselines_m) * len(lags_m), len(lags_m)), dtype=complex)
        step = max(_CHUNK // len(total), 1)
        for first in range(0, len(fluxes), step):
            sources = sources_pixels[first : first + step]
            fringes = np.exp(-1j * self._rad_per_m * (baselines_m @ sources.T))
            fringes *= fluxes[first : first + step]
            rows = fringes[:, None] * self._waves(lags_m, -sources[:, 1])
            total += rows.reshape(len(total), -1) @ self._waves(lags_m, -sources[:, 0]).T
        return total.reshape(-1, len(lags_m), len(lags_m))

    def _projected(self, part: slice) -> np.ndarray:
        """Return the waves along x and along y, shape (2, n_baselines, basis.size, n_lags)."""
        if part.start in self._kept:
            return self._kept[part.start]
        carriers = self._waves(self._patches.baselines_m[part].T, self._basis.half)
        waves = carriers[:, :, None] * self._waves(self._patches.lags_m, self._basis.half)
        projected = np.ascontiguousarray(self._basis.project(waves).swapaxes(2, 3))
        if self._keep:
            self._kept[part.start] = projected
        return projected

    def add(self, coefficients: np.ndarray, transfer: np.ndarray, weights: np.ndarray) -> None:
        """Add to each frame's `coefficients` every baseline's fringes, times a row of `weights`."""
        size, n_lags = self._basis.size, transfer.shape[-1]
        even, odd = slice(self._basis.n_even), slice(self._basis.n_even, None)
        step = max(_CHUNK // (2 * size * max(size, 2 * n_lags)), 1)
        for first in range(0, len(transfer), step):
            part = slice(first, first + step)
            along_x, along_y = self._projected(part)
            rows = (along_y @ transfer[part].view(float)).view(complex)
            rows[:, odd] *= 1j  # a wave is cos + i·sin
            rows = np.stack([rows.real, rows.imag], axis=1).swapaxes(2, 3)
            # Frames differ only in their weights, so they share the complex fringes.
            mix = weights[:, part].conj()
            for columns, factor in ((even, 1), (odd, -1j)):
                fringes = along_x[:, None, columns] @ rows
                mixed = (factor * mix).view(float) @ fringes.reshape(2 * len(rows), -1)
                coefficients[:, columns] += mixed.reshape(len(mix), -1, size)
