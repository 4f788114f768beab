"""The detection map: how much one more source would lower χ² at each position."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kpwidgets.base.sky import dmag_of, flux_ratio_of, sep_and_pa
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import FAINTEST_DMAG, Companion, Scene, fringes
from kpwidgets.phases.whitening import column_dot

_PER_RESOLUTION = 7
# The phases are linear in the flux ratio up to the first rung, and nearly so between rungs.
_FLUX_LADDER = (0.06, 0.2, 0.4, 0.65, 0.9)
_MANY_DATA = 50  # with fewer, a nearly equal pair may have small phases by chance


@dataclass(frozen=True, eq=False, repr=False)
class DetectionMap:
    """The best single source at each point of a square grid.

    Attributes
    ----------
    axis_mas : ndarray, shape (n,)
        The offsets of the pixels, the same east and north.
    delta_chi2, flux_ratio : ndarray, shape (n, n)
        Indexed [north, east]; NaN outside the range searched. Δχ² uses the errors as given.
    """

    axis_mas: np.ndarray
    delta_chi2: np.ndarray
    flux_ratio: np.ndarray


@dataclass(frozen=True, eq=False)
class Scan:
    """A detection map, with what the search needs to go on from it."""

    map: DetectionMap
    inside: np.ndarray
    offsets: np.ndarray
    strength: np.ndarray  # the length of the whitened signal per unit flux ratio
    peaks: np.ndarray  # (n, 3) sources to refine, best first
    gains: np.ndarray  # their Δχ²


def scan(scene: Scene, field: SearchRange, axis_mas: np.ndarray | None = None) -> Scan:
    """Try one more source all over the field.

    A faint source is linear in its flux, so its best flux is a ratio of two dot products. The
    exact model is needed only where a bright source would not overshoot the data.
    """
    axis_mas = field.axis_mas(_PER_RESOLUTION) if axis_mas is None else axis_mas
    inside, offsets = field.cover(axis_mas)
    # With no other companion, a source on the far side of the star has the opposite phases.
    signs = (1,) if len(scene.known) else (1, -1)
    n_points, residuals = len(offsets) // len(signs), scene.residuals.astype(offsets.dtype)
    near_side = offsets[:n_points]

    def both_sides(values: np.ndarray) -> np.ndarray:
        return values[0] if len(signs) == 1 else np.concatenate([values[0], values[-1][::-1]])

    overlap, power = np.empty((2, n_points))
    for chunk in scene.white.chunks(n_points):
        signals = scene.signals(near_side[chunk])
        overlap[chunk], power[chunk] = residuals @ signals, column_dot(signals, signals)
    power += 1e-30

    # Each peak is tried faint as well as bright, since close in the two are separate minima.
    best, faint, brightest = np.zeros((3, 2, len(signs), n_points), offsets.dtype)
    for side, sign in enumerate(signs):
        flux_ratio = np.clip(sign * overlap / power, 0, _FLUX_LADDER[0])
        faint[:, side] = flux_ratio * (2 * sign * overlap - flux_ratio * power), flux_ratio
    best[:] = faint

    # A nearly equal pair that is barely resolved has small phases too.
    is_close = column_dot(near_side.T, near_side.T) < (0.75 * field.resolution_mas) ** 2
    most_flux_ratio = np.where(is_close, 1, np.sqrt(2 * scene.chi2 / power))
    may_be_bright = most_flux_ratio > _FLUX_LADDER[0]
    stops_early = (most_flux_ratio < _FLUX_LADDER[1]) & (scene.white.n_data >= _MANY_DATA)
    for chosen, ladder in ((stops_early, _FLUX_LADDER[:2]), (~stops_early, _FLUX_LADDER)):
        climbers = np.flatnonzero(may_be_bright & chosen)
        for chunk in scene.white.chunks(len(climbers)):
            points = climbers[chunk]
            leader = faint[..., points]
            for rung in _climb_ladder(scene, near_side[points], signs, ladder):
                leader = np.where(rung[0] > leader[0], rung, leader)
            best[..., points] = leader
            if ladder is _FLUX_LADDER:
                brightest[..., points] = rung

    def image(values: np.ndarray, outside: float) -> np.ndarray:
        filled = np.full(inside.shape, outside, values.dtype)
        filled[inside] = values
        return filled

    found, best_flux_ratios = [], both_sides(best[1])
    for layer in (best, faint, brightest):
        gains, flux_ratios = map(both_sides, layer)
        is_peak = local_maxima(image(gains, -np.inf)[None])[0, inside] & (gains > 0)
        if layer is best:
            is_peak[gains.argmax()] = True
        else:
            is_peak &= flux_ratios != best_flux_ratios
        places = sep_and_pa(offsets[is_peak].astype(float))
        found.append([*places, flux_ratios[is_peak], gains[is_peak]])
    peaks = np.hstack(found).T
    peaks = peaks[np.argsort(-peaks[:, 3], kind="stable")]
    peaks[:, 2] = dmag_of(np.maximum(peaks[:, 2], flux_ratio_of(FAINTEST_DMAG)))
    detection = DetectionMap(axis_mas, *(image(both_sides(part), np.nan) for part in best))
    strength = both_sides(np.sqrt(power)[None])
    return Scan(detection, inside, offsets, strength, peaks[:, :3], peaks[:, 3])


def highest_points(
    scene: Scene, scanned: Scan, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the top of a faint source's map for each column of `residuals`: its point, its S/N."""
    weights = scene.white.back_project(residuals.astype(scanned.offsets.dtype)).T.copy()
    highest, where = np.full(len(weights), -np.inf), np.zeros(len(weights), dtype=int)
    for chunk in scene.white.chunks(len(scanned.offsets)):
        strength = scanned.strength[chunk].astype(weights.dtype)
        heights = weights @ (scene.phase_per_flux(scanned.offsets[chunk]) / strength)
        best = heights.argmax(axis=1)
        height = heights[np.arange(len(best)), best]
        where = np.where(height > highest, best + chunk.start, where)
        highest = np.maximum(height, highest)
    return where, highest


def best_source_at(scene: Scene, offset_mas: np.ndarray) -> Companion:
    """Return the source at one position whose brightness fits best."""
    dmag = np.arange(0, 16, 0.02)
    fringe = fringes(scene.white, offset_mas[None].astype(float))
    residuals = scene.white.residuals(scene.phases_with(fringe, flux_ratio_of(dmag)))
    sep_mas, pa_deg = sep_and_pa(offset_mas)
    return Companion(float(sep_mas), float(pa_deg), dmag[column_dot(residuals, residuals).argmin()])


def _climb_ladder(
    scene: Scene, offsets: np.ndarray, signs: tuple[int, ...], ladder: tuple[float, ...]
) -> Iterator[np.ndarray]:
    """Yield the best Δχ² and flux ratio, (2, n_signs, n), between each pair of rungs.

    They come from the exact model. A sign of −1 mirrors the source through the star.
    """
    white, fringe = scene.white, fringes(scene.white, offsets)
    lower = white.project(scene.phases_with(fringe, ladder[0]))
    for low, high in pairwise(ladder):
        upper_rad = scene.phases_with(fringe, high)
        upper = white.project(upper_rad)
        step, lower = upper - lower, upper
        power, rung = column_dot(step, step) + 1e-30, np.empty((2, len(signs), len(offsets)))
        for side, sign in enumerate(signs):
            residuals = white.residuals(sign * upper_rad, sign * upper)
            overlap = sign * column_dot(residuals, step)
            back = np.clip(-overlap / power, 0, 1)
            chi2 = column_dot(residuals, residuals) + back * (2 * overlap + back * power)
            rung[:, side] = scene.chi2 - chi2, high - back * (high - low)
        yield np.where(np.isfinite(rung), rung, 0)


def local_maxima(images: np.ndarray) -> np.ndarray:
    """Mark the pixels of each image that no neighbour exceeds."""
    padded = np.pad(images, ((0, 0), (1, 1), (1, 1)), constant_values=-np.inf)
    rows = np.maximum(np.maximum(padded[:, :-2], padded[:, 1:-1]), padded[:, 2:])
    return images >= np.maximum(np.maximum(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])
