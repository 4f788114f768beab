"""Angles and sky conventions: x east, y north, position angle from north through east."""

import math

import numpy as np
from numpy.typing import ArrayLike

RAD_PER_MAS = np.pi / (180 * 3600 * 1000)
GOLDEN_ANGLE_DEG = 137.50776405  # steps of this angle spread points evenly round a circle


def offsets_mas(sep_mas: ArrayLike, pa_deg: ArrayLike) -> np.ndarray:
    """Convert separations and position angles to offsets from the star.

    Parameters
    ----------
    sep_mas, pa_deg : array_like, shape (...)
        The separations in milliarcseconds, and the position angles in degrees east of north.

    Returns
    -------
    ndarray, shape (..., 2)
        The offsets east and north, in milliarcseconds.

    Examples
    --------
    >>> offsets_mas(100, 30).round(1).tolist()
    [50.0, 86.6]
    """
    pa_rad = np.radians(pa_deg)
    east_mas = np.multiply(sep_mas, np.sin(pa_rad))
    north_mas = np.multiply(sep_mas, np.cos(pa_rad))
    return np.stack([east_mas, north_mas], axis=-1)


def sep_and_pa(offsets: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Convert offsets to separations and position angles: the inverse of `offsets_mas`.

    Parameters
    ----------
    offsets : array_like, shape (..., 2)
        The offsets east and north, in any unit.

    Returns
    -------
    sep : ndarray, shape (...)
        The separations, in the same unit.
    pa_deg : ndarray, shape (...)
        The position angles, in degrees east of north, in [0, 360).
    """
    east, north = np.moveaxis(np.asarray(offsets, dtype=float), -1, 0)
    pa_deg = np.degrees(np.arctan2(east, north))
    return np.hypot(east, north), wrap_pa_deg(pa_deg)


def wrap_pa_deg(pa_deg: ArrayLike) -> np.ndarray:
    """Wrap position angles into [0, 360)."""
    # We wrap twice, because a tiny negative angle first rounds to exactly 360.
    return np.mod(np.mod(np.asarray(pa_deg, dtype=float), 360), 360)


def wrap_rad(phase_rad: np.ndarray) -> np.ndarray:
    """Wrap phases into [-π, π], leaving small ones exact."""
    return phase_rad - 2 * np.pi * np.rint(phase_rad * (0.5 / np.pi))


def dmag_of(flux_ratio: ArrayLike) -> np.ndarray:
    """Return the magnitude difference for a flux ratio: positive if the companion is fainter."""
    # Subtracting from zero gives equal stars 0.0, where negating would give -0.0.
    return 0.0 - 2.5 * np.log10(flux_ratio)


def flux_ratio_of(dmag: ArrayLike) -> np.ndarray:
    """Return the flux ratio, companion over star, for a magnitude difference."""
    return 10 ** (-0.4 * np.asarray(dmag, dtype=float))


def to_sky_matrix(pa_deg: float) -> np.ndarray:
    """Return the matrix that takes the detector's (x, y) to (east, north) on the sky.

    The image is not mirrored: when north is up, east is to the left.

    Parameters
    ----------
    pa_deg : float
        The position angle of the detector's +y axis, in degrees east of north.

    Returns
    -------
    ndarray, shape (2, 2)
        The matrix, which is its own inverse.
    """
    cos = math.cos(math.radians(pa_deg))
    sin = math.sin(math.radians(pa_deg))
    return np.array([[-cos, sin], [sin, cos]])
