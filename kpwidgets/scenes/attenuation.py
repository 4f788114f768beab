"""What weakens the fringe of a distant source: bandwidth smearing, and the window on the frames.

A fit spends most of its time here and in `phases/point_sources.py`, so these functions work in
place where they can, and keep single precision if they are given it.
"""

import numpy as np

from kpwidgets.scenes.frequencies import Frequencies

# The window's throughput goes no lower than exp(−20), so that no source's signal is exactly zero.
_LARGEST_WINDOW_EXPONENT = 20


def cos_and_sin(angle_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosine and the sine of each angle, in the precision of the angles."""
    if angle_rad.dtype == np.float32:
        return np.cos(angle_rad), np.sin(angle_rad)
    # In double precision, one tangent of the half angle is far quicker, and as exact.
    tangent = np.tan(0.5 * angle_rad)
    one_plus_cosine = 2 / (1 + tangent * tangent)
    return one_plus_cosine - 1, one_plus_cosine * tangent


def smearing(at: Frequencies, angle_rad: np.ndarray) -> np.ndarray:
    """Return the attenuation by smearing of fringes whose phases are `angle_rad`, (n_uv, n).

    Over a top-hat channel a fringe's phase varies by ±x, which multiplies its mean by sin(x)/x.
    """
    spread_rad = _half_spread_rad(at, angle_rad)
    if spread_rad.dtype == np.float32:
        sine = np.sin(spread_rad)
    else:
        _, sine = cos_and_sin(spread_rad)
    return np.divide(sine, spread_rad, out=sine)


def smearing_and_slope(at: Frequencies, angle_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `smearing`, and its derivative with respect to the fringe's phase."""
    spread_rad = _half_spread_rad(at, angle_rad)
    cosine, sine = cos_and_sin(spread_rad)
    attenuation = sine / spread_rad
    slope_per_spread = (cosine - attenuation) / spread_rad
    return attenuation, slope_per_spread * at.relative_bandwidth[:, None] / 2


def _half_spread_rad(at: Frequencies, angle_rad: np.ndarray) -> np.ndarray:
    """Return x, the change in each fringe's phase from the centre of its channel to the edge."""
    spread_rad = angle_rad * (at.relative_bandwidth[:, None] / 2).astype(angle_rad.dtype)
    spread_rad += 1e-20  # makes sin(x)/x defined at zero
    return spread_rad


def window_throughput(at: Frequencies, sep_mas: np.ndarray) -> np.ndarray:
    """Return the fraction of each source's light that the window passes, (n_uv or 1, n)."""
    squared_mas2 = np.square(sep_mas, dtype=float)
    exponent = squared_mas2 * (at.dimming[:, :1] + at.dimming[:, 1:] * squared_mas2)
    return np.exp(-np.minimum(exponent, _LARGEST_WINDOW_EXPONENT))


def window_loss_per_mas(at: Frequencies, sep_mas: np.ndarray) -> np.ndarray:
    """Return how fast the logarithm of `window_throughput` falls with separation."""
    return at.dimming @ [2 * sep_mas, 4 * sep_mas**3]
