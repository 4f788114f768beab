"""The blind search for one source: from the peaks of a detection map to distinct minima of χ²."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.detection_map import Scan, scan
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import Background, model_phases
from kpwidgets.phases.whitening import Whitened

# A local minimum this close to the best fits about as well: 3σ for the two numbers of a position.
COMPARABLE_DELTA_CHI2 = 11.8

# The other constants are rules of thumb.
BRIGHT_DMAG = 2.5  # a source with over a tenth of the star's flux is far from linear in its flux
# A peak is refined if it has this share of the highest peak's Δχ². A bright source's minimum is
# narrower than the grid, so the map ranks bright peaks poorly and more of them are kept.
_FAINT_PEAK_SHARE = 0.6
_BRIGHT_PEAK_SHARE = 0.25
# The number of peaks refined is this budget over the number of spatial frequencies, within a range.
_PEAKS_BUDGET = 100_000
_PEAKS_RANGE = (12, 200)

# A poor fit that is brighter than this gets a second look, which restarts from the best few models.
_SECOND_LOOK_DMAG = 5.0
_SECOND_LOOK_MODELS = 4
_NEARLY_EQUAL_DMAG = 0.1
# It also maps a finer grid, if the budget (grid points times spatial frequencies) allows a step
# that is smaller by a factor in this range.
_SECOND_LOOK_BUDGET = 4e6
_LEAST_REFINEMENT = 1.4
_MOST_REFINEMENT = 4

# So many minima are fitted again, if they leave at most this many times the best one's χ², or this
# much more in units of its reduced χ².
_MOST_PROMISING = 12
_NEAR_CHI2_RATIO = 1.5
_NEAR_DELTA_CHI2 = 30

# Two sources are the same if they are closer than this in position (in λ/B) and in brightness.
_SAME_RESOLUTIONS = 1 / 8
_SAME_DMAG = 1
# Two models are aliases if the squared distance between their signals is under this share of the
# squared signal.
_ALIAS_MISMATCH = 0.06


@dataclass(frozen=True, eq=False)
class Minima:
    """Distinct local minima of χ², best first.

    Attributes
    ----------
    models : ndarray, shape (n_minima, n_sources, 3)
        The sources at each minimum.
    chi2 : ndarray, shape (n_minima,)
        The χ² of each, against the errors as given.
    """

    models: np.ndarray
    chi2: np.ndarray


def promising_peaks(scanned: Scan, most: int) -> np.ndarray:
    """Return the peaks of a map that might be the best once they are refined.

    Parameters
    ----------
    scanned : Scan
        The map and its peaks.
    most : int
        The greatest number of peaks to return.

    Returns
    -------
    ndarray, shape (n_peaks, 3)
        The (sep_mas, pa_deg, dmag) of each, the highest first.

    Raises
    ------
    InputError
        If the map is not finite.
    """
    if not np.isfinite(scanned.chi2_gains[:1]).any():
        raise InputError("The phases, errors or kernel are too extreme to fit. Check their units.")
    highest = scanned.chi2_gains[0]
    is_bright = scanned.peaks[:, 2] < BRIGHT_DMAG
    share = np.where(is_bright, _BRIGHT_PEAK_SHARE, _FAINT_PEAK_SHARE)
    least_gain = np.minimum(share * highest, highest - COMPARABLE_DELTA_CHI2)
    return scanned.peaks[scanned.chi2_gains >= least_gain][:most]


def search_one(white: Whitened, field: SearchRange, scanned: Scan) -> Minima:
    """Refine the peaks of the map of a single companion, and return the distinct minima."""
    most_peaks = int(np.clip(_PEAKS_BUDGET // white.n_uv, *_PEAKS_RANGE))
    models, chi2 = refine(white, promising_peaks(scanned, most_peaks)[:, None], field)

    # Noise alone gives a χ² of n ± √(2n).
    is_poor = chi2[0] > white.n_data + 2 * np.sqrt(2 * white.n_data)
    best_dmag = models[0, 0, 2]
    if is_poor and best_dmag < _SECOND_LOOK_DMAG:
        starts = _second_look_starts(white, field, scanned, models, most_peaks)
        more_models, more_chi2 = refine(white, starts, field)
        models = np.concatenate([models, more_models])
        chi2 = np.concatenate([chi2, more_chi2])
    best_first = np.argsort(chi2, kind="stable")
    return distinct(models[best_first], chi2[best_first], field)


def _second_look_starts(
    white: Whitened, field: SearchRange, scanned: Scan, models: np.ndarray, most_peaks: int
) -> np.ndarray:
    """Return starts for a nearly equal pair, which the first map may have missed."""
    # Such a pair can mimic a faint companion at the same position.
    best_few = models[:_SECOND_LOOK_MODELS]
    made_equal = best_few.copy()
    made_equal[..., 2] = _NEARLY_EQUAL_DMAG
    starts = [best_few, made_equal]

    # Near a null of the visibility, its closure phases also jump by 180° within a pixel of the map.
    affordable = np.sqrt(_SECOND_LOOK_BUDGET / (white.n_uv * len(scanned.offsets)))
    refinement = min(affordable, _MOST_REFINEMENT)
    if refinement > _LEAST_REFINEMENT:
        steps_each_side = int(refinement * len(scanned.map.axis_mas) / 2)
        finer = scan(Background(white), field, field.axis_mas(0, at_least=steps_each_side))
        starts.append(promising_peaks(finer, most_peaks)[:, None])
    return np.concatenate(starts)


def promising(minima: Minima, n_data: int) -> np.ndarray:
    """Return the sources of the minima that might be the best with a fuller model or more data."""
    most_chi2 = minima.chi2.min() * max(_NEAR_CHI2_RATIO, 1 + _NEAR_DELTA_CHI2 / n_data)
    return minima.models[minima.chi2 <= most_chi2][:_MOST_PROMISING]


def distinct(models: np.ndarray, chi2: np.ndarray, field: SearchRange) -> Minima:
    """Keep the first of each group of models that have the same sources, in whatever order."""
    offsets = offsets_mas(models[..., 0], models[..., 1])
    dmag = models[..., 2]
    # The four axes are a model, another model, a source of the one, and a source of the other.
    apart_mas = np.linalg.norm(offsets[:, None, :, None] - offsets[None, :, None, :], axis=-1)
    apart_dmag = np.abs(dmag[:, None, :, None] - dmag[None, :, None, :])
    same_source = (apart_mas < _SAME_RESOLUTIONS * field.resolution_mas) & (apart_dmag < _SAME_DMAG)
    # In two models that are the same, every source of each has its match in the other.
    same_model = same_source.any(axis=2).all(axis=2) & same_source.any(axis=3).all(axis=2)
    repeats_earlier = np.tril(same_model, -1).any(axis=1)
    return Minima(models[~repeats_earlier], chi2[~repeats_earlier])


def are_aliases(
    white: Whitened, field: SearchRange, model: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Return which of `others` lie over λ/B from `model`, yet give nearly the same signal."""
    residuals = white.residuals(model_phases(white, np.concatenate([model[None], others])))
    own_residuals = residuals[:, :1]
    mismatch = np.sum((residuals[:, 1:] - own_residuals) ** 2, axis=0)

    # The yardstick is the weakest source's signal. Beside a strong source, any position of a weak
    # one would otherwise pass as an alias.
    residuals_without = white.residuals(model_phases(white, np.array(without_each_source(model))))
    weakest_signal = np.sum((residuals_without - own_residuals) ** 2, axis=0).min()

    own_mas = offsets_mas(model[..., 0], model[..., 1])
    others_mas = offsets_mas(others[..., 0], others[..., 1])
    to_nearest_mas = np.linalg.norm(others_mas[:, :, None] - own_mas, axis=-1).min(axis=2)
    has_moved = to_nearest_mas.max(axis=1) > field.resolution_mas
    return (mismatch < _ALIAS_MISMATCH * weakest_signal) & has_moved


def without_each_source(model: np.ndarray) -> list[np.ndarray]:
    """Return the models that are left when each source in turn is taken out."""
    return [np.delete(model, index, axis=0) for index in range(len(model))]


def innermost_alias(
    white: Whitened, field: SearchRange, models: np.ndarray
) -> tuple[int, np.ndarray]:
    """Choose among the first of `models` and its aliases, which the data cannot tell apart.

    Return the index of the one whose sources are nearest the star, and a mask of the whole group.
    """
    if len(models) == 1:
        return 0, np.array([True])
    in_group = are_aliases(white, field, models[0], models)
    in_group[0] = True
    total_sep_mas = models[..., 0].sum(axis=1)
    return int(np.where(in_group, total_sep_mas, np.inf).argmin()), in_group
