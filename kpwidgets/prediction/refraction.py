"""Refraction by the atmosphere (section 2.6)."""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.sky import RAD_PER_MAS

# In the standard atmosphere the temperature falls linearly with height, and the density goes as a
# power of the temperature.
_SEA_LEVEL_K = 288.15
_LAPSE_K_PER_M = 0.0065
_DENSITY_EXPONENT = 4.2559


def refractivity(wavelength_um: ArrayLike, altitude_m: float) -> np.ndarray:
    """Return n − 1 of dry air: Edlén's 1966 formula, at the standard atmosphere's density.

    Parameters
    ----------
    wavelength_um : array_like
        The wavelengths.
    altitude_m : float
        The height above sea level.

    Returns
    -------
    ndarray
        The refractive index less 1, at each wavelength.
    """
    wavenumber2 = 1 / np.asarray(wavelength_um, dtype=float) ** 2  # in µm⁻²
    sea_level = 1e-8 * (8342.13 + 2406030 / (130 - wavenumber2) + 15997 / (38.9 - wavenumber2))
    relative_temperature = max(1 - _LAPSE_K_PER_M * altitude_m / _SEA_LEVEL_K, 0)
    return sea_level * relative_temperature**_DENSITY_EXPONENT


def refraction_mas(
    wavelength_um: ArrayLike, zenith_deg: float, altitude_m: float | None
) -> np.ndarray:
    """Return how far the air lifts a star towards the zenith: (n − 1)·tan z.

    Parameters
    ----------
    wavelength_um : array_like
        The wavelengths.
    zenith_deg : float
        z, the star's distance from the zenith.
    altitude_m : float or None
        The height above sea level. None is in space, where there is no refraction.

    Returns
    -------
    ndarray
        The refraction at each wavelength, in milliarcseconds.
    """
    if altitude_m is None:
        return np.zeros(np.shape(wavelength_um))
    # The difference between two wavelengths is `core.phase_errors.dispersion_angle_mas`, as
    # tests/core/test_prediction_and_core.py checks.
    return refractivity(wavelength_um, altitude_m) * np.tan(np.radians(zenith_deg)) / RAD_PER_MAS
