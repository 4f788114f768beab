"""Points with grey transmission that stand for an aperture (section 1.1)."""

from collections.abc import Callable

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.pupils.shapes import reach, rotate, square_grid
from kpwidgets.pupils.telescope import Telescope

MAX_POINTS = 3000
_FAINTEST = 0.02


def _grey_grid(
    transmission: Callable[[np.ndarray], np.ndarray], width_m: float, pitch_m: float, n_copies: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of a centred grid that hold light, and the open share of each."""
    if n_copies * (width_m / pitch_m) ** 2 * 0.7 > MAX_POINTS:
        raise InputError(
            f"A pitch of {pitch_m:g} m gives more than the limit of {MAX_POINTS:,} points. "
            "Use a larger pitch_m."
        )
    half = np.ceil(width_m / pitch_m / 2)
    centres_m = square_grid(pitch_m * np.arange(-half, half + 1))
    # A Fibonacci lattice has no rows, so it weighs a thin arm fairly at any angle.
    count = np.arange(144)
    within = np.stack([count + 0.5, (count * 89) % 144 + 0.5], axis=-1) / 144 - 0.5
    weights = transmission(centres_m[:, None] + pitch_m * within).mean(axis=1)
    lit = weights > _FAINTEST
    return centres_m[lit], weights[lit]


def sample_aperture(telescope: Telescope, pitch_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Sample a whole mirror on a grid that turns with it. Return the points and their weights."""

    def transmission(xy_m: np.ndarray) -> np.ndarray:
        # Point symmetry halves the rank of A, so rounding must not break it.
        lit = telescope.transmission(rotate(xy_m, telescope.angle_deg))
        return lit if telescope.n_spiders % 2 else (lit + lit[::-1]) / 2

    points_m, weights = _grey_grid(transmission, telescope.diameter_m, pitch_m, 1)
    if len(points_m) < 4:
        raise InputError(f"A pitch of {pitch_m:g} m leaves under 4 points. Use a smaller pitch_m.")
    return rotate(points_m, telescope.angle_deg), weights


def sample_holes(
    holes_m: np.ndarray, diameter_m: np.ndarray, shape: str, angle_deg: float, pitch_m: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Sample each hole at its centre, or on a grid about it. Return points and weights."""
    if pitch_m is None:
        return holes_m, (diameter_m / diameter_m.max()) ** 2
    points_m, weights = [], []
    for centre_m, size_m in zip(holes_m, diameter_m, strict=True):

        def transmission(xy_m: np.ndarray, radius_m: float = size_m / 2) -> np.ndarray:
            lit = (reach(xy_m, shape) <= radius_m).astype(float)
            return (lit + lit[::-1]) / 2

        if pitch_m >= size_m:
            raise InputError(f"pitch_m must be under the holes' diameter, {size_m:g} m.")
        offsets_m, shares = _grey_grid(transmission, 1.16 * size_m, pitch_m, len(holes_m))
        points_m.append(centre_m + rotate(offsets_m, angle_deg))
        weights.append(shares)
    return np.concatenate(points_m), np.concatenate(weights)


def lit_in_aperture(uv_m: np.ndarray, telescope: Telescope, pitch_m: float) -> np.ndarray:
    """Return which baselines of a mirror's grid have at least 1% of its light in their fringe."""
    step_m = pitch_m / 4
    half = int(telescope.diameter_m / step_m) + 8
    points_m = rotate(square_grid(step_m * (np.arange(-half, half) + 0.5)), telescope.angle_deg)
    spectrum = np.fft.rfft2(telescope.transmission(points_m).reshape(2 * half, -1))
    overlap = np.fft.irfft2(np.abs(spectrum) ** 2)
    columns, rows = np.rint(rotate(uv_m, -telescope.angle_deg) / step_m).astype(int).T % (2 * half)
    return overlap[rows, columns] > 0.01 * overlap[0, 0]


def lit_in_holes(uv_m: np.ndarray, holes_m: np.ndarray, diameter_m: np.ndarray) -> np.ndarray:
    """Return which baselines lie well inside the patch of the uv plane that two holes form."""
    lit = np.zeros(len(uv_m), dtype=bool)
    for centre_m, size_m in zip(holes_m, diameter_m, strict=True):
        off_m = reach(uv_m[:, None] - (holes_m - centre_m), "round")
        lit |= (off_m < 0.75 * (diameter_m + size_m) / 2).any(axis=1)
    return lit
