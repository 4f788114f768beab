"""The blind search: from the peaks of a detection map to distinct minima of χ²."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.detection_map import Scan, scan
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search_range import Field
from kpwidgets.phases.point_sources import Scene, model_phases
from kpwidgets.phases.whitening import Whitened

RIVAL_DELTA_CHI2 = 11.8  # 3σ for the two coordinates of a position
_ALIAS_MISMATCH = 0.06  # the squared distance between two signals, over the squared signal
BRIGHT_DMAG = 2.5
_SECOND_LOOK_DMAG = 5.0
_SECOND_LOOK_WORK = 4e6


@dataclass(frozen=True, eq=False)
class Minima:
    """Distinct local minima, best first: `models` has shape (n_minima, n_sources, 3)."""

    models: np.ndarray
    chi2: np.ndarray


def promising_peaks(scanned: Scan, most: int) -> np.ndarray:
    """Return the peaks that might be the best once refined."""
    if not np.isfinite(scanned.gains[:1]).any():
        raise InputError("The phases, errors or kernel are too extreme to fit. Check their units.")
    # A bright source's minimum is narrower than the grid, so the map ranks those poorly.
    share = np.where(scanned.peaks[:, 2] < BRIGHT_DMAG, 0.25, 0.6)
    close = scanned.gains >= np.minimum(
        share * scanned.gains[0], scanned.gains[0] - RIVAL_DELTA_CHI2
    )
    return scanned.peaks[close][:most]


def search_one(white: Whitened, field: Field, scanned: Scan) -> Minima:
    """Refine the peaks of the map of a single companion."""
    most = int(np.clip(100_000 // white.n_uv, 24, 200))
    models, chi2 = refine(white, promising_peaks(scanned, most)[:, None], field)

    is_poor = chi2[0] > white.n_data + 2 * np.sqrt(2 * white.n_data)
    if is_poor and models[0, 0, 2] < _SECOND_LOOK_DMAG:
        # A nearly equal pair can mimic a faint companion in the same place. Near a null its
        # closure phases also jump by 180° within a pixel of the map.
        starts = [models[:4], models[:4] * [1, 1, 0] + [0, 0, 0.1]]
        fineness = min(np.sqrt(_SECOND_LOOK_WORK / (white.n_uv * len(scanned.offsets))), 4)
        if fineness > 1.4:
            axis_mas = field.axis_mas(0, int(fineness * len(scanned.map.axis_mas) / 2))
            starts.append(promising_peaks(scan(Scene(white), field, axis_mas), most)[:, None])
        more_models, more_chi2 = refine(white, np.concatenate(starts), field)
        chi2 = np.concatenate([chi2, more_chi2])
        order = np.argsort(chi2, kind="stable")
        models, chi2 = np.concatenate([models, more_models])[order], chi2[order]
    return distinct(models, chi2, field)


def distinct(models: np.ndarray, chi2: np.ndarray, field: Field) -> Minima:
    """Keep the first of each group of models that have their sources in the same places."""
    offsets = offsets_mas(models[..., 0], models[..., 1])
    apart_mas = np.linalg.norm(offsets[:, None, :, None] - offsets[None, :, None, :], axis=-1)
    apart_dmag = np.abs(models[:, None, :, None, 2] - models[None, :, None, :, 2])
    alike = (apart_mas < field.resolution_mas / 8) & (apart_dmag < 1)
    same = alike.any(axis=2).all(axis=2) & alike.any(axis=3).all(axis=2)
    kept = ~np.tril(same, -1).any(axis=1)
    return Minima(models[kept], chi2[kept])


def are_aliases(white: Whitened, field: Field, model: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of `others` lie well apart from `model` yet give nearly the same signal."""
    residuals = white.residuals(model_phases(white, np.concatenate([model[None], others])))
    mismatch = np.sum((residuals[:, 1:] - residuals[:, :1]) ** 2, axis=0)
    # Judged by the weakest source, or any place for it would pass beside a strong one.
    less_one = np.array([np.delete(model, index, axis=0) for index in range(len(model))])
    without = white.residuals(model_phases(white, less_one))
    signal = np.sum((without - residuals[:, :1]) ** 2, axis=0).min()
    here, there = (offsets_mas(m[..., 0], m[..., 1]) for m in (model, others))
    moved_mas = np.linalg.norm(there[:, :, None] - here, axis=-1).min(axis=2).max(axis=1)
    return (mismatch < _ALIAS_MISMATCH * signal) & (moved_mas > field.resolution_mas)
