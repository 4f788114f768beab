"""Closure phases of 0° and 180° alone, which an equal pair gives and a resolved star gives too."""

from typing import NamedTuple

import numpy as np

from kpwidgets.phases.scene_phases import scene_phases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene

# Discs are tried from the size whose first null is at the longest baseline up to the second size,
# both in λ/B. A jump in the phases fixes a diameter closely, so the steps are small.
_DIAMETERS = np.geomspace(1.22, 12, 230)
_FLIPPED_RAD = np.radians(150)


class DiscFromPhases(NamedTuple):
    """The uniform disc that fits the phases best, and their χ² with it and with a point."""

    diameter_mas: float
    chi2: float
    chi2_of_point: float


def chi2_of_phases(white: Whitened, phases_rad: np.ndarray) -> np.ndarray:
    """Return χ² of the phases alone, for the Fourier phases (n_uv, n) of n models."""
    by_component = white.components.split(white.residuals(phases_rad))
    return by_component[~white.components.of_amplitudes].sum(axis=0)


def disc_from_phases(white: Whitened) -> DiscFromPhases | None:
    """Return the best disc, or None if hardly any closure phase is near 180°."""
    closure_rad = [s.values_rad for block in white.blocks for s in block.snapshots if s.wraps]
    if not closure_rad:
        return None
    cosines = np.cos(np.concatenate(closure_rad))
    # Noise or a lopsided source would put as many of them near ±90°.
    if np.sum(cosines < np.cos(_FLIPPED_RAD)) <= np.sum(np.abs(cosines) < 0.5):
        return None

    diameters_mas = np.append(0, _DIAMETERS * white.resolution_mas)
    chi2 = np.empty(len(diameters_mas))
    for chunk in white.chunks(len(chi2)):
        phases_rad = scene_phases(white, Scene(), {"star.diameter_mas": diameters_mas[chunk]})
        chi2[chunk] = chi2_of_phases(white, phases_rad)
    # A range of diameters may give the same signs. We take its middle.
    best = np.flatnonzero(np.isclose(chi2, chi2.min()))
    return DiscFromPhases(float(diameters_mas[best[len(best) // 2]]), chi2.min(), chi2[0])
