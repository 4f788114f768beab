"""Starting points for several companions that together are about as bright as the star.

Their visibility passes through nulls, where closure phases jump by 180°, so χ² gives no hint until
every source is nearly in position. The bispectrum has no jumps. A map of the measured phasors peaks
near the sources, and a mismatch weighted by the model's amplitude leads from there to the minimum.

A scene in this file is an array with one row of (east_mas, north_mas, flux_ratio) for each source.
"""

from itertools import combinations
from math import comb

import numpy as np

from kpwidgets.base.sky import dmag_of, sep_and_pa
from kpwidgets.fitting.detection_map import peaks_among
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.whitening import Whitened

# These are rules of thumb that keep the search short. It only has to come near the minimum.
_MOST_TRIANGLES = 200  # a random sample of the closure phases stands for them all
_PER_RESOLUTION = 6  # points per λ/B in the map of the phasors
_POINTS_PER_CHUNK = 2000  # of that map, to bound the memory
# Each choice of sources from the map's highest peaks is a first scene, at this flux ratio.
_MOST_PEAKS = 24
_MOST_SCENES = 1200
_FIRST_FLUX_RATIO = 0.6
_FAINTEST_FLUX_RATIO = 0.05
# In each round every source tries some random steps. Then the worse half of the scenes is dropped.
_N_ROUNDS = 8
_N_TRIES = 25
_FEWEST_SCENES = 24
# The rms step in the first round, and the share of it that is left in the last.
_STEP_RESOLUTIONS = 0.15
_STEP_FLUX_RATIO = 0.2
_LAST_STEP_SHARE = 0.12


def bright_starts(white: Whitened, field: SearchRange, n_sources: int) -> list[np.ndarray]:
    """Return models, each (n_sources, 3), to descend from; none without enough closure phases."""
    rng = np.random.default_rng(0)  # fixed, so that a fit is reproducible
    sides_per_mas, phases_rad = white.some_triangles(_MOST_TRIANGLES, rng)
    if len(phases_rad) < 3 * n_sources:
        return []
    phasors = _Phasors(sides_per_mas, phases_rad)

    n_peaks = max(n for n in range(_MOST_PEAKS + 1) if comb(n, n_sources) <= _MOST_SCENES)
    positions_mas = np.array(list(combinations(phasors.peaks(field)[:n_peaks], n_sources)))
    if not len(positions_mas):
        return []
    scenes = np.full((len(positions_mas), n_sources, 3), _FIRST_FLUX_RATIO, np.float32)
    scenes[..., :2] = positions_mas

    models = []
    for scene in _random_descent(phasors, scenes, field, rng).astype(float):
        sep_mas, pa_deg = sep_and_pa(scene[:, :2])
        models.append(np.column_stack([sep_mas, pa_deg, dmag_of(scene[:, 2])]))
    return models


class _Phasors:
    """A sample of the closure phases, as unit complex numbers, with their triangles.

    Parameters
    ----------
    sides_per_mas : ndarray, shape (3, n_triangles, 2)
        The spatial frequencies of each triangle's sides, in cycles per mas.
    phases_rad : ndarray, shape (n_triangles,)
        The closure phases.
    """

    def __init__(self, sides_per_mas: np.ndarray, phases_rad: np.ndarray) -> None:
        sides_rad_per_mas = (-2 * np.pi * sides_per_mas).astype(np.float32).reshape(-1, 2)
        # Triangles share baselines, so each fringe is computed once and `_sides` indexes them.
        self._rad_per_mas, which = np.unique(sides_rad_per_mas, axis=0, return_inverse=True)
        self._sides = which.reshape(3, -1)
        # Conjugated, so that a product with a model's bispectrum has the phase of their difference.
        self._measured = np.exp(-1j * phases_rad).astype(np.complex64)

    def _fringes(self, offsets_mas: np.ndarray) -> np.ndarray:
        """Return the complex visibility, shape (n_baselines, n), of unit sources."""
        angle_rad = self._rad_per_mas @ offsets_mas.T
        fringes = np.empty(angle_rad.shape, np.complex64)
        fringes.real = np.cos(angle_rad)
        fringes.imag = np.sin(angle_rad)
        return fringes

    def peaks(self, field: SearchRange) -> np.ndarray:
        """Return the positions, best first, where a source's fringes are most like the phasors."""
        inside, offsets = field.cover(field.axis_mas(_PER_RESOLUTION))
        # Each baseline gets the phasors of its triangles, less the constant part that a star gives.
        weights = np.zeros(len(self._rad_per_mas), np.complex64)
        for side in self._sides:
            np.add.at(weights, side, self._measured - self._measured.real.mean())
        chunks = np.array_split(offsets.astype(np.float32), len(offsets) // _POINTS_PER_CHUNK + 1)
        heights = np.concatenate([(weights @ self._fringes(chunk)).real for chunk in chunks])
        peaks = np.flatnonzero(peaks_among(heights, inside))
        return offsets[peaks[np.argsort(-heights[peaks], kind="stable")]]

    def mismatch(self, scenes: np.ndarray) -> np.ndarray:
        """Return each scene's mean of 1 − cos(phase error), weighted by the model's amplitude."""
        visibility = np.ones((len(self._rad_per_mas), len(scenes)), np.complex64)
        for source in scenes.swapaxes(0, 1):
            visibility += source[:, 2] * self._fringes(source[:, :2])
        first, second, third = visibility[self._sides]
        bispectrum = first * second * third
        return 1 - (self._measured @ bispectrum).real / (np.abs(bispectrum).sum(axis=0) + 1e-30)


def _random_descent(
    phasors: _Phasors, scenes: np.ndarray, field: SearchRange, rng: np.random.Generator
) -> np.ndarray:
    """Lower each scene's mismatch by random steps that shrink, and return the best scenes."""
    n_sources = scenes.shape[1]
    step_mas = _STEP_RESOLUTIONS * field.resolution_mas
    first_step = np.array([step_mas, step_mas, _STEP_FLUX_RATIO])
    mismatch = phasors.mismatch(scenes)
    for share in np.geomspace(1, _LAST_STEP_SHARE, _N_ROUNDS):
        step = share * first_step
        for attempt in range(_N_TRIES * n_sources):
            source = attempt % n_sources
            trial = scenes.copy()
            trial[:, source] += step * rng.standard_normal((len(scenes), 3))
            trial[..., 2] = np.clip(trial[..., 2], _FAINTEST_FLUX_RATIO, 1)
            trial_mismatch = phasors.mismatch(trial)
            is_better = trial_mismatch < mismatch
            scenes[is_better] = trial[is_better]
            mismatch[is_better] = trial_mismatch[is_better]
        n_kept = max(len(scenes) // 2, _FEWEST_SCENES)
        kept = np.argsort(mismatch, kind="stable")[:n_kept]
        scenes = scenes[kept]
        mismatch = mismatch[kept]
    return scenes
