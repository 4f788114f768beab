"""The covariance of one frame's phases, even from fewer frames than kernel phases (section 3).

A sample covariance alone claims no error at all in the directions that its frames miss. So it is
mixed with the covariance of the pixels' noise, in the proportion and at the scale that best
predict a frame left out.
"""

from collections.abc import Sequence

import numpy as np

from kpwidgets.base.errors import InputError

SMALLEST_VARIANCE_RAD2 = 1e-18
_WHITE_SHARES = (1e-3, 0.01, 0.1, 0.4, 1.0)
_PRIOR_WEIGHTS = np.logspace(-3, 3, 19)  # against all the frames together


def helmert_contrasts(scatter: np.ndarray) -> np.ndarray:
    """Return n − 1 uncorrelated rows with the covariance of one frame (Helmert's contrasts)."""
    count = np.arange(1, len(scatter))[:, None]
    return (scatter[1:] - np.cumsum(scatter[:-1], axis=0) / count) * np.sqrt(count / (count + 1))


def best_mixture(rows: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance that best predicts each row from the others, and each row's χ²/n."""
    n_rows, size = rows.shape
    levels, basis = np.linalg.eigh(prior)
    turned = rows @ basis
    best: tuple[float, np.ndarray, float, np.ndarray] = (np.inf, levels, 1.0, np.ones(n_rows))
    for white in _WHITE_SHARES:
        variances = (1 - white) * np.maximum(levels, 0) + white
        whitened = turned / np.sqrt(variances)
        if n_rows > size:
            powers, modes = np.linalg.eigh(whitened.T @ whitened)
            squares = (whitened @ modes) ** 2
        else:
            powers, modes = np.linalg.eigh(whitened @ whitened.T)
            squares = modes**2 * powers
        weights = _PRIOR_WEIGHTS * powers.sum() / size
        totals = np.maximum(powers, 0)[:, None] + weights
        # Leaving a row out changes the inverse and the determinant by its leverage alone.
        leverage = np.minimum(squares @ (1 / totals), 1 - 1e-12)
        misses = leverage / (1 - leverage) / size
        cost = size * np.log(misses.mean(axis=0)) + np.log1p(-leverage).mean(axis=0)
        cost += np.log(totals).sum(axis=0) + (size - len(powers)) * np.log(weights)
        cost += np.log(variances).sum()
        if cost.min() < best[0]:
            best = cost.min(), variances, weights[cost.argmin()], misses[:, cost.argmin()]
    _, variances, weight, row_misses = best
    mixture = rows.T @ rows + weight * (basis * variances) @ basis.T
    return row_misses.mean() * mixture, row_misses / row_misses.mean()


def frame_covariance(runs: Sequence[np.ndarray], prior: np.ndarray) -> np.ndarray:
    """Return the covariance of one frame, from runs of frames that each have their own mean."""
    rows = np.concatenate([helmert_contrasts(run) for run in runs])
    if not rows.size or np.mean(rows**2) < SMALLEST_VARIANCE_RAD2:
        raise InputError(
            "It has no errors, and no frames that differ from which to measure them. "
            "Give a file with errors or with several frames."
        )
    return best_mixture(rows, prior * len(prior) / np.trace(prior))[0]
