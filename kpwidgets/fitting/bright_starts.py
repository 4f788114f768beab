"""Starting points for several companions that together rival the star.

Their visibility passes through nulls, where closure phases jump by 180°, so χ² gives no hint until
every source is nearly in place. The bispectrum has no jumps. A map of the measured phasors peaks
near the sources, and a mismatch weighted by the model's amplitude leads from there to the minimum.
"""

from itertools import combinations
from math import comb

import numpy as np

from kpwidgets.base.sky import dmag_of, sep_and_pa
from kpwidgets.fitting.detection_map import local_maxima
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.whitening import Whitened

_MOST_TRIANGLES = 200
_MOST_PEAKS = 24
_MOST_SCENES = 1200
_N_KEPT = 24
_N_ROUNDS, _N_TRIES = 8, 25


class _Phasors:
    """A sample of the closure phases, with their triangles' sides (3, n, 2) in radians per mas."""

    def __init__(self, sides_per_mas: np.ndarray, phases_rad: np.ndarray) -> None:
        sides = (-2 * np.pi * sides_per_mas).astype(np.float32).reshape(-1, 2)
        self._frequencies, which = np.unique(sides, axis=0, return_inverse=True)
        self._sides = which.reshape(3, -1)
        self._measured = np.exp(-1j * phases_rad).astype(np.complex64)

    def _fringes(self, offsets: np.ndarray) -> np.ndarray:
        angle_rad = self._frequencies @ offsets.T
        fringes = np.empty(angle_rad.shape, np.complex64)
        fringes.real, fringes.imag = np.cos(angle_rad), np.sin(angle_rad)
        return fringes

    def peaks(self, field: SearchRange) -> np.ndarray:
        """Return the places, best first, where a source's fringes are most like the phasors."""
        inside, offsets = field.cover(field.axis_mas(6))
        weights = np.zeros(len(self._frequencies), np.complex64)
        for side in self._sides:
            np.add.at(weights, side, self._measured - self._measured.real.mean())
        runs = np.array_split(offsets.astype(np.float32), len(offsets) // 2000 + 1)
        heights = np.concatenate([(weights @ self._fringes(run)).real for run in runs])
        image = np.full((1, *inside.shape), -np.inf)
        image[0, inside] = heights
        found = np.flatnonzero(local_maxima(image)[0, inside])
        return offsets[found[np.argsort(-heights[found], kind="stable")]]

    def mismatch(self, scenes: np.ndarray) -> np.ndarray:
        """Return 1 − cos(error), weighted by amplitude, for scenes (n, sources, [x, y, flux])."""
        visibility = np.ones((len(self._frequencies), len(scenes)), np.complex64)
        for source in scenes.swapaxes(0, 1):
            visibility += source[:, 2] * self._fringes(source[:, :2])
        first, second, third = visibility[self._sides]
        bispectrum = first * second * third
        return 1 - (self._measured @ bispectrum).real / (np.abs(bispectrum).sum(axis=0) + 1e-30)


def bright_starts(white: Whitened, field: SearchRange, n_sources: int) -> list[np.ndarray]:
    """Return models, each (n_sources, 3), to descend from; none without closure phases."""
    rng = np.random.default_rng(0)  # fixed, so that a fit is reproducible
    sides_per_mas, phases_rad = white.some_triangles(_MOST_TRIANGLES, rng)
    if len(phases_rad) < 3 * n_sources:
        return []
    phasors = _Phasors(sides_per_mas, phases_rad)
    n_peaks = max(n for n in range(_MOST_PEAKS + 1) if comb(n, n_sources) <= _MOST_SCENES)
    places = np.array(list(combinations(phasors.peaks(field)[:n_peaks], n_sources)))
    if not len(places):
        return []
    scenes = np.pad(places, ((0, 0), (0, 0), (0, 1)), constant_values=0.6).astype(np.float32)
    cost = phasors.mismatch(scenes)

    # Random steps that shrink, while the field of scenes is halved.
    for size in np.geomspace(1, 0.12, _N_ROUNDS):
        step = size * np.array([0.15 * field.resolution_mas] * 2 + [0.2])
        for attempt in range(_N_TRIES * n_sources):
            trial, moved = scenes.copy(), attempt % n_sources
            trial[:, moved] += step * rng.standard_normal((len(scenes), 3))
            trial[..., 2] = np.clip(trial[..., 2], 0.05, 1)
            tried = phasors.mismatch(trial)
            better = tried < cost
            scenes[better], cost[better] = trial[better], tried[better]
        kept = np.argsort(cost, kind="stable")[: max(len(cost) // 2, _N_KEPT)]
        scenes, cost = scenes[kept], cost[kept]
    return [
        np.column_stack([*sep_and_pa(s[:, :2]), dmag_of(s[:, 2])]) for s in scenes.astype(float)
    ]
