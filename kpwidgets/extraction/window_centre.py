"""Find the brighter star of a pair, since the models take the window as centred on it."""

from itertools import product

import numpy as np
from scipy import ndimage

from kpwidgets.base.sky import wrap_rad
from kpwidgets.extraction.cutout import Cutout, centroids

# Smaller closure phases come from a companion too faint or too close to move the centroid.
_LEAST_SIGNAL_RAD = np.radians(12)
_FEWEST_HOLES = 5
_MOST_TRIANGLES = 100
_MOST_UNEXPLAINED = 0.1
_FLUX_RATIOS = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.93])
_AXIS_DOUBT = 0.2  # in radians
_N_REFINED = 30
# Sets of an equal pair could each choose another star, so between these the shift fades to none.
_EQUAL_FLUX_RATIOS = (0.93, 0.98)


def _long_axis(image: np.ndarray, centre: np.ndarray, cutout: Cutout) -> complex:
    """Return the direction, x + iy, in which the light as a whole is drawn out."""
    places = (cutout.steps - centre[0]) + 1j * (cutout.steps - centre[1])[:, None]
    weights = np.exp(-0.5 * np.abs(places / cutout.envelope_pixels) ** 2)
    return complex(np.exp(0.5j * np.angle(np.sum(image * weights * places**2))))


def _best_pair(cutout: Cutout, closure_rad: np.ndarray, axis: complex) -> tuple[np.ndarray, float]:
    """Return the companion (x, y, flux ratio) near this axis, and the share that it leaves."""
    some = slice(None, None, len(closure_rad) // _MOST_TRIANGLES + 1)
    closure, closure_rad = cutout.pupil.closure_matrix[some], closure_rad[some]

    def misses(pairs: np.ndarray) -> np.ndarray:
        fringes = np.exp(-2j * np.pi * pairs[..., :2] @ cutout.frequencies.T)
        model_rad = np.angle(1 + pairs[..., 2:] * fringes) @ closure.T
        return np.mean(1 - np.cos(model_rad - closure_rad), axis=-1)

    step = 0.15 / np.hypot(*cutout.frequencies.T).max()
    n_steps = int(min(cutout.radius_pixels, 2.5 * cutout.envelope_pixels) / step) + 1
    along, across = np.mgrid[-n_steps : n_steps + 1, -n_steps : n_steps + 1]
    places = (step * axis * (along + 1j * across))[np.abs(across) <= _AXIS_DOUBT * np.abs(along)]
    grids = [np.column_stack([places.real, places.imag, 0 * places.real + f]) for f in _FLUX_RATIOS]
    order = np.argsort(np.concatenate([misses(grid) for grid in grids]))
    pairs = np.concatenate(grids)[order[:_N_REFINED]]
    moves = np.array(list(product((0, -1, 1), repeat=3))) * [step, step, 0.15]
    for shrink in 0.6 ** np.arange(1, 10):
        tried = pairs[:, None] + shrink * moves
        tried[..., 2] = np.clip(tried[..., 2], 0, 1)
        pairs = tried[np.arange(len(pairs)), misses(tried).argmin(axis=1)]
    left = misses(pairs) / misses(np.zeros(3))
    # Holes on a lattice give aliases, and a fit reports the innermost.
    best = np.where(left < 1.5 * left.min() + 1e-4, np.hypot(*pairs.T[:2]), np.inf).argmin()
    return pairs[best], float(left[best])


def primary_offset(
    image: np.ndarray, centre: np.ndarray, closure_rad: np.ndarray, cutout: Cutout
) -> np.ndarray:
    """Return the place (x, y) of the brighter star, in pixels from the centroid of a mask's image.

    A bright companion stands far above the instrument's errors, so the uncalibrated closure phases
    place it well enough. The offset is zero unless a pair explains them.
    """
    signal_rad = np.sqrt(np.mean(wrap_rad(closure_rad) ** 2))
    if cutout.pupil.n_holes < _FEWEST_HOLES or signal_rad < _LEAST_SIGNAL_RAD:
        return np.zeros(2)
    (x, y, flux_ratio), left = _best_pair(cutout, closure_rad, _long_axis(image, centre, cutout))
    if left > _MOST_UNEXPLAINED:
        return np.zeros(2)
    pair = cutout.star + flux_ratio * ndimage.shift(cutout.star, (y, x), order=1)
    middle = np.full((1, 2), cutout.size // 2)
    offset = middle - centroids(pair[None], middle, cutout.envelope_pixels, 10)
    return offset[0] * np.interp(flux_ratio, _EQUAL_FLUX_RATIOS, [1, 0])
