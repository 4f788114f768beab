"""Recover an operator on Fourier phases from maps of each phase's response to a faint source.

A phase's response is a sum of sines. The true frequencies are not on an FFT's grid, and differ from
row to row as the sky rotates. An FFT would ring between the pixels, so the transform is a
least-squares fit on a finer grid of frequencies, out to the radius that the maps need.
"""

import numpy as np

from kpwidgets.base.errors import InputError

_OVERSAMPLING = 1.5  # the sines repeat after this many widths of the planes
_TOLERANCE = 2e-3  # of the planes' rms
_RIDGE = 1e-7
MAX_FREQUENCIES = 6000


def _frequency_grid(planes: np.ndarray) -> np.ndarray:
    """Return half a disc of (row, column) frequencies in cycles per pixel, the lowest first."""
    _, n_rows, n_columns = planes.shape
    taper = np.outer(np.kaiser(n_rows, 10), np.kaiser(n_columns, 10))
    power = np.ravel(sum(np.abs(np.fft.rfft2(plane * taper)) ** 2 for plane in planes))
    radius = np.hypot(np.fft.fftfreq(n_rows)[:, None], np.fft.rfftfreq(n_columns)).ravel()
    side = max(n_rows, n_columns)
    reach = radius[power > 1e-7 * power.max()].max() + 1 / side
    steps = np.arange(-int(_OVERSAMPLING * side / 2), int(_OVERSAMPLING * side / 2) + 1)
    grid = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    grid = grid[len(grid) // 2 + 1 :] / (_OVERSAMPLING * side)
    lengths = np.hypot(*grid.T)
    return grid[np.argsort(lengths, kind="stable")][: np.sum(lengths <= reach)]


def fit_sines(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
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
    # The sums over pixels factor into one over rows and one over columns.
    waves, where = [], []
    for along, length in zip(frequencies.T, planes.shape[1:], strict=True):
        distinct, index = np.unique(along, return_inverse=True)
        waves.append(np.exp(-2j * np.pi * np.outer(distinct, _centred(length))))
        where.append(index)
    overlaps = np.array([(waves[0] @ plane @ waves[1].T).imag[*where] for plane in planes])
    gram = np.zeros((len(frequencies),) * 2)
    for sign in (1, -1):
        by_row, by_column = (
            (wave @ (wave.conj() if sign > 0 else wave).T).real[np.ix_(index, index)]
            for wave, index in zip(waves, where, strict=True)
        )
        gram += sign / 2 * by_row * by_column
    gram[np.diag_indices_from(gram)] += _RIDGE * planes[0].size

    # One factorisation gives the misfit of every smaller disc. The smallest that fits sets λ/B.
    lower = cholesky(gram, lower=True, overwrite_a=True)
    parts = solve_triangular(lower, overlaps.T, lower=True)
    misfit = np.sqrt(np.maximum(1 - np.cumsum(np.mean(parts**2, axis=1)), 0))
    n_kept = int(np.argmax(misfit <= max(_TOLERANCE, 1.5 * misfit[-1]))) + 1
    weights = solve_triangular(lower[:n_kept, :n_kept].T, parts[:n_kept]).T
    return frequencies[:n_kept], weights * norms[:, None], float(misfit[n_kept - 1])


def _centred(length: int) -> np.ndarray:
    return np.arange(length) - (length - 1) / 2
