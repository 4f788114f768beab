"""A few wavelengths that stand for a star's light through a filter."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_array, check_number
from kpwidgets.pupils.telescope import Filter

# A temperature in kelvin, photons per µm as a function of µm, or None for a flat spectrum.
Spectrum = float | Callable[[np.ndarray], Any] | None

_N_BINS = 1000
_HC_OVER_K_UM = 14387.77


def _photons(spectrum: Spectrum, wavelengths_um: np.ndarray) -> np.ndarray:
    if spectrum is None:
        return np.ones(len(wavelengths_um))
    if isinstance(spectrum, numbers.Real):
        energy = _HC_OVER_K_UM / wavelengths_um / check_number("spectrum (K)", spectrum, 1, 1e9)
        return np.exp(energy.min() - energy) / -np.expm1(-energy) / wavelengths_um**4
    if not callable(spectrum):
        raise InputError(
            "spectrum must be a temperature in kelvin, or a function from wavelengths in µm to "
            f"photons; got {type(spectrum).__name__}."
        )
    photons = check_array("The spectrum", spectrum(wavelengths_um), wavelengths_um.shape)
    if photons.min() < 0 or not photons.any():
        raise InputError("The spectrum must not be negative, nor zero all across the filter.")
    return photons


def sample_band(
    band: Filter, spectrum: Spectrum, n_wavelengths: int, red_share: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return wavelengths in µm, and shares of the light that add up to 1.

    They are the Gaussian quadrature for this very spectrum, so n of them match its first 2n
    moments, however sharp its features. `red_share` of the light is put at the filter's red edge.
    """
    across = (np.arange(_N_BINS) + 0.5) / _N_BINS - 0.5
    photons = _photons(spectrum, band.wavelength_um + band.bandwidth_um * across)
    across = np.append(across, 0.5)
    shares = np.append((1 - red_share) * photons / photons.sum(), red_share)
    # Lanczos gives the spectrum's orthogonal polynomials, whose roots are the wavelengths.
    basis = np.sqrt(shares)[None]
    while len(basis) < n_wavelengths:
        following = across * basis[-1]
        for _ in range(2):
            following -= (basis @ following) @ basis
        if np.linalg.norm(following) < 1e-9:  # a spectrum of a few lines needs no more
            break
        basis = np.vstack([basis, following / np.linalg.norm(following)])
    roots, vectors = np.linalg.eigh(basis * across @ basis.T)
    return band.wavelength_um + band.bandwidth_um * roots, vectors[0] ** 2
