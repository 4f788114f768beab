"""Recover an operator on Fourier phases from maps of each phase's response to a faint source.

A phase's response is a sum of sines. The true frequencies are not on an FFT's grid, and differ from
row to row as the sky rotates. An FFT would ring between the pixels, so the transform is a
least-squares fit on a finer grid of frequencies, out to the radius that the maps need.

The maps are called planes, as in the image-plane files that hold them.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from kpwidgets.base.errors import InputError

# The fit's memory grows as the square of the number of frequencies, and its time as the cube.
MAX_FREQUENCIES = 6000
# The fit stops adding frequencies once its residual is this fraction of the planes' rms.
MISFIT_TOLERANCE = 2e-3

# The values below are rules of thumb. With them, `tests/io/test_implane.py` finds the response
# between the pixels right to 0.5% rms.
# Where the tolerance is out of reach, the fit stops within this factor of its best residual.
_NEAR_BEST_MISFIT = 1.5
# The frequencies are this much closer than an FFT's, so the sines repeat after this many widths.
_OVERSAMPLING = 1.5
# Sines that close are nearly dependent. This ridge, times the number of pixels, steadies the fit.
_RIDGE = 1e-7
# The grid reaches the highest frequency that has this fraction of the peak power.
_FAINTEST_POWER = 1e-7
# The β of the Kaiser taper that keeps the planes' edges from leaking power to higher frequencies.
_TAPER_BETA = 10
# Planes count as odd or even if their overlap with their mirror image is this close to ∓1.
_PARITY_TOLERANCE = 1e-3
_TINY = 1e-300  # keeps 0/0 at 0


@dataclass(frozen=True, eq=False)
class SineFit:
    """Planes written as  exp(−a·r²) · Σ weight · (−sin(2π·f·x)),  with x measured from the star.

    Attributes
    ----------
    frequencies : ndarray, shape (n_frequencies, 2)
        f along the rows and the columns, in cycles per pixel, the lowest first.
    operator : ndarray, shape (n_planes, n_frequencies)
        The weights, which take the Fourier phases at those frequencies to the observables.
    misfit : float
        The rms residual, as a fraction of the planes' rms.
    reach_mas : float
        The distance from the star to the planes' nearest edge.
    attenuation_per_mas2 : float
        a, which makes the window ½ at that edge.
    """

    frequencies: np.ndarray
    operator: np.ndarray
    misfit: float
    reach_mas: float
    attenuation_per_mas2: float


def centre_on_star(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Crop the planes so that the star is at their centre, and say which of them are odd.

    The writers put the star at index n/2 or (n − 1)/2. Only about the right one is every plane odd
    (a phase) or even (an amplitude), which is surer than guessing the writer from its keywords.

    Parameters
    ----------
    planes : ndarray, shape (n_planes, n_rows, n_columns)
        Each observable's response to a faint source at each pixel.

    Returns
    -------
    planes : ndarray
        The planes, smaller by at most one row and one column.
    is_odd : ndarray of bool, shape (n_planes,)
        True for the planes of phases.

    Raises
    ------
    InputError
        If no crop makes the planes odd or even.
    """
    whole_or_trimmed = (slice(None), slice(1, None), slice(-1))
    crops = [planes[:, rows, columns] for rows, columns in product(whole_or_trimmed, repeat=2)]
    parities = [_parity(crop) for crop in crops]
    impurities = [float(np.mean(1 - np.abs(parity))) for parity in parities]
    best = min(range(len(crops)), key=impurities.__getitem__)
    if impurities[best] > _PARITY_TOLERANCE:
        raise InputError(
            "The planes are neither odd nor even about their centre, so they are not the response "
            "of phases or amplitudes to a source beside the star. Write the file anew."
        )
    return crops[best], parities[best] < 0


def _parity(planes: np.ndarray) -> np.ndarray:
    """Return +1 for each plane that is even about its centre, −1 if odd, or a value between."""
    power = np.einsum("kij,kij->k", planes, planes) + _TINY
    return np.einsum("kij,kij->k", planes, planes[:, ::-1, ::-1]) / power


def fit_planes(planes: np.ndarray, pixel_mas: float) -> SineFit:
    """Write odd planes as sums of sines under a Gaussian window.

    Sines repeat, and the planes say nothing beyond their edge. So the model gets a window that
    halves at the edge, where searches end by default.

    Parameters
    ----------
    planes : ndarray, shape (n_planes, n_rows, n_columns)
        Each phase's response to a faint source, with the star at the centre. None is all zero.
    pixel_mas : float
        The side of a pixel.

    Returns
    -------
    SineFit
        The frequencies, their weights and the window.

    Raises
    ------
    InputError
        If the planes need more than `MAX_FREQUENCIES`.
    """
    _, n_rows, n_columns = planes.shape
    reach_mas = (min(n_rows, n_columns) - 1) / 2 * pixel_mas
    attenuation_per_mas2 = float(np.log(2) / reach_mas**2)
    rows_mas = _from_centre(n_rows) * pixel_mas
    columns_mas = _from_centre(n_columns) * pixel_mas
    # Divide the planes by the window here, since the model multiplies by it.
    inverse_window = np.exp(attenuation_per_mas2 * np.add.outer(rows_mas**2, columns_mas**2))
    frequencies, operator, misfit = _fit_sines(planes * inverse_window)
    return SineFit(frequencies, operator, misfit, reach_mas, attenuation_per_mas2)


def _fit_sines(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Write odd planes as sums of −sin(2π·f·x). Return each f, the weights and the rms misfit."""
    from scipy.linalg import cholesky, solve_triangular

    norms = np.linalg.norm(planes, axis=(1, 2))
    planes = planes / norms[:, None, None]
    frequencies = _frequency_grid(planes)
    if len(frequencies) > MAX_FREQUENCIES:
        raise InputError(
            f"The planes hold {len(frequencies):,} spatial frequencies, beyond the limit of "
            f"{MAX_FREQUENCIES:,}. Write the file with a narrower field."
        )
    gram, overlaps = _normal_equations(planes, frequencies)
    gram[np.diag_indices_from(gram)] += _RIDGE * planes[0].size

    # The frequencies rise, so one factorisation gives the misfit of every smaller disc of them.
    lower = cholesky(gram, lower=True, overwrite_a=True)
    components = solve_triangular(lower, overlaps.T, lower=True)
    explained = np.cumsum(np.mean(components**2, axis=1))
    misfits = np.sqrt(np.maximum(1 - explained, 0))

    # Keep the smallest disc that fits, since its radius sets λ/B.
    good_enough = max(MISFIT_TOLERANCE, _NEAR_BEST_MISFIT * misfits[-1])
    n_kept = int(np.argmax(misfits <= good_enough)) + 1
    weights = solve_triangular(lower[:n_kept, :n_kept].T, components[:n_kept]).T
    return frequencies[:n_kept], weights * norms[:, None], float(misfits[n_kept - 1])


def _frequency_grid(planes: np.ndarray) -> np.ndarray:
    """Return half a disc of (row, column) frequencies in cycles per pixel, the lowest first."""
    side = max(planes.shape[1:])
    highest = _highest_frequency(planes) + 1 / side  # one step of the FFT to spare
    n_steps = int(_OVERSAMPLING * side / 2)
    steps = np.arange(-n_steps, n_steps + 1)
    square = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    # The sines of f and −f differ only in sign, so take the points that follow the origin.
    grid = square[len(square) // 2 + 1 :] / (_OVERSAMPLING * side)
    lengths = np.hypot(*grid.T)
    n_inside = np.sum(lengths <= highest)
    return grid[np.argsort(lengths, kind="stable")][:n_inside]


def _highest_frequency(planes: np.ndarray) -> float:
    """Return the highest frequency at which the planes have power, in cycles per pixel."""
    _, n_rows, n_columns = planes.shape
    taper = np.outer(np.kaiser(n_rows, _TAPER_BETA), np.kaiser(n_columns, _TAPER_BETA))
    power = np.ravel(sum(np.abs(np.fft.rfft2(plane * taper)) ** 2 for plane in planes))
    radius = np.hypot(np.fft.fftfreq(n_rows)[:, None], np.fft.rfftfreq(n_columns)).ravel()
    return float(radius[power > _FAINTEST_POWER * power.max()].max())


def _normal_equations(planes: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums over pixels of each sine times each sine, and of each plane times each sine.

    The sines are those of `core.contrast.companion_phase`. They are never formed, because a sum
    over pixels factors into one over rows and one over columns.
    `tests/core/test_sine_fit_and_core.py` holds the fit to that function.
    """
    row_waves, row_of = _waves(frequencies[:, 0], planes.shape[1])
    column_waves, column_of = _waves(frequencies[:, 1], planes.shape[2])
    overlaps = np.array(
        [(row_waves @ plane @ column_waves.T).imag[row_of, column_of] for plane in planes]
    )

    def cosine_sums(other_row_waves: np.ndarray, other_column_waves: np.ndarray) -> np.ndarray:
        by_row = (row_waves @ other_row_waves.T).real[np.ix_(row_of, row_of)]
        by_row *= (column_waves @ other_column_waves.T).real[np.ix_(column_of, column_of)]
        return by_row

    # sin(a)·sin(b) = (cos(a − b) − cos(a + b)) / 2. The matrices are large, so work in place.
    gram = cosine_sums(row_waves.conj(), column_waves.conj())
    gram -= cosine_sums(row_waves, column_waves)
    gram /= 2
    return gram, overlaps


def _waves(frequencies: np.ndarray, n_pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(−2πi·f·x) along one axis for each distinct f, and the row that each f has."""
    distinct, index = np.unique(frequencies, return_inverse=True)
    return np.exp(-2j * np.pi * np.outer(distinct, _from_centre(n_pixels))), index


def _from_centre(n_pixels: int) -> np.ndarray:
    """Return each pixel's distance from the centre of an axis, in pixels."""
    return np.arange(n_pixels) - (n_pixels - 1) / 2
