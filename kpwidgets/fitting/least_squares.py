"""Bounded Levenberg–Marquardt on the exact model, for many starting points as one batch.

SciPy's solvers take one start at a time, and their overhead would be most of a search.
"""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.sky import wrap_pa_deg
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import FAINTEST_DMAG, phases_and_slopes
from kpwidgets.phases.whitening import Whitened

_MAX_STEPS = 150
_PATIENCE = 8
_BATCH_ELEMENTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Variants:
    """A version of the data for each model: residuals (n_data, n) get `shifts`, then `weights`."""

    shifts: np.ndarray
    weights: np.ndarray | None = None

    def __getitem__(self, chosen: np.ndarray | slice) -> "Variants":
        weights = None if self.weights is None else self.weights[:, chosen]
        return Variants(self.shifts[:, chosen], weights)


def normal_equations(
    white: Whitened, parameters: np.ndarray, variants: Variants | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return χ², Jᵀr and JᵀJ for each of the models (n_models, n, 3). NaN counts as infinite χ²."""
    phases_rad, slopes = phases_and_slopes(white, parameters)
    residuals = white.residuals(phases_rad).T
    jacobian = white.project(slopes.reshape(white.n_uv, -1))
    jacobian = jacobian.reshape(white.n_data, len(parameters), -1).transpose(1, 2, 0).copy()
    if variants:
        residuals = residuals + variants.shifts.T
        if variants.weights is not None:
            residuals *= variants.weights.T
            jacobian *= variants.weights.T[:, None]
    chi2 = np.sum(residuals**2, axis=1)
    gradient = (jacobian @ residuals[..., None])[..., 0]
    return np.where(np.isnan(chi2), np.inf, chi2), gradient, jacobian @ jacobian.transpose(0, 2, 1)


def refine(
    white: Whitened, starts: np.ndarray, field: SearchRange
) -> tuple[np.ndarray, np.ndarray]:
    """Descend from `starts` (n_models, n, 3) within the field. Return models and χ², best first."""
    size = max(_BATCH_ELEMENTS // (white.n_uv * starts.shape[1]), 1)
    batches = [_descend(white, starts[i : i + size], field) for i in range(0, len(starts), size)]
    models, chi2 = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    models[..., 1] = wrap_pa_deg(models[..., 1])
    brightest_first = np.argsort(models[..., 2], axis=1, kind="stable")
    models = np.take_along_axis(models, brightest_first[..., None], axis=1)
    order = np.argsort(chi2, kind="stable")
    return models[order], chi2[order]


def refine_each(
    white: Whitened, starts: np.ndarray, field: SearchRange, variants: Variants
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each start to its own version of the data. Return models and χ², in the same order."""
    size = max(_BATCH_ELEMENTS // (8 * white.n_uv * starts.shape[1]), 8)
    runs = [slice(first, first + size) for first in range(0, len(starts), size)]
    batches = [_descend(white, starts[run], field, variants[run]) for run in runs]
    models, chi2 = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    return models, chi2


def _descend(
    white: Whitened, starts: np.ndarray, field: SearchRange, variants: Variants | None = None
) -> tuple[np.ndarray, np.ndarray]:
    n_sources = starts.shape[1]
    low = np.tile([field.min_sep_mas, -np.inf, 0], n_sources)
    high = np.tile([field.max_sep_mas, np.inf, FAINTEST_DMAG], n_sources)
    longest_step = np.tile([field.resolution_mas / 3, 30, 1], n_sources)
    identity = np.eye(3 * n_sources)

    current = np.clip(starts.reshape(len(starts), -1), low, high)
    chi2, gradient, curvature = normal_equations(white, current.reshape(starts.shape), variants)
    damping = np.full(len(starts), 1e-3)
    active = np.flatnonzero(np.isfinite(chi2))
    earlier = chi2.copy()
    for steps_taken in range(1, _MAX_STEPS + 1):
        here, slope = current[active], gradient[active]
        free = ~(((here <= low) & (slope < 0)) | ((here >= high) & (slope > 0)))
        unit = free / np.sqrt(np.diagonal(curvature[active], axis1=1, axis2=2) + 1e-200)
        matrix = curvature[active] * unit[:, :, None] * unit[:, None, :]
        matrix += damping[active, None, None] * identity
        step = unit * np.linalg.solve(matrix, (slope * unit)[..., None])[..., 0]

        # Stop when the step promises next to nothing, or nothing that could catch the leader.
        promise = np.sum(step * slope, axis=1)
        unit_chi2 = max(chi2.min() / white.n_data, 1e-8)
        behind = chi2[active] - chi2.min() - 30 * max(unit_chi2, 1)
        going = promise > 1e-5 * min(unit_chi2, max(unit_chi2 * 1e-2, 1))
        if variants:  # these do not race one another, and need no more than a hundredth of σ²
            going = promise > 2e-3 * np.minimum(chi2[active] / white.n_data, 1e3) + 1e-12
        elif steps_taken > 2:
            going &= promise * 30 > behind
        if n_sources == 1 and not variants and steps_taken % _PATIENCE == 0:
            # Peaks of noise creep along curved valleys, far too slowly to overtake the best.
            going &= 30 * (earlier - chi2)[active] > chi2[active] - chi2.min() + 1e-3 * unit_chi2
            earlier = chi2.copy()
        active, here, step = active[going], here[going], step[going]
        if not len(active):
            break

        step /= np.maximum(np.abs(step / longest_step).max(axis=1, keepdims=True), 1)
        trial = np.clip(here + step, low, high)
        tried = normal_equations(
            white, trial.reshape(len(trial), -1, 3), variants and variants[active]
        )
        better = tried[0] < chi2[active]
        moved = active[better]
        current[moved] = trial[better]
        chi2[moved], gradient[moved], curvature[moved] = (part[better] for part in tried)
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 8), 1e-10)
    return current.reshape(starts.shape), chi2


def covariance_of(curvature: np.ndarray) -> np.ndarray:
    """Invert JᵀJ. What the data does not constrain gets a huge variance, never a zero one."""
    unit = 1 / np.sqrt(np.diag(curvature) + 1e-60)
    strengths, modes = np.linalg.eigh(curvature * np.outer(unit, unit))
    return (modes / np.maximum(strengths, 1e-14)) @ modes.T * np.outer(unit, unit)
