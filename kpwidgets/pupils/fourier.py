"""Fourier transforms of frames at exact frequencies, and their photon noise (section 3.1).

Frequencies are in cycles per pixel and positions in pixels, both as (x, y) = (column, row).
"""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import radial_extent, square_grid
from kpwidgets.pupils.telescope import Filter

# Large arrays are worked through in parts of about this many elements, to bound the memory.
_TRANSFORM_PART = 500_000
_COVARIANCE_PART = 1_000_000

# How finely `interferogram` samples the band, a hole and a full aperture. These are rules of
# thumb. The grid about a hole is wider than the hole, to hold the corners of a hexagon.
_N_WAVELENGTHS = 7
_STEPS_ACROSS_HOLE = 26
_HALF_STEPS_OF_HOLE_GRID = 15
_POINTS_ACROSS_APERTURE = 129


def cycles_per_pixel(uv_m: ArrayLike, wavelength_um: float, pixel_scale_mas: float) -> np.ndarray:
    """Return the frequencies of the fringes that baselines make on the detector.

    Parameters
    ----------
    uv_m : array_like
        The baselines in metres, in the detector's axes.
    wavelength_um : float
        The wavelength in microns.
    pixel_scale_mas : float
        The size of a pixel, in milliarcseconds.

    Returns
    -------
    ndarray
        The frequencies in cycles per pixel, with the shape of `uv_m`.
    """
    return np.multiply(uv_m, pixel_scale_mas * RAD_PER_MAS * 1e6 / wavelength_um)


def _waves(
    frequencies: np.ndarray, shape: tuple[int, ...], centre: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two factors of exp(−2πi·u·x): along x, (nx, n), and along y, (ny, n)."""
    n_rows, n_columns = shape[-2:]
    centre_x, centre_y = np.asarray(centre)
    u, v = frequencies.T
    along_x = np.exp(-2j * np.pi * np.outer(np.arange(n_columns) - centre_x, u))
    along_y = np.exp(-2j * np.pi * np.outer(np.arange(n_rows) - centre_y, v))
    return along_x, along_y


def transform(images: np.ndarray, frequencies: np.ndarray, centre: ArrayLike) -> np.ndarray:
    """Return the Fourier transform of each image, Σ I·exp(−2πi·u·(x − centre)).

    Parameters
    ----------
    images : ndarray, shape (n_frames, ny, nx)
        The images I.
    frequencies : ndarray, shape (n, 2)
        The frequencies u, in cycles per pixel. They need not lie on the grid of an FFT.
    centre : array_like, shape (2,)
        The pixel (x, y) at which a point source has zero phase.

    Returns
    -------
    ndarray of complex, shape (n_frames, n)
        The transforms, in the unit of the images.
    """
    along_x, along_y = _waves(frequencies, images.shape, centre)
    n_frames, n_rows, n_columns = images.shape
    frames_per_part = max(_TRANSFORM_PART // (n_rows * len(frequencies)), 1)
    parts = []
    for first in range(0, n_frames, frames_per_part):
        rows = images[first : first + frames_per_part].reshape(-1, n_columns)
        # The images are real. Viewing each complex wave as two real ones makes the sum along x
        # one real matrix product, which is quicker than a complex one.
        row_sums = (rows @ along_x.view(float)).view(complex)
        row_sums = row_sums.reshape(-1, n_rows, len(frequencies))
        parts.append(np.einsum("fyb,yb->fb", row_sums, along_y))
    return np.concatenate(parts)


def phase_covariance(
    image: np.ndarray, variance: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the covariance of an image's Fourier phases, for independent noise in its pixels.

    To first order a pixel's error δI shifts a phase by δI·Im(exp(−2πi·u·x)/V), where V is the
    image's transform. A window w multiplies the image by w and the variance by w².

    Parameters
    ----------
    image : ndarray, shape (ny, nx)
        The mean image.
    variance : ndarray, shape (ny, nx)
        The variance of each pixel. For photon noise it is the image itself, in photons. A negative
        value counts as zero.
    frequencies : ndarray, shape (n, 2)
        The frequencies u, in cycles per pixel.

    Returns
    -------
    ndarray, shape (n, n)
        The covariance in square radians.
    """
    along_x, along_y = _waves(frequencies, image.shape, (0, 0))
    along_x /= transform(image[None], frequencies, (0, 0))[0]
    pixel_error = np.sqrt(np.maximum(variance, 0))

    covariance_rad2 = np.zeros((len(frequencies), len(frequencies)))
    rows_per_part = max(_COVARIANCE_PART // along_x.size, 1)
    for first in range(0, len(image), rows_per_part):
        rows = slice(first, first + rows_per_part)
        # How far a 1σ error in each pixel shifts each phase.
        shifts_rad = (along_y[rows, None] * along_x).imag * pixel_error[rows, :, None]
        shifts_rad = shifts_rad.reshape(-1, len(frequencies))
        covariance_rad2 += shifts_rad.T @ shifts_rad
    return covariance_rad2


def interferogram(pupil: Pupil, band: Filter, pixel_scale_mas: float, n_pixels: int) -> np.ndarray:
    """Return the image of a star with a flat spectrum, through a perfect pupil.

    This is an approximate picture: the holes all diffract as one of the median diameter, and a few
    wavelengths stand for the band.

    Parameters
    ----------
    pupil : Pupil
        The mask or full aperture.
    band : Filter
        The filter.
    pixel_scale_mas : float
        The size of a pixel, in milliarcseconds.
    n_pixels : int
        The width of the image.

    Returns
    -------
    ndarray, shape (n_pixels, n_pixels)
        The image, with a peak of 1 at pixel ``n_pixels // 2``.
    """
    # A mask is one opening repeated at each hole, so its field is that opening's diffraction
    # pattern times the fringes of the holes' centres. A full aperture is a single opening.
    if pupil.n_holes:
        steps_m, opening = _one_hole(pupil)
        centres_m = pupil.holes_m
        weights = pupil.diameter_m**2
    else:
        steps_m, opening = _whole_aperture(pupil)
        centres_m = np.zeros((1, 2))
        weights = np.ones(1)

    pixels = np.arange(n_pixels) - n_pixels // 2
    n_wavelengths = _N_WAVELENGTHS if band.bandwidth_um else 1
    offsets_in_band = (np.arange(n_wavelengths) + 0.5) / n_wavelengths - 0.5
    image = np.zeros((n_pixels, n_pixels))
    for offset in offsets_in_band:
        wavelength_um = band.wavelength_um + offset * band.bandwidth_um
        # At each pixel, i times the phase that a metre across the pupil adds.
        tilt_per_m = 2j * np.pi * cycles_per_pixel(pixels, wavelength_um, pixel_scale_mas)[:, None]
        waves = np.exp(tilt_per_m * steps_m)
        envelope = waves @ opening @ waves.T
        if pupil.n_holes:
            envelope = envelope.real  # a hole is point-symmetric
        along_x = np.exp(tilt_per_m * centres_m[:, 0])
        along_y = np.exp(tilt_per_m * centres_m[:, 1])
        fringes = (along_y * weights) @ along_x.T
        field = envelope * fringes
        # Each wavelength brings the same energy, spread over an area that grows as λ².
        image += (field.real**2 + field.imag**2) / wavelength_um**2
    return image / image.max()


def _one_hole(pupil: Pupil) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of a square grid, and on it the transmission of a hole of median size."""
    steps = np.arange(-_HALF_STEPS_OF_HOLE_GRID, _HALF_STEPS_OF_HOLE_GRID + 1)
    steps_m = np.median(pupil.diameter_m) * steps / _STEPS_ACROSS_HOLE
    # Taking the radius from the grid keeps the points on the edge inside, whatever the rounding.
    radius_m = steps_m[_HALF_STEPS_OF_HOLE_GRID + _STEPS_ACROSS_HOLE // 2]
    lit = radial_extent(square_grid(steps_m), pupil.shape, pupil.angle_deg) <= radius_m
    return steps_m, lit.reshape(len(steps), len(steps)).astype(float)


def _whole_aperture(pupil: Pupil) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of a square grid, and on it the transmission of a full aperture."""
    # The mirror reaches a little beyond the outermost of the pupil's points.
    steps_m = np.abs(pupil.points_m).max() * np.linspace(-1.1, 1.1, _POINTS_ACROSS_APERTURE)
    lit = pupil.transmission(square_grid(steps_m))
    return steps_m, lit.reshape(len(steps_m), len(steps_m))
