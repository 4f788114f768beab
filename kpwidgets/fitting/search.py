"""The blind search: from the peaks of a detection map to distinct minima of χ².

Adding one source at a time fails when sources are closer than λ/B, or when the first one settles
on a side lobe. So many models are kept at each step, all their sources move together, a source
may split in two, and each source of the best models is taken out and sought again.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import dmag_of, flux_ratio_of, offsets_mas, sep_and_pa
from kpwidgets.fitting.bright_starts import bright_starts
from kpwidgets.fitting.detection_map import Scan, local_maxima, scan
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import FAINTEST_DMAG, Scene, model_phases
from kpwidgets.phases.whitening import Whitened, column_dot

RIVAL_DELTA_CHI2 = 11.8  # 3σ for the two coordinates of a position
_ALIAS_MISMATCH = 0.06  # the squared distance between two signals, over the squared signal
BRIGHT_DMAG = 2.5
_SECOND_LOOK_DMAG = 5.0
_SECOND_LOOK_WORK = 4e6
_MOST_SIGNALS_KEPT = 40_000_000
_MOST_ROUNDS = 4
_MOST_MINIMA = 200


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


def search_one(white: Whitened, field: SearchRange, scanned: Scan) -> Minima:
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


def distinct(models: np.ndarray, chi2: np.ndarray, field: SearchRange) -> Minima:
    """Keep the first of each group of models that have their sources in the same places."""
    offsets = offsets_mas(models[..., 0], models[..., 1])
    apart_mas = np.linalg.norm(offsets[:, None, :, None] - offsets[None, :, None, :], axis=-1)
    apart_dmag = np.abs(models[:, None, :, None, 2] - models[None, :, None, :, 2])
    alike = (apart_mas < field.resolution_mas / 8) & (apart_dmag < 1)
    same = alike.any(axis=2).all(axis=2) & alike.any(axis=3).all(axis=2)
    kept = ~np.tril(same, -1).any(axis=1)
    return Minima(models[kept], chi2[kept])


def are_aliases(
    white: Whitened, field: SearchRange, model: np.ndarray, others: np.ndarray
) -> np.ndarray:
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


class JointSearch:
    """Goes from the best models with some sources to the best with one more."""

    def __init__(self, white: Whitened, field: SearchRange, scanned: Scan) -> None:
        self._white, self._field, self._scanned = white, field, scanned
        # Small data sets have more false minima, and can afford a wider search.
        self._width = int(np.clip(4000 // white.n_uv, 3, 10))

    @cached_property
    def _signals(self) -> np.ndarray | None:
        """The signal of a faint source at each point of the grid, if they fit in memory."""
        offsets, scene = self._scanned.offsets, Scene(self._white)
        if len(offsets) * self._white.n_data > _MOST_SIGNALS_KEPT:
            return None
        return np.hstack([scene.signals(offsets[c]) for c in self._white.chunks(len(offsets))])

    def _places(self, known: np.ndarray) -> np.ndarray:
        """Return the most promising sources, (n, 3), to add to `known`."""
        scene = Scene(self._white, known)
        if known[:, 2].min() < BRIGHT_DMAG or (signals := self._signals) is None:
            return promising_peaks(scan(scene, self._field), self._width + 4)
        # The known sources may give up flux to the new one, which matters most beside them.
        taken = np.linalg.qr(scene.signals(offsets_mas(known[:, 0], known[:, 1])))[0]
        residuals = scene.residuals - taken @ (scene.residuals @ taken)
        overlap, shared = np.split(
            np.column_stack([residuals, taken]).T.astype(signals.dtype) @ signals, [1]
        )
        whole = self._scanned.strength**2 + 1e-30
        flux_ratio = np.maximum(overlap[0], 0) / np.maximum(
            whole - column_dot(shared, shared), 0.02 * whole
        )
        gain, inside = flux_ratio * overlap[0], self._scanned.inside
        image = np.full((1, *inside.shape), -np.inf)
        image[0, inside] = gain
        peaks = np.flatnonzero(local_maxima(image)[0, inside])
        peaks = peaks[np.argsort(-gain[peaks], kind="stable")[: self._width]]
        dmag = dmag_of(np.clip(flux_ratio[peaks], flux_ratio_of(FAINTEST_DMAG), 0.3))
        return np.column_stack([*sep_and_pa(self._scanned.offsets[peaks]), dmag])

    def _splits(self, known: np.ndarray) -> list[np.ndarray]:
        """Return models in which one source has become two, half as bright."""
        starts = []
        for index, (sep_mas, pa_deg, dmag) in enumerate(known):
            for step_mas in offsets_mas(
                0.25 * self._field.resolution_mas, pa_deg + np.array([0, 60, 120])
            ):
                places = offsets_mas(sep_mas, pa_deg) + np.array([step_mas, -step_mas])
                pair = np.column_stack([*sep_and_pa(places), [dmag + 0.7] * 2])
                starts.append(np.vstack([np.delete(known, index, axis=0), pair]))
        return starts

    def _grown(self, models: np.ndarray, n_split: int) -> list[np.ndarray]:
        starts = [np.vstack([known, new]) for known in models for new in self._places(known)]
        return starts + [start for known in models[:n_split] for start in self._splits(known)]

    def _descend(self, starts: list[np.ndarray], before: Minima | None = None) -> Minima:
        models, chi2 = refine(self._white, np.array(starts), self._field)
        if before:
            models, chi2 = np.concatenate([before.models, models]), np.append(before.chi2, chi2)
        order = np.argsort(chi2, kind="stable")[:_MOST_MINIMA]
        return distinct(models[order], chi2[order], self._field)

    def one_more(self, fewer: Minima) -> Minima:
        """Return the distinct minima, best first, of models with one more source than `fewer`."""
        found = self._descend(self._grown(fewer.models[: self._width], 3))
        is_poor = found.chi2[0] > 2 * self._white.n_data
        if is_poor and found.models[0, 0, 2] < BRIGHT_DMAG:
            starts = bright_starts(self._white, self._field, found.models.shape[1])
            found = self._descend(starts, found) if starts else found
        for _ in range(_MOST_ROUNDS):
            best, n_sources = found.models[: self._width // 3], found.models.shape[1]
            less_one = [np.delete(model, k, axis=0) for model in best for k in range(n_sources)]
            starts = self._grown(np.array(less_one), n_sources)
            starts += [moved for model in best for moved in _other_origins(model)]
            least, found = found.chi2[0], self._descend(starts, found)
            if found.chi2[0] > least - 0.01 * least / self._white.n_data:
                break
        return found


def _other_origins(model: np.ndarray) -> list[np.ndarray]:
    """Return the scene as seen from each source that is about as bright as the star.

    Closure phases cannot tell which source is at the origin, so the brightest is called the star.
    A descent that would make a companion the brighter stops at that bound, and goes on from here.
    """
    scene = np.vstack([[0, 0, 0], model])
    offsets = offsets_mas(scene[:, 0], scene[:, 1])
    return [
        np.delete(
            np.column_stack([*sep_and_pa(offsets - offsets[k]), scene[:, 2] - scene[k, 2]]), k, 0
        )
        for k in np.flatnonzero(model[:, 2] < 0.5) + 1
    ]
