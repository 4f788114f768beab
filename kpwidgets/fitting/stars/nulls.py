"""Take the weight off the phases that lie near a null of a resolved star.

There the phase jumps by 180°. The least error in the diameter, or a spot on the star, changes it
completely, and so would a companion of any faintness. So those phases are no evidence for one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.stars.fitted import Fitted
from kpwidgets.fitting.stars.single import DARKENING, DIAMETER
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.stars import disc_visibility

# These are rules of thumb. A baseline is near a null if the star's visibility can be under the
# first figure there, for a diameter that is off by so many errors, or by a share in this range.
_NEAR_NULL = 0.015
_N_ERRORS = 4
_DIAMETER_SHARES = (0.01, 0.15)
_N_DIAMETERS = 9
_NEVER_NULL = 0.8  # a star this many λ/B across is far from its first null, at 1.22
_NO_WEIGHT_RAD = 10.0  # the error that such a baseline's phase gets


def may_have_nulls(model: SceneModel, white: Whitened) -> bool:
    """Return whether a model's star has a free diameter, which puts a null near the baselines."""
    if DIAMETER not in model.names:
        return False
    return model.scene.parameters[DIAMETER] > _NEVER_NULL * white.resolution_mas


def plausible_diameters_mas(star: Fitted, count: int) -> np.ndarray:
    """Return so many diameters, evenly spaced over the range that a fit allows."""
    diameter_mas = star.scene.parameters[DIAMETER]
    share = np.clip(_N_ERRORS * star.error_of(DIAMETER) / diameter_mas, *_DIAMETER_SHARES)
    return diameter_mas * (1 + share * np.linspace(-1, 1, count))


def away_from_nulls(blocks: Sequence[Block], star: Fitted) -> list[Block] | None:
    """Return the data with no weight on the phases near a null, or None if none is near."""
    values = star.scene.parameters
    if not may_have_nulls(star.model, star.white):
        return None
    diameters_mas = plausible_diameters_mas(star, _N_DIAMETERS)
    # The edges of a channel see what a smaller and a larger star would give at its centre.
    diameters_mas *= 1 + star.white.relative_bandwidth.max() / 2 * np.linspace(-1, 1, _N_DIAMETERS)

    def is_near_null(frequency_per_mas: np.ndarray) -> np.ndarray:
        visibility = disc_visibility(frequency_per_mas[:, None], diameters_mas, values[DARKENING])
        return (visibility.min(axis=1) < _NEAR_NULL) & (visibility.max(axis=1) > -_NEAR_NULL)

    def loosened(snapshot: Snapshot) -> Snapshot:
        if snapshot.is_amplitude:
            return snapshot
        frequency_per_mas = np.hypot(*snapshot.uv_m.T) * RAD_PER_MAS * 1e6 / snapshot.wavelength_um
        near = is_near_null(frequency_per_mas)
        errors_rad = _NO_WEIGHT_RAD * snapshot.projection @ snapshot.operator[:, near]
        covariance_rad2 = snapshot.covariance_rad2 + errors_rad @ errors_rad.T
        return replace(snapshot, covariance_rad2=covariance_rad2)

    if not is_near_null(np.hypot(*star.white.uv_per_mas[: star.white.n_phases].T)).any():
        return None
    return [replace(block, snapshots=tuple(map(loosened, block.snapshots))) for block in blocks]
