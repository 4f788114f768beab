"""A quick map of a wide field, which shows where the exact model is worth trying.

Trying a source at every point costs the number of points times the number of spatial frequencies.
But a faint source's overlap with the residuals is a Fourier sum, the dirty map of radio astronomy.
Gridding gives that in a time that grows only with the sum of the two numbers.
"""

import numpy as np
from scipy.sparse import csr_array

from kpwidgets.base.sky import GOLDEN_ANGLE_DEG, offsets_mas
from kpwidgets.phases.point_sources import Background
from kpwidgets.phases.whitening import Whitened, column_dot

# Each frequency is spread over this many cells a side, by a Gaussian of this σ in cells. The cells
# are so small that the map repeats after this many radii. The map is then right to about 0.3%.
_KERNEL_CELLS = 6
_KERNEL_SIGMA = 0.85
_PERIOD_RADII = 4
# The signal's power is averaged at so many points, on each of so many circles.
_N_CIRCLES = 24
_POINTS_PER_CIRCLE = 6
_MOST_TRIANGLES = 2000  # a random sample of the closure phases stands for them all


def fourier_sum(uv_per_mas: np.ndarray, weights: np.ndarray, axis_mas: np.ndarray) -> np.ndarray:
    """Return the real part of Σ weight·exp(−2πi u·x) on a square grid.

    Parameters
    ----------
    uv_per_mas : ndarray, shape (n, 2)
        The spatial frequencies u, east and north.
    weights : ndarray, shape (n,)
        The complex weight of each.
    axis_mas : ndarray, shape (n_side,)
        The grid's axis, symmetric about the star.

    Returns
    -------
    ndarray, shape (n_side, n_side)
        The sum, indexed [north, east].
    """
    cell_per_mas = 1 / (_PERIOD_RADII * axis_mas[-1])
    # A frequency and its opposite give the same real part, so half of the plane is enough.
    is_south = uv_per_mas[:, 1] < 0
    in_cells = np.where(is_south[:, None], -uv_per_mas, uv_per_mas) / cell_per_mas
    weights = np.where(is_south, weights.conj(), weights)

    east_kernel, east_waves = _kernel_and_waves(in_cells[:, 0], cell_per_mas * axis_mas)
    north_kernel, north_waves = _kernel_and_waves(in_cells[:, 1], cell_per_mas * axis_mas)
    weighted = csr_array(east_kernel.multiply(weights[:, None].astype(np.complex64)))
    by_north = north_waves.T @ (north_kernel.T @ weighted).toarray()
    return (
        by_north.real.copy() @ east_waves.real.copy()
        - by_north.imag.copy() @ east_waves.imag.copy()
    )


def _kernel_and_waves(
    in_cells: np.ndarray, cycles_per_cell: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """Along one axis, return each frequency's share in each cell, and each cell's wave."""
    cells = (
        np.floor(in_cells).astype(int)[:, None] + np.arange(_KERNEL_CELLS) + 1 - _KERNEL_CELLS // 2
    )
    shares = np.exp(-0.5 * ((cells - in_cells[:, None]).astype(np.float32) / _KERNEL_SIGMA) ** 2)
    used = np.arange(cells.min(), cells.max() + 1)
    row_starts = np.arange(0, cells.size + 1, _KERNEL_CELLS)
    kernel = csr_array((shares.ravel(), (cells - used[0]).ravel(), row_starts))

    # Spreading the frequencies tapers the map by the Gaussian's transform, which we divide out.
    taper = (
        np.sqrt(2 * np.pi)
        * _KERNEL_SIGMA
        * np.exp(-2 * (np.pi * _KERNEL_SIGMA * cycles_per_cell) ** 2)
    )
    angle_rad = (-2 * np.pi * np.outer(used, cycles_per_cell)).astype(np.float32)
    return kernel, (np.cos(angle_rad) + 1j * np.sin(angle_rad)) / taper.astype(np.float32)


def overlap_map(background: Background, axis_mas: np.ndarray) -> np.ndarray:
    """Return the overlap of the residuals with a faint source's signal, at each point of a grid."""
    white = background.white
    by_frequency = white.back_project(background.residuals[:, None])
    factor, constant = background.linear_response
    weights = (-1j * factor * by_frequency)[:, 0]  # since Im(z) = Re(−i·z)

    # A channel counts as several frequencies, which smears the fringes of a distant source.
    nodes = list(white.channel_nodes(axis_mas[-1]))
    uv_per_mas = np.concatenate([white.uv_per_mas * stretch for stretch, _ in nodes])
    node_weights = np.concatenate([weights * share for _, share in nodes])
    return fourier_sum(uv_per_mas, node_weights, axis_mas) + float(np.sum(constant * by_frequency))


def typical_power(background: Background, sep_mas: np.ndarray) -> np.ndarray:
    """Return the squared length of a faint source's signal, averaged round each separation."""
    radii_mas = np.geomspace(sep_mas.min(), sep_mas.max(), _N_CIRCLES)
    pa_deg = GOLDEN_ANGLE_DEG * np.arange(_N_CIRCLES * _POINTS_PER_CIRCLE).reshape(_N_CIRCLES, -1)
    offsets = offsets_mas(radii_mas[:, None], pa_deg).reshape(-1, 2).astype(sep_mas.dtype)
    signals = background.signals(offsets)
    power = column_dot(signals, signals).reshape(_N_CIRCLES, -1).mean(axis=1)
    return np.interp(sep_mas, radii_mas, power)


def equal_pair_map(white: Whitened, axis_mas: np.ndarray) -> np.ndarray | None:
    """Return a map that peaks at a nearly equal pair, or None if no closure phase suggests one.

    The closure phases of such a pair are 0° or 180°, and the linear signal says nothing of them.
    They are 0° where the three fringes, cos(2π u·x), are high.
    """
    rng = np.random.default_rng(0)  # fixed, so that a fit is reproducible
    sides_per_mas, phases_rad = white.some_triangles(_MOST_TRIANGLES, rng)
    cosines = np.cos(phases_rad)
    if not np.any(cosines < 0):
        return None
    weights = np.tile(cosines - cosines.mean(), 3)
    return fourier_sum(sides_per_mas.reshape(-1, 2), weights, axis_mas)
