"""Least squares for point sources, with the exact model and analytic derivatives."""

import numpy as np

from kpwidgets.base.sky import wrap_pa_deg
from kpwidgets.fitting.descent import Descent, Limits, Variants, covariance_of, normal_equations
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import FAINTEST_DMAG, phases_and_slopes
from kpwidgets.phases.whitening import Whitened

_BATCH_ELEMENTS = 1_000_000  # spatial frequencies times sources in a batch, to bound the memory
# An unconstrained parameter gets these errors in place of absurd ones.
_LARGEST_ERR_DEG = 180
_LARGEST_ERR_DMAG = 99
# One step moves a source by at most λ/3B in separation and by these, so it stays near its start.
LONGEST_STEP_DEG = 30
LONGEST_STEP_DMAG = 1


def refine(
    white: Whitened, starts: np.ndarray, field: SearchRange
) -> tuple[np.ndarray, np.ndarray]:
    """Descend from each start to a local minimum of χ², and rank the results.

    A start that falls far behind the best is abandoned before it reaches its minimum.

    Parameters
    ----------
    white : Whitened
        The data.
    starts : ndarray, shape (n_models, n_sources, 3)
        The (sep_mas, pa_deg, dmag) of each source of each model.
    field : SearchRange
        The bounds on the separations.

    Returns
    -------
    models : ndarray, shape (n_models, n_sources, 3)
        The best model first, each with its brightest source first.
    chi2 : ndarray, shape (n_models,)
        The χ² of each, against the errors as given.
    """
    size = max(_BATCH_ELEMENTS // (white.n_uv * starts.shape[1]), 1)
    models, chi2 = _descend_in_batches(white, starts, field, size)
    models[..., 1] = wrap_pa_deg(models[..., 1])
    brightest_first = np.argsort(models[..., 2], axis=1, kind="stable")
    models = np.take_along_axis(models, brightest_first[..., None], axis=1)
    best_first = np.argsort(chi2, kind="stable")
    return models[best_first], chi2[best_first]


def refine_each(
    white: Whitened, starts: np.ndarray, field: SearchRange, variants: Variants
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each start to its own version of the data.

    Parameters
    ----------
    white : Whitened
        The data.
    starts : ndarray, shape (n_models, n_sources, 3)
        The (sep_mas, pa_deg, dmag) of each source of each model.
    field : SearchRange
        The bounds on the separations.
    variants : Variants
        How the data differs for each model.

    Returns
    -------
    models : ndarray, shape (n_models, n_sources, 3)
        The models and their sources in the order given. Position angles are not wrapped.
    chi2 : ndarray, shape (n_models,)
        The χ² of each against its own version of the data.
    """
    # These models are not compared with one another, so they can go in smaller batches.
    size = max(_BATCH_ELEMENTS // (8 * white.n_uv * starts.shape[1]), 8)
    return _descend_in_batches(white, starts, field, size, variants)


def _descend_in_batches(
    white: Whitened,
    starts: np.ndarray,
    field: SearchRange,
    size: int,
    variants: Variants | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Descend from `size` starts at a time. Return the models and χ² in the order given."""
    n_sources = starts.shape[1]
    longest_step = [field.resolution_mas / 3, LONGEST_STEP_DEG, LONGEST_STEP_DMAG]
    limits = Limits(
        low=np.tile([field.min_sep_mas, -np.inf, 0], n_sources),
        high=np.tile([field.max_sep_mas, np.inf, FAINTEST_DMAG], n_sources),
        longest_step=np.tile(longest_step, n_sources),
    )

    def model(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return phases_and_slopes(white, points.reshape(-1, n_sources, 3))

    descent = Descent(white, model, limits, abandons_slow=n_sources == 1)
    points, chi2 = descent.run(starts.reshape(len(starts), -1), size, variants)
    return points.reshape(starts.shape), chi2


def covariance_and_errors(
    white: Whitened, model: np.ndarray, field: SearchRange, error_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance (3n, 3n) of a fitted model, and its sources' 1σ errors (n, 3)."""
    if not len(model):
        return np.empty((0, 0)), np.empty((0, 3))
    _, _, curvature = normal_equations(white, *phases_and_slopes(white, model[None]))
    covariance = covariance_of(curvature[0]) * error_scale**2
    errors = np.sqrt(np.diag(covariance)).reshape(-1, 3)
    return covariance, np.minimum(errors, [field.max_sep_mas, _LARGEST_ERR_DEG, _LARGEST_ERR_DMAG])
