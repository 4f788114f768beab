"""The covariance of one frame's phases, even from fewer frames than kernel phases (section 3).

A sample covariance alone claims no error at all in the directions that its frames miss. So it is
mixed with the covariance of the pixels' noise, in the proportion and at the scale that best
predict a frame left out.

The functions from `with_noise_floor` on judge, and complete, the errors that a file states.
"""

from collections.abc import Sequence

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.phases.closure.table import white_noise_correlation

# Frames that scatter by under 1e-9 rad are taken as identical.
SMALLEST_VARIANCE_RAD2 = 1e-18
# The mixtures that `best_mixture` tries. First, how much of the prior is replaced by white noise.
# None is 0, so that a singular prior can be inverted.
_WHITE_SHARES = (1e-3, 0.01, 0.1, 0.4, 1.0)
# Second, the weight of the prior against all the frames together, in three steps a decade.
_PRIOR_WEIGHTS = np.logspace(-3, 3, 19)
_LARGEST_LEVERAGE = 1 - 1e-12  # at 1, the other rows would predict a row infinitely badly

# A window has collapsed a covariance if the smallest variance is under this fraction of the median.
# A rule of thumb: a fit would weight that combination 100 times as much as a typical one.
_COLLAPSED_VARIANCE = 1e-2
# The noise floor that is then added, as a fraction of the mean variance. It was chosen on one data
# set, so that the kernel phases of AB Dor give the companion that its closure phases give: see
# `docs/kernel-phase-files.md`.
_NOISE_FLOOR = 0.1
# A variance under this fraction of the largest is taken as rounding, and so as no variance at all.
_NULL_VARIANCE = 1e-9
# Singular values of a file's kernel under this fraction of the largest are taken as rounding, since
# the file may be in single precision.
_NULL_SINGULAR_VALUE = 1e-6
_FLOOR_NOTE = (
    "The window leaves some combinations of kernel phases almost no noise, and a companion's model "
    "does not hold in those. So a tenth of the mean variance is added to all. A wider window or a "
    "coarser pupil model avoids this."
)
# A stated covariance that matches the frames' own to this fraction was computed from them.
_SAME_COVARIANCE = 1e-3


def helmert_contrasts(scatter: np.ndarray) -> np.ndarray:
    """Return n − 1 uncorrelated rows with the covariance of one frame (Helmert's contrasts).

    Each row is a frame minus the mean of the frames before it, rescaled. Unlike residuals about the
    mean of all frames, the rows are uncorrelated, so leaving one out is a fair test.

    Parameters
    ----------
    scatter : ndarray, shape (n_frames, n_phases)
        Frames of phases with a common mean, which drops out.

    Returns
    -------
    ndarray, shape (n_frames − 1, n_phases)
        The contrasts, in the unit of `scatter`.
    """
    n_earlier = np.arange(1, len(scatter))[:, None]
    earlier_mean = np.cumsum(scatter[:-1], axis=0) / n_earlier
    return (scatter[1:] - earlier_mean) * np.sqrt(n_earlier / (n_earlier + 1))


def best_mixture(rows: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixture of sample covariance and prior that best predicts each row from the rest.

    The mixture is  scale · (rowsᵀ·rows + weight · ((1 − share) · prior + share · I)).  The share
    and the weight come from a grid, and the scale makes the mean χ² of a row left out n_phases.

    Parameters
    ----------
    rows : ndarray, shape (n_rows, n_phases)
        Uncorrelated draws with a mean of zero, as from `helmert_contrasts`.
    prior : ndarray, shape (n_phases, n_phases)
        The expected shape of the covariance, with a mean variance of about 1.

    Returns
    -------
    covariance : ndarray, shape (n_phases, n_phases)
        The covariance of one row.
    reduced_chi2 : ndarray, shape (n_rows,)
        Each row's χ²/n_phases when it is left out. Their mean is 1.
    """
    prior_variances, prior_modes = np.linalg.eigh(prior)
    rotated = rows @ prior_modes

    best_cost = np.inf
    best_variances = prior_variances
    best_weight = 1.0
    best_chi2 = np.ones(len(rows))
    for share in _WHITE_SHARES:
        variances = (1 - share) * np.maximum(prior_variances, 0) + share
        weights, costs, reduced_chi2 = _leave_one_out(rotated / np.sqrt(variances))
        costs += np.log(variances).sum()  # whitening took this out of the determinant
        if costs.min() < best_cost:
            best_cost = costs.min()
            best_variances = variances
            best_weight = weights[costs.argmin()]
            best_chi2 = reduced_chi2[:, costs.argmin()]

    mixture = rows.T @ rows + best_weight * (prior_modes * best_variances) @ prior_modes.T
    scale = best_chi2.mean()
    return scale * mixture, best_chi2 / scale


def _leave_one_out(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Score the covariance rowsᵀ·rows + weight·I for each weight, leaving out each row in turn.

    Return the weights, their costs, and χ²/n_phases with the shape (n_rows, n_weights). A cost is
    the mean of −2·ln(likelihood) of the row left out, at the best scale, up to a constant.
    """
    n_rows, n_phases = whitened.shape
    # Both products have the same eigenvalues, apart from zeros, so take the smaller.
    if n_rows > n_phases:
        powers, modes = np.linalg.eigh(whitened.T @ whitened)
        squares = (whitened @ modes) ** 2
    else:
        powers, modes = np.linalg.eigh(whitened @ whitened.T)
        squares = modes**2 * powers
    weights = _PRIOR_WEIGHTS * powers.sum() / n_phases
    eigenvalues = np.maximum(powers, 0)[:, None] + weights
    n_missed = n_phases - len(powers)  # directions in which the prior alone gives a variance

    # Leaving a row out changes the inverse and the determinant by its leverage alone.
    leverage = np.minimum(squares @ (1 / eigenvalues), _LARGEST_LEVERAGE)
    reduced_chi2 = leverage / (1 - leverage) / n_phases
    log_determinant = np.log(eigenvalues).sum(axis=0) + n_missed * np.log(weights)
    costs = n_phases * np.log(reduced_chi2.mean(axis=0)) + np.log1p(-leverage).mean(axis=0)
    return weights, costs + log_determinant, reduced_chi2


def frame_covariance(runs: Sequence[np.ndarray], prior: np.ndarray) -> np.ndarray:
    """Return the covariance of one frame, from runs of frames that each have their own mean.

    Parameters
    ----------
    runs : sequence of ndarray, each of shape (n_frames, n_phases)
        The phases in radians. The runs may differ in length.
    prior : ndarray, shape (n_phases, n_phases)
        The expected shape of the covariance, at any scale.

    Returns
    -------
    ndarray, shape (n_phases, n_phases)
        The covariance in rad².

    Raises
    ------
    InputError
        If no run has frames that differ.
    """
    rows = np.concatenate([helmert_contrasts(run) for run in runs])
    if not rows.size or np.mean(rows**2) < SMALLEST_VARIANCE_RAD2:
        raise InputError(
            "It has no errors, and no frames that differ from which to measure them. "
            "Give a file with errors or with several frames."
        )
    covariance_rad2, _ = best_mixture(rows, prior * len(prior) / np.trace(prior))
    return covariance_rad2


def with_noise_floor(
    stated_rad2: np.ndarray, kernel: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Add white phase noise to covariances that a window has made all but singular.

    A window ties together the phases of neighbouring baselines. The model, which takes each at a
    point, does not, so a fit would give the most weight to where the model is worst.

    Parameters
    ----------
    stated_rad2 : ndarray, shape (n_frames, n_channels, n_kernel, n_kernel)
        The covariances of kernel phases from windowed images.
    kernel : ndarray, shape (n_kernel, n_baselines)
        K, whose rows need not be orthonormal.

    Returns
    -------
    stated_rad2 : ndarray, shape (n_frames, n_channels, n_kernel, n_kernel)
        The covariances, with a floor in each channel that needs one.
    notes : tuple of str
        A warning if any floor was added.
    """
    left, singular, _ = np.linalg.svd(kernel, full_matrices=False)
    kept = singular > _NULL_SINGULAR_VALUE * singular[0]
    to_orthonormal = (left[:, kept] / singular[kept]).T
    by_channel = stated_rad2.swapaxes(0, 1)
    floors_rad2 = np.array([_noise_floor_rad2(each, to_orthonormal) for each in by_channel])
    if not floors_rad2.any():
        return stated_rad2, ()
    # A frame that has no errors must not gain any, or it would pass for a precise one.
    is_stated = np.einsum("fwkk->fw", stated_rad2) > 0
    raised_rad2 = np.where(is_stated, floors_rad2, 0)[..., None, None] * (kernel @ kernel.T)
    raised_rad2 += stated_rad2
    return raised_rad2, (_FLOOR_NOTE,)


def _noise_floor_rad2(covariances_rad2: np.ndarray, to_orthonormal: np.ndarray) -> float:
    """Return the variance to add to each Fourier phase of a channel, judged by its median frame."""
    traces_rad2 = np.einsum("fkk->f", covariances_rad2)
    frames = np.flatnonzero(traces_rad2 > 0)
    if not len(frames):
        return 0.0
    by_trace = frames[np.argsort(traces_rad2[frames])]
    typical_rad2 = np.nan_to_num(covariances_rad2[by_trace[len(frames) // 2]])
    variances_rad2 = np.linalg.eigvalsh(to_orthonormal @ typical_rad2 @ to_orthonormal.T)
    # If even the median is no more than rounding, the covariance was measured from few frames. That
    # is another fault, and this lower bound keeps the floor from hiding it.
    smallest_rad2 = max(variances_rad2[0], _NULL_VARIANCE * variances_rad2[-1])
    if smallest_rad2 < _COLLAPSED_VARIANCE * np.median(variances_rad2):
        return float(_NOISE_FLOOR * variances_rad2.mean())
    return 0.0


def is_error_of_mean(variances_rad2: np.ndarray, values_rad: np.ndarray) -> bool:
    """Return whether one error, stated for many frames, is that of their mean and not a frame's.

    The frames' own variance is 1 times a frame's variance, and n_frames times their mean's. The
    line is drawn at √n_frames, halfway between on a logarithmic scale.

    Parameters
    ----------
    variances_rad2 : ndarray, shape (1, n_channels, n_kernel)
        The stated variances.
    values_rad : ndarray, shape (n_frames, n_channels, n_kernel)
        The frames, at least two.

    Returns
    -------
    bool
        True if the variances must be multiplied by n_frames to be those of one frame.
    """
    ratios = np.ma.masked_invalid(np.var(values_rad, axis=0, ddof=1) / variances_rad2)
    return bool(np.ma.median(ratios) > np.sqrt(len(values_rad)))


def is_singular_sample_covariance(covariance_rad2: np.ndarray, values_rad: np.ndarray) -> bool:
    """Return whether a covariance is that of these frames, which are too few to measure it.

    Such a covariance claims no error in the directions that the frames miss.

    Parameters
    ----------
    covariance_rad2 : ndarray, shape (n_kernel, n_kernel)
        The stated covariance.
    values_rad : ndarray, shape (n_frames, n_kernel)
        The frames, at least two.

    Returns
    -------
    bool
        True if it should be ignored, in favour of `frame_covariance`.
    """
    n_frames, n_kernel = values_rad.shape
    if n_frames > n_kernel:
        return False
    return np.allclose(covariance_rad2, np.cov(values_rad.T), rtol=_SAME_COVARIANCE, atol=0)


def closure_covariance(errors_rad: np.ndarray, closure_matrix: np.ndarray) -> np.ndarray:
    """Return the covariance of closure phases for which a file states errors and no correlations.

    The correlations are those of equal, independent noise on every baseline: ±1/3 between triangles
    that share one.

    Parameters
    ----------
    errors_rad : ndarray, shape (n_channels, n_triangles)
        The 1σ errors.
    closure_matrix : ndarray, shape (n_triangles, n_baselines)
        T, which adds the Fourier phases round each triangle.

    Returns
    -------
    ndarray, shape (n_channels, n_triangles, n_triangles)
        Each channel's covariance in rad².
    """
    return errors_rad[:, :, None] * white_noise_correlation(closure_matrix) * errors_rad[:, None]
