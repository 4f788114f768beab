"""Points with grey transmission that stand for an aperture (section 1.1)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.pupils.shapes import radial_extent, rotate, square_grid
from kpwidgets.pupils.telescope import Telescope

MAX_POINTS = 3000
_MIN_POINTS = 4
# Roughly the fraction of a square grid that an aperture fills. It lets us refuse too fine a grid
# before we build it.
_FILL_FRACTION = 0.7
# A hexagon is 2/√3 times as wide across its corners as across its flats. This is rounded up.
_CORNERS_OVER_FLATS = 1.16
# Two consecutive Fibonacci numbers, which make the lattice that measures a cell's open fraction.
_LATTICE_STEP = 89
_LATTICE_POINTS = 144

# These three are rules of thumb. A cell is kept if more than this fraction of it is open.
_MIN_OPEN_FRACTION = 0.02
# A full aperture keeps a baseline if its fringe holds more than this fraction of the light.
_MIN_FRINGE_FRACTION = 0.01
# Two holes fill a patch of the uv plane, whose radius is their mean diameter. A sampled mask keeps
# the baselines within this fraction of that radius, since the fringes fade towards the edge.
_INNER_PATCH = 0.75


def _grey_grid(
    transmission: Callable[[np.ndarray], np.ndarray], width_m: float, pitch_m: float, n_copies: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of a centred grid that hold light, and the open fraction of each.

    The pupil needs `n_copies` such grids, and all of them count towards the limit on points.
    """
    if n_copies * (width_m / pitch_m) ** 2 * _FILL_FRACTION > MAX_POINTS:
        raise InputError(
            f"A pitch of {pitch_m:g} m gives more than the limit of {MAX_POINTS:,} points. "
            "Use a larger pitch_m."
        )
    half_cells = np.ceil(width_m / pitch_m / 2)
    centres_m = square_grid(pitch_m * np.arange(-half_cells, half_cells + 1))
    probes_m = centres_m[:, None] + pitch_m * _lattice_in_cell()
    weights = transmission(probes_m).mean(axis=1)
    lit = weights > _MIN_OPEN_FRACTION
    return centres_m[lit], weights[lit]


def _lattice_in_cell() -> np.ndarray:
    """Return points that cover a centred unit square evenly, shape (n, 2)."""
    # A Fibonacci lattice has no rows, so it weighs a thin spider fairly at any angle.
    x = np.arange(_LATTICE_POINTS)
    y = (x * _LATTICE_STEP) % _LATTICE_POINTS
    return np.stack([x + 0.5, y + 0.5], axis=-1) / _LATTICE_POINTS - 0.5


def _point_symmetric(lit: np.ndarray) -> np.ndarray:
    """Average each cell of a centred grid with the opposite one. The cells lie along axis 0."""
    # Point symmetry halves the rank of A, so the sampling of the cells must not break it.
    return (lit + lit[::-1]) / 2


def sample_aperture(telescope: Telescope, pitch_m: float) -> tuple[np.ndarray, np.ndarray]:
    """Sample a whole mirror on a grid that rotates with it. Return the points and their weights."""

    def transmission(xy_m: np.ndarray) -> np.ndarray:
        lit = telescope.transmission(rotate(xy_m, telescope.angle_deg))
        is_symmetric = telescope.n_spiders % 2 == 0
        return _point_symmetric(lit) if is_symmetric else lit

    points_m, weights = _grey_grid(transmission, telescope.diameter_m, pitch_m, n_copies=1)
    if len(points_m) < _MIN_POINTS:
        raise InputError(
            f"A pitch of {pitch_m:g} m leaves under {_MIN_POINTS} points. Use a smaller pitch_m."
        )
    return rotate(points_m, telescope.angle_deg), weights


def sample_holes(
    holes_m: np.ndarray, diameter_m: np.ndarray, shape: str, angle_deg: float, pitch_m: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Sample each hole at its centre, or on a grid about it. Return points and weights."""
    if pitch_m is None:
        relative_areas = (diameter_m / diameter_m.max()) ** 2
        return holes_m, relative_areas

    points_m = []
    weights = []
    for centre_m, size_m in zip(holes_m, diameter_m, strict=True):
        if pitch_m >= size_m:
            raise InputError(f"pitch_m must be under the holes' diameter, {size_m:g} m.")
        transmission = partial(_hole_transmission, shape=shape, diameter_m=size_m)
        width_m = _CORNERS_OVER_FLATS * size_m
        offsets_m, open_fractions = _grey_grid(transmission, width_m, pitch_m, len(holes_m))
        points_m.append(centre_m + rotate(offsets_m, angle_deg))
        weights.append(open_fractions)
    return np.concatenate(points_m), np.concatenate(weights)


def _hole_transmission(xy_m: np.ndarray, shape: str, diameter_m: float) -> np.ndarray:
    """Return the transmission of one centred hole, at the probes of `_grey_grid`."""
    is_inside = radial_extent(xy_m, shape) <= diameter_m / 2
    return _point_symmetric(is_inside.astype(float))


def lit_in_aperture(uv_m: np.ndarray, telescope: Telescope, pitch_m: float) -> np.ndarray:
    """Return which baselines of a mirror's grid have at least 1% of its light in their fringe."""
    # A fringe's strength is the autocorrelation of the mirror. We find it on a finer grid, which is
    # over twice as wide as the mirror, so that the FFT does not wrap round.
    step_m = pitch_m / 4
    half_steps = int(telescope.diameter_m / step_m) + 8
    n_steps = 2 * half_steps
    grid_m = square_grid(step_m * (np.arange(-half_steps, half_steps) + 0.5))
    lit = telescope.transmission(rotate(grid_m, telescope.angle_deg)).reshape(n_steps, n_steps)
    autocorrelation = np.fft.irfft2(np.abs(np.fft.rfft2(lit)) ** 2)

    shifts = np.rint(rotate(uv_m, -telescope.angle_deg) / step_m).astype(int)
    columns, rows = shifts.T % n_steps
    return autocorrelation[rows, columns] > _MIN_FRINGE_FRACTION * autocorrelation[0, 0]


def lit_in_holes(uv_m: np.ndarray, holes_m: np.ndarray, diameter_m: np.ndarray) -> np.ndarray:
    """Return which baselines lie well inside the patch of the uv plane that two holes form."""
    lit = np.zeros(len(uv_m), dtype=bool)
    for centre_m, size_m in zip(holes_m, diameter_m, strict=True):
        patch_centres_m = holes_m - centre_m
        distances_m = radial_extent(uv_m[:, None] - patch_centres_m, "round")
        lit |= (distances_m < _INNER_PATCH * (diameter_m + size_m) / 2).any(axis=1)
    return lit
