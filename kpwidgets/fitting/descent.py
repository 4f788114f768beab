"""Bounded Levenberg–Marquardt for any model, from many starting points as one batch.

SciPy's solvers take one start at a time, and their overhead would be most of a search.

Below, r is the whitened data minus the model, and J is the derivative of the whitened model by its
parameters. Jᵀr points downhill in χ², and JᵀJ is the curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpwidgets.phases.whitening import Whitened

# Takes points (n_models, n_parameters) to their Fourier phases (n_uv, n_models) and the derivatives
# of those, with the parameters on the last axes.
Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# These are rules of thumb that trade the cost of a descent against its care.
_MAX_STEPS = 150
_MAX_ROUGH_STEPS = 25
# The damping shortens the step. It falls after a step that lowers χ², and rises after any other.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-10
_DAMPING_FALL = 0.2
_DAMPING_RISE = 8
# A model has converged when its next step promises to lower χ² by less than this, in units of the
# reduced χ². Fits to variants of the data need less precision, since only their scatter is used.
_TOLERANCE = 1e-5
_VARIANT_TOLERANCE = 2e-3
_ROUGH_TOLERANCE = 2e-2
# A model is abandoned if this many times its progress would not bring it near the best of its
# batch. Near is within _NEAR_DELTA_CHI2, which leaves room for the local minima that a fit lists.
_OPTIMISM = 30
_NEAR_DELTA_CHI2 = 30
_PATIENCE = 8  # the number of steps over which a model's progress is measured


class Limits(NamedTuple):
    """Each parameter's bounds, and the most that one step may change it."""

    low: np.ndarray
    high: np.ndarray
    longest_step: np.ndarray


@dataclass(frozen=True, eq=False)
class Variants:
    """A version of the data for each model of a batch, as injections and the bootstrap need.

    Parameters
    ----------
    shifts : ndarray, shape (n_data, n_models)
        What is added to each model's whitened residuals.
    weights : ndarray, shape (n_data, n_models), optional
        What then multiplies them.
    """

    shifts: np.ndarray
    weights: np.ndarray | None = None

    def __getitem__(self, chosen: np.ndarray | slice) -> "Variants":
        weights = None if self.weights is None else self.weights[:, chosen]
        return Variants(self.shifts[:, chosen], weights)


class Descent(NamedTuple):
    """A problem of least squares.

    Attributes
    ----------
    white : Whitened
        The data.
    model : callable
        It gives the Fourier phases and their derivatives.
    limits : Limits
        The bounds on the parameters and on the steps.
    abandons_slow : bool, default False
        Whether to abandon starts that creep along a valley, as peaks of noise do.
    is_rough : bool, default False
        Whether to stop about a tenth of an error from the minimum, and after a few dozen steps.
    """

    white: Whitened
    model: Model
    limits: Limits
    abandons_slow: bool = False
    is_rough: bool = False

    def run(
        self, starts: np.ndarray, size: int, variants: Variants | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Descend from `size` starts at a time. Return the points and χ² in the order given."""
        points = []
        chi2 = []
        for first in range(0, len(starts), size):
            chosen = slice(first, first + size)
            batch = _Batch(self, starts[chosen], None if variants is None else variants[chosen])
            batch.run()
            points.append(batch.parameters)
            chi2.append(batch.chi2)
        return np.concatenate(points), np.concatenate(chi2)


class _Batch:
    """One batch of models on its way downhill. Each row of `parameters` is a model.

    The methods take `active`, the indices of the models that are still moving.
    """

    def __init__(self, problem: Descent, starts: np.ndarray, variants: Variants | None) -> None:
        self._white, self._model, limits, self._abandons_slow, self._is_rough = problem
        self._low, self._high, self._longest_step = limits
        self._variants = variants
        self._identity = np.eye(starts.shape[1])

        self.parameters = np.clip(starts, self._low, self._high)
        self.chi2, self._downhill, self._curvature = normal_equations(
            self._white, *self._model(self.parameters), variants
        )
        self._damping = np.full(len(starts), _FIRST_DAMPING)
        self._earlier_chi2 = self.chi2.copy()

    def run(self) -> None:
        """Move the models until each has converged or been abandoned."""
        active = np.flatnonzero(np.isfinite(self.chi2))
        for step_number in range(1, (_MAX_ROUGH_STEPS if self._is_rough else _MAX_STEPS) + 1):
            step, promised_fall = self._propose(active)
            if self._variants is None:
                goes_on = self._may_still_compete(active, promised_fall, step_number)
            else:
                # Each has its own data, so each runs until it has converged.
                chi2_reduced = np.minimum(self.chi2[active] / self._white.n_data, 1e3)
                goes_on = promised_fall > _VARIANT_TOLERANCE * chi2_reduced + 1e-12
            active = active[goes_on]
            if not len(active):
                return
            self._take_if_better(active, step[goes_on])

    def _propose(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each model's damped Gauss–Newton step, and the fall in χ² that it promises."""
        here = self.parameters[active]
        downhill = self._downhill[active]
        curvature = self._curvature[active]
        held_low = (here <= self._low) & (downhill < 0)
        held_high = (here >= self._high) & (downhill > 0)
        # Each parameter is scaled to a curvature of 1. A scale of 0 holds one on its bound.
        diagonal = np.diagonal(curvature, axis1=1, axis2=2)
        scale = np.where(held_low | held_high, 0, 1 / np.sqrt(diagonal + 1e-200))
        matrix = curvature * scale[:, :, None] * scale[:, None, :]
        matrix += self._damping[active, None, None] * self._identity
        step = scale * np.linalg.solve(matrix, (downhill * scale)[..., None])[..., 0]
        return step, np.sum(step * downhill, axis=1)

    def _may_still_compete(
        self, active: np.ndarray, promised_fall: np.ndarray, step_number: int
    ) -> np.ndarray:
        """Return which models have not converged, and might yet come near the best."""
        least_chi2 = self.chi2.min()
        behind = self.chi2[active] - least_chi2
        chi2_reduced = max(least_chi2 / self._white.n_data, 1e-8)
        # The tolerance follows a reduced χ² under 1. It loosens again only above 100.
        tolerance = _TOLERANCE * min(chi2_reduced, max(chi2_reduced * 1e-2, 1))
        if self._is_rough:
            tolerance = _ROUGH_TOLERANCE * chi2_reduced
        goes_on = promised_fall > tolerance
        if step_number > 2:
            goes_on &= _OPTIMISM * promised_fall > behind - _NEAR_DELTA_CHI2 * max(chi2_reduced, 1)
        if self._abandons_slow and step_number % _PATIENCE == 0:
            # Peaks of noise creep along curved valleys, far too slowly to overtake the best.
            progress = (self._earlier_chi2 - self.chi2)[active]
            goes_on &= _OPTIMISM * progress > behind + 1e-3 * chi2_reduced
            self._earlier_chi2 = self.chi2.copy()
        return goes_on

    def _take_if_better(self, active: np.ndarray, step: np.ndarray) -> None:
        """Try each step, keep those that lower χ², and adjust the damping."""
        excess = np.abs(step / self._longest_step).max(axis=1, keepdims=True)
        step = step / np.maximum(excess, 1)
        trial = np.clip(self.parameters[active] + step, self._low, self._high)
        variants = None if self._variants is None else self._variants[active]
        chi2, downhill, curvature = normal_equations(self._white, *self._model(trial), variants)

        is_better = chi2 < self.chi2[active]
        moved = active[is_better]
        self.parameters[moved] = trial[is_better]
        self.chi2[moved] = chi2[is_better]
        self._downhill[moved] = downhill[is_better]
        self._curvature[moved] = curvature[is_better]
        factor = np.where(is_better, _DAMPING_FALL, _DAMPING_RISE)
        self._damping[active] = np.maximum(self._damping[active] * factor, _LEAST_DAMPING)


def normal_equations(
    white: Whitened, phases_rad: np.ndarray, slopes: np.ndarray, variants: Variants | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return χ², Jᵀr and JᵀJ for what a `Model` returns. NaN counts as infinite χ²."""
    residuals = white.residuals(phases_rad).T
    projected = white.project(slopes.reshape(white.n_uv, -1))
    # This is Jᵀ, with shape (n_models, n_parameters, n_data).
    jacobian = projected.reshape(white.n_data, len(residuals), -1).transpose(1, 2, 0).copy()
    if variants is not None:
        residuals = residuals + variants.shifts.T
        if variants.weights is not None:
            residuals *= variants.weights.T
            jacobian *= variants.weights.T[:, None]
    chi2 = np.sum(residuals**2, axis=1)
    downhill = (jacobian @ residuals[..., None])[..., 0]
    curvature = jacobian @ jacobian.transpose(0, 2, 1)
    return np.where(np.isnan(chi2), np.inf, chi2), downhill, curvature


def covariance_of(curvature: np.ndarray) -> np.ndarray:
    """Invert JᵀJ. What the data does not constrain gets a huge variance, never a zero one."""
    # Scaling to a diagonal of 1 makes the floor on the eigenvalues independent of the units.
    scale = 1 / np.sqrt(np.diag(curvature) + 1e-60)
    scaling = np.outer(scale, scale)
    eigenvalues, modes = np.linalg.eigh(curvature * scaling)
    return (modes / np.maximum(eigenvalues, 1e-14)) @ modes.T * scaling
