"""A few wavelengths that stand for a star's light through a filter."""

import numbers
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, check_array, check_number
from kpwidgets.pupils.telescope import Filter

# A temperature in kelvin, photons per µm as a function of µm, or None for a flat spectrum.
Spectrum = float | Callable[[np.ndarray], ArrayLike] | None

_N_BINS = 1000  # the spectrum is read at this many wavelengths across the filter
_HC_OVER_K_UM = 14387.77  # the second radiation constant, in µm·K


def _photons(spectrum: Spectrum, wavelengths_um: np.ndarray) -> np.ndarray:
    """Return the photons per µm at each wavelength, on an arbitrary scale."""
    if spectrum is None:
        return np.ones(len(wavelengths_um))
    if isinstance(spectrum, numbers.Real):
        temperature_k = check_number("spectrum (K)", spectrum, 1, 1e9)
        energy = _HC_OVER_K_UM / wavelengths_um / temperature_k  # of a photon, over kT
        # Planck's law, λ⁻⁴/(exp(energy) − 1), scaled so that a cold body does not underflow.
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
    # Wavelengths are counted in bandwidths from the centre, so the red edge is at 0.5.
    across = (np.arange(_N_BINS) + 0.5) / _N_BINS - 0.5
    photons = _photons(spectrum, band.wavelength_um + band.bandwidth_um * across)
    across = np.append(across, 0.5)
    shares = np.append((1 - red_share) * photons / photons.sum(), red_share)
    nodes, weights = _gaussian_quadrature(across, shares, n_wavelengths)
    return band.wavelength_um + band.bandwidth_um * nodes, weights


def _gaussian_quadrature(
    points: np.ndarray, shares: np.ndarray, n_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `n_nodes` nodes, and their weights, that stand for `shares` at `points`."""
    # Lanczos iteration gives the orthogonal polynomials, whose roots are the nodes.
    basis = np.sqrt(shares)[None]
    while len(basis) < n_nodes:
        following = points * basis[-1]
        for _ in range(2):  # the second pass removes the rounding error of the first
            following -= (basis @ following) @ basis
        norm = np.linalg.norm(following)
        if norm < 1e-9:  # a spectrum of a few lines needs no more
            break
        basis = np.vstack([basis, following / norm])
    nodes, vectors = np.linalg.eigh(basis * points @ basis.T)
    return nodes, vectors[0] ** 2
