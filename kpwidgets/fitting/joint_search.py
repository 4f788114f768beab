"""The blind search for several sources together.

Adding one source at a time fails when sources are closer than λ/B, or when the first one settles
on a side lobe. So many models are kept at each step, all their sources move together, a source
may split in two, and each source of the best models is taken out and sought again.
"""

from functools import cached_property

import numpy as np

from kpwidgets.base.sky import dmag_of, flux_ratio_of, offsets_mas, sep_and_pa
from kpwidgets.fitting.bright_starts import bright_starts
from kpwidgets.fitting.detection_map import Scan, local_maxima, scan
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search import BRIGHT_DMAG, Minima, distinct, promising_peaks
from kpwidgets.fitting.search_range import Field
from kpwidgets.phases.point_sources import FAINTEST_DMAG, Scene
from kpwidgets.phases.whitening import Whitened, column_dot

_MOST_SIGNALS_KEPT = 40_000_000
_MOST_ROUNDS = 4
_MOST_MINIMA = 200


class JointSearch:
    """Goes from the best models with some sources to the best with one more."""

    def __init__(self, white: Whitened, field: Field, scanned: Scan) -> None:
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
