"""Angles and sky conventions: x east, y north, position angle from north through east."""

import math

import numpy as np
from numpy.typing import ArrayLike

RAD_PER_MAS = np.pi / (180 * 3600 * 1000)


def offsets_mas(sep_mas: ArrayLike, pa_deg: ArrayLike) -> np.ndarray:
    """Return (east, north) offsets along a new last axis."""
    pa_rad = np.radians(pa_deg)
    east, north = np.multiply(sep_mas, np.sin(pa_rad)), np.multiply(sep_mas, np.cos(pa_rad))
    return np.stack([east, north], axis=-1)


def sep_and_pa(offsets: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return separations, and position angles in degrees: the inverse of `offsets_mas`."""
    east, north = np.moveaxis(np.asarray(offsets, dtype=float), -1, 0)
    return np.hypot(east, north), wrap_pa_deg(np.degrees(np.arctan2(east, north)))


def wrap_pa_deg(pa_deg: ArrayLike) -> np.ndarray:
    """Wrap position angles into [0, 360)."""
    # Twice, because a tiny negative angle first rounds to exactly 360.
    return np.mod(np.mod(np.asarray(pa_deg, dtype=float), 360), 360)


def wrap_rad(phase_rad: np.ndarray) -> np.ndarray:
    """Wrap phases into [-π, π], leaving small ones exact."""
    return phase_rad - 2 * np.pi * np.rint(phase_rad * (0.5 / np.pi))


def dmag_of(flux_ratio: ArrayLike) -> np.ndarray:
    """Return the magnitude difference, positive when the companion is fainter."""
    return 0.0 - 2.5 * np.log10(flux_ratio)


def flux_ratio_of(dmag: ArrayLike) -> np.ndarray:
    """Return the flux ratio, companion over star."""
    return 10 ** (-0.4 * np.asarray(dmag, dtype=float))


def to_sky_matrix(pa_deg: float) -> np.ndarray:
    """Return the matrix from (x, y) to (east, north), with +y at `pa_deg` and east to its left."""
    cos, sin = math.cos(math.radians(pa_deg)), math.sin(math.radians(pa_deg))
    return np.array([[-cos, sin], [sin, cos]])
