"""Scale the stated errors to what a fit's residuals show, one variance component at a time.

The result is always whitened data and a number. The data has the components' relative weights, and
is scaled so that a given signal is as significant as with the stated errors. The number is then the
factor on that signal's error, and is √(reduced χ²) if no component stands out.
"""

from typing import NamedTuple

import numpy as np

from kpwidgets.phases.point_sources import model_phases, phases_and_slopes
from kpwidgets.phases.whitening import Whitened

# Weights that are within this factor of the best cost a fit at most 2% of its precision.
_NEARLY_SAME_WEIGHTS = 1.5
_TINY = 1e-300  # keeps 0/0 away


class ScaledErrors(NamedTuple):
    """Data with its components reweighted, and the factor on all of its errors after that."""

    white: Whitened
    error_scale: float


class Residuals(NamedTuple):
    """What a fitted model leaves of some data.

    Attributes
    ----------
    white : Whitened
        The data, with the weights that the fit used.
    values : ndarray, shape (n_data,)
        The whitened data minus the model.
    slopes : ndarray, shape (n_data, n_parameters)
        The whitened model's derivatives.
    """

    white: Whitened
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of_sources(cls, white: Whitened, model: np.ndarray) -> "Residuals":
        """Return the residuals of point sources, shape (n, 3). There may be none."""
        values = white.residuals(model_phases(white, model[None]))[:, 0]
        return cls(white, values, whitened_slopes(white, model))

    @property
    def chi2_reduced(self) -> float:
        """The reduced χ², against the stated errors."""
        n_free = max(self.white.n_data - self.slopes.shape[1], 1)
        return float(as_stated(self.white, self.values[:, None]).sum()) / n_free

    def variances(self) -> np.ndarray:
        """Return each component's variance over the stated one."""
        components = self.white.components
        chi2 = as_stated(self.white, self.values[:, None])[:, 0]
        return components.variances(chi2, components.degrees_of_freedom(self.slopes))

    def best_weights(self) -> Whitened:
        """Return the data as it should be fitted. It is the same object if little would change."""
        variances = self.variances()
        change = variances / variances_of(self.white)
        if change.max() < _NEARLY_SAME_WEIGHTS * change.min():
            return self.white
        return self._with(variances, self._signal()).white

    def scaled_errors(self, signals: np.ndarray | None = None) -> ScaledErrors:
        """Return the errors that the residuals show, where those exceed the stated ones.

        `signals`, shape (n_data, n), are what the error scale refers to: by default the model.
        """
        variances = np.maximum(self.variances(), 1)
        return self._with(variances, self._signal() if signals is None else signals)

    def curvature_with(self, other: Whitened) -> np.ndarray:
        """Return the model's JᵀJ for the same data with other weights."""
        slopes = self.slopes
        if other is not self.white:
            deviations = np.sqrt(variances_of(other) / variances_of(self.white))
            slopes = other.components.divide(slopes, deviations)
        return slopes.T @ slopes

    def _signal(self) -> np.ndarray:
        """Return the whitened model, as one column."""
        return (self.white.values - self.values)[:, None]

    def _with(self, variances: np.ndarray, signals: np.ndarray) -> ScaledErrors:
        """Split the components' variances into relative weights and one factor."""
        common = variances[0]
        if np.ptp(variances):
            power = as_stated(self.white, signals).sum(axis=1) + _TINY
            common = 1 / np.average(1 / variances, weights=power / power.max())
        return ScaledErrors(self.white.reweighted(variances / common), float(np.sqrt(common)))


def scaling_note(error_scale: float, chi2_reduced: float) -> str:
    """Return the note that says that the errors were scaled up by this factor, and why."""
    reduced = f"The reduced χ² is {chi2_reduced:.3g}"
    if np.isclose(error_scale**2, chi2_reduced, rtol=0.01):
        return f"{reduced}, so the errors are scaled up by {error_scale:.3g}."
    return (
        f"{reduced}. The errors are scaled up by {error_scale:.3g}, to match the residuals that "
        "can mimic a source, such as an error that the sets share."
    )


def as_stated(white: Whitened, vectors: np.ndarray) -> np.ndarray:
    """Return the squares of whitened columns in each component, against the stated errors."""
    return variances_of(white)[:, None] * white.components.split(vectors)


def variances_of(white: Whitened) -> np.ndarray:
    """Return the factor on each component's stated variance that the data was whitened with."""
    return np.ones(len(white.components.sizes)) if white.variances is None else white.variances


def whitened_slopes(white: Whitened, model: np.ndarray) -> np.ndarray:
    """Return the whitened derivatives, shape (n_data, 3n), of a model of n point sources."""
    if not len(model):
        return np.empty((white.n_data, 0))
    _, slopes = phases_and_slopes(white, model[None])
    return white.project(slopes.reshape(white.n_uv, -1))
