"""Fourier transforms of frames at exact frequencies, and their photon noise (section 3.1).

Frequencies are in cycles per pixel and positions in pixels, both as (x, y) = (column, row).
"""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.sky import RAD_PER_MAS


def cycles_per_pixel(uv_m: ArrayLike, wavelength_um: float, pixel_scale_mas: float) -> np.ndarray:
    """Return the frequencies of the fringes that baselines make on the detector."""
    return np.multiply(uv_m, pixel_scale_mas * RAD_PER_MAS * 1e6 / wavelength_um)


def _waves(frequencies: np.ndarray, shape: tuple[int, ...], centre: ArrayLike) -> list[np.ndarray]:
    """Return exp(−2πi·u·x) along the columns, (nx, n), and along the rows, (ny, n)."""
    return [
        np.exp(-2j * np.pi * np.outer(np.arange(size) - origin, frequency))
        for size, origin, frequency in zip(
            shape[:-3:-1], np.asarray(centre), frequencies.T, strict=True
        )
    ]


def transform(images: np.ndarray, frequencies: np.ndarray, centre: ArrayLike) -> np.ndarray:
    """Return Σ I·exp(−2πi·u·(x − centre)), shape (n_frames, n), for images (n_frames, ny, nx)."""
    along_x, along_y = _waves(frequencies, images.shape, centre)
    n_frames, n_rows, n_columns = images.shape
    step = max(500_000 // (n_rows * len(frequencies)), 1)
    parts = []
    for first in range(0, n_frames, step):
        # Real rows times complex waves, as one real product.
        rows = images[first : first + step].reshape(-1, n_columns) @ along_x.view(float)
        rows = rows.view(complex).reshape(-1, n_rows, len(frequencies))
        parts.append(np.einsum("fyb,yb->fb", rows, along_y))
    return np.concatenate(parts)


def window(shape: tuple[int, ...], centre: ArrayLike, radius_pixels: float) -> np.ndarray:
    """Return exp(−(r/radius)⁴), which is flat in the middle and falls smoothly."""
    x, y = np.asarray(centre, dtype=float)
    radius2 = (np.arange(shape[-1]) - x) ** 2 + (np.arange(shape[-2])[:, None] - y) ** 2
    return np.exp(-((radius2 / radius_pixels**2) ** 2))


def phase_covariance(
    image: np.ndarray, variance: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the covariance of an image's Fourier phases, for independent noise in its pixels.

    To first order a pixel's error δI turns a phase by δI·Im(exp(−2πi·u·x)/V). For photon noise
    `variance` is the image itself; a window w multiplies the image by w and the variance by w².
    """
    along_x, along_y = _waves(frequencies, image.shape, (0, 0))
    along_x /= transform(image[None], frequencies, (0, 0))[0]
    error = np.sqrt(np.maximum(variance, 0))
    covariance = np.zeros((len(frequencies),) * 2)
    step = max(1_000_000 // along_x.size, 1)
    for first in range(0, len(image), step):
        rows = slice(first, first + step)
        slopes = (along_y[rows, None] * along_x).imag * error[rows, :, None]
        slopes = slopes.reshape(-1, len(frequencies))
        covariance += slopes.T @ slopes
    return covariance
