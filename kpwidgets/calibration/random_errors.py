"""The random errors of image sets, even with fewer frames than kernel phases.

Section 3 of the paper uses the sample covariance. That claims no error at all in the directions
that the frames miss. So we mix it with the covariance of the pixels' noise, in the proportion and
at the scale that best predict a frame left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.phases.blocks import Block
from kpwidgets.phases.frame_noise import SMALLEST_VARIANCE_RAD2, best_mixture, helmert_contrasts
from kpwidgets.phases.noise.patterns import is_full_pupil
from kpwidgets.phases.whitening import Whitened

# With this many kernel phases the covariances are slow to compute, so fewer sets are sampled.
MANY_KERNEL_PHASES = 300
_N_SETS_FOR_PRIOR = 3

# White noise is added to a covariance, as a fraction of its mean variance, so that no direction is
# free of error. The pixels' noise is a model, and gets a real floor.
_MODEL_FLOOR = 1e-3
# Stated errors may differ a thousandfold between channels, and a real floor would swamp the best.
_STATED_FLOOR = 1e-12

# The cost of a fit grows with the columns of the factor that the target's sets share.
_MOST_SHARED_COLUMNS = 700
_MOST_SHARED_PATTERNS = 16
_NEGLIGIBLE_PATTERN = 1e-9  # of the largest variance


@dataclass(frozen=True, eq=False)
class SetNoise:
    """The noise of several sets: one frame of set j has the covariance ``scales[j] * shape``.

    Attributes
    ----------
    sets : sequence of ImageSet
        The sets that were pooled.
    shape : ndarray, shape (n_kernel, n_kernel)
        The covariance that they have in common, with a mean variance of about 1.
    scales : ndarray, shape (n_sets,)
        The variance of one frame of each set, in rad².
    """

    sets: Sequence[ImageSet]
    shape: np.ndarray
    scales: np.ndarray

    @property
    def mean_scales(self) -> np.ndarray:
        """The `scales` of each set's mean."""
        return self.scales / [each.n_frames for each in self.sets]

    def of_mean(self, index: int) -> np.ndarray:
        """Return the covariance of one set's mean, in rad²."""
        image_set = self.sets[index]
        pooled_rad2 = self.scales[index] * self.shape
        if image_set.n_frames == 1 and image_set.stated_rad2 is not None:
            floor = _STATED_FLOOR if image_set._is_averaged else _MODEL_FLOOR
            n_kernel = len(pooled_rad2)
            floor_rad2 = floor * np.trace(pooled_rad2) / n_kernel
            return image_set.stated_rad2 + floor_rad2 * np.eye(n_kernel)
        return pooled_rad2 / image_set.n_frames


def set_noise(sets: Sequence[ImageSet]) -> SetNoise:
    """Pool the scatter within the sets into one shape, and find each set's scale."""
    n_kernel = sets[0].n_kernel_phases
    prior = _prior_shape(sets)
    scales = np.zeros(len(sets))

    variances_rad2 = np.array([_mean_variance_rad2(each) for each in sets])
    with_scatter = np.flatnonzero(variances_rad2 > SMALLEST_VARIANCE_RAD2).tolist()
    if with_scatter:
        # Independent differences of frames, scaled so that every set counts alike.
        differences = [
            helmert_contrasts(sets[j].scatter_rad) / np.sqrt(variances_rad2[j])
            for j in with_scatter
        ]
        shape, left_out_chi2 = best_mixture(np.concatenate(differences), prior)
        shape = _match_rings_to_frames(sets[0], shape, np.concatenate(differences), left_out_chi2)
        ends = np.cumsum([len(rows) for rows in differences])
        chi2_of_set = [part.mean() for part in np.split(left_out_chi2, ends[:-1])]
        scales[with_scatter] = variances_rad2[with_scatter] * chi2_of_set
    else:
        shape = _shape_without_scatter(sets, prior)

    if len(with_scatter) < len(sets):
        inverse = np.linalg.inv(shape)
        for index in np.flatnonzero(scales == 0).tolist():
            stated_rad2 = sets[index].stated_rad2
            if stated_rad2 is None:
                raise InputError(
                    f"{sets[index].name}: It has no errors, and no frames that differ from which "
                    "to measure them. Give a file with errors or with several frames."
                )
            scales[index] = max(np.vdot(inverse, stated_rad2) / n_kernel, SMALLEST_VARIANCE_RAD2)
    return SetNoise(sets, shape, scales)


def _match_rings_to_frames(
    image_set: ImageSet, shape: np.ndarray, rows: np.ndarray, left_out_chi2: np.ndarray
) -> np.ndarray:
    """Raise a full pupil's covariance to the scatter of the fitted flux from frame to frame.

    The mixture predicts the hundreds of kernel phases well on average. The few that look like a
    close companion are far noisier. So we fit each ring of the map to each frame, with the
    covariance that the other frames give, and scale up the rings that scatter too much.

    `rows` and `left_out_chi2` are what `best_mixture` took and gave.
    """
    snapshot = image_set.snapshot(np.zeros(len(image_set.operator)), image_set.projection, shape)
    if not is_full_pupil(snapshot):
        return shape
    rings = Whitened([Block((snapshot,))]).components
    factor = np.linalg.cholesky(shape)
    whitened = np.linalg.solve(factor, rows.T)
    # Leaving a row out of the covariance magnifies any flux fitted to it as much as its χ².
    left_out = whitened * left_out_chi2 / np.mean(whitened**2, axis=0)
    variances = np.maximum(rings.split(left_out).mean(axis=1) / rings.sizes, 1)
    variances[-1] = 1  # the rest holds the row's own direction, for which that does not hold
    raised = rings.multiply(factor.T, np.sqrt(variances))
    return raised.T @ raised


def _mean_variance_rad2(image_set: ImageSet) -> float:
    """Return the sample variance of a set's frames, averaged over its kernel phases."""
    sum_of_squares = np.sum(image_set.scatter_rad**2)
    return sum_of_squares / image_set.n_kernel_phases / max(image_set.n_frames - 1, 1)


def _prior_shape(sets: Sequence[ImageSet]) -> np.ndarray:
    """Return the pixels' noise in a few sets across the night, with a mean variance of 1."""
    n_kernel = sets[0].n_kernel_phases
    n_sampled = _N_SETS_FOR_PRIOR if n_kernel < MANY_KERNEL_PHASES else 1
    step = len(sets) // _N_SETS_FOR_PRIOR + 1
    shapes = []
    for each in sets[::step][:n_sampled]:
        stated_rad2 = each.stated_rad2
        if stated_rad2 is not None and 0 < np.trace(stated_rad2) < np.inf:
            shapes.append(stated_rad2 / np.trace(stated_rad2))
    return n_kernel * np.mean(shapes, axis=0) if shapes else np.eye(n_kernel)


def _shape_without_scatter(sets: Sequence[ImageSet], prior: np.ndarray) -> np.ndarray:
    """Return the shape of the errors that averaged files state, or else that of the `prior`."""
    n_kernel = len(prior)
    shapes = []
    for each in sets:
        if not each._is_averaged or each.stated_rad2 is None:
            return (prior + _MODEL_FLOOR * np.eye(n_kernel)) / (1 + _MODEL_FLOOR)
        shapes.append(each.stated_rad2 / np.trace(each.stated_rad2))
    return n_kernel * np.mean(shapes, axis=0) + _STATED_FLOOR * np.eye(n_kernel)


def share_between_sets(
    between: np.ndarray, factors: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Split the covariance ``between[s, t] * factors[s] @ factors[t].T`` into own and shared parts.

    To keep the cost in proportion to the number of sets, only the strongest patterns across the
    sets are shared. The others are all given the largest variance among them, which errs on the
    safe side.

    Parameters
    ----------
    between : ndarray, shape (n_sets, n_sets)
        The error's covariance across the sets.
    factors : sequence of ndarray, shape (n_kept, n_columns)
        For each set, a square root of the error's covariance across its kernel phases.

    Returns
    -------
    own_rad2 : list of ndarray, shape (n_kept, n_kept)
        The covariance that each set has alone.
    shared_rad : ndarray, shape (n_sets * n_kept, n_shared)
        A square root of the rest.
    """
    variances, patterns = np.linalg.eigh(between)
    variances = variances[::-1]  # the strongest first
    patterns = patterns[:, ::-1]

    n_columns = max(factors[0].shape[1], 1)
    n_patterns = int(np.clip(_MOST_SHARED_COLUMNS // n_columns, 1, _MOST_SHARED_PATTERNS))
    floor = max(variances[min(n_patterns, len(variances) - 1)], 0)
    is_strong = variances - floor > _NEGLIGIBLE_PATTERN * variances[0]
    patterns = patterns[:, is_strong] * np.sqrt(variances[is_strong] - floor)

    own_rad2 = [floor * factor @ factor.T for factor in factors]
    shared_rad = [np.kron(row, factor) for row, factor in zip(patterns, factors, strict=True)]
    return own_rad2, np.concatenate(shared_rad)


def variance_along(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the diagonal of ``rows @ covariance @ rows.T``, without forming the rest."""
    return np.sum(rows @ covariance * rows, axis=1)


def as_correlation(covariance: np.ndarray) -> np.ndarray:
    """Scale a covariance so that its diagonal is 1."""
    deviations = np.sqrt(np.diag(covariance))
    return covariance / deviations / deviations[:, None]
