"""The contrast that kernel phases reach (Ireland 2013, section 3.1).

The phases of a faint companion are proportional to its flux ratio c. So each kernel phase measures
c, and their weighted mean has an error σ_c. A 5σ contrast curve is 5·σ_c at each position.
"""

import numpy as np


def companion_phase(uv_per_mas: np.ndarray, offsets_mas: np.ndarray) -> np.ndarray:
    """Return Φ_m, the Fourier phase of a faint companion over its flux ratio (section 3.1).

    A star with a companion at x has the visibility 1 + c·exp(−2πi·u·x). For c ≪ 1 its phase is

        c·Φ_m,   Φ_m = −sin(2π·u·x).

    The sign is that of OIFITS. Section 4.4 of the paper has the opposite one.

    Parameters
    ----------
    uv_per_mas : ndarray, shape (n_baselines, 2)
        u, each baseline over the wavelength, east and north, in cycles per milliarcsecond.
    offsets_mas : ndarray, shape (..., 2)
        x, the companion's positions, east and north of the star.

    Returns
    -------
    ndarray, shape (..., n_baselines)
        Φ_m in radians. The kernel phases are θ_m = K·Φ_m.

    Examples
    --------
    A companion a quarter of a fringe from the star shifts that fringe most.

    >>> companion_phase(np.array([[0.01, 0.0]]), np.array([25.0, 0.0]))
    array([-1.])
    """
    return -np.sin(2 * np.pi * offsets_mas @ uv_per_mas.T)


def contrast_error(signal_rad: np.ndarray, variance_rad2: np.ndarray) -> np.ndarray:
    """Return σ_c, the 1σ error of a faint companion's flux ratio (section 3.1).

        σ_c² = 1 / Σ_k (θ_m,k² / σ_k²).

    This holds only for statistically independent kernel phases: see `kernel.independent_kernel`.

    Parameters
    ----------
    signal_rad : ndarray, shape (..., n_kernel)
        θ_m, the kernel phases of the companion for a flux ratio of 1, at each position.
    variance_rad2 : ndarray, shape (n_kernel,)
        σ_k², the variance of each kernel phase.

    Returns
    -------
    ndarray, shape (...)
        σ_c at each position.

    Examples
    --------
    >>> float(contrast_error(np.array([3.0, 4.0]), np.array([1.0, 1.0])))
    0.2
    """
    return np.sum(signal_rad**2 / variance_rad2, axis=-1) ** -0.5
