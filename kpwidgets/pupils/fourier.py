"""Fourier transforms of frames at exact frequencies, and their photon noise (section 3.1).

Frequencies are in cycles per pixel and positions in pixels, both as (x, y) = (column, row).
"""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import reach, square_grid
from kpwidgets.pupils.telescope import Filter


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


def interferogram(pupil: Pupil, band: Filter, pixel_scale_mas: float, n_pixels: int) -> np.ndarray:
    """Return a flat-spectrum star's image, with a peak of 1 at pixel ``n_pixels // 2``.

    This is a picture: the holes all take the median diameter, and the band a few wavelengths.
    """
    if pupil.n_holes:
        points_m, weights = pupil.holes_m, pupil.diameter_m**2
        steps_m = np.median(pupil.diameter_m) * (np.arange(31) - 15) / 26
        lit = reach(square_grid(steps_m), pupil.shape, pupil.angle_deg) <= steps_m[28]
        element = lit.reshape(31, 31).astype(float)
    else:
        points_m, weights = np.zeros((1, 2)), np.ones(1)
        steps_m = np.abs(pupil.points_m).max() * np.linspace(-1.1, 1.1, 129)
        element = pupil.transmission(square_grid(steps_m)).reshape(129, 129)
    pixels = np.arange(n_pixels) - n_pixels // 2
    n_bins = 7 if band.bandwidth_um else 1
    image = np.zeros((n_pixels, n_pixels))
    for offset in (np.arange(n_bins) + 0.5) / n_bins - 0.5:
        wavelength_um = band.wavelength_um + offset * band.bandwidth_um
        turns = 2j * np.pi * cycles_per_pixel(pixels, wavelength_um, pixel_scale_mas)[:, None]
        waves = np.exp(turns * steps_m)
        envelope = (waves @ element @ waves.T).real if pupil.n_holes else waves @ element @ waves.T
        fringes = (np.exp(turns * points_m[:, 1]) * weights) @ np.exp(turns * points_m[:, 0]).T
        field = envelope * fringes
        image += (field.real**2 + field.imag**2) / wavelength_um**2
    return image / image.max()
