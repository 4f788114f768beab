"""Find the star on which the window is centred.

`locate` finds it in a whole frame, and `centroids` refines its position. If it is a bright pair,
`primary_offset` moves the centre to the brighter star, where the models take the window to be.

Positions are (x, y) in pixels. Every threshold here is a rule of thumb.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from kpwidgets.base.sky import wrap_rad
from kpwidgets.extraction.cutout import Cutout, despiked, medians

# The star is sought after a blur this wide at least, so that a few hot pixels do not win.
_NARROWEST_BLUR_PIXELS = 2.0
# A full pupil's core that is wider than this survives the erosion that removes cosmic rays.
_BROAD_CORE_PIXELS = 1.1
# The star is still at its usual position if that has this share of a typical frame's peak.
_STILL_THERE_SHARE = 0.6
# A blob as wide as the centroid's Gaussian weight pulls it only half of the way, so each step is
# lengthened by this factor.
_STEP_GAIN = 1.7

# Smaller closure phases come from a companion too faint or too close to move the centroid.
_LEAST_SIGNAL_RAD = np.radians(12)
# With fewer holes there are too few closure phases to test a pair's three parameters.
_FEWEST_HOLES = 5
# Fitting more triangles than this would only cost time.
_MOST_TRIANGLES = 100
# A pair is accepted if its misfit is at most this share of a single star's.
_MOST_UNEXPLAINED = 0.1
# The grid of pairs: its flux ratios, its step as a share of the finest fringe, its reach in widths
# of the envelope, and how far in angle it strays from the image's long axis.
_FLUX_RATIOS = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.93])
_GRID_STEP_CYCLES = 0.15
_REACH_IN_ENVELOPES = 2.5
_AXIS_ERROR_RAD = 0.2
# This many of the grid's best pairs are refined, by steps that shrink by these factors.
_N_REFINED = 30
_FLUX_RATIO_STEP = 0.15
_SHRINKING_STEPS = 0.6 ** np.arange(1, 10)
# A pair whose misfit is within this factor of the best may be an alias of it.
_ALIAS_MISFIT = 1.5
# Sets of an equal pair could each choose another star, so between these the shift fades to none.
_EQUAL_FLUX_RATIOS = (0.93, 0.98)


def locate(images: np.ndarray, unknown: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the position of the brightest blob of light in each frame, to about a pixel.

    Parameters
    ----------
    images : ndarray, shape (n_frames, ny, nx)
        Whole frames.
    unknown : ndarray of bool, shape (n_frames, ny, nx)
        The pixels to ignore.
    cutout : Cutout
        Gives the expected width of the star's image.

    Returns
    -------
    ndarray, shape (n_frames, 2)
        The star's (x, y), counted from the frame's first pixel.
    """
    light = _light_above_sky(images, unknown)
    blur_pixels = max(cutout.envelope_pixels / 1.5, _NARROWEST_BLUR_PIXELS)
    step = max(int(blur_pixels / 1.5), 1)  # a blurred image needs fewer pixels
    # A cosmic ray two pixels wide outlasts the median, and may outshine a full pupil's small core.
    is_broad = not cutout.pupil.n_holes and cutout.core_pixels > _BROAD_CORE_PIXELS
    smooth = _blurred(_eroded(light) if is_broad else light, blur_pixels, step)
    rows, columns = np.unravel_index(smooth.reshape(len(smooth), -1).argmax(1), smooth.shape[1:])
    start = np.column_stack([columns, rows]) * float(step)

    # If the star is still at its usual position, a brighter blob elsewhere is something else.
    usual = np.median(start, axis=0)
    column, row = np.rint(usual / step).astype(int)
    typical_peak = np.median(smooth.max(axis=(1, 2)))
    is_still_there = smooth[:, row, column] > _STILL_THERE_SHARE * typical_peak
    has_strayed = np.hypot(*(start - usual).T) > 3 * blur_pixels
    start[is_still_there & has_strayed] = usual
    return centroids(light, start, max(cutout.envelope_pixels, _NARROWEST_BLUR_PIXELS), n_steps=4)


def _light_above_sky(images: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Return the frames with their median subtracted, and without single hot pixels."""
    step = max(min(images.shape[1:]) // 20, 1)  # a sample of the pixels is enough
    values = images[:, ::step, ::step].reshape(len(images), -1)
    usable = ~unknown[:, ::step, ::step].reshape(len(images), -1)
    sky = medians(values, usable)
    return despiked(np.where(unknown, 0, images - sky[:, None, None]))


def _blurred(images: np.ndarray, width_pixels: float, step: int) -> np.ndarray:
    """Return the images blurred by a Gaussian, at every `step`-th row and column."""

    def blur_matrix(n_pixels: int) -> np.ndarray:
        distances = np.arange(n_pixels) - np.arange(0, n_pixels, step)[:, None]
        gaussian = np.exp(-0.5 * (distances / width_pixels) ** 2).astype(images.dtype)
        return np.where(gaussian > 1e-6, gaussian, 0)  # denormal numbers are slow

    _, n_rows, n_columns = images.shape
    return blur_matrix(n_rows) @ images @ blur_matrix(n_columns).T


def _eroded(images: np.ndarray) -> np.ndarray:
    """Return the least of the nine pixels about each, which at an edge includes some far ones."""
    width = images.shape[-1]
    flat = images.ravel()
    along_rows = np.minimum(np.minimum(flat[:-2], flat[2:]), flat[1:-1])
    above_and_below = np.minimum(along_rows[: -2 * width], along_rows[2 * width :])
    eroded = np.zeros_like(images, order="C")
    inner = eroded.ravel()[width + 1 : -width - 1]
    np.minimum(above_and_below, along_rows[width:-width], out=inner)
    return eroded


def centroids(
    images: np.ndarray, start: np.ndarray, width_pixels: float, n_steps: int
) -> np.ndarray:
    """Climb to the peak of each image, as it would be when blurred by a Gaussian.

    Parameters
    ----------
    images : ndarray, shape (n_frames, ny, nx)
        Images with no background.
    start : ndarray, shape (n_frames, 2)
        Where to start in each, counted from its first pixel.
    width_pixels : float
        The Gaussian's rms width, which is also the longest step along each axis.
    n_steps : int
        How many steps to take.

    Returns
    -------
    ndarray, shape (n_frames, 2)
        The (x, y) of each peak, within the image.
    """
    _, n_rows, n_columns = images.shape

    def weights(n_pixels: int, positions: np.ndarray) -> np.ndarray:
        """Return, along one axis, the Gaussian and its product with the distance."""
        distances = np.arange(n_pixels) - positions[:, None]
        gaussian = np.exp(-0.5 * (distances / width_pixels) ** 2)
        gaussian[np.abs(distances) >= 7 * width_pixels] = 0  # denormal numbers are slow
        return np.stack([gaussian, gaussian * distances], axis=-1).astype(images.dtype)

    centres = start.astype(float)
    for _ in range(n_steps):
        along_x = weights(n_columns, centres[:, 0])
        along_y = weights(n_rows, centres[:, 1])
        moments = along_y.swapaxes(1, 2) @ images @ along_x
        flux = np.where(moments[:, 0, 0] > 0, moments[:, 0, 0], np.inf)  # with no light, stay
        shift = _STEP_GAIN * np.column_stack([moments[:, 0, 1], moments[:, 1, 0]]) / flux[:, None]
        centres += np.clip(shift, -width_pixels, width_pixels)
    return np.clip(centres, 0, [n_columns - 1, n_rows - 1])


def primary_offset(
    image: np.ndarray, centre: np.ndarray, closure_rad: np.ndarray, cutout: Cutout
) -> np.ndarray:
    """Return the position of the brighter star of a pair, from the centroid of a mask's image.

    A bright companion stands far above the instrument's errors, so the uncalibrated closure phases
    locate it well enough.

    Parameters
    ----------
    image : ndarray, shape (size, size)
        The mean of the cleaned cutouts.
    centre : ndarray, shape (2,)
        Its centroid, in pixels from the middle.
    closure_rad : ndarray, shape (n_triangles,)
        Its closure phases.
    cutout : Cutout
        Gives the mask and its frequencies.

    Returns
    -------
    ndarray, shape (2,)
        The offset (x, y) in pixels. It is zero unless a pair explains the closure phases.
    """
    signal_rad = np.sqrt(np.mean(wrap_rad(closure_rad) ** 2))
    if cutout.pupil.n_holes < _FEWEST_HOLES or signal_rad < _LEAST_SIGNAL_RAD:
        return np.zeros(2)
    axis = _long_axis(image, centre, cutout)
    (x, y, flux_ratio), unexplained = _best_pair(cutout, closure_rad, axis)
    if unexplained > _MOST_UNEXPLAINED:
        return np.zeros(2)

    # See how far such a companion pulls the centroid of a perfect image.
    pair = cutout.star + flux_ratio * ndimage.shift(cutout.star, (y, x), order=1)
    middle = np.full((1, 2), cutout.size // 2)
    offset = middle - centroids(pair[None], middle, cutout.envelope_pixels, n_steps=10)
    return offset[0] * np.interp(flux_ratio, _EQUAL_FLUX_RATIOS, [1, 0])


def _long_axis(image: np.ndarray, centre: np.ndarray, cutout: Cutout) -> complex:
    """Return the direction, x + iy, in which the light as a whole is elongated."""
    positions = (cutout.steps - centre[0]) + 1j * (cutout.steps - centre[1])[:, None]
    weights = np.exp(-0.5 * np.abs(positions / cutout.envelope_pixels) ** 2)
    # Squaring a position doubles its angle, so the two ends of the axis add up.
    second_moment = np.sum(image * weights * positions**2)
    return complex(np.exp(0.5j * np.angle(second_moment)))


def _positions_near_axis(cutout: Cutout, axis: complex, step_pixels: float) -> np.ndarray:
    """Return a grid of positions (n, 2) that fills two narrow wedges along the axis."""
    reach_pixels = min(cutout.radius_pixels, _REACH_IN_ENVELOPES * cutout.envelope_pixels)
    n_steps = int(reach_pixels / step_pixels) + 1
    along, across = np.mgrid[-n_steps : n_steps + 1, -n_steps : n_steps + 1]
    in_wedge = np.abs(across) <= _AXIS_ERROR_RAD * np.abs(along)
    positions = (step_pixels * axis * (along + 1j * across))[in_wedge]
    return np.column_stack([positions.real, positions.imag])


def _best_pair(cutout: Cutout, closure_rad: np.ndarray, axis: complex) -> tuple[np.ndarray, float]:
    """Return the best companion (x, y, flux ratio) near an axis, and its misfit over a star's."""
    every = len(closure_rad) // _MOST_TRIANGLES + 1
    closure_matrix = cutout.pupil.closure_matrix[::every]
    closure_rad = closure_rad[::every]

    def misfit(pairs: np.ndarray) -> np.ndarray:
        fringes = np.exp(-2j * np.pi * pairs[..., :2] @ cutout.frequencies.T)
        model_rad = np.angle(1 + pairs[..., 2:] * fringes) @ closure_matrix.T
        return np.mean(1 - np.cos(model_rad - closure_rad), axis=-1)  # blind to 2π wraps

    step_pixels = _GRID_STEP_CYCLES / np.hypot(*cutout.frequencies.T).max()
    positions = _positions_near_axis(cutout, axis, step_pixels)
    grids = [np.insert(positions, 2, flux_ratio, axis=1) for flux_ratio in _FLUX_RATIOS]
    order = np.argsort(np.concatenate([misfit(grid) for grid in grids]))
    pairs = np.concatenate(grids)[order[:_N_REFINED]]

    # Each pair moves to the best of its 26 neighbours, or stays, on an ever finer grid.
    directions = np.array(list(product((0, -1, 1), repeat=3)))
    moves = directions * [step_pixels, step_pixels, _FLUX_RATIO_STEP]
    for shrink in _SHRINKING_STEPS:
        tried = pairs[:, None] + shrink * moves
        tried[..., 2] = np.clip(tried[..., 2], 0, 1)
        pairs = tried[np.arange(len(pairs)), misfit(tried).argmin(axis=1)]

    unexplained = misfit(pairs) / misfit(np.zeros(3))
    # Holes on a lattice give aliases, and a fit reports the innermost.
    fits_well = unexplained < _ALIAS_MISFIT * unexplained.min() + 1e-4
    separations_pixels = np.hypot(pairs[:, 0], pairs[:, 1])
    best = np.where(fits_well, separations_pixels, np.inf).argmin()
    return pairs[best], float(unexplained[best])
