"""Refraction by the atmosphere (section 2.6)."""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.sky import RAD_PER_MAS


def refractivity(wavelength_um: ArrayLike, altitude_m: float) -> np.ndarray:
    """Return n − 1 of dry air: Edlén's 1966 formula, at the standard atmosphere's density."""
    wavenumber2 = 1 / np.asarray(wavelength_um, dtype=float) ** 2
    sea_level = 1e-8 * (8342.13 + 2406030 / (130 - wavenumber2) + 15997 / (38.9 - wavenumber2))
    return sea_level * max(1 - 0.0065 * altitude_m / 288.15, 0) ** 4.2559


def refraction_mas(
    wavelength_um: ArrayLike, zenith_deg: float, altitude_m: float | None
) -> np.ndarray:
    """Return how far the air lifts a star towards the zenith: (n − 1)·tan z. None is in space."""
    if altitude_m is None:
        return np.zeros(np.shape(wavelength_um))
    return refractivity(wavelength_um, altitude_m) * np.tan(np.radians(zenith_deg)) / RAD_PER_MAS
