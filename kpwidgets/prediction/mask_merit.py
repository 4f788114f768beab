"""How good a layout of holes is: its contrast limit, and how much its baselines crowd each other.

The mask optimiser scores thousands of layouts, so these are quick. Positions are x + iy in metres.
"""

import numpy as np

from kpwidgets.base.errors import collect_warnings
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.prediction.error_terms import baseline_variance_rad2
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.pupils.pupil import Pupil

# Holes count as this much larger, so that rounding the result to 0.1 mm keeps it valid.
SIZE_MARGIN = 1.002

# How finely things are sampled. These are rules of thumb, which trade accuracy against time.
_N_LENGTHS = 64  # of baseline, at which the variance is tabulated
_N_RINGS = 10  # of test companions
_N_ANGLES = 15  # in each ring, over 180°, since the limit is the same on the far side
# Each ring is rotated by the golden fraction of a step, so that no lattice is favoured.
_RING_ROTATION_STEPS = 0.382
# The mean of the middle 7 of a ring's 15 limits stands for the median of a contrast curve.
_MIDDLE_ANGLES = slice(4, 11)


def to_xy(positions_m: np.ndarray) -> np.ndarray:
    """Return positions x + iy as pairs (x, y) along a new last axis."""
    return np.stack([positions_m.real, positions_m.imag], axis=-1)


class QuickLimit:
    """The mean 1σ contrast limit of many layouts at once, with independent baselines.

    Parameters
    ----------
    pupil : Pupil
        Gives the camera and the shape of the holes.
    observation : Observation or None
        The conditions.
    n_holes : int
        The number of holes in each layout.
    hole_m, mirror_m : float
        The diameters of a hole and of the mirror.
    min_sep_mas, max_sep_mas : float
        The range over which the limit is averaged.

    Attributes
    ----------
    offsets_mas : ndarray, shape (n_rings, n_angles, 2)
        The positions (x, y) of the test companions.
    """

    def __init__(
        self,
        pupil: Pupil,
        observation: Observation | None,
        n_holes: int,
        hole_m: float,
        mirror_m: float,
        min_sep_mas: float,
        max_sep_mas: float,
    ) -> None:
        # A baseline's variance depends on its length and not on the layout, so any layout will do.
        ring_m = np.exp(2j * np.pi * np.arange(n_holes) / n_holes) * mirror_m / 2
        self._lengths_m = np.linspace(0, mirror_m, _N_LENGTHS)
        with collect_warnings():
            any_layout = pupil.with_holes(to_xy(ring_m), hole_m)
            self._weights = 1 / baseline_variance_rad2(any_layout, self._lengths_m, observation)

        steps = np.arange(_N_ANGLES) + np.arange(_N_RINGS)[:, None] * _RING_ROTATION_STEPS
        angles_rad = np.pi * steps / _N_ANGLES
        sep_mas = np.linspace(min_sep_mas, max_sep_mas, _N_RINGS)
        self.offsets_mas = to_xy(sep_mas[:, None] * np.exp(1j * angles_rad))
        wavelength_um = fill_defaults(pupil, observation).band.wavelength_um
        rad_per_m_mas = 2e6 * np.pi * RAD_PER_MAS / wavelength_um
        self._slopes_rad_per_m = rad_per_m_mas * self.offsets_mas.reshape(-1, 2).T

        # The paper's A, less the first hole, since a piston common to all holes does nothing.
        self._first, self._second = np.triu_indices(n_holes, 1)
        identity = np.eye(n_holes)
        self._pistons = identity[self._second, 1:] - identity[self._first, 1:]

    def dmag(self, layouts_m: np.ndarray) -> np.ndarray:
        """Return the mean limit in magnitudes of each row of `layouts_m`, (n_layouts, n_holes).

        This is `core.contrast.contrast_error` of `core.contrast.companion_phase`, without building
        a kernel for each layout. tests/core/test_prediction_and_core.py holds it to them.
        """
        uv_m = layouts_m[:, self._second] - layouts_m[:, self._first]
        weights = np.interp(np.abs(uv_m), self._lengths_m, self._weights)[..., None]
        fringes_rad = to_xy(uv_m) @ self._slopes_rad_per_m
        signals = np.sin(fringes_rad.astype(np.float32)).astype(float)  # single is quicker

        # Kernel phases keep all of a signal but what a weighted fit of pistons can explain.
        weighted = (weights * self._pistons).transpose(0, 2, 1)
        projections = weighted @ signals
        fitted_pistons = np.linalg.inv(weighted @ self._pistons) @ projections
        explained = np.sum(projections * fitted_pistons, axis=1)
        total = np.sum(weights * signals**2, axis=1)
        inverse_variance = np.maximum(total - explained, 1e-30)  # 1/σ_c²

        # Δmag = −2.5·log σ_c = 1.25·log(1/σ_c²).
        rings = np.log10(inverse_variance).reshape(len(uv_m), _N_RINGS, _N_ANGLES)
        return 1.25 * np.sort(rings, axis=2)[..., _MIDDLE_ANGLES].mean(axis=(1, 2))


def crowding(others_m: np.ndarray, positions_m: np.ndarray, hole_m: float) -> np.ndarray:
    """Return how far, in diameters, a hole at each position pushes baselines into one another.

    `others_m` are the holes that stay. Zero means that every new baseline is clear of the rest.
    """
    first, second = np.triu_indices(len(others_m), 1)
    uv_m = others_m[second] - others_m[first]
    # A new baseline p − h meets an old one u if p is near h ± u. It meets another new one if p is
    # near the middle of two holes, and then their gap grows twice as fast as p moves.
    taken_m = (others_m[:, None] + np.concatenate([uv_m, -uv_m, [0]])).ravel()
    middles_m = (others_m[first] + others_m[second]) / 2
    total = np.zeros(len(positions_m))
    for points_m, stretch in ((taken_m, 1), (middles_m, 2)):
        gaps_m = np.abs(positions_m.astype(np.complex64)[:, None] - points_m.astype(np.complex64))
        total += np.maximum(SIZE_MARGIN - gaps_m * (stretch / hole_m), 0).sum(axis=1)
    return total


def is_non_redundant(holes_m: np.ndarray, hole_m: float) -> bool:
    """Return whether every baseline is a hole's diameter from all others, and from the origin."""
    first, second = np.triu_indices(len(holes_m), 1)
    uv_m = holes_m[second] - holes_m[first]
    gaps_m = np.abs(uv_m[:, None] - np.concatenate([uv_m, -uv_m, [0]]))
    np.fill_diagonal(gaps_m, np.inf)
    # Half the margin, so that a layout which was found with all of it passes after rounding.
    return bool(gaps_m.min() >= hole_m * (1 + SIZE_MARGIN) / 2)
