"""The image of a star through a perfect pupil, fast enough to follow a dragged hole."""

import numpy as np

from kpwidgets.pupils.fourier import cycles_per_pixel
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import reach, square_grid
from kpwidgets.pupils.telescope import Filter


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
