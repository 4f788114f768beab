"""`Fitted`: a scene at its minimum of χ², with the weights that its residuals call for."""

from typing import NamedTuple

import numpy as np

from kpwidgets.fitting.descent import covariance_of
from kpwidgets.fitting.errors.scaling import Residuals, ScaledErrors, variances_of
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.phases.scene_phases import scene_phases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene

_MOST_REWEIGHTINGS = 3
_IGNORED_VARIANCE = 1e12  # this factor on a variance takes the data out of a fit


class Fitted(NamedTuple):
    """A model whose scene has the best values, and what that leaves of the data."""

    model: SceneModel
    residuals: Residuals

    @classmethod
    def at(cls, model: SceneModel, white: Whitened) -> "Fitted":
        """Return a model as it is, with its residuals for the weights of `white`."""
        return cls(model, model.residuals(white))

    @property
    def scene(self) -> Scene:
        """The scene."""
        return self.model.scene

    @property
    def white(self) -> Whitened:
        """The data, with the weights of the fit."""
        return self.residuals.white

    @property
    def chi2(self) -> float:
        """χ² with those weights."""
        return float(self.residuals.values @ self.residuals.values)

    def covariance(self, errors: ScaledErrors) -> np.ndarray:
        """Return the covariance of the free parameters, for these errors."""
        if not self.model.names:
            return np.empty((0, 0))
        curvature = self.residuals.curvature_with(errors.white)
        covariance = covariance_of(curvature) * errors.error_scale**2
        # A small disc shows only the square of its diameter θ, so θ² has the Gaussian error, 2θσ.
        # We give θ the error that reaches as far, which is finite even for a point.
        is_diameter = np.array([name.endswith("diameter_mas") for name in self.model.names])
        relative_errors = np.sqrt(np.diag(covariance))[is_diameter] / (
            self.model.point[is_diameter] + 1e-30
        )
        factors = np.ones(len(covariance))
        factors[is_diameter] = 2 / (1 + np.sqrt(1 + 2 * relative_errors))
        return covariance * np.outer(factors, factors)

    def error_of(self, name: str) -> float:
        """Return a parameter's error as the residuals show it: 0 if fixed, and within its range."""
        return self.model.error_of(name, self.covariance(self.residuals.errors_with_best_weights()))


def residuals_of(white: Whitened, scene: Scene) -> np.ndarray:
    """Return the whitened data minus a scene, shape (n_data,)."""
    return white.residuals(scene_phases(white, scene))[:, 0]


def prefers(fitted: Fitted, other: Scene) -> float:
    """Return the Λ by which the data prefers a fit to another scene, whatever its variances."""
    others = residuals_of(fitted.white, other)
    return sum(fitted.white.components.preference(fitted.residuals.values, others))


def descended(
    model: SceneModel, white: Whitened, starts: np.ndarray | None = None, is_rough: bool = True
) -> SceneModel:
    """Return the model at the lowest minimum below some starts; by default, below its own point."""
    if not model.names:
        return model
    points, chi2 = model.descend(
        white, model.point[None] if starts is None else starts, is_rough=is_rough
    )
    return model.at(points[chi2.argmin()])


def settle(
    model: SceneModel,
    white: Whitened,
    starts: np.ndarray | None = None,
    ignores_phases: bool = False,
) -> Fitted:
    """Fit a model and measure the variance components in turn, until the two agree.

    Parameters
    ----------
    model : SceneModel
        What to fit.
    white : Whitened
        The data, with the weights to begin with.
    starts : ndarray, shape (n_starts, n_free), optional
        Where to begin. By default it is the model's own point.
    ignores_phases : bool, default False
        Whether only the amplitudes are fitted. The residuals are still those of all the data.

    Returns
    -------
    Fitted
        The best fit.
    """
    for _ in range(_MOST_REWEIGHTINGS):
        model = descended(model, without_phases(white) if ignores_phases else white, starts)
        starts = None
        fitted = Fitted.at(model, white)
        white = fitted.residuals.best_weights()
        if white is fitted.white:
            break
    return fitted


def without_phases(white: Whitened) -> Whitened:
    """Return the data with no weight on its phases."""
    factors = np.where(white.components.of_amplitudes, 1, _IGNORED_VARIANCE)
    return white.reweighted(variances_of(white) * factors)


def only_phases(white: Whitened) -> Whitened:
    """Return the phases alone, with their stated weights."""
    return Whitened([block for block in white.blocks if not block.is_amplitude])
