"""The detection map: how much one more source would lower χ² at each position.

A faint source of flux ratio c adds c·s to the whitened phases. With r the residuals, it gives

    Δχ² = c·(2·r·s − c·s·s),   which is greatest at   c = r·s / s·s.

Below, r·s is called the overlap and s·s the power. A bright source is not linear in its flux, so
it is tried with the exact model on a ladder of flux ratios.

In a wide field that would take too long. The map then starts as the quick one of `dirty_map.py`,
and is made exact near the star and at its highest points.

To map half of the sky only, the private functions hold their results as "trials": an array of
shape (2, n_signs, n_points). Its first axis is Δχ² and the flux ratio. Its second is the sign: +1
for the source at each point, and −1 for the source mirrored through the star.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kpwidgets.base.sky import dmag_of, flux_ratio_of, sep_and_pa
from kpwidgets.fitting import dirty_map
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import FAINTEST_DMAG, Background, Companion, fringes
from kpwidgets.phases.whitening import column_dot

# Grid points per λ/B. A rule of thumb: several points then fall on each faint source's peak.
PER_RESOLUTION = 7
# The phases are linear in the flux ratio up to the first rung, and nearly so between rungs.
_FLUX_LADDER = (0.06, 0.2, 0.4, 0.65, 0.9)
# A nearly equal pair has small phases while it is barely resolved. So inside this many λ/B, small
# phases do not rule out a bright source.
_BARELY_RESOLVED = 0.75
# With fewer data, a nearly equal pair may have small phases by chance at any separation.
_MANY_DATA = 50

# Work is points times spatial frequencies. A map is exact everywhere up to the first amount. Beyond
# that, the second goes to the points nearest the star and the third to the highest, or else the
# work for the number of points that follows each.
_WORK_FOR_ALL = 1.5e7
_WORK_NEAR_STAR, _FEWEST_NEAR_STAR = 2e6, 170
_WORK_AT_PEAKS, _FEWEST_AT_PEAKS = 8e5, 100

_DELTA_CHI2, _FLUX_RATIO = 0, 1  # the first axis of the trials


@dataclass(frozen=True, eq=False, repr=False)
class DetectionMap:
    """The best single source at each point of a square grid.

    Attributes
    ----------
    axis_mas : ndarray, shape (n,)
        The offsets of the pixels from the star, the same east and north.
    delta_chi2 : ndarray, shape (n, n)
        How much that source lowers χ², with the errors as given. It is indexed [north, east], and
        is NaN outside the range searched.
    flux_ratio : ndarray, shape (n, n)
        That source's flux over the star's, laid out in the same way.
    """

    axis_mas: np.ndarray
    delta_chi2: np.ndarray
    flux_ratio: np.ndarray


@dataclass(frozen=True, eq=False)
class Scan:
    """A detection map, with what the search needs to go on from it.

    Attributes
    ----------
    map : DetectionMap
        The map itself.
    inside : ndarray of bool, shape (n, n)
        The pixels that were searched.
    offsets : ndarray, shape (n_points, 2)
        Their positions east and north, in mas.
    strength : ndarray, shape (n_points,)
        The length of the whitened signal per unit flux ratio. This is 1/σ_c of section 3.1.
    peaks : ndarray, shape (n_peaks, 3)
        The sources at the map's local maxima, best first.
    chi2_gains : ndarray, shape (n_peaks,)
        The Δχ² of each peak.
    """

    map: DetectionMap
    inside: np.ndarray
    offsets: np.ndarray
    strength: np.ndarray
    peaks: np.ndarray
    chi2_gains: np.ndarray


def scan(background: Background, field: SearchRange, axis_mas: np.ndarray | None = None) -> Scan:
    """Try one more source at every point of a grid.

    Parameters
    ----------
    background : Background
        The data, with the star and any known companions.
    field : SearchRange
        The separations to search.
    axis_mas : ndarray, shape (n,), optional
        The grid's axis, from `SearchRange.axis_mas`. By default its step is at most λ/7B.

    Returns
    -------
    Scan
        The map and its peaks.
    """
    if axis_mas is None:
        axis_mas = field.axis_mas(PER_RESOLUTION)
    inside, offsets = field.cover(axis_mas)
    signs = (1, -1) if background.is_odd else (1,)
    near_side = offsets[: len(offsets) // len(signs)]

    white = background.white
    if len(near_side) * white.n_uv <= _WORK_FOR_ALL or white.is_windowed:
        overlap = np.empty(len(near_side))
        power = np.empty(len(near_side))
        exact = np.arange(len(near_side))
    else:
        overlap, power, exact = _quick_map(background, axis_mas, inside, near_side, signs)
    overlap[exact], power[exact] = _overlap_and_power(background, near_side[exact])

    faint = _faint_trials(overlap, power, signs, near_side.dtype)
    best = faint.copy()
    brightest = np.zeros_like(faint)
    best[..., exact], brightest[..., exact] = _try_bright_sources(
        background, field, near_side[exact], signs, faint[..., exact], power[exact]
    )
    peaks, chi2_gains = _list_peaks(inside, offsets, best, faint, brightest)

    detection_map = DetectionMap(
        axis_mas,
        delta_chi2=_as_image(_unfold(best[_DELTA_CHI2]), inside, np.nan),
        flux_ratio=_as_image(_unfold(best[_FLUX_RATIO]), inside, np.nan),
    )
    strength = _unfold(np.tile(np.sqrt(power), (len(signs), 1)))
    return Scan(detection_map, inside, offsets, strength, peaks, chi2_gains)


def _quick_map(
    background: Background,
    axis_mas: np.ndarray,
    inside: np.ndarray,
    offsets: np.ndarray,
    signs: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the overlap and about the power at each offset, and those that are to be exact."""
    white = background.white
    sep_mas = np.sqrt(column_dot(offsets.T, offsets.T))
    overlap = dirty_map.overlap_map(background, axis_mas)[inside][: len(offsets)].astype(float)
    power = dirty_map.typical_power(background, sep_mas) + 1e-30
    height = overlap / np.sqrt(power)

    n_near = max(int(_WORK_NEAR_STAR / white.n_uv), _FEWEST_NEAR_STAR * 2 // len(signs))
    n_high = max(int(_WORK_AT_PEAKS / white.n_uv), _FEWEST_AT_PEAKS)
    near = _highest(-sep_mas, n_near)
    rankings = [np.abs(height) if len(signs) == 2 else height]
    equal_pairs = dirty_map.equal_pair_map(white, axis_mas)
    if equal_pairs is not None:
        rankings.append(equal_pairs[inside][: len(offsets)])
    chosen = [near]
    for ranking in rankings:
        ranking[near] = -np.inf
        chosen.append(_highest(ranking, n_high))
    return overlap, power, np.unique(np.concatenate(chosen))


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the highest values, in no order."""
    count = min(count, len(values))
    return np.argpartition(values, -count)[-count:]


def _overlap_and_power(
    background: Background, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the overlap and the power of a faint source at each offset."""
    # The signals are core.contrast.companion_phase, with bandwidth smearing, the window and known
    # companions added, and 1/√power is core.contrast.contrast_error for whitened data.
    # tests/core/test_fitting_and_core.py holds them to both.
    residuals = background.residuals.astype(offsets.dtype)
    overlap = np.empty(len(offsets))
    power = np.empty(len(offsets))
    for chunk in background.white.chunks(len(offsets)):
        signals = background.signals(offsets[chunk])
        overlap[chunk] = residuals @ signals
        power[chunk] = column_dot(signals, signals)
    return overlap, power + 1e-30


def _faint_trials(
    overlap: np.ndarray, power: np.ndarray, signs: tuple[int, ...], precision: np.dtype
) -> np.ndarray:
    """Return the trials of the linear model, up to the first rung."""
    trials = np.zeros((2, len(signs), len(overlap)), precision)
    for side, sign in enumerate(signs):
        flux_ratio = np.clip(sign * overlap / power, 0, _FLUX_LADDER[0])
        trials[_DELTA_CHI2, side] = flux_ratio * (2 * sign * overlap - flux_ratio * power)
        trials[_FLUX_RATIO, side] = flux_ratio
    return trials


def _try_bright_sources(
    background: Background,
    field: SearchRange,
    offsets: np.ndarray,
    signs: tuple[int, ...],
    faint: np.ndarray,
    power: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best trials of any brightness, and those between the top two rungs.

    The exact model is costly, so it is used only where a bright source would not overshoot the
    data: where its signal has at most twice the χ² that is left to explain.
    """
    sep_mas2 = column_dot(offsets.T, offsets.T)
    is_close = sep_mas2 < (_BARELY_RESOLVED * field.resolution_mas) ** 2
    largest_flux_ratio = np.where(is_close, 1, np.sqrt(2 * background.chi2 / power))
    may_be_bright = largest_flux_ratio > _FLUX_LADDER[0]
    stops_early = (largest_flux_ratio < _FLUX_LADDER[1]) & (background.white.n_data >= _MANY_DATA)

    best = faint.copy()
    brightest = np.zeros_like(faint)
    for chosen, ladder in ((stops_early, _FLUX_LADDER[:2]), (~stops_early, _FLUX_LADDER)):
        candidates = np.flatnonzero(may_be_bright & chosen)
        for chunk in background.white.chunks(len(candidates)):
            points = candidates[chunk]
            best_so_far = faint[..., points]
            for trials in _climb_ladder(background, offsets[points], signs, ladder):
                is_better = trials[_DELTA_CHI2] > best_so_far[_DELTA_CHI2]
                best_so_far = np.where(is_better, trials, best_so_far)
            best[..., points] = best_so_far
            if ladder is _FLUX_LADDER:
                brightest[..., points] = trials
    return best, brightest


def _climb_ladder(
    background: Background, offsets: np.ndarray, signs: tuple[int, ...], ladder: tuple[float, ...]
) -> Iterator[np.ndarray]:
    """Yield the best trials between each pair of rungs, from the faintest pair up.

    The signal is exact on each rung, and is interpolated along a straight line between two.
    """
    white = background.white
    fringe = fringes(white, offsets)
    lower_signal = white.project(background.phases_with(fringe, ladder[0]))
    for low, high in pairwise(ladder):
        upper_rad = background.phases_with(fringe, high)
        upper_signal = white.project(upper_rad)
        step = upper_signal - lower_signal
        power = column_dot(step, step) + 1e-30

        trials = np.empty((2, len(signs), len(offsets)))
        for side, sign in enumerate(signs):
            residuals = white.residuals(sign * upper_rad, sign * upper_signal)
            overlap = sign * column_dot(residuals, step)
            # χ² is least this share of the way back from the upper rung to the lower.
            back = np.clip(-overlap / power, 0, 1)
            chi2 = column_dot(residuals, residuals) + back * (2 * overlap + back * power)
            trials[_DELTA_CHI2, side] = background.chi2 - chi2
            trials[_FLUX_RATIO, side] = high - back * (high - low)
        yield np.where(np.isfinite(trials), trials, 0)
        lower_signal = upper_signal


def _list_peaks(
    inside: np.ndarray,
    offsets: np.ndarray,
    best: np.ndarray,
    faint: np.ndarray,
    brightest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources at the peaks of three sets of trials, best first, and their Δχ².

    Close to the star a faint and a bright source are separate minima of χ², so the faint and the
    brightest trials add their own peaks to those of the best.
    """
    best_flux_ratio = _unfold(best[_FLUX_RATIO])
    found = []
    for trials in (best, faint, brightest):
        delta_chi2 = _unfold(trials[_DELTA_CHI2])
        flux_ratio = _unfold(trials[_FLUX_RATIO])
        is_peak = peaks_among(delta_chi2, inside) & (delta_chi2 > 0)
        if trials is best:
            is_peak[delta_chi2.argmax()] = True  # even data with no signal needs one start
        else:
            is_peak &= flux_ratio != best_flux_ratio
        sep_mas, pa_deg = sep_and_pa(offsets[is_peak].astype(float))
        found.append([sep_mas, pa_deg, flux_ratio[is_peak], delta_chi2[is_peak]])

    sep_mas, pa_deg, flux_ratio, delta_chi2 = np.hstack(found)
    dmag = dmag_of(np.maximum(flux_ratio, flux_ratio_of(FAINTEST_DMAG)))
    best_first = np.argsort(-delta_chi2, kind="stable")
    return np.column_stack([sep_mas, pa_deg, dmag])[best_first], delta_chi2[best_first]


def _unfold(values: np.ndarray) -> np.ndarray:
    """Put values of shape (n_signs, n) in the order of the points of the whole grid."""
    if len(values) == 1:
        return values[0]
    near_side, far_side = values
    return np.concatenate([near_side, far_side[::-1]])


def _as_image(values: np.ndarray, inside: np.ndarray, outside: float) -> np.ndarray:
    """Return an image that holds `values` in the pixels `inside`, and `outside` in the rest."""
    image = np.full(inside.shape, outside, values.dtype)
    image[inside] = values
    return image


def peaks_among(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return which of `values`, one for each pixel `inside` a grid, are local maxima."""
    return local_maxima(_as_image(values, inside, -np.inf))[inside]


def local_maxima(image: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels of an image that none of their eight neighbours exceeds."""
    # scipy.ndimage.maximum_filter gives the same mask. It takes about half as long again, and
    # importing it would add about 6% to the time of the command `kpwidgets fit`.
    padded = np.pad(image, 1, constant_values=-np.inf)
    of_three_rows = np.maximum(np.maximum(padded[:-2], padded[1:-1]), padded[2:])
    left, middle, right = of_three_rows[:, :-2], of_three_rows[:, 1:-1], of_three_rows[:, 2:]
    return image >= np.maximum(np.maximum(left, middle), right)


def highest_points(
    background: Background, scanned: Scan, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the top of a faint source's map for many sets of residuals at once.

    Parameters
    ----------
    background : Background
        The data, with the star and any known companions.
    scanned : Scan
        The scan of that background, whose grid is searched.
    residuals : ndarray, shape (n_data, n)
        Whitened residuals, one set in each column.

    Returns
    -------
    where : ndarray of int, shape (n,)
        The highest point of each map, as an index into ``scanned.offsets``.
    highest : ndarray, shape (n,)
        The signal-to-noise ratio there: the best flux ratio over its error.
    """
    # Taking the residuals back to Fourier phases once saves whitening the signal of every point.
    weights = background.white.back_project(residuals.astype(scanned.offsets.dtype)).T.copy()
    highest = np.full(len(weights), -np.inf)
    where = np.zeros(len(weights), dtype=int)
    for chunk in background.white.chunks(len(scanned.offsets)):
        strength = scanned.strength[chunk].astype(weights.dtype)
        heights = weights @ (background.phase_per_flux(scanned.offsets[chunk]) / strength)
        best = heights.argmax(axis=1)
        height = heights[np.arange(len(best)), best]
        where = np.where(height > highest, best + chunk.start, where)
        highest = np.maximum(height, highest)
    return where, highest


def best_source_at(background: Background, offset_mas: np.ndarray) -> Companion:
    """Return the source at one position whose brightness fits best.

    Parameters
    ----------
    background : Background
        The data, with the star and any known companions.
    offset_mas : ndarray, shape (2,)
        The position, east and north of the star.

    Returns
    -------
    Companion
        The best of the exact models from Δmag 0 to 16, in steps of 0.02. It has no errors.
    """
    dmag = np.arange(0, 16, 0.02)
    fringe = fringes(background.white, offset_mas[None].astype(float))
    residuals = background.white.residuals(background.phases_with(fringe, flux_ratio_of(dmag)))
    chi2 = column_dot(residuals, residuals)
    sep_mas, pa_deg = sep_and_pa(offset_mas)
    return Companion(float(sep_mas), float(pa_deg), dmag[chi2.argmin()])
